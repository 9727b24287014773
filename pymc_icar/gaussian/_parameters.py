"""The marginal laws of beta, sigma2 and tau or rho, in the user's units. They need no engine."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_icar.gaussian._grid import GridDensity
from pymc_icar.gaussian._marginals import (
    Quantile,
    StudentMixture,
    Vectorised,
    inverse_gamma_mixture,
    normal_quantile,
)


@dataclass(frozen=True)
class MixtureOverPsi:
    """At each node of psi the coefficients are Student, and sigma2 is inverse gamma."""

    psi: GridDensity
    beta: StudentMixture
    sigma2_scale: np.ndarray
    parameter_at: Callable[[np.ndarray], np.ndarray] | None
    """From psi to tau or rho; None without a spatial effect."""

    def _inverse_gamma(self, scale: np.ndarray) -> Quantile:
        return inverse_gamma_mixture(self.beta.weights, self.beta.dof / 2, scale)

    def quantiles(self) -> list[Quantile]:
        rows = [self.beta.row(index) for index in range(len(self.beta.location))]
        rows.append(self._inverse_gamma(self.sigma2_scale))
        if (parameter_at := self.parameter_at) is not None:
            rows.append(Vectorised(lambda shares: parameter_at(self.psi.quantile(shares))))
        return rows

    def effect_variance(self) -> Quantile:
        """Of sigma2 / tau, for an ICAR effect."""
        return self._inverse_gamma(self.sigma2_scale * np.exp(-self.psi.nodes))


@dataclass(frozen=True)
class JointNormal:
    mean: np.ndarray
    root: np.ndarray
    """Of the covariance matrix."""
    logged: bool
    """Whether its last two entries are the logarithms of sigma2 and tau."""

    def quantiles(self) -> list[Quantile]:
        last = _lognormal_quantile if self.logged else normal_quantile
        laws = [normal_quantile] * (len(self.mean) - 2) + [last, last]
        return list(map(partial, laws, self.mean, np.linalg.norm(self.root, axis=1)))

    def effect_variance(self) -> Quantile:
        """Of sigma2 / tau, which is lognormal if they are."""
        sd = float(np.linalg.norm(self.root[-2] - self.root[-1]))
        return partial(_lognormal_quantile, self.mean[-2] - self.mean[-1], sd)


def _lognormal_quantile(mean: float, sd: float, probability: float) -> float:
    return float(np.exp(normal_quantile(mean, sd, probability)))
