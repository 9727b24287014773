"""The eigendecomposition of a graph Laplacian, without its null space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import interruptible

T = TypeVar("T")

SPARSE_REMEDY = 'Use engine="sparse", which needs no eigendecomposition.'
NEARLY_DISCONNECTED = (
    "The graph's weights span so many orders of magnitude that it is disconnected to "
    "machine precision. Set the negligible weights to zero, or raise them."
)
_LONG_FROM_AREAS = 1000
_SPARSE_FROM_AREAS = 600
# With more of the pairs linked, a factor is nearly dense and is needed many times.
_DENSEST = 0.025
# Eigenvalues carry an absolute error of about 1e-16 times the largest.
_LEAST_EIGENVALUE_RATIO = 1e-12


@dataclass(frozen=True)
class Spectrum:
    """H = vectors @ diag(values) @ vectors.T, with n - components positive values."""

    values: np.ndarray
    vectors: np.ndarray

    def to_modes(self, fields: np.ndarray) -> np.ndarray:
        """Areas and modes lie along the last axis."""
        return np.tensordot(fields, self.vectors, (-1, 0))

    def to_areas(self, modes: np.ndarray) -> np.ndarray:
        return np.tensordot(modes, self.vectors, (-1, 1))

    def area_variances(self, variances: np.ndarray) -> np.ndarray:
        """Of a field whose modes are independent, with these variances."""
        parts = chunks(*self.vectors.shape)
        return np.concatenate([variances @ (self.vectors[part] ** 2).T for part in parts], axis=-1)


def is_small_or_dense(areas: int, entries: int, extra_work: float = 1) -> bool:
    """Whether an eigendecomposition is faster than sparse factors."""
    return areas * extra_work < _SPARSE_FROM_AREAS or entries > _DENSEST * areas**2


def run_dense(decomposition: Callable[[], T], areas: int) -> T:
    description = f"Decomposing the graph of {areas:,} areas"
    return interruptible(decomposition, description, areas >= _LONG_FROM_AREAS)


def run_sparse(factorisation: Callable[[], T], areas: int) -> T:
    description = f"Factorising the graph of {areas:,} areas"
    return interruptible(factorisation, description, areas >= 20 * _LONG_FROM_AREAS)


def require_decomposition(sizes: np.ndarray) -> None:
    """Refuse components of these sizes if their eigendecomposition cannot fit in memory."""
    n = int(sizes.sum())
    # LAPACK's divide and conquer: input, its copy, two of workspace, output.
    require_floats(
        5 * int(sizes.max()) ** 2 + (n * n if len(sizes) > 1 else 0),
        f"The eigendecomposition of {n:,} areas",
        SPARSE_REMEDY,
    )


def decompose(laplacian: sp.csr_array, labels: np.ndarray) -> Spectrum:
    """Decompose each component on its own, so that the rank comes from the graph."""
    n, sizes = len(labels), np.bincount(labels)
    require_decomposition(sizes)
    if len(sizes) == 1:
        values, vectors = _decompose_connected(laplacian)
    else:
        values, vectors = np.empty(n - len(sizes)), np.zeros((n, n - len(sizes)))
        start = 0
        for component in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(labels == component)
            columns = slice(start, start + len(members) - 1)
            values[columns], vectors[members, columns] = _decompose_connected(
                laplacian[members][:, members]
            )
            start = columns.stop
    values.flags.writeable = vectors.flags.writeable = False
    return Spectrum(values, vectors)


def _decompose_connected(laplacian: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    n = laplacian.shape[0]
    # Lifting the constant vector above the spectrum keeps it from mixing with slow modes.
    dense = laplacian.toarray()
    dense += 3 * laplacian.diagonal().max() / n
    values, vectors = run_dense(partial(np.linalg.eigh, dense), n)
    if n > 1 and values[0] < _LEAST_EIGENVALUE_RATIO * values[-1]:
        raise ValueError(NEARLY_DISCONNECTED)
    return values[:-1], vectors[:, :-1]
