"""ArviZ's leave-one-out result, from terms that need no importance sampling."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_icar._checks import check_choice
from pymc_icar._compat import DATA_TREES, loo_result
from pymc_icar.results._smoothing import standard_error

_SCALES = {"log": 1, "negative_log": -1, "deviance": -2}


def suits_exact_terms(options: dict[str, Any], name: str = "y") -> bool:
    """Whether these keywords of az.loo ask for nothing that takes the draws.

    `reff` tunes the smoothing alone. ArviZ itself refuses a name that it does not have.
    """
    known = {"pointwise", "reff", *["scale"] * (not DATA_TREES)}
    chosen = {key for key, value in options.items() if value is not None and value is not False}
    if options.get("var_name") == name:
        known.add("var_name")
    return chosen <= known


def exact_loo(terms: xr.DataArray, lppd: float, samples: int, options: dict[str, Any]) -> Any:
    """`terms` are the rows' log densities given the other rows; `lppd` sums those given all."""
    scale = "log" if DATA_TREES else (options.get("scale") or az.rcParams["stats.ic_scale"]).lower()
    check_choice("scale", scale, _SCALES)
    if (pointwise := options.get("pointwise")) is None:
        pointwise = az.rcParams["stats.ic_pointwise"]
    scaled = terms.copy(data=_SCALES[scale] * terms.to_numpy())
    fields = {
        "elpd": float(scaled.to_numpy().sum()),
        "se": standard_error(scaled),
        "p": float(lppd - terms.to_numpy().sum()),
        "n_samples": samples,
        "n_data_points": scaled.size,
        "warning": False,
    }
    by_row = {
        "elpd_i": scaled,
        # As az.reloo marks the rows that it has refitted.
        "pareto_k": terms.copy(data=np.zeros(scaled.shape)).rename("pareto_k"),
    }
    # ArviZ lowers this bound for few draws, on which these terms do not rest.
    good_k = 0.7
    return loo_result(fields | (by_row if pointwise else {}) | {"scale": scale, "good_k": good_k})
