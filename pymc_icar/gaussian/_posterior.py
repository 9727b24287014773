"""The marginal posterior of psi: its density, and where its mass lies."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d

from pymc_icar.engines._base import SCAN_STEP, Engine, LogPrior, Statistics
from pymc_icar.engines._design import Design
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._gamma import VariancePrior
from pymc_icar.gaussian._grid import NEGLIGIBLE, GridDensity

_FINE_STEP = 0.1
_SCALE_FREE = VariancePrior()

Check = Callable[[np.ndarray, Statistics, np.ndarray], None]
"""Raises if a scan of psi, with its statistics and log densities, shows the model to be unfit."""


def check_proper(design: Design) -> None:
    if design.unreached and design.unreached_norm == 0:
        raise ValueError(
            "The residuals sum to exactly zero on every component of the graph (as after "
            "centring) and do not vary within any area (as with copied rows), and the formula "
            "has no term that explains this. That implies sigma2 = 0 and an improper posterior. "
            "Drop copied rows; add an intercept, and a factor for the components if there are "
            "several; or use the uncentred response."
        )


class Posterior:
    """Data and prior. A coarse scan of the whole range of psi ensures that no mode is missed.

    `psi` is the density on a grid, and `support` the range outside which it is negligible.
    """

    variance = _SCALE_FREE

    def __init__(
        self,
        engine: Engine,
        prior: LogPrior,
        variance: VariancePrior = _SCALE_FREE,
        check: Check | None = None,
    ) -> None:
        self.engine, self.prior, self.variance = engine, prior, variance
        self.dof = self.size - engine.p
        engine.bounds = variance.bounds(engine)
        scanned, statistics = engine.scan(thorough=variance.rate > 0)
        # The prior can be exactly zero for a model that the check refuses.
        with np.errstate(divide="ignore"):
            heights = self.log_density(scanned, variance.absorb(scanned, statistics))
        if check is not None:
            check(scanned, statistics, heights)
        fine, floor, ceiling = _envelope(scanned, heights)
        # The scan may overstate the prior, which is at most sqrt(dof) / 2.
        low, high = _extent(fine, ceiling > floor.max() - NEGLIGIBLE - np.log(self.dof) / 2)
        least, most = engine.bounds
        low, high = max(low, least), min(high, most)
        while True:
            self.support, self.table = (low, high), Table(engine, (low, high), variance.absorb)
            step = engine.step(low, high) * np.sqrt(engine.n / self.size)
            self.psi = GridDensity.of(self.log_density, self.table, low, high, step)
            rivals = ceiling > self.psi.log_density.max() - NEGLIGIBLE
            first, last = _extent(
                fine, rivals & ~_same_hill(fine, (floor + ceiling) / 2, low, high)
            )
            open_below = self.psi.nodes[0] < low + step
            open_above = self.psi.nodes[-1] > high - step
            if (open_below and low <= least) or (open_above and high >= most):
                first, last = engine.parameter_at(np.array(engine.bounds))
                raise ValueError(
                    f"The posterior of {engine.parameter} does not fall off within the range that "
                    f"can be computed ({first:.3g} to {last:.3g}). Check the scale of the graph's "
                    "weights, and that the response has noise."
                )
            growth = max(1.0, (high - low) / 2)
            low = max(least, min(first, low - growth * open_below))
            high = min(most, max(last, high + growth * open_above))
            if (low, high) == self.support:
                break

    @property
    def size(self) -> float:
        """The number of rows, and as many more as the variance's prior is worth."""
        return self.engine.n + 2 * self.variance.shape

    def log_density(self, psi: np.ndarray, statistics: Statistics) -> np.ndarray:
        """With beta and sigma2 integrated out, up to a constant."""
        return self.prior(psi, statistics) + statistics.log_likelihood(self.dof)

    @property
    def mode(self) -> float:
        return float(self.psi.nodes[np.argmax(self.psi.weights)])


def _envelope(psi: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fine grid, and bounds on a smooth function there from its coarse samples."""
    fine = np.arange(psi[0], psi[-1], _FINE_STEP)
    # A cubic spline is off by about 1 / 384 of the fourth difference, and more near its ends.
    doubt = maximum_filter1d(np.pad(np.abs(np.diff(heights, 4)), 2, mode="edge"), 3) / 100
    spline, doubt = CubicSpline(psi, heights)(fine), np.interp(fine, psi, doubt)
    return fine, spline - doubt, spline + doubt


def _same_hill(fine: np.ndarray, heights: np.ndarray, low: float, high: float) -> np.ndarray:
    """The range and the slopes just beyond it, where the density itself shows if more is needed."""
    same = (low <= fine) & (fine <= high)
    for side, end in (-1, low), (1, high):
        distance = side * (fine - end)
        outward = np.flatnonzero((distance > -1.5 * _FINE_STEP) & (distance < SCAN_STEP))[::side]
        same[outward[1:]] |= np.logical_and.accumulate(np.diff(heights[outward]) < 0)
    return same


def _extent(fine: np.ndarray, inside: np.ndarray) -> tuple[float, float]:
    """The range of the marked points, at least 1 wide; empty if there are none."""
    if not inside.any():
        return np.inf, -np.inf
    low, high = fine[inside][[0, -1]]
    margin = max(_FINE_STEP, (1 - (high - low)) / 2)
    return float(low - margin), float(high + margin)
