"""Penalised-complexity priors, stated as tail probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_icar._checks import number_pair


class InSpreads(tuple[float, float]):
    """A bound on sigma that a Gaussian response multiplies by its standard deviation."""


@dataclass(frozen=True, repr=False)
class PCPrior:
    """Penalised-complexity priors of effects, for ``fit(prior=...)``.

    Each is a bound and a probability. A model ignores those of parameters that it lacks.

    Parameters
    ----------
    sigma : (bound, probability)
        P(sigma > bound), for the standard deviation of the effect on the log or logit scale,
        or in the units of a Gaussian response. There the default bound is the response's standard
        deviation, and the noise's standard deviation has this prior too.
    rho : (bound, probability)
        P(rho < bound), for the spatially structured share of a BYM2 effect's variance. A Leroux
        effect's rho is uniform, whatever this says.
    overdispersion : (bound, probability)
        P(1 / sqrt(alpha) > bound), for a negative binomial of variance ``mu + mu**2 / alpha``.
    autocorrelation : (bound, probability)
        P(abs(rho) > bound), for the correlation of an ``ar1`` term's neighbouring periods.

    Examples
    --------
    >>> import pymc_icar as pmi
    >>> pmi.PCPrior(sigma=(0.5, 0.05), rho=(0.5, 0.5))
    PCPrior(sigma=(0.5, 0.05), rho=(0.5, 0.5), overdispersion=(1.0, 0.01))
    """

    sigma: tuple[float, float] = InSpreads((1.0, 0.01))
    rho: tuple[float, float] = (0.5, 2 / 3)
    overdispersion: tuple[float, float] = (1.0, 0.01)
    autocorrelation: tuple[float, float] = (0.5, 0.5)

    def __repr__(self) -> str:
        """Results are labelled with it, so the last is shown only if it was set."""
        shown = f"sigma={self.sigma}, rho={self.rho}, overdispersion={self.overdispersion}"
        last = f", autocorrelation={self.autocorrelation}"
        return f"PCPrior({shown}{last * (self.autocorrelation != PCPrior.autocorrelation)})"

    def __post_init__(self) -> None:
        limits = {"sigma": np.inf, "rho": 1, "overdispersion": np.inf, "autocorrelation": 1}
        for name, most in limits.items():
            given = getattr(self, name)
            bound, probability = number_pair(given)
            if not (0 < bound < most and 0 < probability < 1):
                raise ValueError(
                    f"{name} must be a bound between 0 and {most} and a probability between 0 "
                    f"and 1, such as (0.5, 0.05), not {given!r}."
                )
            if not isinstance(given, InSpreads):
                object.__setattr__(self, name, (bound, probability))


def exponential_rate(bound: float, probability: float) -> float:
    """Of the exponential distribution that exceeds `bound` with this probability."""
    return float(-np.log(probability) / bound)


def signed_distance(rho: Any) -> Any:
    """Of an autoregression from independence."""
    return np.sign(rho) * np.sqrt(-np.log1p(-(rho**2)))


def correlation_rate(bound: float, probability: float) -> float:
    """Of that distance, so that abs(rho) exceeds `bound` with this probability."""
    return exponential_rate(signed_distance(bound), probability)
