"""Chebyshev series through a few exact evaluations of log |Omega| and Z' Omega^-1 Z.

The reference prior needs two derivatives of both. Taken in psi they cancel in the tails, so the
two outermost pieces are functions of tau and of 1 / tau: they reach to infinity and keep digits.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._base import Moments, Statistics
from pymc_icar.engines._design import Design
from pymc_icar.engines._moments import statistics_from
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._series import Series

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From psi to the log determinants, and the grams outside the null space."""

# Errors are in the log posterior density, and are those of a series two terms shorter.
TOLERANCE = 1e-5
REPORTED = 1e-3
_MOST_REFINEMENTS = 3
_SMALL_BELOW_ROWS = 20_000


@dataclass(frozen=True)
class Piece(Series):
    """Its columns are the log determinant, then the flattened gram."""

    rank: int

    def _flat(self, evaluate: Evaluate, psi: np.ndarray) -> np.ndarray:
        log_det, gram = evaluate(psi)
        if self.low == -np.inf:
            log_det, gram = log_det + self.rank * psi, gram / np.exp(psi)[:, None, None]
        return np.column_stack([log_det, gram.reshape(len(psi), -1)])

    def fitted(self, evaluate: Evaluate, nodes: int, free: Collection[float]) -> Self:
        return self.through(partial(self._flat, evaluate), nodes, free)

    def moments(self, psi: np.ndarray) -> Moments:
        lower, size = self.low == -np.inf, round(np.sqrt(self.series.shape[1] - 1))
        value, slope, curve = self.derivatives(psi)
        weighted = [-slope, curve / 2] if self.is_tail else [slope, (slope + curve) / 2]
        grams = np.stack([value, *weighted], 1)[..., 1:].reshape(len(psi), 3, size, size)
        log_det, traces = value[:, 0], self.share_sums(slope[:, 0], curve[:, 0])
        if lower:
            log_det, grams = log_det - self.rank * psi, grams * np.exp(psi)[:, None, None, None]
        return Moments(log_det, np.full(len(psi), lower), traces, grams)

    def error(self, design: Design) -> float:
        """How far dropping the last two degrees moves anything that inference uses."""
        psi = self.psi_at(np.array([-0.999, -0.9, -0.6, -0.2, 0.1, 0.5, 0.8, 1.0]))
        full = statistics_from(design, self.moments(psi))
        short = statistics_from(design, replace(self, series=self.series[:-2]).moments(psi))
        return _distance(full, short, design)

    def expected_nodes(self, rows: Rows, reach: float) -> int:
        """`reach` bounds how far any part of the log likelihood moves within the piece."""
        digits = np.log(max(min(0.3 * rows.n, reach / 10), 800) / TOLERANCE)
        balance = np.log(rows.mass.sum() / rows.laplacian.adjacency.sum())
        if self.low > -np.inf:
            # Where most modes are mostly spatial, the prior is a small difference of large sums.
            digits += 1.5 * np.clip(balance - self.low, 0, 5)
        else:
            # A knee far below that is of a few modes, as with an area that has no row. They alone
            # make the prior's tail, which must keep its digits beside all the others.
            digits += 1 + np.clip(balance - (self.high - np.log(self.bend)) - 2, 0, 5)
        if self.is_tail:
            # A tail's end is all of the prior beyond it, and small maps have much mass there.
            digits += np.clip(np.log(_SMALL_BELOW_ROWS / rows.n), 0, 6)
        return int(digits / self.rate) + 3


def _distance(first: Statistics, second: Statistics, design: Design) -> float:
    rows, size = design.rows.n, None if design.residual.any() else -1
    root, other_root = first.root[:, :size, :size], second.root[:, :size, :size]
    relative = np.abs((root - other_root) @ np.linalg.inv(root))
    prior, other_prior = np.sqrt(np.abs([first.reference, second.reference]))
    errors = (
        np.abs(first.log_det - second.log_det) / 2,
        rows * relative[:, -1, -1],
        np.sqrt(rows) * relative,
        # Where the prior is below 1 it is falling away. As a second derivative, its error is
        # ten times larger at the very ends, where it is probed, than over most of the piece.
        np.abs(prior - other_prior) / np.maximum(prior, 1) / 10,
    )
    return float(np.nan_to_num(np.max([error.max() for error in errors]), nan=np.inf))


def checked_piece(
    blank: Piece, nodes: int, design: Design, evaluate: Evaluate, free: Collection[float]
) -> Piece:
    """Add nodes until the tolerance is met or rounding error is reached; report a poor result."""
    best, least = blank, np.inf
    for attempt in range(1 + _MOST_REFINEMENTS):
        piece = best.fitted(evaluate, nodes, free)
        error = piece.error(design)
        stalled = attempt > 0 and error > least / 4
        if attempt == 0 or error < least:
            best, least = piece, error
        if least <= TOLERANCE or stalled:
            break
        nodes += max(4, nodes // 2)
    if least > REPORTED:
        low, high = np.exp([blank.low, blank.high])
        warn(
            f"For tau from {low:.2g} to {high:.2g} the sparse engine reached an "
            f"error of {least:.1g} in the log posterior density, not {TOLERANCE:g}. Weights that "
            'span many orders of magnitude cause this: narrow them, or use engine="spectral".',
            ReliabilityWarning,
        )
    return best
