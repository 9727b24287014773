"""The spectral posterior maximiser (Ferreira, Porter & Franck 2021, Section 6), profiled."""

import numpy as np
from scipy.linalg import block_diag

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._base import Statistics
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import EffectNodes
from pymc_icar.gaussian._parameters import JointNormal
from pymc_icar.gaussian._peak import CURVATURE, STENCIL, highest_peak
from pymc_icar.gaussian._posterior import Posterior

_RELIABLE_FROM_AREAS = 400


def warn_if_small(areas: int) -> None:
    if areas < _RELIABLE_FROM_AREAS:
        warn(
            f"SPM is a large-sample approximation: with {areas} areas, fewer than "
            f"{_RELIABLE_FROM_AREAS}, its intervals for the variances can cover too rarely. Use "
            'fit(method="exact"), or the SGS step in a model block.',
            ReliabilityWarning,
        )


class ProfiledMode:
    """The joint mode in (theta, log variance, psi), with the expected information there."""

    def __init__(self, engine: ICAREngine, posterior: Posterior) -> None:
        self._posterior, table = posterior, posterior.table
        n = engine.n
        self._psi = self._maximise()
        statistics = table.statistics(np.array([self._psi]))
        (theta,), (spread,) = statistics.theta()
        variance = statistics.sum_of_squares[0] / posterior.size
        self._mode = np.r_[theta, np.log(variance), self._psi]

        near = self._psi + STENCIL
        prior_information = -CURVATURE @ posterior.prior(near, table.statistics(near))
        first, second = engine.spatial_share_sums(np.array([self._psi]))[0]
        information = np.array([[n, -first], [-first, second + 2 * prior_information]]) / 2
        information += posterior.variance.information(np.log(variance), self._psi)
        if np.linalg.det(information) <= 0:
            raise _no_mode()
        self._covariance_root = block_diag(
            np.sqrt(variance) * spread, np.linalg.cholesky(np.linalg.inv(information))
        )

    def _profile(self, psi: np.ndarray, statistics: Statistics) -> np.ndarray:
        squares = self._posterior.size * np.log(statistics.sum_of_squares)
        return self._posterior.prior(psi, statistics) - 0.5 * (statistics.log_det + squares)

    def _maximise(self) -> float:
        """The highest interior peak where the posterior has mass.

        With three or more components the joint density can grow without bound as tau -> 0, in
        a spike that holds no mass.
        """
        table = self._posterior.table
        psi = highest_peak(
            lambda psi: self._profile(psi, table.statistics(psi)), *self._posterior.support
        )
        if psi is None:
            raise _no_mode()
        return psi

    @property
    def table(self) -> Table:
        return self._posterior.table

    def marginals(self) -> JointNormal:
        design = self._posterior.engine.design
        log_variance, psi = self._mode[-2:]
        mean = np.r_[design.beta(self._mode[:-2]), log_variance + 2 * np.log(design.scale), psi]
        units = block_diag(design.beta_per_theta, 1.0, 1.0)
        return JointNormal(mean, units @ self._covariance_root, logged=True)

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        values = self._mode + rng.standard_normal((*shape, len(self._mode))) @ (
            self._covariance_root.T
        )
        return Draws(values[..., :-2], values[..., -2], values[..., -1])

    def effect_nodes(self) -> EffectNodes:
        """sigma2 and tau held at the mode."""
        return EffectNodes.at(self.table, self._psi, self._posterior.size)


def _no_mode() -> ValueError:
    return ValueError(
        "The joint posterior has no peak in tau that a normal distribution could describe, so "
        'SPM does not apply. Use method="exact".'
    )
