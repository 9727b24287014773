"""The precision tau H + diag(mass), restricted to the fields that sum to zero on each component."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar.cholesky._factor import Factor, NotPositiveDefinite
from pymc_icar.graph._kernels import subtract_by_component, sum_by_component, weighted_gaps
from pymc_icar.graph._spectrum import NEARLY_DISCONNECTED

if TYPE_CHECKING:
    from pymc_icar.graph._laplacian import Laplacian

_CACHED_FLOATS = 2**15


class SumZeroPrecision:
    """Factors at any tau, for any number of threads.

    The matrix that is factored has each component's anchor tied to zero by one more edge, so it
    is well conditioned for every tau and any mass, zero included. A correction of rank two a
    component then removes that edge and imposes the constraint.

    The work is done in the factor's order of areas, where neighbours are close in memory.
    """

    def __init__(self, laplacian: Laplacian, mass: np.ndarray, columns: int = 1) -> None:
        self.laplacian, self.mass, self._columns = laplacian, mass, columns

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.laplacian, self.mass, self._columns)

    @cached_property
    def workers(self) -> int:
        return self.laplacian.analysis.workers(self._columns)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        return values.take(self.laplacian.analysis.order, axis=0)

    @cached_property
    def labels(self) -> np.ndarray:
        """Of the components, in that order."""
        return self.in_order(self.laplacian.labels)

    @cached_property
    def ordered_mass(self) -> np.ndarray:
        return self.in_order(self.mass)

    def at(self, tau: float, levels: np.ndarray | None = None) -> SumZeroFactor:
        """It also smooths any `levels`, whose rows are `in_order`, in the same pass."""
        return SumZeroFactor(self, tau, np.zeros((len(self.mass), 0)) if levels is None else levels)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        analysis = self.laplacian.analysis
        rows = self.laplacian.adjacency[analysis.order]
        return (
            rows.indptr.astype(np.int64),
            analysis.place[rows.indices].astype(np.int32),
            rows.data,
        )

    def penalised_gram(self, tau: float, levels: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
        """(levels - x)' mass (levels - x) + tau x' H x, for the x that makes it least.

        It is a sum of squares, and of second order in the solve's error. Rows are `in_order`.
        """
        gram, count = np.zeros((levels.shape[1],) * 2), levels.shape[1]
        for part in chunks(len(levels), count, _CACHED_FLOATS):
            left, right = weighted_gaps(
                *self._edges, self.ordered_mass, tau, levels, smoothed, part.start, part.stop
            )
            gram += left.T @ right
        return (gram + gram.T) / 2


class SumZeroFactor:
    """Its covariance is the inverse on the fields that sum to zero: H+ for tau = 1 and no mass."""

    def __init__(self, precision: SumZeroPrecision, tau: float, levels: np.ndarray) -> None:
        self._precision, laplacian = precision, precision.laplacian
        entries, diagonal = tau * laplacian.upper.data, laplacian.upper.indptr[1:] - 1
        degree = entries[diagonal[laplacian.anchors]]
        tie = np.where(degree > 0, degree, tau)
        entries[diagonal[laplacian.anchors]] += tie
        entries[diagonal] += precision.mass
        try:
            self._tied = Factor(laplacian.analysis, entries)
        except NotPositiveDefinite as error:
            raise ValueError(NEARLY_DISCONNECTED) from error
        # A pivot can also be positive by rounding error alone.
        noise = 2 * np.finfo(float).eps * np.sqrt(laplacian.n) * entries[diagonal]
        if (self._tied.diagonal**2 < precision.in_order(noise)).any():
            raise ValueError(NEARLY_DISCONNECTED)
        del entries

        self._anchors, mass = laplacian.analysis.place[laplacian.anchors], precision.ordered_mass
        sources = np.zeros((laplacian.n, levels.shape[1] + 2))
        np.multiply(mass[:, None], levels, out=sources[:, :-2])
        sources[:, -2], sources[self._anchors, -1] = 1.0, 1.0
        solved = self._tied.solve_in_order(sources)
        self._directions = solved[:, -2:].copy()
        total, mixed = self._sums(self._directions).T
        # The anchor's variance less 1 / tie, in a form that subtracts nothing.
        excess = -np.bincount(precision.labels, mass * self._directions[:, 1]) / tie
        with np.errstate(all="ignore"):
            determinant = total * excess - mixed**2
            self.log_det = self._tied.log_det + np.log(-tie * determinant / laplacian.sizes).sum()
        if not np.isfinite(self.log_det):
            raise ValueError(
                f"The graph's weights, of up to {laplacian.adjacency.max():.1g}, are too far from "
                "1 for double precision. Divide them by a typical one."
            )
        self._mixing = np.array([[excess, -mixed], [-mixed, total]]).T / determinant[:, None, None]
        self.smoothed = self._constrained(solved) if levels.shape[1] else solved
        """The covariance times mass * levels, in the factor's order; then two spare columns."""

    def _sums(self, columns: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self._anchors), columns.shape[1]))
        sum_by_component(columns, self._precision.labels, sums)
        return sums

    def _constrained(self, solved: np.ndarray) -> np.ndarray:
        """In place, from solutions of the tied matrix."""
        amounts = self._mixing @ np.stack([self._sums(solved), solved[self._anchors]], axis=1)
        subtract_by_component(solved, self._precision.labels, self._directions, amounts)
        solved[self._tied.analysis.place[self._precision.laplacian.islands]] = 0.0
        return solved

    def by_area(self, ordered: np.ndarray) -> np.ndarray:
        return ordered.take(self._tied.analysis.place, axis=0)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The covariance times a matrix with a row for each area."""
        solved = self._tied.solve_in_order(self._precision.in_order(columns))
        return self.by_area(self._constrained(solved))

    def _removed(self, first: Any, second: Any) -> np.ndarray:
        """From the tied matrix's inverse, between pairs of areas in one component."""
        directions, labels = self.by_area(self._directions), self._precision.laplacian.labels
        mixing = self._mixing[labels[first]]
        return np.einsum("ni,nij,nj->n", directions[first], mixing, directions[second])

    def variances(self) -> np.ndarray:
        """The covariance's diagonal."""
        variances = self._tied.inverse_at(self._tied.analysis.diagonal)
        variances -= self._removed(slice(None), slice(None))
        variances[self._precision.laplacian.islands] = 0.0
        return np.maximum(variances, 0.0)

    def edge_covariances(self) -> np.ndarray:
        """The covariance between the two ends of each edge."""
        first, second, _ = self._precision.laplacian.edges
        tied = self._tied.inverse_at(self._tied.analysis.locate(first, second))
        return tied - self._removed(first, second)
