"""What makes a matrix a valid set of neighbour weights, and a list a valid set of ids."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing

_SYMMETRY_TOLERANCE = 1e-10


def is_row_numbers(ids: pd.Index) -> bool:
    """Whether the ids are just 0, 1, 2, ..., which name nothing."""
    return ids.equals(pd.RangeIndex(len(ids)))


def checked_ids(ids: Any, n: int | None = None) -> pd.Index:
    index = pd.Index(ids, copy=True).to_flat_index()
    if n is not None and len(index) != n:
        raise ValueError(f"There are {len(index)} ids for {n} areas. Give one id an area.")
    if index.hasnans:
        raise ValueError(
            f"The ids at positions {listing(np.flatnonzero(index.isna()))} are missing. "
            "Give every area an id."
        )
    if not index.is_unique:
        raise ValueError(
            f"The ids {listing(index[index.duplicated()].unique())} occur more than once. "
            "Each area needs an id, and a row, of its own."
        )
    return index


def positions_of(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    areas = ids.get_indexer(labels.to_flat_index())
    if (areas < 0).any():
        raise ValueError(
            f"The rows {listing(labels[areas < 0].unique())} of data are not areas of W, whose ids "
            f"are {listing(ids, 4)}. Give both the same ids: index the table by them, or name "
            "their column with area=."
        )
    return areas


def square_matrix(matrix: Any) -> sp.csr_array:
    """A private, canonical copy of a dense or sparse matrix."""
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(
                "W must be an ArealGraph, a GeoDataFrame of polygons, a libpysal Graph or W, or a "
                f"square matrix of numbers; this {type(matrix).__name__} is none of them."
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


def symmetric_weights(matrix: sp.csr_array, ids: pd.Index) -> sp.csr_array:
    """Check the weights, and remove any asymmetry that is only rounding."""

    def pairs(entries: sp.coo_array, at_fault: np.ndarray) -> str:
        return listing(zip(ids[entries.row[at_fault]], ids[entries.col[at_fault]], strict=True))

    entries = matrix.tocoo()
    if (at_fault := ~np.isfinite(entries.data)).any():
        raise ValueError(
            f"W has non-finite weights between the areas {pairs(entries, at_fault)}. "
            "Use 0 for areas that are not neighbours."
        )
    if (at_fault := entries.data < 0).any():
        raise ValueError(
            f"W has negative weights between the areas {pairs(entries, at_fault)}. Weights must "
            "be zero or positive; if W is a Laplacian H, pass diag(diag(H)) - H."
        )
    if matrix.diagonal().any():
        raise ValueError(
            f"W makes the areas {listing(ids[matrix.diagonal() != 0])} their own neighbours. "
            "Set its diagonal to zero."
        )
    total = sp.csr_array(matrix + matrix.T)
    excess = sp.triu(abs(matrix - matrix.T) - _SYMMETRY_TOLERANCE * total, format="coo")
    if (at_fault := excess.data > 0).any():
        raise ValueError(
            f"W is not symmetric: the weight depends on the direction between the areas "
            f"{pairs(excess, at_fault)}. If it is row-standardised, pass the original weights; "
            "otherwise make it symmetric, for example with (W + W.T) / 2."
        )
    total.sum_duplicates()
    return total / 2
