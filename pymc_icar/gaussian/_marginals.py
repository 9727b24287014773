"""Marginal distributions given by their quantile functions, and intervals from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

Quantile = Callable[[float], float]
_ROUGH_COMPONENTS = 64
_ROUGH_COMPONENTS_OF_MANY = 12
_NEARLY_NORMAL_DOF = 1000


@dataclass(frozen=True)
class Vectorised:
    """A Quantile that gives many values for the price of one."""

    many: Callable[[np.ndarray], np.ndarray]

    def __call__(self, probability: float) -> float:
        return float(self.many(np.array(probability)))


def student(dof: float, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and the density.

    On many degrees of freedom the first is the normal's at a transformed t, which is several times
    faster. Its absolute error is below 1e-12.
    """
    if dof == np.inf:
        return special.ndtr(t), np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    fall = np.log1p(t**2 / dof)
    density = np.exp(-(dof + 1) / 2 * fall) / (np.sqrt(dof) * special.beta(0.5, dof / 2))
    if dof < _NEARLY_NORMAL_DOF:
        return special.stdtr(dof, t), density
    squared, divisor = (dof - 0.5) * fall, 48 * (dof - 0.5) ** 2
    z = np.copysign(np.sqrt(squared), t) * (squared / divisor + (1 + 3 / divisor))
    return special.ndtr(z), density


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
        standard = partial(student, dof)

        def quantile(probability: float) -> float:
            candidates = location + scale * special.stdtrit(dof, probability)
            return float(
                centre + _newton(standard, weights, location, scale, probability, candidates)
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
        return np.minimum(student(self.dof, self.location / self.scale)[0] @ self.weights, 1.0)

    def quantile(self, probability: float) -> np.ndarray:
        """Newton's method on all rows at once, as `_newton` does it on one."""
        # In standard units and in the lower tail, so that the tolerance always means the same.
        centre, sign = self.mean(), 1 if probability <= 0.5 else -1
        unit, tail = self.scale @ self.weights, min(probability, 1 - probability)
        location = (self.location - centre[:, None]) / (sign * unit[:, None])
        scale = self.scale / unit[:, None]
        candidates = location + scale * special.stdtrit(self.dof, tail)
        if not (tail > 0 and np.isfinite(candidates).all()):
            raise _too_extreme(probability)
        # A mixture's quantile lies between those of its components.
        bracket = candidates.min(axis=1) - 1e-3, candidates.max(axis=1) + 1e-3
        x = candidates @ self.weights
        for part, tolerance in _passes(self.weights, _ROUGH_COMPONENTS_OF_MANY):
            share = self.weights[part] / self.weights[part].sum()
            own = StudentMixture(share, location[:, part], scale[:, part], self.dof)
            x = own._solve(tail, x, *bracket, tolerance)
        return centre + sign * unit * x

    def _solve(
        self, target: float, x: np.ndarray, low: np.ndarray, high: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """A step that leaves the bracket, or is not half the last, gives way to bisection."""
        found, rows, last = x.copy(), np.arange(len(x)), np.full(len(x), np.inf)
        while len(rows):
            scale = self.scale[rows]
            cdf, pdf = student(self.dof, (x[:, None] - self.location[rows]) / scale)
            excess = cdf @ self.weights - target
            step = -excess / np.maximum(pdf / scale @ self.weights, 1e-300)
            low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
            close = (np.abs(excess) < tolerance * target) & (np.abs(step) < 10 * tolerance)
            sound = (low <= x + step) & (x + step <= high) & (np.abs(step) < last / 2)
            step = np.where(sound, step, np.where(close, 0.0, (low + high) / 2 - x))
            found[rows] = x = x + step
            going = ~close & (low < x) & (x < high)
            rows, x, low, high, last = (each[going] for each in (rows, x, low, high, np.abs(step)))
        return found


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


def _passes(weights: np.ndarray, rough: int) -> list[tuple[slice, float]]:
    """Components and tolerances. A few give a start from which a step or two on all suffice."""
    stride = len(weights) // rough
    first = [(slice(np.argmax(weights) % stride, None, stride), 1e-3)] if stride > 1 else []
    return [*first, (slice(None), 1e-6)]


def _newton(
    standard: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    weights: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    probability: float,
    candidates: np.ndarray,
) -> float:
    """A quantile of a mixture of shifted and scaled copies of a `standard` CDF and density."""
    if not np.isfinite(candidates).all():
        raise _too_extreme(probability)
    x, unit = float(candidates @ weights), scale.min()
    for part, tolerance in _passes(weights, _ROUGH_COMPONENTS):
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
