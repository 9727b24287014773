"""The spectral posterior maximiser (Ferreira, Porter & Franck 2021, Section 6), profiled."""

from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._base import Terms
from pymc_icar.inference._draws import Draws
from pymc_icar.inference._effects import EffectNodes
from pymc_icar.inference._marginals import Quantile
from pymc_icar.inference._posterior import Posterior

_RELIABLE_FROM_AREAS = 400
_STENCIL = 1e-2 * np.arange(-2, 3)
_SLOPE = np.array([1, -8, 0, 8, -1]) / (12 * 1e-2)
_CURVATURE = np.array([-1, 16, -30, 16, -1]) / (12 * 1e-2**2)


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

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, table = posterior, posterior.table
        n = posterior.engine.n
        self._psi = self._maximise()
        terms = table.terms(np.array([self._psi]))
        (theta,), (spread,) = terms.theta()
        variance = terms.sum_of_squares[0] / n
        self._mode = np.r_[theta, np.log(variance), self._psi]

        near = self._psi + _STENCIL
        prior_information = -_CURVATURE @ posterior.prior(near, table.terms(near))
        first, second = posterior.engine.spatial_share_sums(np.array([self._psi]))[0]
        information = np.array([[n, -first], [-first, second + 2 * prior_information]]) / 2
        if np.linalg.det(information) <= 0:
            raise _no_mode()
        self._covariance_root = block_diag(
            np.sqrt(variance) * spread, np.linalg.cholesky(np.linalg.inv(information))
        )

    def _profile(self, psi: np.ndarray, terms: Terms) -> np.ndarray:
        squares = self._posterior.engine.n * np.log(terms.sum_of_squares)
        return self._posterior.prior(psi, terms) - 0.5 * (terms.log_det + squares)

    def _maximise(self) -> float:
        """The highest interior peak where the posterior has mass.

        With three or more components the joint density can grow without bound as tau -> 0, in
        a spike that holds no mass.
        """
        table = self._posterior.table

        def profile(psi: np.ndarray) -> np.ndarray:
            return self._profile(psi, table.terms(psi))

        low, high = self._posterior.support
        grid = np.arange(low + 0.025, high, 0.05)
        heights = profile(grid)
        # The margin keeps rounding error on a plateau from counting as a peak.
        peaks = 1 + np.flatnonzero(
            (heights[1:-1] >= np.maximum(heights[:-2], heights[2:]))
            & (np.diff(heights, 2) < -2.5e-7)
        )
        if not len(peaks):
            raise _no_mode()
        best = peaks[np.argmax(heights[peaks])]
        psi = minimize_scalar(
            lambda value: -profile(np.array([value]))[0], bounds=(grid[best - 1], grid[best + 1])
        ).x
        # A search by values finds half the digits; a Newton step gives the rest.
        near = profile(psi + _STENCIL)
        return float(psi - (_SLOPE @ near) / (_CURVATURE @ near))

    def quantiles(self) -> list[Quantile]:
        """Normal for each coefficient, lognormal for sigma2 and tau, in the user's units."""
        design, root = self._posterior.engine.design, self._covariance_root
        beta_sd = np.linalg.norm(design.beta_per_theta @ root[:-2], axis=1)
        logs = self._mode[-2:] + np.array([2 * np.log(design.scale), 0])
        coefficients = zip(design.beta(self._mode[:-2]), beta_sd, strict=True)
        variances = zip(logs, np.linalg.norm(root[-2:], axis=1), strict=True)
        return [
            *(partial(_normal, mean, sd) for mean, sd in coefficients),
            *(partial(_lognormal, mean, sd) for mean, sd in variances),
        ]

    def draw(self, shape: tuple[int, int], rng: np.random.Generator, progressbar: bool) -> Draws:
        values = self._mode + rng.standard_normal((*shape, len(self._mode))) @ (
            self._covariance_root.T
        )
        return Draws(values[..., :-2], values[..., -2], values[..., -1])

    def effect_nodes(self) -> EffectNodes:
        """sigma2 and tau held at the mode."""
        return EffectNodes(np.array([self._psi]), np.ones(1), self._posterior.engine.n, np.inf)


def _normal(mean: float, sd: float, probability: float) -> float:
    return float(mean + sd * special.ndtri(probability))


def _lognormal(mean: float, sd: float, probability: float) -> float:
    return float(np.exp(_normal(mean, sd, probability)))


def _no_mode() -> ValueError:
    return ValueError(
        "The joint posterior has no peak in tau that a normal distribution could describe, so "
        'SPM does not apply. Use method="exact".'
    )
