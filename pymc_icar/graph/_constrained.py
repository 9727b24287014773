"""A sparse precision G' diag(w) G, restricted to the vectors x for which C x = 0.

As in `_sum_zero`, each constraint has an anchor that is tied to zero, so that the matrix M which is
factored is positive definite whatever the data. With E the anchors' unit vectors and B = [C', E],

    covariance = M^-1 - D K^-1 D',   D = M^-1 B,   K = B' D - diag(0, 1 / ties)

removes the ties and imposes the constraints. Parts of x that nothing links have their own blocks
of K and share the columns of B, so a map in a thousand pieces costs no more than a whole one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pymc_icar._compiled import compiled_unchecked, dot
from pymc_icar.cholesky._analysis import analyse
from pymc_icar.cholesky._factor import Factor
from pymc_icar.cholesky._forms import pairs_in_rows


class Constraints(NamedTuple):
    matrix: sp.csr_array
    anchors: np.ndarray
    """An entry of x for each row, such that holding those at zero also makes the prior proper."""


def _ranks_within(labels: np.ndarray) -> np.ndarray:
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


class ConstrainedPrecision:
    """Factors at any weights, for any number of threads. G is `contrasts` above `design`."""

    def __init__(
        self, contrasts: sp.csr_array, design: sp.csr_array, constraints: Constraints
    ) -> None:
        G = sp.csr_array(sp.vstack([contrasts, design], format="csr"))
        G.sort_indices()
        size = G.shape[1]
        first, second, row = pairs_in_rows(G)
        keys = G.indices[second].astype(np.int64) * size + G.indices[first]
        keys, entry = np.unique(keys, return_inverse=True)
        self._assembly = sp.csr_array((G.data[first] * G.data[second], (entry, row)))
        self._assembly.resize(len(keys), G.shape[0])
        upper = sp.csc_array((np.ones(len(keys)), (keys % size, keys // size)), (size, size))
        self.design = G[contrasts.shape[0] :]
        self.analysis = analyse(upper)
        self.pairs = self.analysis.entries[entry[row >= contrasts.shape[0]]]
        """Where a factor holds every two entries of a row of the design."""
        self._anchor_entries = upper.indptr[constraints.anchors + 1] - 1
        self._pack(upper, constraints)

    def _pack(self, upper: sp.csc_array, constraints: Constraints) -> None:
        """Give each constraint a block of K, and a slot in it."""
        size, entries, anchors = upper.shape[0], constraints.matrix.tocoo(), constraints.anchors
        links = sp.csc_array(
            (np.ones(entries.nnz), (entries.col, anchors[entries.row])), (size,) * 2
        )
        _, parts = connected_components(upper + links, directed=False)
        constrained, self.block = np.unique(parts[anchors], return_inverse=True)
        self.slot = _ranks_within(self.block)
        self.slots = slots = int(self.slot.max(initial=-1)) + 1
        # A part without constraints has no directions, so any block serves it.
        self.labels = np.searchsorted(constrained[:-1], parts)
        self.sources = np.zeros((size, 2 * slots))
        self.sources[entries.col, self.slot[entries.row]] = entries.data
        self.sources[anchors, slots + self.slot] = 1.0
        self.shape = blocks, width = max(len(constrained), 1), 2 * slots
        variable, column = np.nonzero(self.sources)
        places = self.labels[variable] * width + column, variable
        self.probes = sp.csr_array((self.sources[variable, column], places), (blocks * width, size))
        gram = (self.probes @ self.sources).reshape(blocks, width, width)
        unused = np.diagonal(gram, axis1=1, axis2=2) == 0
        self.padding = unused[:, :, None] * np.eye(width)
        self.log_det_gram = np.linalg.slogdet((gram + self.padding)[:, :slots, :slots])[1].sum()

    def at(self, weights: np.ndarray) -> "ConstrainedFactor":
        """Raises NotPositiveDefinite if rounding has made the matrix so."""
        entries = self._assembly @ weights
        ties = entries[self._anchor_entries]
        entries[self._anchor_entries] += ties
        return ConstrainedFactor(self, Factor(self.analysis, entries), ties)


class ConstrainedFactor:
    def __init__(self, precision: ConstrainedPrecision, tied: Factor, ties: np.ndarray) -> None:
        self._precision, self._tied = precision, tied
        self._directions = tied.solve(precision.sources)
        K = self._seen(self._directions) + precision.padding
        slots = precision.slots + precision.slot
        K[precision.block, slots, slots] -= 1 / ties
        self._mixing = np.linalg.inv(K)
        self.log_det = float(
            tied.log_det
            + np.linalg.slogdet(K)[1].sum()
            + np.log(ties).sum()
            - precision.log_det_gram
        )
        """In an orthonormal basis of the vectors that meet the constraints."""

    def _seen(self, columns: np.ndarray) -> np.ndarray:
        """B' columns, by block."""
        return (self._precision.probes @ columns).reshape(*self._precision.shape, columns.shape[1])

    def _spread(self, amounts: np.ndarray) -> np.ndarray:
        """D amounts, from those of each block."""
        if len(amounts) == 1:
            return self._directions @ amounts[0]
        return np.einsum("ni,nik->nk", self._directions, amounts[self._precision.labels])

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The covariance times a matrix."""
        solution = self._tied.solve(columns)
        solution -= self._spread(self._mixing @ self._seen(solution))
        return solution

    def covariances(self, shares: np.ndarray) -> np.ndarray:
        """Of design @ x with each share of that sum. `shares` numbers them, for each entry of x."""
        design = self._precision.design
        result = np.zeros((shares.max() + 1, design.shape[0]))
        inverse = self._tied.inverse_at(self._precision.pairs)
        # A row of the design lies within one block, since it links its own entries.
        removed = self._directions, self._spread(self._mixing)
        _add_covariances(
            design.indptr, design.indices, design.data, shares, inverse, *removed, result
        )
        return result


@compiled_unchecked
def _add_covariances(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, shares: np.ndarray,
    inverse: np.ndarray, directions: np.ndarray, mixed: np.ndarray, result: np.ndarray,
) -> None:  # fmt: skip
    """For each row a, the entries of a * ((M^-1 - D K^-1 D') a), added up by share."""
    pair, pull = 0, np.empty(mixed.shape[1])
    for row in range(len(starts) - 1):
        pull[:] = 0.0
        for a in range(starts[row], starts[row + 1]):
            for k in range(len(pull)):
                pull[k] += values[a] * mixed[columns[a], k]
        for a in range(starts[row], starts[row + 1]):
            total = values[a] * inverse[pair] - dot(pull, directions[columns[a]])
            pair += 1
            for b in range(a + 1, starts[row + 1]):
                total += values[b] * inverse[pair]
                result[shares[columns[b]], row] += values[a] * values[b] * inverse[pair]
                pair += 1
            result[shares[columns[a]], row] += values[a] * total
