"""What every call of PyMC's or nutpie's sampler needs around it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

Sample = tuple[np.ndarray, dict[str, np.ndarray]]


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """PyMC's log lines name internal variables; the fit reports problems itself."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def sampler_statistics(trace: Any) -> dict[str, np.ndarray]:
    return {
        str(name): values.to_numpy()
        for name, values in trace.sample_stats.data_vars.items()
        if values.ndim == 2 and values.dtype.kind in "biuf"
    }
