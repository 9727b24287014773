"""Convergence diagnostics for the methods that run chains."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn

_WORST_R_HAT = 1.01


def _r_hat(draws: np.ndarray) -> float:
    import arviz as az

    if draws.shape[0] < 2 or draws.shape[1] < 4:
        return np.nan
    # Chains that never move have no variance, and ArviZ can make NaN of that.
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(az.rhat(draws), nan=np.inf, posinf=np.inf))


def diagnostics(columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Rank-based throughout, since tau has no posterior mean or variance."""
    import arviz as az

    rows = {
        name: {
            "ess_bulk": float(az.ess(draws, method="bulk")),
            "ess_tail": float(az.ess(draws, method="tail", prob=(0.05, 0.95))),
            "r_hat": _r_hat(draws),
        }
        for name, draws in columns.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def statistics_without_steps(energy: np.ndarray) -> dict[str, np.ndarray]:
    """What programs read of NUTS, under PyMC's names and nutpie's, for draws that took no step."""
    flags = "diverging", "reached_max_treedepth", "maxdepth_reached"
    counts = "n_steps", "tree_depth", "depth", "index_in_trajectory"
    sizes = "step_size", "step_size_bar", "energy_error"
    return (
        {"energy": energy, "lp": -energy, "logp": -energy}
        | {name: np.zeros(energy.shape, bool) for name in flags}
        | {name: np.zeros(energy.shape, int) for name in counts}
        | {name: np.zeros(energy.shape) for name in sizes}
        | {name: np.ones(energy.shape) for name in ("acceptance_rate", "mean_tree_accept")}
    )


def warn_if_unreliable(
    columns: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], has_exact: bool
) -> None:
    problems = []
    if unmixed := [name for name, draws in columns.items() if _r_hat(draws) > _WORST_R_HAT]:
        problems.append(f"The chains disagree (R-hat above {_WORST_R_HAT}) on {listing(unmixed)}.")
    if divergences := int(np.sum(stats.get("diverging", 0))):
        problems.append(f"NUTS diverged {divergences} times, so it may have missed a tail.")
    if problems:
        exact = ', or use method="exact", which needs no chains' if has_exact else ""
        warn(" ".join([*problems, f"Raise draws and tune{exact}."]), ReliabilityWarning)
