"""NUTS on an internal model: quietly, through nutpie where installed."""

import logging
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm


def run_nuts(
    model: Any,
    names: Sequence[str],
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
    progressbar: bool,
    target_accept: float,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws of the named variables, and the sampler's statistics."""
    logger = logging.getLogger("pymc")
    level = logger.level
    # PyMC's log lines name internal variables; the fit reports problems itself.
    logger.setLevel(logging.CRITICAL)
    try:
        with model:
            idata = pm.sample(
                draws=shape[1],
                chains=shape[0],
                tune=tune,
                target_accept=target_accept,
                nuts_sampler="nutpie" if find_spec("nutpie") else "pymc",
                random_seed=int(rng.integers(2**30)),
                progressbar=progressbar,
                compute_convergence_checks=False,
            )
    finally:
        logger.setLevel(level)

    drawn = {name: idata.posterior[name].to_numpy() for name in names}
    if any(each.shape[:2] != shape or np.isnan(each).any() for each in drawn.values()):
        # The samplers swallow Ctrl-C and return what they have.
        raise KeyboardInterrupt
    stats = {
        str(name): values.to_numpy()
        for name, values in idata.sample_stats.data_vars.items()
        if values.ndim == 2 and values.dtype.kind in "biuf"
    }
    return drawn, stats
