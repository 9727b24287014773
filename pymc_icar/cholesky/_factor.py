"""A = P' L L' P for a sparse positive definite matrix, with P the order of its analysis.

BLAS is held to one thread, since it may round differently on more. The cores are used by working on
several factors at once.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._parallel import one_blas_thread
from pymc_icar._progress import stop_if_abandoned, track
from pymc_icar.cholesky import _numeric as numeric
from pymc_icar.cholesky._analysis import Analysis
from pymc_icar.cholesky._symbolic import WIDEST

_MOST_COLUMNS = 64


class NotPositiveDefinite(np.linalg.LinAlgError):
    """Also raised for a matrix that is not finite, or is singular to rounding error."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return f"The matrix is not positive definite: its elimination broke down at row {self.row}."


class Triangle(NamedTuple):
    """The pattern of L below its diagonal, by columns, for code that keeps the factors itself."""

    starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    """In the panels."""


def triangle_of(analysis: Analysis) -> Triangle:
    nodes = analysis.nodes
    within = np.arange(analysis.n) - nodes.column_starts[nodes.owners]
    heights = np.diff(nodes.row_starts)[nodes.owners]
    counts = heights - within - 1
    starts = np.r_[0, np.cumsum(counts)]
    position = np.arange(starts[-1]) + np.repeat(within + 1 - starts[:-1], counts)
    rows = nodes.rows[np.repeat(nodes.row_starts[nodes.owners], counts) + position]
    columns = nodes.value_starts[nodes.owners] + within * heights
    return Triangle(starts, rows, np.repeat(columns, counts) + position)


class Factor:
    """Of the matrix whose upper triangle has these entries. Any number of threads may use it."""

    def __init__(self, analysis: Analysis, entries: np.ndarray) -> None:
        self.analysis = analysis
        self.panels = np.zeros(analysis.size)
        self.panels[analysis.entries] = entries
        self.diagonal = np.empty(analysis.n)
        """Of L."""
        work = np.empty(WIDEST * analysis.tallest)
        with one_blas_thread():
            for stage in _in_turn(analysis.stages, "Factorising"):
                failed = numeric.factor(analysis.nodes, *stage, self.panels, work, self.diagonal)
                if failed >= 0:
                    raise NotPositiveDefinite(int(analysis.order[failed]))

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self.diagonal).sum())

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        """The kernels trust their sizes."""
        if columns.ndim != 2 or len(columns) != self.analysis.n:
            raise ValueError(f"Expected columns of {self.analysis.n} rows, not {columns.shape}.")
        return columns

    def _substitute(self, ordered: np.ndarray, *kernels: Callable[..., None]) -> np.ndarray:
        analysis = self.analysis
        ordered, count = np.ascontiguousarray(self._checked(ordered), float), ordered.shape[1]
        work = np.empty(analysis.tallest * min(count, _MOST_COLUMNS))
        with one_blas_thread():
            for part in chunks(count, 1, _MOST_COLUMNS):
                own = np.ascontiguousarray(ordered[:, part])
                for kernel in kernels:
                    stop_if_abandoned()
                    kernel(analysis.nodes, self.panels, own.ravel(), own.shape[1], work)
                if count > _MOST_COLUMNS:
                    ordered[:, part] = own
        return ordered

    def solve_in_order(self, ordered: np.ndarray) -> np.ndarray:
        """As `solve`, with the rows of both in the analysis's order. It may overwrite its input."""
        return self._substitute(ordered, numeric.solve_lower, numeric.solve_upper)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """A^-1 @ columns."""
        solved = self.solve_in_order(self._checked(columns).take(self.analysis.order, axis=0))
        return solved.take(self.analysis.place, axis=0)

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """From columns of standard normals to columns of covariance A^-1."""
        return self._substitute(noise.copy(), numeric.solve_upper).take(self.analysis.place, axis=0)

    def inverse_at(self, places: np.ndarray) -> np.ndarray:
        """Entries of A^-1, at places that the analysis has located."""
        analysis = self.analysis
        inverse, work = np.empty(analysis.size), np.empty(analysis.front)
        with one_blas_thread():
            for stage in _in_turn(analysis.stages[::-1], "Finding variances"):
                numeric.invert(analysis.nodes, *stage, self.panels, inverse, work)
        return inverse.take(places)


def _in_turn(stages: list[tuple[int, int]], description: str) -> Iterator[tuple[int, int]]:
    for stage in track(stages, description) if len(stages) > 1 else stages:
        stop_if_abandoned()
        yield stage
