"""Gamma priors on the precisions of the noise and of the spatial effect."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_icar._checks import number_pair
from pymc_icar.engines._base import MARGIN_ABOVE, Engine, Statistics


@dataclass(frozen=True)
class GammaPrior:
    """Independent gamma priors on two precisions, for ``fit(prior=...)``.

    Unlike the objective priors, they depend on the units of the response.

    Parameters
    ----------
    noise : (shape, rate)
        For the precision of the independent noise, ``1 / sigma2``.
    spatial : (shape, rate)
        For the precision of the spatial effect, ``tau / sigma2`` in the ICAR model.

    Examples
    --------
    >>> import pymc_icar as pmi
    >>> pmi.GammaPrior(noise=(1, 0.01), spatial=(0.5, 0.0005))
    GammaPrior(noise=(1.0, 0.01), spatial=(0.5, 0.0005))
    """

    noise: tuple[float, float]
    spatial: tuple[float, float]

    def __post_init__(self) -> None:
        for name in ("noise", "spatial"):
            given = getattr(self, name)
            shape, rate = number_pair(given)
            if not (0 < shape < np.inf and 0 < rate < np.inf):
                raise ValueError(
                    f"{name} must be a positive shape and rate, such as (1, 0.01), not {given!r}."
                )
            object.__setattr__(self, name, (shape, rate))


PRESETS = {
    "carbayes": GammaPrior((0.001, 0.001), (0.001, 0.001)),
    "best": GammaPrior((0.001, 0.001), (0.1, 0.1)),
    "inla": GammaPrior((1, 5e-5), (1, 5e-5)),
}


@dataclass(frozen=True)
class VariancePrior:
    """variance^-(1 + shape) exp(-(rate + tau_rate tau) / variance), in an engine's units.

    It is conjugate: as good as 2 * shape more rows, with twice the rates as their sum of squares.
    """

    shape: float = 0.0
    rate: float = 0.0
    tau_rate: float = 0.0

    def absorb(self, psi: np.ndarray, statistics: Statistics) -> Statistics:
        if not self.rate:
            return statistics
        root = statistics.root.copy()
        squares = statistics.sum_of_squares + 2 * (self.rate + self.tau_rate * np.exp(psi))
        root[:, -1, -1] = np.sqrt(squares)
        return statistics._replace(root=root)

    def information(self, log_variance: float, psi: float) -> np.ndarray:
        """Minus the Hessian of the log density in (log variance, psi)."""
        spatial = self.tau_rate * np.exp(psi - log_variance)
        noise = self.rate * np.exp(-log_variance)
        return np.array([[noise + spatial, -spatial], [-spatial, spatial]])

    def bounds(self, engine: Engine) -> tuple[float, float]:
        """Wider than the engine's if the rates are small for the data, as one variance can be."""
        low, high = engine.bounds
        if not self.rate:
            return low, high
        pinned = np.log(self.rate / self.tau_rate)
        low = min(low + min(0, np.log(self.rate / engine.n)), pinned - MARGIN_ABOVE)
        return low, max(high, MARGIN_ABOVE + max(pinned, np.log(engine.n / self.tau_rate)))


@dataclass(frozen=True)
class PowerOfTau:
    """The LogPrior that goes with gamma priors: the spatial precision's shape times psi."""

    power: float

    def __call__(self, psi: np.ndarray, statistics: Statistics) -> np.ndarray:
        return self.power * psi


def in_engine_units(prior: GammaPrior, scale: float) -> tuple[PowerOfTau, VariancePrior]:
    (shape, rate), (spatial_shape, spatial_rate) = prior.noise, prior.spatial
    variance = VariancePrior(shape + spatial_shape, rate / scale**2, spatial_rate / scale**2)
    return PowerOfTau(spatial_shape), variance


def log_marginal_density(prior: GammaPrior, psi: np.ndarray) -> np.ndarray:
    """Of psi, normalised: Keefe, Ferreira & Franck (2019), Eq. 25."""
    (shape, rate), (spatial_shape, spatial_rate) = prior.noise, prior.spatial
    odds = psi + np.log(spatial_rate / rate)
    log_beta = special.betaln(shape, spatial_shape)
    return spatial_shape * odds - (shape + spatial_shape) * np.logaddexp(0, odds) - log_beta
