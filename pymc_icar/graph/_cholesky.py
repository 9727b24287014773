"""Sparse Cholesky factors of matrices that share one pattern, by QDLDL or CHOLMOD."""

from importlib.util import find_spec
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pymc_icar._memory import available_bytes, require_floats
from pymc_icar._parallel import cores
from pymc_icar.graph._kernels import solve_factored

# Below this, QDLDL on two cores is as fast: CHOLMOD's wrapper holds the GIL.
CHOLMOD_FROM_AREAS = 100_000
_MOST_WORKERS = 8


class Triangle(NamedTuple):
    """A[order][:, order] = (I + L) diag(pivots) (I + L)'. The first three are L by columns."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    pivots: np.ndarray
    order: np.ndarray


class Cholesky(Protocol):
    """Built from the upper triangle of a matrix. One thread at a time may use it."""

    def __init__(self, upper: sp.csc_array) -> None: ...

    def factor(self, values: np.ndarray) -> np.ndarray:
        """Factor the matrix whose upper triangle has these entries, and return the pivots."""

    def solve(self, columns: np.ndarray) -> np.ndarray: ...

    def triangle(self) -> Triangle:
        """`factor` must be called again before any other use."""


class Qdldl:
    def __init__(self, upper: sp.csc_array) -> None:
        self._upper = sp.csc_matrix(upper, copy=True)
        self._solver: Any = None

    def factor(self, values: np.ndarray) -> np.ndarray:
        import qdldl

        self._upper.data[:] = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)
        # Its own solve takes one column at a time, which is several times slower.
        lower, pivots, order = self._solver.factors()
        self._triangle = Triangle(lower.indptr, lower.indices, lower.data, pivots, order)
        return pivots

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return solve_factored(*self._triangle, np.ascontiguousarray(columns))

    def triangle(self) -> Triangle:
        return self._triangle


class Cholmod:
    """Through cvxopt, which is under the GPL and so only an optional extra."""

    def __init__(self, upper: sp.csc_array) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        self._cholmod, self._dense = cholmod, matrix
        entries = upper.tocoo()
        ends = (matrix(index.astype(np.int64)) for index in entries.coords)
        self._upper = spmatrix(matrix(entries.data), *ends, upper.shape)
        self._factor: Any = None

    def factor(self, values: np.ndarray) -> np.ndarray:
        self._upper.V = self._dense(values)
        if self._factor is None:
            self._factor = self._cholmod.symbolic(self._upper, uplo="U")
        try:
            self._cholmod.numeric(self._upper, self._factor)
        except ArithmeticError:
            return np.zeros(1)
        return np.asarray(self._cholmod.diag(self._factor))[:, 0] ** 2

    def solve(self, columns: np.ndarray, system: int = 0) -> np.ndarray:
        solution = self._dense(0.0, columns.shape)
        np.asarray(solution)[:] = columns
        self._cholmod.solve(self._factor, solution, sys=system)
        return np.ascontiguousarray(solution)

    def triangle(self) -> Triangle:
        n = self._upper.size[0]
        order = self.solve(np.arange(n, dtype=float)[:, None], system=7)[:, 0].astype(np.int64)
        # Exporting the factor empties it.
        factor, self._factor = self._factor, None
        starts, rows, values = (np.asarray(a)[:, 0] for a in self._cholmod.getfactor(factor).CCS)
        del factor
        diagonal = values[starts[:-1]]
        values /= np.repeat(diagonal, np.diff(starts))
        rows, values = np.delete(rows.astype(np.int32), starts[:-1]), np.delete(values, starts[:-1])
        starts = (starts - np.arange(n + 1)).astype(np.int32)
        return Triangle(starts, rows, values, diagonal**2, order)


def best_cholesky(areas: int) -> type[Cholesky]:
    return Cholmod if areas >= CHOLMOD_FROM_AREAS and find_spec("cvxopt") else Qdldl


def require_factor(areas: int, entries: int, columns: int) -> int:
    """How many numbers a factor and its solves take. Refuses a matrix for which they do not fit."""
    # A planar map fills in about 2.5 n log2(n) entries; a solver holds them a few times.
    floats = int(areas * (10 * np.log2(areas) + 6 * columns)) + 4 * entries
    require_floats(floats, f"A sparse factor of {areas:,} areas", "Merge or drop areas.")
    return floats


def workers_for(areas: int, entries: int, columns: int = 1) -> int:
    """How many factors can be worked on at once. Refuses a matrix if not even one fits."""
    floats = require_factor(areas, entries, columns)
    if best_cholesky(areas) is not Qdldl:
        return 1
    return max(1, min(cores(), _MOST_WORKERS, available_bytes() // (16 * floats)))
