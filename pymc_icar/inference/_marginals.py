"""Marginal distributions given by their quantile functions, and intervals from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq, elementwise, minimize_scalar

Quantile = Callable[[float], float]


@dataclass(frozen=True)
class StudentMixture:
    """Several quantities at once: a row of `location` and `scale` each, a column a component.

    Infinite degrees of freedom give normal components.
    """

    weights: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    dof: float

    def row(self, index: int) -> Quantile:
        one = StudentMixture(self.weights, self.location[[index]], self.scale[[index]], self.dof)
        return lambda probability: float(one.quantile(probability)[0])

    def mean(self) -> np.ndarray:
        return self.location @ self.weights

    def sd(self) -> np.ndarray:
        if self.dof <= 2:
            return np.full(len(self.location), np.inf)
        between = (self.location - self.mean()[:, None]) ** 2
        return np.sqrt((between + self.scale**2 / (1 - 2 / self.dof)) @ self.weights)

    def probability_positive(self) -> np.ndarray:
        return np.minimum(special.stdtr(self.dof, self.location / self.scale) @ self.weights, 1.0)

    def quantile(self, probability: float) -> np.ndarray:
        # Solved in standard units, so that the tolerance ignores units and offsets.
        centre, unit = self.mean(), self.scale @ self.weights
        location = (self.location - centre[:, None]) / unit[:, None]
        scale = self.scale / unit[:, None]

        def cdf(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            standard = (x[..., None] - location[rows]) / scale[rows]
            return special.stdtr(self.dof, standard) @ self.weights

        candidates = location + scale * special.stdtrit(self.dof, probability)
        return centre + unit * _invert(cdf, probability, candidates)


def normal_quantile(mean: float, sd: float, probability: float) -> float:
    return float(mean + sd * special.ndtri(probability))


def inverse_gamma_mixture(weights: np.ndarray, shape: float, scale: np.ndarray) -> Quantile:
    def cdf(log_x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return special.gammaincc(shape, scale * np.exp(-log_x[..., None])) @ weights

    def quantile(probability: float) -> float:
        candidates = np.log(scale / special.gammainccinv(shape, probability))
        return float(np.exp(_invert(cdf, probability, candidates[None])[0]))

    return quantile


def _invert(
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], probability: float, candidates: np.ndarray
) -> np.ndarray:
    """A mixture's quantile lies between those of its components, the `candidates`."""
    low, high = candidates.min(axis=1) - 1e-3, candidates.max(axis=1) + 1e-3
    rows = np.arange(len(candidates))

    def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return cdf(x, rows.astype(np.int64)) - probability

    # For one quantity, the vectorised solver's overhead is most of a small fit's time.
    if len(rows) == 1 and excess(low, rows) < 0 < excess(high, rows):
        return np.array(
            [brentq(lambda x: excess(np.array([x]), rows)[0], low[0], high[0], xtol=1e-11)]
        )
    result = elementwise.find_root(
        excess,
        (low, high),
        args=(rows,),
        tolerances={"xatol": 1e-10, "fatol": 1e-10 * min(probability, 1 - probability)},
    )
    if not result.success.all():
        raise ValueError(f"The {probability:g} quantile is too extreme to compute. Lower prob.")
    return result.x


def prepare_for_threads() -> None:
    """SciPy's solver touches JAX, which ArviZ imports lazily: that breaks if two threads do it."""
    elementwise.find_root(lambda x: x, (-1.0, 1.0))


def equal_tailed(quantile: Quantile, prob: float) -> tuple[float, float]:
    return quantile((1 - prob) / 2), quantile((1 + prob) / 2)


def shortest(quantile: Quantile, prob: float) -> tuple[float, float]:
    """The shortest interval of probability `prob`: the HPD interval of a unimodal density."""

    def ends(share_below: float) -> tuple[float, float]:
        below = share_below * (1 - prob)
        return quantile(below), quantile(below + prob)

    def width(share_below: float) -> float:
        return float(np.diff(ends(share_below))[0])

    # With two modes the width can have two minima, so a few trials choose where to search.
    best = min((0.02, 0.25, 0.5, 0.75, 0.98), key=width)
    bounds = max(0, best - 0.25), min(1, best + 0.25)
    search = minimize_scalar(width, bounds=bounds, options={"xatol": 1e-6})
    return ends(search.x)


def shortest_of_draws(draws: np.ndarray, prob: float) -> tuple[float, float]:
    ordered = np.sort(draws, axis=None)
    span = min(int(prob * len(ordered)), len(ordered) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return float(ordered[start]), float(ordered[start + span])
