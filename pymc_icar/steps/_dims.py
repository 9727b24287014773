"""Names and dimensions for the variables that a model integrated out, and so never declared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar.distributions._axes import Axis
from pymc_icar.distributions._base import Tensor, axes_of, dimension
from pymc_icar.graph._ids import find, is_row_numbers


def name_beside(model: Any, likelihood: str, role: str, likelihoods: Sequence[Tensor]) -> str:
    """Plain, such as "phi", unless the model or another likelihood has a claim to that."""
    scope = "".join(likelihood.rpartition("::")[:2])
    alone = sum(rv.name.rpartition("::")[0] == scope[:-2] for rv in likelihoods) == 1
    for name in [scope + role] * alone + [f"{likelihood}_{role}"]:
        if name not in model.named_vars and name not in model.coords:
            return name
    raise ValueError(f"The {role} of {likelihood!r} needs the name {name!r}. Rename the model's.")


def _labelled_dims(model: Any, length: int) -> list[Axis]:
    axes = map(dimension, model.coords)
    return [axis for axis in axes if axis.length == length and axis.labels is not None]


def area_axis(
    model: Any, ids: pd.Index, axes: Sequence[Axis], area: np.ndarray, variable: str
) -> tuple[Axis, np.ndarray | None]:
    """The likelihood's last if its rows are the areas, or the model's with the ids, or "area".

    Also the positions in the graph of its labels, if they are in another order. `area` has the
    position of each row.
    """
    if axes[-1].name and is_row_numbers(pd.Index(area)) and len(area) == len(ids):
        return axes[-1], None
    taken = [axis.name for axis in axes]
    for axis in sorted(_labelled_dims(model, len(ids)), key=lambda axis: axis.name != "area"):
        found = find(axis.labels, ids)
        of_rows = axis.name == taken[-1] and np.array_equal(found.positions, area)
        if found.one_to_one and (of_rows or axis.name not in taken):
            return axis, None if found.in_order else found.positions
    return _new_axis(model, "area", variable, len(ids), ids), None


def coefficient_axis(model: Any, X: Tensor, columns: Sequence[Any], variable: str) -> Axis:
    """That of a pm.Data X, or the model's that has the names of X's columns, or "coef"."""
    if (own := axes_of(X)[-1]).name:
        return own
    names = pd.Index(columns, tupleize_cols=False)
    unnamed = is_row_numbers(names)
    for axis in _labelled_dims(model, len(names)):
        if axis.name == "coef" if unnamed else names.equals(axis.labels):
            return axis
    return _new_axis(model, "coef", variable, len(names), None if unnamed else names)


def _new_axis(model: Any, name: str, variable: str, length: int, labels: pd.Index | None) -> Axis:
    """`variable` is "phi" or "beta" unless it has a sibling, which may need other labels."""
    shared = variable in ("phi", "beta") and name not in (*model.coords, *model.named_vars)
    return Axis(length, name if shared else f"{variable}_{name}", labels)
