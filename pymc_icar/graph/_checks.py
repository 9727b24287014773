"""What makes a matrix a valid set of neighbour weights."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing

_SYMMETRY_TOLERANCE = 1e-10


def square_matrix(matrix: Any) -> sp.csr_array:
    """A private, canonical copy of a dense or sparse matrix."""
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(
                "W must be an ArealGraph, a GeoDataFrame of polygons, a libpysal Graph or W, a "
                f"path or a square matrix of numbers; this {type(matrix).__name__} is none of them."
            ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(
            f"W must be a square matrix with a row for each area, but its shape is {matrix.shape}. "
            "For a list of edges use ArealGraph.from_edges."
        )
    result = sp.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _pairs(entries: sp.coo_array, at_fault: np.ndarray, ids: pd.Index) -> str:
    return listing(zip(ids[entries.row[at_fault]], ids[entries.col[at_fault]], strict=True))


def check_entries(matrix: sp.csr_array, ids: pd.Index) -> None:
    entries = matrix.tocoo()
    if (at_fault := ~np.isfinite(entries.data)).any():
        raise ValueError(
            f"W has non-finite weights between the areas {_pairs(entries, at_fault, ids)}. "
            "Use 0 for areas that are not neighbours."
        )
    if (at_fault := entries.data < 0).any():
        raise ValueError(
            f"W has negative weights between the areas {_pairs(entries, at_fault, ids)}. Weights "
            "must be zero or positive, unless W is a Laplacian, whose rows sum to zero."
        )
    if matrix.diagonal().any():
        raise ValueError(
            f"W makes the areas {listing(ids[matrix.diagonal() != 0])} their own neighbours. "
            "Set its diagonal to zero."
        )


def asymmetry(matrix: sp.csr_array, ids: pd.Index) -> str | None:
    """The error message, if the weights depend on the direction by more than rounding."""
    excess = abs(matrix - matrix.T) - _SYMMETRY_TOLERANCE * (matrix + matrix.T)
    excess = sp.triu(excess, format="coo")
    if not (at_fault := excess.data > 0).any():
        return None
    return (
        "W is not symmetric: the weight depends on the direction between the areas "
        f"{_pairs(excess, at_fault, ids)}. For nearest neighbours use ArealGraph.symmetrize(W), or "
        '.symmetrize() on a graph: how="union" keeps a link that either area has, and "mutual" one '
        "that both have. For a row-standardised matrix, pass the original weights."
    )
