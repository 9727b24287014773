"""Symmetric weights from the forms in which other tools hold them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pymc_icar._checks import check_choice
from pymc_icar._messages import ReliabilityWarning, warn

# Loose enough for single precision, and for a matrix printed to seven digits.
_ROUNDING = 1e-6
# A file may have as few as four decimals.
_FILE_ROUNDING = 5e-3


def from_laplacian(matrix: sp.csr_array) -> sp.csr_array:
    """The weights behind a Laplacian. Any other matrix comes back as it is."""
    degree = matrix.diagonal()
    if not (degree > 0).any():
        return matrix
    weights = sp.csr_array(sp.diags_array(degree) - matrix)
    weights.eliminate_zeros()
    balanced = np.allclose(weights.sum(axis=1), degree, _ROUNDING, 0)
    return weights if balanced and (weights.data > 0).all() else matrix


def is_row_standardised(matrix: sp.csr_array, rounding: float = _ROUNDING) -> bool:
    sums = matrix.sum(axis=1)
    return bool((matrix.data > 0).all() and np.allclose(sums[sums > 0], 1, rounding, 0))


def before_standardising(matrix: sp.csr_array, rounding: float = _ROUNDING) -> sp.csr_array:
    """The weights whose rows, divided by their sums, give this matrix.

    Equal weights come back as 1. Unequal ones are recovered only if they were symmetric, and
    only up to a factor a component: they get a mean of 1 on each.
    """
    counts, links = np.diff(matrix.indptr), sp.csr_array(matrix > 0, dtype=float)
    row_means = matrix.sum(axis=1) / np.maximum(counts, 1)
    if np.allclose(matrix.data, np.repeat(row_means, counts), _ROUNDING, 0):
        return links
    if (links != links.T).nnz:
        return matrix
    components, labels = connected_components(links, directed=False)
    sums = np.ones(len(counts))
    for root in np.unique(labels, return_index=True)[1][np.bincount(labels) > 1]:
        order, parents = breadth_first_order(links, root)
        children, parents = order[1:], parents[order[1:]]
        ratios = matrix[parents, children] / matrix[children, parents]
        for child, parent, ratio in zip(children, parents, ratios, strict=True):
            sums[child] = sums[parent] * ratio
    sums *= (np.bincount(labels, counts) / np.bincount(labels, sums))[labels]
    weights = sp.csr_array(sp.diags_array(sums) @ matrix)
    if (abs(weights - weights.T) > rounding * (weights + weights.T)).nnz:
        return matrix
    if components - (counts == 0).sum() > 1:
        warn(
            "Row-standardising lost the relative size of the weights in the graph's components, "
            "so each was given a mean weight of 1. Pass the original weights to keep it.",
            ReliabilityWarning,
        )
    return sp.csr_array((weights + weights.T) / 2)


def unstandardised(matrix: sp.csr_array) -> sp.csr_array | None:
    """The symmetric weights of a file that only row-standardising made asymmetric, or None."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    if not (matrix != matrix.T).nnz or not is_row_standardised(matrix, _FILE_ROUNDING):
        return None
    weights = before_standardising(matrix, _FILE_ROUNDING)
    return None if (weights != weights.T).nnz else weights


def symmetrised(matrix: sp.csr_array, how: str) -> sp.csr_array:
    check_choice("how", how, ("union", "mutual"))
    result = sp.csr_array(matrix.maximum(matrix.T) if how == "union" else matrix.minimum(matrix.T))
    result.eliminate_zeros()
    return result
