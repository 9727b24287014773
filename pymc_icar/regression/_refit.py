"""A fit of a simulated response, on a design that is already prepared."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_icar.data._data import RegressionData
from pymc_icar.engines._rows import Rows
from pymc_icar.latent._families import family_named
from pymc_icar.regression._fit import solve
from pymc_icar.regression._parameters import MORAN_KEYWORDS
from pymc_icar.results._solved import Request, Solved


def _with_fitted_rows(data: RegressionData, suppressed: tuple[int, int] | None) -> RegressionData:
    """Which counts are suppressed differs between data sets, and a fit may leave them out."""
    table, known = data.table, ~np.isnan(data.responses)
    if not known.any():
        raise ValueError("The response is missing in every row. Narrow the range of suppressed=.")
    fitted = np.flatnonzero(known | bool(suppressed))
    fitted = fitted[np.argsort(table.area[fitted], kind="stable")]
    rows = Rows(data.rows.laplacian, table.area[fitted], table.weights[fitted])
    return replace(data, fitted=fitted, rows=rows, suppressed=suppressed)


def refit(data: RegressionData, options: Mapping[str, Any], rng: np.random.Generator) -> Solved:
    """`options` are checked keywords of fit()."""
    request = Request(
        family=family_named(options["family"]),
        shape=(options["chains"], options["draws"]),
        rng=rng,
        options={name: options[name] for name in MORAN_KEYWORDS if name in options},
        **{name: options[name] for name in ("spatial", "method", "prior", "engine", "tune")},
    )
    return solve(_with_fitted_rows(data, options.get("suppressed")), request)
