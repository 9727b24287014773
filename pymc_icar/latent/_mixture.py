"""Marginals as mixtures over the nodes, with each component known by four moments.

For a standard normal z, a component is a shifted and scaled copy of

    exp(shape u),   u = asinh(squeeze z) / squeeze.

Without the squeeze that is a lognormal, close to the logarithm of a gamma variable, which is what
few events leave. Its skewness is lean^3 + 3 lean, with lean^2 = exp(shape^2) - 1. The squeeze makes
the tails lighter, as a prior or a range of counts does. `flatness` is the kurtosis that it takes
away. The distribution function has a closed form.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_WEIGHTS /= _WEIGHTS.sum()
_SQUEEZES = np.linspace(1e-4, 1.2, 60)
_SECOND, _FOURTH = (
    (np.arcsinh(np.outer(_SQUEEZES, _POINTS)) / _SQUEEZES[:, None]) ** power @ _WEIGHTS
    for power in (2, 4)
)
_FLATNESS = 3 - _FOURTH / _SECOND**2


def _lean(skewness: np.ndarray) -> np.ndarray:
    return 2 * np.sinh(np.arcsinh(skewness / 2) / 3)


def lognormal_kurtosis(skewness: np.ndarray) -> np.ndarray:
    """In excess of a normal's."""
    square = _lean(skewness) ** 2
    return square * (16 + square * (15 + square * (6 + square)))


class SkewedMixture:
    """Several quantities at once, a row each, with a column a component.

    `skewness` and `flatness` may have fewer columns, among which `columns` picks.
    """

    def __init__(
        self,
        weights: np.ndarray,
        means: np.ndarray,
        sds: np.ndarray,
        skewness: np.ndarray,
        flatness: np.ndarray,
        columns: np.ndarray | None = None,
    ) -> None:
        self._weights, self._means = weights, means
        self._columns = np.arange(len(weights)) if columns is None else columns
        flatness = np.clip(flatness, 0, _FLATNESS[-1])
        self._squeeze = np.interp(flatness, _FLATNESS, _SQUEEZES)
        # Light tails weaken the skewness that a shape gives.
        lean = _lean(skewness / (1 - flatness / 2))
        shape = np.sqrt(np.log1p(lean**2) / np.interp(flatness, _FLATNESS, _SECOND))
        self._shape = np.copysign(np.maximum(shape, 1e-9), lean)
        self._curves = np.array([self._curve(z) for z in _POINTS])
        centre = np.tensordot(_WEIGHTS, self._curves, 1)
        spread = np.sqrt(np.tensordot(_WEIGHTS, (self._curves - centre) ** 2, 1))
        self._sds, self._unit = sds, sds / np.copysign(spread, self._shape)[:, self._columns]
        self._origin = means - self._unit * centre[:, self._columns]

    def _curve(self, z: float | np.ndarray, own: slice | np.ndarray = slice(None)) -> np.ndarray:
        squeeze = self._squeeze[:, own]
        return np.expm1(self._shape[:, own] / squeeze * np.arcsinh(squeeze * z))

    def _placed(self, curve: np.ndarray) -> np.ndarray:
        return self._origin + self._unit * curve.take(self._columns, axis=1)

    def plus_normal(self, variances: np.ndarray) -> "SkewedMixture":
        """For components that are normal themselves."""
        sds, zero = np.sqrt(self._sds**2 + variances), np.zeros_like(self._shape)
        return SkewedMixture(self._weights, self._means, sds, zero, zero, self._columns)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._means @ self._weights

    @cached_property
    def sd(self) -> np.ndarray:
        return np.sqrt(((self._means - self.mean[:, None]) ** 2 + self._sds**2) @ self._weights)

    def points(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A rule for expectations: values by quantity and component, and each column's weight."""
        for curve, weight in zip(self._curves, _WEIGHTS, strict=True):
            yield self._placed(curve), weight * self._weights

    def moments(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The mean and sd of a function, which is given a row for each quantity."""
        centre, first, second = function(self.mean[:, None]), 0.0, 0.0
        for values, weights in self.points():
            gaps = function(values) - centre
            first, second = first + gaps @ weights, second + (gaps * gaps) @ weights
        moments = centre[:, 0] + first, np.sqrt(np.maximum(second - np.square(first), 0))
        # What has overflowed is infinite, though its differences are not.
        return np.where(np.isnan(moments), np.inf, moments)

    def stratified(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Values that stand for each quantity evenly, and the component of each column."""
        evenly = (np.arange(count) + 0.5) / count
        components = np.searchsorted(np.cumsum(self._weights)[:-1], evenly)
        curve = self._curve(ndtri(rng.permutation(evenly)), self._columns[components])
        return self._origin[:, components] + self._unit[:, components] * curve, components

    def _scores(self, x: np.ndarray, rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z of x in each component, and its derivative."""
        shape, squeeze = (
            each[rows].take(self._columns, 1) for each in (self._shape, self._squeeze)
        )
        unit = self._unit[rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            curve = np.maximum((x[:, None] - self._origin[rows]) / unit, -1 + 1e-16)
            sinh = np.sinh(np.clip(squeeze / shape * np.log1p(curve), -30, 30))
            return sinh / squeeze, np.sqrt(1 + sinh * sinh) / (unit * shape * (1 + curve))

    def exceeds(self, x: np.ndarray) -> np.ndarray:
        above = ndtr(-self._scores(x, slice(None))[0]) @ self._weights
        return np.where(self.sd > 0, np.minimum(above, 1.0), self.mean > x)

    def interval(self, prob: float) -> dict[str, np.ndarray]:
        return {"lower": self.quantile((1 - prob) / 2), "upper": self.quantile((1 + prob) / 2)}

    def quantile(self, probability: float) -> np.ndarray:
        """By Newton's method on the normal score, between the components' own quantiles."""
        target = ndtri(probability)
        candidates = self._placed(self._curve(target))
        x, low, high = candidates @ self._weights, candidates.min(axis=1), candidates.max(axis=1)
        # The nearer tail keeps its digits.
        side, rows = -1.0 if probability > 0.5 else 1.0, np.flatnonzero(high > low)
        for _ in range(100):
            if not len(rows):
                break
            z, slope = self._scores(x[rows], rows if len(rows) < len(x) else slice(None))
            score = side * ndtri(np.clip(ndtr(side * z) @ self._weights, 1e-300, 1 - 1e-16))
            rise = (np.exp(-z * z / 2) * slope) @ self._weights / np.exp(-score * score / 2)
            low[rows] = np.where(score < target, x[rows], low[rows])
            high[rows] = np.where(score < target, high[rows], x[rows])
            trial = x[rows] + (target - score) / np.maximum(rise, 1e-300)
            inside = (low[rows] <= trial) & (trial <= high[rows])
            x[rows] = np.where(inside, trial, (low[rows] + high[rows]) / 2)
            rows = rows[~(inside & (np.abs(target - score) < 1e-3))]
        return x
