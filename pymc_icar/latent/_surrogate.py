"""A Gaussian process that stands in for the log evidence, between the points where it is known.

The evidence levels off where a standard deviation vanishes or a share reaches an end, so each axis
is first bent to end there. In those coordinates u, scaled to the posterior, the kernel is a free
quadratic plus  amplitude^2 prod(1 + coupling exp(-(u_j - u'_j)^2 / (2 length^2))).  That puts most
of the doubt into functions of one or two axes, which few points settle however many axes there are.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from pymc_icar._memory import chunks
from pymc_icar.latent._hyperparameters import Hyperparameter

_QUADRATIC_SD = 10.0
_LENGTHS, _COUPLINGS, _AMPLITUDES = (1.5, 2.5, 4.0), (0.1, 0.5, 3.0), (1.0, 3.0, 10.0, 30.0, 100.0)
_LEAST_NOISE = 0.01


class Bend:
    """From the line to u, for a posterior of about these points."""

    def __init__(self, hyperparameters: Sequence[Hyperparameter], points: np.ndarray) -> None:
        self._low, self._high, self._sharpness = np.transpose(
            [self._ends(each.tail, x) for each, x in zip(hyperparameters, points.T, strict=True)]
        )

    @staticmethod
    def _ends(tail: int, x: np.ndarray) -> tuple[float, float, float]:
        if tail:
            # Below the bend u is the variance, in which two terms trade along a straight line.
            bend = np.quantile(x, 0.5 - 0.3 * tail)
            return min(bend, bend - 50 * tail), max(bend, bend - 50 * tail), 2.0
        return min(np.median(x), 0) - 2, max(np.median(x), 0) + 2, 1.0

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        low, high = (self._sharpness * (hyper - end) for end in (self._low, self._high))
        return np.logaddexp(0, low) - np.logaddexp(0, high)


def noise_at(depth: np.ndarray) -> np.ndarray:
    """How closely a point is followed. One far down a cliff must not bend the rest."""
    depth = np.maximum(depth, 0)
    return _LEAST_NOISE * (1 + depth + 0.4 * depth**2)


class Surrogate:
    """Of `values` at the rows of `known`. Its kernel is the likeliest of a few."""

    def __init__(self, known: np.ndarray, values: np.ndarray, noise: np.ndarray) -> None:
        self._known, self._level = known, values[np.argmin(noise)]
        fixed, best = self._quadratic(known, known) + np.diag(noise**2), -np.inf
        for shape in product(_LENGTHS, _COUPLINGS):
            local = self._local(known, known, *shape)
            for amplitude in _AMPLITUDES:
                lower = np.linalg.cholesky(fixed + amplitude**2 * local)
                white = solve_triangular(lower, values - self._level, lower=True)
                if (fit := -white @ white / 2 - np.log(np.diagonal(lower)).sum()) > best:
                    best, self._shape, self._amplitude, self._lower = fit, shape, amplitude, lower
                    self._weights = solve_triangular(lower.T, white)

    @staticmethod
    def _quadratic(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (_QUADRATIC_SD * (1 + first @ second.T / 2)) ** 2

    @staticmethod
    def _local(first: np.ndarray, second: np.ndarray, length: float, coupling: float) -> np.ndarray:
        kernel = np.ones((len(first), len(second)))
        for one, other in zip(first.T / length, second.T / length, strict=True):
            # In place, since this is most of the time that a small model takes.
            factor = np.subtract.outer(one / np.sqrt(2), other / np.sqrt(2))
            factor *= factor
            np.exp(np.subtract(np.log(coupling), factor, factor), factor)
            factor += 1
            kernel *= factor
        return kernel / (coupling * (1 + coupling) ** (first.shape[1] - 1))

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        local = self._local(first, second, *self._shape)
        return self._quadratic(first, second) + self._amplitude**2 * local

    def mean(self, at: np.ndarray) -> np.ndarray:
        parts = chunks(len(at), len(self._known), 2**15)
        kernels = (self._kernel(at[part], self._known) @ self._weights for part in parts)
        return self._level + np.concatenate(list(kernels))

    def covariance(self, at: np.ndarray) -> np.ndarray:
        seen = solve_triangular(self._lower, self._kernel(self._known, at), lower=True)
        return self._kernel(at, at) - seen.T @ seen
