"""Chebyshev series through a few exact evaluations of log |Omega| and Z' Omega^-1 Z.

The reference prior needs two derivatives of both. Taken in psi they cancel in the tails, so the
two outermost pieces are series in tau and in 1 / tau: they reach to infinity and lose no digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._base import Moments, Terms
from pymc_icar.engines._design import Design
from pymc_icar.engines._moments import terms_from
from pymc_icar.engines._rows import Rows

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From psi to the log determinants, and the grams outside the null space."""

# Errors are in the log posterior density, and are those of a series two terms shorter.
TOLERANCE = 1e-5
REPORTED = 1e-3
_MOST_REFINEMENTS = 3


@dataclass(frozen=True)
class Piece:
    """Covers psi from `low` to `high`; one of them may be infinite."""

    low: float
    high: float
    rank: int
    series: np.ndarray
    """A row a degree; the log determinant, then the flattened gram."""

    def psi_at(self, x: np.ndarray) -> np.ndarray:
        if self.low == -np.inf:
            return self.high + np.log((x + 1) / 2)
        if self.high == np.inf:
            return self.low - np.log((x + 1) / 2)
        return self.low + (self.high - self.low) * (x + 1) / 2

    def through(self, evaluate: Evaluate, nodes: int) -> Self:
        x = chebyshev.chebpts1(nodes)
        psi = self.psi_at(x)
        log_det, gram = evaluate(psi)
        if self.low == -np.inf:
            log_det, gram = log_det + self.rank * psi, gram / np.exp(psi)[:, None, None]
        values = np.column_stack([log_det, gram.reshape(nodes, -1)])
        # The mean is large and goes in afterwards, to keep its rounding out of the high degrees.
        mean = values.mean(axis=0)
        series = np.linalg.solve(chebyshev.chebvander(x, nodes - 1), values - mean)
        series[0] += mean
        return replace(self, series=series)

    def _derivatives(self, x: np.ndarray, step: np.ndarray | float) -> list[np.ndarray]:
        """The values, and their first two derivatives in a variable that moves x by `step`."""
        series, polynomials = self.series, chebyshev.chebvander(x, len(self.series) - 1)
        results = []
        for order in range(3):
            results.append(
                polynomials[:, : len(series)] @ series * np.reshape(step, (-1, 1)) ** order
            )
            series = chebyshev.chebder(series)
        return results

    def moments(self, psi: np.ndarray) -> Moments:
        lower, size = self.low == -np.inf, round(np.sqrt(self.series.shape[1] - 1))
        if lower or self.high == np.inf:
            t = np.exp(psi - self.high if lower else self.low - psi)
            value, slope, curve = self._derivatives(2 * t - 1, 2 * t)
            traces, grams = [slope[:, 0], -curve[:, 0]], np.stack([value, -slope, curve / 2], 1)
        else:
            step = 2 / (self.high - self.low)
            value, slope, curve = self._derivatives((psi - self.low) * step - 1, step)
            traces = [-slope[:, 0], -slope[:, 0] - curve[:, 0]]
            grams = np.stack([value, slope, (slope + curve) / 2], 1)
        log_det, grams = value[:, 0], grams[..., 1:].reshape(len(psi), 3, size, size)
        if lower:
            log_det, grams = log_det - self.rank * psi, grams * np.exp(psi)[:, None, None, None]
        return Moments(log_det, np.full(len(psi), lower), np.column_stack(traces), grams)

    def error(self, design: Design) -> float:
        """How far dropping the last two degrees moves anything that inference uses."""
        psi = self.psi_at(np.array([-0.999, -0.9, -0.6, -0.2, 0.1, 0.5, 0.8, 1.0]))
        full = terms_from(design, self.moments(psi))
        short = terms_from(design, replace(self, series=self.series[:-2]).moments(psi))
        return _distance(full, short, design)

    def expected_nodes(self, rows: Rows) -> int:
        """From the distance to the nearest singularity, which is at negative tau."""
        width = self.high - self.low
        rate = np.arccosh(3.0) if width == np.inf else np.arcsinh(2 * np.pi / width)
        digits = np.log(max(0.3 * rows.n, 800) / TOLERANCE)
        if width < np.inf:
            # Where most modes are mostly spatial, the prior is a small difference of large sums.
            balance = np.log(rows.mass.sum() / rows.laplacian.adjacency.sum())
            digits += 1.5 * np.clip(balance - self.low, 0, 5)
        return int(digits / rate) + 3


def _distance(first: Terms, second: Terms, design: Design) -> float:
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


def checked_piece(low: float, high: float, design: Design, evaluate: Evaluate) -> Piece:
    """Add nodes until the tolerance is met or rounding error is reached; report a poor result."""
    best, least = Piece(low, high, design.rows.rank, np.empty((0, 0))), np.inf
    nodes = best.expected_nodes(design.rows)
    for attempt in range(1 + _MOST_REFINEMENTS):
        piece = best.through(evaluate, nodes)
        error = piece.error(design)
        stalled = attempt > 0 and error > least / 4
        if attempt == 0 or error < least:
            best, least = piece, error
        if least <= TOLERANCE or stalled:
            break
        nodes += max(4, nodes // 2)
    if least > REPORTED:
        warn(
            f"For tau from {np.exp(low):.2g} to {np.exp(high):.2g} the sparse engine reached an "
            f"error of {least:.1g} in the log posterior density, not {TOLERANCE:g}. Weights that "
            'span many orders of magnitude cause this: narrow them, or use engine="spectral".',
            ReliabilityWarning,
        )
    return best
