"""Clocks, effective sample sizes and accuracy."""

import gc
import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd


def print_machine() -> None:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy"))
    print(f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}")
    print(libraries)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """After one warm-up, and in turns, so that a drift in the machine's speed hits all alike."""
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats + 1)]
    return np.median(rounds[1:], axis=0).tolist()


def _columns(idata: Any) -> list[np.ndarray]:
    names = "beta", "sigma2", "rho" if "rho" in idata.posterior else "tau"
    beta, *scalars = (idata.posterior[name].to_numpy() for name in names)
    return [*np.moveaxis(beta, -1, 0), *scalars]


def least_ess(idata: Any) -> float:
    """The bulk ESS of the slowest of beta, sigma2 and tau or rho."""
    import arviz as az

    return min(float(az.ess(draws, method="bulk")) for draws in _columns(idata))


def worst_error(idata: Any, exact: pd.DataFrame) -> float:
    """The largest distance of a median from the exact one, in widths of the 95% interval."""
    medians = [np.median(draws) for draws in _columns(idata)]
    return float(((medians - exact["estimate"]) / (exact["upper"] - exact["lower"])).abs().max())


def verdict(ratio: float, *, at_most: float = np.inf, at_least: float = 0) -> str:
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    outcome = "met" if at_least <= ratio <= at_most else "MISSED"
    return f"ratio {ratio:.4g} (target {target}: {outcome})"
