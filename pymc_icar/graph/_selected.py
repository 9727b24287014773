"""Entries of the inverse of a sparse matrix, on the pattern of its factor."""

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._cholesky import Triangle
from pymc_icar.graph._kernels import invert_on_pattern


def inverse_diagonal(triangle: Triangle) -> np.ndarray:
    starts, rows, values, pivots, order = triangle
    result = np.empty(len(order))
    _, result[order] = invert_on_pattern(starts, rows, values, pivots)
    return result


def selected_inverse(triangle: Triangle) -> sp.csr_array:
    """Exact wherever the factor has an entry, which it has wherever the matrix has."""
    starts, rows, values, pivots, order = triangle
    below, diagonal = invert_on_pattern(starts, rows, values, pivots)
    first, second = order[rows], np.repeat(order, np.diff(starts))
    ends = np.r_[first, second, order], np.r_[second, first, order]
    return sp.csr_array((np.r_[below, below, diagonal], ends))
