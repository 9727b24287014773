"""A Chebyshev series on a range of psi, and the sums of shares that its derivatives give."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

# In spacings of the nodes. A few such moves leave the interpolation nearly as good.
_FARTHEST_MOVE = 0.4


def chebyshev_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (-1, 1), and the matrix that takes values there to the series through them."""
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1))


@dataclass(frozen=True)
class Series:
    """Covers psi from `low` to `high`. If one is infinite, it is a tail.

    A tail is a function of t, which is exp(-|psi|) scaled to be 1 at the finite end. It has no
    singularity but for t <= -1 / bend, and its series is in log(1 + bend t). That sends them to a
    distance of pi, as psi itself does, and still reaches t = 0.
    """

    low: float
    high: float
    series: np.ndarray
    """A row a degree, and a column a function."""
    bend: float = field(default=1e-30, kw_only=True)
    """Pickles from before it have series in t itself, as this default gives."""

    @property
    def is_tail(self) -> bool:
        return self.high - self.low == np.inf

    @property
    def rate(self) -> float:
        """The log of how much a degree gains, given the distance to the nearest singularity."""
        length = np.log1p(self.bend) if self.is_tail else self.high - self.low
        return np.arcsinh(2 * np.pi / length)

    def psi_at(self, x: np.ndarray) -> np.ndarray:
        if not self.is_tail:
            return self.low + (self.high - self.low) * (x + 1) / 2
        log_t = np.log(np.expm1(np.log1p(self.bend) * (x + 1) / 2) / self.bend)
        return self.high + log_t if self.low == -np.inf else self.low - log_t

    def x_at(self, psi: np.ndarray) -> np.ndarray:
        if not self.is_tail:
            return (psi - self.low) * (2 / (self.high - self.low)) - 1
        return 2 * np.log1p(self._bent(psi)) / np.log1p(self.bend) - 1

    def _bent(self, psi: np.ndarray) -> np.ndarray:
        return self.bend * np.exp(psi - self.high if self.low == -np.inf else self.low - psi)

    def through(
        self, function: Callable[[np.ndarray], np.ndarray], nodes: int, free: Iterable[float] = ()
    ) -> Self:
        """A node moves to any value of psi nearby at which the function is `free` of cost."""
        x = chebyshev.chebpts1(nodes)
        psi = self.psi_at(x)
        for value in (each for each in free if self.low < each < self.high):
            own = self.x_at(np.array(value))
            # The nodes are evenly spaced in this angle.
            gaps = np.abs(np.arccos(x) - np.arccos(np.clip(own, -1, 1))) * nodes / np.pi
            if gaps.min() < _FARTHEST_MOVE:
                x[gaps.argmin()], psi[gaps.argmin()] = own, value
        values, to_series = function(psi), np.linalg.inv(chebyshev.chebvander(x, nodes - 1))
        # The mean is large and goes in afterwards, to keep its rounding out of the high degrees.
        mean = values.mean(axis=0)
        series = to_series @ (values - mean)
        series[0] += mean
        return replace(self, series=series)

    def derivatives(self, psi: np.ndarray) -> list[np.ndarray]:
        """The values and two derivatives: in psi, or in a tail t f'(t) and t^2 f''(t)."""
        if self.is_tail:
            share = (bent := self._bent(psi)) / (1 + bent)
            step = 2 * share / np.log1p(self.bend)
        else:
            step = np.full(len(psi), 2 / (self.high - self.low))
        series = self.series
        polynomials = chebyshev.chebvander(self.x_at(psi), len(series) - 1)
        results = []
        for order in range(3):
            results.append(polynomials[:, : len(series)] @ series * step[:, None] ** order)
            series = chebyshev.chebder(series)
        if self.is_tail:
            results[2] -= share[:, None] * results[1]
        return results

    def share_sums(self, slope: np.ndarray, curve: np.ndarray) -> np.ndarray:
        """The sums of d and of d^2, from the derivatives of a sum of log(1 / (1 - d))."""
        return np.column_stack([slope, -curve] if self.is_tail else [-slope, -slope - curve])
