"""The ICAR engine without a spectrum: sparse factors at a few values of psi, interpolated."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_icar._parallel import ordered_map
from pymc_icar._pickling import without
from pymc_icar._progress import progress
from pymc_icar.engines._base import (
    HOPELESS,
    SCAN_STEP,
    Conditional,
    Moments,
    Statistics,
    bounds_beyond,
)
from pymc_icar.engines._design import Design
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._moments import triangular_root
from pymc_icar.engines._pieces import Piece, checked_piece
from pymc_icar.engines._sparse_draws import draw_effects
from pymc_icar.graph._spectrum import run_sparse
from pymc_icar.graph._sum_zero import SumZeroPrecision

_WIDEST_PIECE, _LEAST_ADDITION = 7.0, 3.0


class SparseEngine(ICAREngine):
    """Pieces are built when first needed, so a sharp posterior costs few factorisations."""

    name = "sparse"
    _reach = np.array([[0.0], [np.inf]])
    """From a scan: values of psi, and how far the log likelihood's parts move from there on."""

    def __init__(self, design: Design) -> None:
        rows = design.rows
        self.design = design
        self.n, self.p = design.basis.shape
        self._levels = design.range_part()
        self._precision = SumZeroPrecision(rows.laplacian, rows.mass, self.p + 1)
        rows.laplacian.analysis.require(self.p + 1)
        self._log_pdet, greatest_variance = run_sparse(self._without_data, rows.laplacian.n)
        self.bounds = bounds_beyond(rows.greatest_precision, 1 / greatest_variance)
        self._tails = -float(np.log(rows.greatest_precision)), float(np.log(greatest_variance))
        self._pieces: list[Piece] = []

    @property
    def knees(self) -> tuple[float, float]:
        return self._tails

    def _without_data(self) -> tuple[float, float]:
        """log pdet H, and about the largest eigenvalue of A H+ A' by the power method."""
        root = np.sqrt(self.design.rows.mass)[:, None]
        vector = np.random.default_rng(0).standard_normal(root.shape)
        factor = self.design.rows.laplacian.new_factor()
        for _ in range(5):
            vector = root * factor.solve(root * vector / np.linalg.norm(vector))
        return factor.log_det, 1.5 * float(np.linalg.norm(vector))

    @cached_property
    def _scanned(self) -> dict[float, tuple[float, np.ndarray]]:
        """What `_exact` gave a scan, which a series can use again."""
        return {}

    @cached_property
    def _ordered_levels(self) -> np.ndarray:
        return self._precision.in_order(self._levels)

    def __getstate__(self) -> dict[str, Any]:
        """The factor's order can differ from one machine to the next."""
        return without(vars(self), "_ordered_levels")

    def _exact(self, psi: float) -> tuple[float, np.ndarray]:
        tau, levels = np.exp(psi), self._ordered_levels
        factor = self._precision.at(tau, levels)
        gram = self._precision.penalised_gram(tau, levels, factor.smoothed)
        return factor.log_det - self._log_pdet - self.design.rows.laplacian.rank * psi, gram

    def _each_exact(self, psi: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        with progress("Factorising", len(psi)) as advance:
            for result in ordered_map(self._exact, psi, self._precision.workers):
                yield result
                advance()

    def _evaluate(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = np.array([each for each in psi if each not in self._scanned])
        known = self._scanned | dict(zip(new, self._each_exact(new), strict=True))
        log_dets, grams = zip(*(known[each] for each in psi), strict=True)
        return np.array(log_dets), np.array(grams)

    def scan(self, thorough: bool = False) -> tuple[np.ndarray, Statistics]:
        """Exact between the tails and linear within them, with an upper bound for the prior."""
        psi, rank = np.arange(*self.bounds, SCAN_STEP), self.design.rows.rank
        between = psi[(psi > self._tails[0] - 5) & (psi < self._tails[1] + 3)]
        rows: list[np.ndarray] = []
        best = -np.inf
        for log_det, gram in self._each_exact(between):
            self._scanned[between[len(rows)]] = log_det, gram
            rows.append(np.r_[log_det, gram.ravel()])
            statistics = Statistics(
                np.array([log_det]), np.ones(1), triangular_root(self.design, gram[None])
            )
            likelihood = statistics.log_likelihood(self.n - self.p)[0]
            best = max(best, likelihood)
            # As psi grows the determinant falls no lower than 1, and the gram only rises.
            if not thorough and len(rows) > 1 and likelihood + log_det / 2 < best - HOPELESS:
                psi = psi[psi <= between[len(rows) - 1]]
                break
        values, between = np.array(rows), between[: len(rows)]

        below, above = psi[psi < between[0]], psi[psi > between[-1]]
        near = values[:2] * _tail_units(between[:2], values.shape[1]) ** -1
        near[:, 0] += rank * between[:2]
        along = np.expm1(below - between[0])[:, None] / np.expm1(SCAN_STEP)
        lower = (near[0] + along * (near[1] - near[0])) * _tail_units(below, values.shape[1])
        lower[:, 0] -= rank * below
        limit = np.r_[0.0, (self.design.rows.mass * self._levels.T @ self._levels).ravel()]
        upper = limit + np.exp(between[-1] - above)[:, None] * (values[-1] - limit)
        values = np.vstack([lower, values, upper])
        root = triangular_root(self.design, values[:, 1:].reshape(-1, self.p + 1, self.p + 1))
        statistics = Statistics(values[:, 0], self._reference_bound(psi, values[:, 0]), root)
        # In standard coordinates, the limits are 1 and n - p.
        shrunk = np.log((self.n - self.p) / np.maximum(statistics.sum_of_squares, 1e-300))
        reach = statistics.log_det + self.n * shrunk - np.sqrt(self.n) * statistics.log_det_gram
        self._reach = np.array([psi, reach])
        return psi, statistics

    def _reference_bound(self, psi: np.ndarray, log_det: np.ndarray) -> np.ndarray:
        """V is at most the sum of the squared noise shares, or of the squared spatial ones."""
        dof = self.n - self.p
        weakest = np.diagonal(self.design.null_rows).min(initial=1.0)
        noise = np.exp(psi - self._tails[0]) / weakest**2
        return np.minimum(np.minimum(log_det**2, dof / 4), self.design.unreached + dof * noise**2)

    def cover(self, low: float, high: float) -> None:
        for piece in sorted(self._pieces, key=lambda piece: piece.low):
            if low < min(piece.low, high):
                self._fill(low, min(piece.low, high))
            low = max(low, piece.high)
        if low < high:
            self._fill(low, high)

    def _fill(self, low: float, high: float) -> None:
        """A piece that passes the knee of a tail takes in all of that tail, at no extra cost."""
        lower, upper = self._tails
        start, stop = np.clip([low, high], lower, max(lower, upper))
        to_lower, to_upper = low < lower, high > upper
        count = max(int(np.ceil((stop - start) / _WIDEST_PIECE)), 2 if to_lower and to_upper else 1)
        edges = np.linspace(start, stop, count + 1)
        edges[0] = -np.inf if to_lower else edges[0]
        edges[-1] = np.inf if to_upper else edges[-1]
        for start, stop in pairwise(edges):
            # Derivatives on a very short piece would magnify rounding error.
            margin = max(0.0, 1 - (stop - start)) / 2
            self._add(start - margin, stop + margin)

    def _add(self, low: float, high: float) -> None:
        rows, (lower, upper) = self.design.rows, self._tails
        bend = np.exp(high - lower if low == -np.inf else upper - low)
        blank = Piece(low, high, np.empty((0, 0)), rows.rank, bend=bend)
        nodes = blank.expected_nodes(rows, np.interp(low, *self._reach))
        self._pieces.append(checked_piece(blank, nodes, self.design, self._evaluate, self._scanned))

    def _owners(self, psi: np.ndarray) -> np.ndarray:
        """The first piece that holds each psi, or -1: later pieces never change an answer."""
        owners = np.full(len(psi), -1)
        for index, piece in enumerate(self._pieces):
            owners[(owners < 0) & (piece.low <= psi) & (psi <= piece.high)] = index
        return owners

    def moments(self, psi: np.ndarray) -> Moments:
        if len(missing := psi[self._owners(psi) < 0]):
            margin = max(0.0, _LEAST_ADDITION - np.ptp(missing)) / 2
            self.cover(missing.min() - margin, missing.max() + margin)
        owners = self._owners(psi)
        parts = [self._pieces[owner].moments(psi[owners == owner]) for owner in np.unique(owners)]
        back = np.argsort(np.argsort(owners, kind="stable"))
        return Moments(*(np.concatenate(field)[back] for field in zip(*parts, strict=True)))

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        def conditional(tau: float) -> Conditional:
            factor = self._precision.at(tau, self._ordered_levels)
            smoothed = factor.by_area(factor.smoothed)[:, : self.p + 1]
            return Conditional(smoothed, factor.variances() if variances else np.empty(0))

        return ordered_map(conditional, np.exp(psi), self._precision.workers)

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def sources(group: np.ndarray) -> np.ndarray:
            levels = self._levels @ np.vstack([-theta[group].T, np.ones(len(group))])
            return self.design.rows.mass[:, None] * levels

        return draw_effects(self._precision, sources, psi, variance, rng)

    def draw_effects_given(
        self, psi: np.ndarray, residuals: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def sources(group: np.ndarray) -> np.ndarray:
            rows = self.design.rows
            return rows.mass[:, None] * rows.range_part(residuals[group].T)

        return draw_effects(self._precision, sources, psi, variance, rng)


def _tail_units(psi: np.ndarray, columns: int) -> np.ndarray:
    """1 for the log determinant, and tau for the gram, which vanishes with it."""
    return np.where(np.arange(columns) == 0, 1.0, np.exp(psi)[:, None])
