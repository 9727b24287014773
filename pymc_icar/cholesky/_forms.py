"""The variances of sparse combinations of a Gaussian field, from its selected inverse."""

import numpy as np
import scipy.sparse as sp

from pymc_icar.cholesky._analysis import Analysis
from pymc_icar.cholesky._factor import Factor


def pairs_in_rows(G: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions in G.data of every two entries of one row, the earlier first; and that row."""
    row = np.repeat(np.arange(G.shape[0]), np.diff(G.indptr))
    later = G.indptr[row + 1] - np.arange(G.nnz)
    first = np.repeat(np.arange(G.nnz), later)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return first, second, row[first]


class QuadraticForms:
    """The diagonal of C A^-1 C', for any A of one pattern. That must hold the pattern of C' C."""

    def __init__(self, analysis: Analysis, C: sp.csr_array) -> None:
        first, second, self._rows = pairs_in_rows(C)
        self._places = analysis.locate(C.indices[first], C.indices[second])
        self._weights = C.data[first] * C.data[second] * np.where(first == second, 1, 2)
        self._count = C.shape[0]

    def of_inverse(self, factor: Factor) -> np.ndarray:
        return np.bincount(self._rows, self._weights * factor.inverse_at(self._places), self._count)
