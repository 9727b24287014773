"""The highest peak of a smooth function of psi, and its derivatives there."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

STENCIL = 1e-2 * np.arange(-2, 3)
SLOPE = np.array([1, -8, 0, 8, -1]) / (12 * 1e-2)
CURVATURE = np.array([-1, 16, -30, 16, -1]) / (12 * 1e-2**2)


def highest_peak(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> float | None:
    """None if there is no peak inside the range."""
    grid = np.arange(low + 0.025, high, 0.05)
    heights = function(grid)
    # The margin keeps rounding error on a plateau from counting as a peak.
    peaks = 1 + np.flatnonzero(
        (heights[1:-1] >= np.maximum(heights[:-2], heights[2:])) & (np.diff(heights, 2) < -2.5e-7)
    )
    if not len(peaks):
        return None
    best = peaks[np.argmax(heights[peaks])]
    psi = minimize_scalar(
        lambda value: -function(np.array([value]))[0], bounds=(grid[best - 1], grid[best + 1])
    ).x
    # A search by values finds half the digits; a Newton step gives the rest.
    near = function(psi + STENCIL)
    return float(psi - (SLOPE @ near) / (CURVATURE @ near))
