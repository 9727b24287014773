"""Arrays of draws as the labelled container that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_icar import __version__

SAMPLE_DIMS = ("chain", "draw")


def storable_labels(labels: Sequence[Any]) -> np.ndarray:
    """Labels that netCDF can hold: numbers and times as they are, anything else as text."""
    values = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in labels])


def dataset(
    arrays: Mapping[str, np.ndarray],
    dims: Mapping[str, Sequence[str | None]],
    coords: Mapping[str, Any],
    leading: tuple[str, ...] = SAMPLE_DIMS,
) -> xr.Dataset:
    """Axes without a name or labels get the ones that PyMC would give them."""
    variables = {}
    for name, values in arrays.items():
        given = dims.get(name) or [None] * (values.ndim - len(leading))
        names = [*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))]
        labels = {
            dim: np.arange(size) if coords.get(dim) is None else storable_labels(coords[dim])
            for dim, size in zip(names, values.shape, strict=True)
        }
        variables[name] = xr.DataArray(values, labels, names)
    attrs = {"inference_library": "pymc_icar", "inference_library_version": __version__}
    return xr.Dataset(variables, attrs=attrs)
