"""What inference needs from an engine.

The model is residual ~ N(basis @ theta, variance * Omega) in the coordinates of a Design,
with Omega = I + H+ / tau and psi = log tau.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_icar.engines._design import Design


class Terms(NamedTuple):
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

    def theta(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of theta under a flat prior, and a root of its covariance over the variance."""
        spread = np.linalg.inv(self.root[:, :-1, :-1])
        return np.einsum("kij,kj->ki", spread, self.root[:, :-1, -1]), spread


class Engine(Protocol):
    design: Design
    n: int
    p: int
    bounds: tuple[float, float]
    """The range of psi outside which nothing changes to machine precision."""

    def terms(self, psi: np.ndarray) -> Terms: ...

    def spatial_share_sums(self, psi: float) -> tuple[float, float]:
        """The traces of I - Omega^-1 and of its square."""

    def effect_moments(
        self, psi: np.ndarray, theta: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The effect's mean, and its variance over the noise variance, one row a psi.

        theta is integrated out, given the output of `Terms.theta`.
        """

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One draw of the effect for each draw of the parameters."""


LogPrior = Callable[[np.ndarray, Terms], np.ndarray]
"""The log density of psi, up to a constant."""
