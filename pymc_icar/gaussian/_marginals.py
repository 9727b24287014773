"""Marginal distributions given by their quantile functions, and intervals from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import elementwise, minimize_scalar

Quantile = Callable[[float], float]
_ROUGH_COMPONENTS = 64


@dataclass(frozen=True)
class Vectorised:
    """A Quantile that gives many values for the price of one."""

    many: Callable[[np.ndarray], np.ndarray]

    def __call__(self, probability: float) -> float:
        return float(self.many(np.array(probability)))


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
        """For one quantity, the vectorised solver's overhead would be most of a small fit."""
        dof, weights, scale = self.dof, self.weights, self.scale[index]
        centre = self.location[index] @ weights
        location = self.location[index] - centre
        peak = (2 * np.pi) ** -0.5 if dof == np.inf else dof**-0.5 / special.beta(0.5, dof / 2)

        def student(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fall = z**2 if dof == np.inf else (dof + 1) * np.log1p(z**2 / dof)
            return special.stdtr(dof, z), peak * np.exp(-fall / 2)

        def quantile(probability: float) -> float:
            candidates = location + scale * special.stdtrit(dof, probability)
            return float(
                centre + _newton(student, weights, location, scale, probability, candidates)
            )

        return quantile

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
    location, sd = np.log(scale / shape), shape**-0.5
    spread, log_constant = np.full(len(scale), sd), np.log(sd) - special.gammaln(shape)

    def log_inverse_gamma(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_gamma = np.log(shape) - sd * z
        gamma = np.exp(log_gamma)
        return special.gammaincc(shape, gamma), np.exp(shape * log_gamma - gamma + log_constant)

    def quantile(probability: float) -> float:
        with np.errstate(divide="ignore"):  # Refused below.
            candidates = np.log(scale / special.gammainccinv(shape, probability))
        log_x = _newton(log_inverse_gamma, weights, location, spread, probability, candidates)
        return float(np.exp(log_x))

    return quantile


def _newton(
    standard: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    weights: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    probability: float,
    candidates: np.ndarray,
) -> float:
    """A quantile of a mixture of shifted and scaled copies of a `standard` CDF and density.

    A few of the components give a start from which one or two steps on all of them suffice.
    """
    if not np.isfinite(candidates).all():
        raise _too_extreme(probability)
    x, unit = float(candidates @ weights), scale.min()
    stride = len(weights) // _ROUGH_COMPONENTS
    rough = [(slice(np.argmax(weights) % stride, None, stride), 1e-3)] if stride > 1 else []
    for part, tolerance in [*rough, (slice(None), 1e-6)]:
        share = weights[part] / weights[part].sum()
        low, high, step = candidates.min() - 1e-3 * unit, candidates.max() + 1e-3 * unit, np.inf
        while True:
            cdf, pdf = standard((x - location[part]) / scale[part])
            excess, slope = float(cdf @ share - probability), float(pdf / scale[part] @ share)
            low, high = (x, high) if excess < 0 else (low, x)
            last, step = step, -excess / max(slope, 1e-300)
            if abs(step) < tolerance * unit:
                x += step
                break
            if not (low < x + step < high and abs(step) < abs(last)):
                step = (low + high) / 2 - x
            x += step
            if not low < x < high:
                break
    return x


def _too_extreme(probability: float) -> ValueError:
    return ValueError(f"The {probability:g} quantile is too extreme to compute. Lower prob.")


def _invert(
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], probability: float, candidates: np.ndarray
) -> np.ndarray:
    """A mixture's quantile lies between those of its components, the `candidates`."""
    low, high = candidates.min(axis=1) - 1e-3, candidates.max(axis=1) + 1e-3
    rows = np.arange(len(candidates))

    def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return cdf(x, rows.astype(np.int64)) - probability

    result = elementwise.find_root(
        excess,
        (low, high),
        args=(rows,),
        tolerances={"xatol": 1e-10, "fatol": 1e-10 * min(probability, 1 - probability)},
    )
    if not result.success.all():
        raise _too_extreme(probability)
    return result.x


def equal_tailed(quantile: Quantile, prob: float) -> tuple[float, float]:
    return quantile((1 - prob) / 2), quantile((1 + prob) / 2)


def shortest(quantile: Quantile, prob: float) -> tuple[float, float]:
    """The shortest interval of probability `prob`: the HPD interval of a unimodal density."""
    if isinstance(quantile, Vectorised):
        return _shortest_by_zooming(quantile, prob)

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


def _shortest_by_zooming(quantile: Vectorised, prob: float) -> tuple[float, float]:
    low, high = 0.0, 1 - prob
    for _ in range(4):
        below = np.linspace(low, high, 81)
        lower, upper = quantile.many(below[1:-1] + np.array([[0], [prob]]))
        best = np.argmin(upper - lower)
        low, high = below[best], below[best + 2]
    return float(lower[best]), float(upper[best])


def shortest_of_draws(draws: np.ndarray, prob: float) -> tuple[float, float]:
    ordered = np.sort(draws, axis=None)
    span = min(int(prob * len(ordered)), len(ordered) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return float(ordered[start]), float(ordered[start + span])


def estimate_and_interval(
    marginal: Quantile | np.ndarray, prob: float, hpd: bool
) -> tuple[float, float, float]:
    """The median and an interval, from a quantile function or from draws."""
    if not isinstance(marginal, np.ndarray):
        return marginal(0.5), *(shortest if hpd else equal_tailed)(marginal, prob)
    median, lower, upper = np.quantile(marginal, [0.5, (1 - prob) / 2, (1 + prob) / 2])
    return median, *(shortest_of_draws(marginal, prob) if hpd else (lower, upper))
