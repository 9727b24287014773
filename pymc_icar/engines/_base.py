"""What inference needs from an engine.

The model is residual ~ N(basis @ theta, variance * Omega) in the coordinates of a Design,
where Omega depends on one number, psi: log tau for an ICAR effect, or the logit of a CAR's rho.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pymc_icar.engines._design import Design

SCAN_STEP = 2.0
MARGIN_BELOW, MARGIN_ABOVE = 60.0, 45.0
HOPELESS = 150.0
"""A log likelihood this far below the best is beyond what an objective prior can make up."""


class Statistics(NamedTuple):
    """Everything that the data say at some values of psi, along the first axis.

    `root` is upper triangular with a positive diagonal, and root' root = Z' Omega^-1 Z for
    Z = [basis, residual]. `reference` is the square of the reference prior's density of psi.
    """

    log_det: np.ndarray
    reference: np.ndarray
    root: np.ndarray

    @property
    def log_det_gram(self) -> np.ndarray:
        """log |basis' Omega^-1 basis|."""
        return 2 * np.log(np.diagonal(self.root, axis1=1, axis2=2)[:, :-1]).sum(axis=1)

    @property
    def sum_of_squares(self) -> np.ndarray:
        """The generalised least-squares residual sum of squares."""
        return self.root[:, -1, -1] ** 2

    def log_likelihood(self, dof: float) -> np.ndarray:
        """With theta and the variance integrated out, up to a constant."""
        return -(self.log_det + self.log_det_gram + dof * np.log(self.sum_of_squares)) / 2

    def theta(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of theta under a flat prior, and a root of its covariance over the variance."""
        spread = np.linalg.inv(self.root[:, :-1, :-1])
        return np.einsum("kij,kj->ki", spread, self.root[:, :-1, -1]), spread


class Moments(NamedTuple):
    """Sums over the modes outside the null space, at some values of psi along the first axis.

    A mode's variance is split into a noise share b (its eigenvalue in Omega^-1) and a spatial
    share 1 - b. Either gives the reference prior, and the smaller has the more digits: d stands
    for b where `of_noise` is set, and otherwise for 1 - b.
    """

    log_det: np.ndarray
    of_noise: np.ndarray
    traces: np.ndarray
    """The sums of d and of d^2."""
    grams: np.ndarray
    """Z' b Z, Z' b d Z and Z' b d^2 Z, with Z = [basis, residual]."""

    def spatial_traces(self, rank: int) -> np.ndarray:
        first, second = self.traces.T
        complement = np.column_stack([rank - first, rank - 2 * first + second])
        return np.where(self.of_noise[:, None], complement, self.traces)


class Conditional(NamedTuple):
    """The effect given one psi, with a row for each area.

    Its mean is `smoothed @ [-theta, 1]`, and its variance the noise's times `variances`.
    """

    smoothed: np.ndarray
    variances: np.ndarray


def bounds_beyond(greatest_precision: float, least_precision: float) -> tuple[float, float]:
    """Past these, tau times any mode's precision is below 1e-26 or above 1e19."""
    return -float(np.log(greatest_precision)) - MARGIN_BELOW, -float(
        np.log(least_precision)
    ) + MARGIN_ABOVE


class Engine(Protocol):
    name: str
    parameter: str | None
    """The name of what psi stands for; None if the model does not depend on it."""
    design: Design
    n: int
    """The number of rows."""
    p: int
    bounds: tuple[float, float]
    """The range of psi outside which nothing changes to machine precision. It may be widened."""

    def parameter_at(self, psi: np.ndarray) -> np.ndarray: ...

    def step(self, low: float, high: float) -> float:
        """A step in psi that resolves the posterior within this range."""

    def scan(self, thorough: bool = False) -> tuple[np.ndarray, Statistics]:
        """Rough statistics SCAN_STEP apart. Unless `thorough`, a hopeless likelihood ends them."""

    def cover(self, low: float, high: float) -> None:
        """A hint that statistics will be wanted throughout this range of psi."""

    def statistics(self, psi: np.ndarray) -> Statistics: ...

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        """One for each psi in turn. The variances cost the most, and can be left empty."""

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Bounded chunks: indices of draws of the parameters, and a draw of the effect for each."""


LogPrior = Callable[[np.ndarray, Statistics], np.ndarray]
"""The log density of psi, up to a constant."""
