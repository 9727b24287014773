"""A proper CAR's precision without a spectrum: sparse factors at some psi, interpolated.

Each side has one series in |psi|, and beyond it one in s. The null modes of E are taken out of
the determinant first, which leaves it analytic at s = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar._parallel import ordered_map
from pymc_icar._progress import progress
from pymc_icar.cholesky._factor import Factor
from pymc_icar.cholesky._forms import QuadraticForms
from pymc_icar.engines._car_block import DEEPEST_SOLVE, Block, OfDepth, RhoRange
from pymc_icar.engines._series import Series
from pymc_icar.graph._adjacency import Adjacency
from pymc_icar.graph._pencil import Pencil

# Deep enough that only null modes still move the determinant, and rounding error does not yet.
_PROBES = np.array([25.0, 27.0])
_LATEST_TAIL = 19.0

AtFactor = Callable[[float, Factor], np.ndarray]
"""A row of numbers from s and a factor of Q."""


@dataclass(frozen=True)
class _Half:
    inner: Series
    tail: Series

    def each(self, depth: np.ndarray) -> list[tuple[np.ndarray, Series]]:
        beyond = depth > self.inner.high
        return [(~beyond, self.inner), (beyond, self.tail)]


@dataclass(frozen=True)
class _SparseGram:
    half: _Half
    size: int

    def __call__(self, depth: np.ndarray) -> np.ndarray:
        values = np.empty((len(depth), self.size**2))
        for inside, series in self.half.each(depth):
            values[inside] = series.derivatives(depth[inside])[0]
        return values.reshape(len(depth), self.size, self.size)


class SparseBlock(Block):
    name = "sparse"

    def __init__(self, adjacency: Adjacency, limits: RhoRange) -> None:
        super().__init__(adjacency, limits)
        self._tails: dict[int, tuple[int, float]] = {}
        self._log_dets: dict[int, _Half] = {}

    def _rho(self, psi: float) -> float:
        return float(self.limits.rho(np.clip(psi, -DEEPEST_SOLVE, DEEPEST_SOLVE)))

    def _evaluate(self, side: int, function: AtFactor, depth: np.ndarray) -> np.ndarray:
        pencil = self.adjacency.pencil

        def one(value: float) -> np.ndarray:
            return function(np.exp(-value), pencil.at(self._rho(side * value)))

        rows = []
        with progress("Factorising", len(depth)) as advance:
            for row in ordered_map(one, depth, pencil.workers):
                rows.append(row)
                advance()
        return np.array(rows)

    def _log_det(self, ties: int, s: float, factor: Factor) -> np.ndarray:
        return np.array([factor.log_det + self.n * np.log1p(s) - ties * np.log(s)])

    def _tail(self, side: int) -> tuple[int, float]:
        """The number of null modes, and a depth from which the others' shares are below half."""
        if side in self._tails:
            return self._tails[side]
        log_det = partial(self._evaluate, side, partial(self._log_det, 0))
        before, last = log_det(_PROBES)[:, 0]
        slope = (before - last) / np.ptp(_PROBES)
        ties, start = round(slope), np.log(self.n) + 1
        limit = last + ties * _PROBES[-1]
        while start < _LATEST_TAIL and log_det(np.array([start])) + ties * start > limit + 0.69:
            start += 1.5
        if start >= _LATEST_TAIL or abs(slope - ties) > 0.01:
            warn(
                "Extreme eigenvalues of the graph, or of it and its part without responses, nearly "
                "coincide, so the sparse engine is inexact for rho within 1e-8 of the end of its "
                'range. Use engine="spectral".',
                ReliabilityWarning,
            )
        return self._tails.setdefault(side, (ties, start))

    def _tabulate(self, side: int, function: AtFactor) -> _Half:
        _, start = self._tail(side)
        digits = np.log(1e9 * max(self.n, 1000))
        blank = Series(0.0, start, np.empty(0)), Series(start, np.inf, np.empty(0), bend=1.0)
        evaluate = partial(self._evaluate, side, function)
        return _Half(*(each.through(evaluate, int(digits / each.rate)) for each in blank))

    def _determinant(self, side: int, depth: np.ndarray) -> np.ndarray:
        if self.adjacency.known_values is not None:
            return super()._determinant(side, depth)
        ties, _ = self._tail(side)
        if side not in self._log_dets:
            self._log_dets[side] = self._tabulate(side, partial(self._log_det, ties))
        result = np.full((len(depth), 4), float(ties))
        for inside, series in self._log_dets[side].each(depth):
            value, slope, curve = (each[:, 0] for each in series.derivatives(depth[inside]))
            result[inside, 0] = value - ties * depth[inside]
            result[inside, 2:] = series.share_sums(slope, curve)
        return result

    def gram(self, side: int, columns: np.ndarray) -> OfDepth:
        def flat(s: float, factor: Factor) -> np.ndarray:
            return s / (1 + s) * (columns.T @ factor.solve(columns)).ravel()

        return _SparseGram(self._tabulate(side, flat), columns.shape[1])

    def solve(self, psi: float, columns: np.ndarray) -> np.ndarray:
        return self.adjacency.pencil.at(self._rho(psi)).solve(columns)

    def variances(self, loadings: sp.csr_array) -> Callable[[float], np.ndarray]:
        pencil = Pencil(self.adjacency.weights, loadings.T @ loadings)
        forms = QuadraticForms(pencil.analysis, loadings)
        return lambda psi: forms.of_inverse(pencil.at(self._rho(psi)))

    def draw(self, psi: np.ndarray, sources: np.ndarray, noise: np.ndarray) -> np.ndarray:
        pencil, result = self.adjacency.pencil, np.empty(noise.shape)

        def draw_at(value: float) -> None:
            factor, own = pencil.at(self._rho(value)), psi == value
            result[own] = (factor.solve(sources[own].T) + factor.draw(noise[own].T)).T

        for _ in ordered_map(draw_at, np.unique(psi), pencil.workers):
            pass
        return result
