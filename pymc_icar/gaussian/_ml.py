"""Maximum likelihood for a proper CAR, with the large-sample intervals of De Oliveira (2009)."""

import numpy as np
from scipy.linalg import block_diag

from pymc_icar.engines._base import SCAN_STEP, Statistics
from pymc_icar.engines._car import CAREngine
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import EffectNodes
from pymc_icar.gaussian._parameters import JointNormal
from pymc_icar.gaussian._peak import CURVATURE, SLOPE, STENCIL, highest_peak


class MaximumLikelihood:
    """A normal distribution of (theta, variance, rho) about their estimates."""

    def __init__(self, engine: CAREngine) -> None:
        self._engine, self.table, n = engine, Table(engine), engine.n
        scanned, statistics = engine.scan()
        best = scanned[np.argmax(self._profile(statistics))]
        psi = highest_peak(
            lambda psi: self._profile(self.table.statistics(psi)),
            best - SCAN_STEP,
            best + SCAN_STEP,
        )
        if psi is None:
            raise ValueError(
                "The likelihood has no peak inside the range of rho. Check that the response has "
                'noise, or use method="exact".'
            )
        self._psi, statistics = psi, self.table.statistics(np.array([psi]))
        (theta,), (spread,) = statistics.theta()
        variance, design = statistics.sum_of_squares[0] / n, engine.design
        self._estimate = np.r_[theta, variance, engine.parameter_at(psi)]
        self.log_likelihood = float(
            self._profile(statistics)[0]
            - n * (1 + np.log(2 * np.pi * design.scale**2 / n)) / 2
            + np.log(design.rows.root_weights).sum()
        )
        information = self._expected() if engine.gaps is None else self._observed()
        slopes = np.array([[variance], np.exp(engine.whole.limits.log_slope(np.array([psi])))])
        self._covariance_root = block_diag(
            np.sqrt(variance) * spread, slopes * np.linalg.cholesky(np.linalg.inv(information))
        )

    def _profile(self, statistics: Statistics) -> np.ndarray:
        return -(statistics.log_det + self._engine.n * np.log(statistics.sum_of_squares)) / 2

    def _expected(self) -> np.ndarray:
        """The information on (log variance, psi): his Eq. 16 is its inverse in (sigma2, rho)."""
        n, side = self._engine.n, np.copysign(1, self._psi)
        _, ties, first, second = np.ravel(self._engine.whole.determinant(np.array([self._psi])))
        first, second, centre = ties + first, ties + second, 1 / (1 + np.exp(abs(self._psi)))
        mixed = side * (first - n * centre)
        return np.array([[n, mixed], [mixed, second - 2 * centre * first + n * centre**2]]) / 2

    def _observed(self) -> np.ndarray:
        """In its place where responses are missing, as the rest are then no longer a CAR."""
        n, near = self._engine.n, self.table.statistics(self._psi + STENCIL)
        squares = n * near.sum_of_squares / near.sum_of_squares[len(STENCIL) // 2]
        mixed = -SLOPE @ squares
        return np.array([[n, mixed], [mixed, CURVATURE @ (near.log_det + squares)]]) / 2

    def marginals(self) -> JointNormal:
        design, p = self._engine.design, self._engine.p
        units = block_diag(design.beta_per_theta, design.scale**2, 1.0)
        estimate = units @ self._estimate
        estimate[:p] += design.least_squares
        return JointNormal(estimate, units @ self._covariance_root, logged=False)

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """From that normal distribution, cut to the values that the parameters can take."""
        limits = self._engine.whole.limits
        values, invalid = np.empty((*shape, len(self._estimate))), np.ones(shape, dtype=bool)
        while invalid.any():
            noise = rng.standard_normal((invalid.sum(), len(self._estimate)))
            values[invalid] = self._estimate + noise @ self._covariance_root.T
            variance, rho = values[..., -2], values[..., -1]
            invalid = (variance <= 0) | (rho <= limits.low) | (rho >= limits.high)
        return Draws(values[..., :-2], np.log(values[..., -2]), limits.psi(values[..., -1]))

    def effect_nodes(self) -> EffectNodes:
        """sigma2 and rho held at their estimates."""
        return EffectNodes.at(self.table, self._psi, self._engine.n)
