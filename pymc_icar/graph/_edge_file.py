"""Lists of edges in CSV files, as spreadsheets, R and pandas save them."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.graph._edges import edge_adjacency
from pymc_icar.graph._ids import find
from pymc_icar.graph._parsed import Parsed, as_weights, marks_island, typed, whole
from pymc_icar.graph._weights import unstandardised


def _ends(texts: list[str], known: bool) -> pd.Index:
    texts = list(map(whole, texts))
    words = [text for text in texts if not text.isdecimal()]
    if not known and 0 < len(words) < len(texts) / 5:
        raise ValueError(
            f"The areas are numbers, except for {listing(dict.fromkeys(words))}. Mend those "
            "lines, or if they are ids too, pass the ids of all areas as ids=."
        )
    return typed(texts)


def _areas(ends: pd.Index) -> tuple[pd.Index, bool]:
    """The ids, and whether their order is the map's."""
    if not pd.api.types.is_integer_dtype(ends) or ends.max() > 2 * ends.nunique():
        return ends.unique(), False
    if ends.min() > 1:
        raise ValueError(
            f"The areas run from {ends.min()} to {ends.max()}, so it is unclear whether they are "
            "counted from 0 or 1. Pass the ids of all areas as ids=, such as range(1, n + 1)."
        )
    return pd.RangeIndex(ends.min(), ends.max() + 1), True


def _areas_among(ends: pd.Index, given: pd.Index) -> pd.Index:
    """The given ids if they hold the ends, and otherwise as many numbers."""
    if (found := find(ends, given)).complete:
        return given
    n = len(given)
    if not pd.api.types.is_integer_dtype(ends) or ends.max() > n - (ends.min() == 0):
        raise ValueError(
            f"The edges name the areas {listing(found.unknown)}, which are not in ids. "
            "Name every end by its id, or all by position."
        )
    if ends.min() > 0 and ends.max() < n:
        warn(
            f"The edges name the areas {ends.min()} to {ends.max()} of {n}, which were counted "
            f"from 0. To count from 1, use ArealGraph(ArealGraph(path, range(1, {n + 1})), ids).",
            ReliabilityWarning,
        )
    first = int(ends.max() == n)
    return pd.RangeIndex(first, first + n)


def _matrix(pairs: np.ndarray, ids: pd.Index, weights: np.ndarray) -> sp.csr_array:
    directed = sp.csr_array((weights, pairs.T), shape=(len(ids),) * 2)
    # Either column may be the one whose weights sum to 1.
    for matrix in (directed, sp.csr_array(directed.T)):
        if (original := unstandardised(matrix)) is not None:
            return original
    return edge_adjacency(ids.to_numpy()[pairs], None, ids, weights)[0]


def _warn_of_strays(pairs: np.ndarray, ids: pd.Index) -> None:
    """Where edges go both ways, an end with no line of its own is a mark or a note, not an area."""
    stray = ~np.isin(pairs[:, 1], pairs[:, 0])
    if not 0 < 2 * stray.sum() < len(pairs):
        return
    others = sp.csr_array((np.ones((~stray).sum()), pairs[~stray].T), shape=(len(ids),) * 2) > 0
    if not (others != others.T).nnz:
        warn(
            f"The file lists its edges in both directions, but none from "
            f"{listing(ids[np.unique(pairs[stray, 1])])}, which were taken for areas. If they mark "
            "islands or belong to a note, remove those lines and pass all the ids as ids=.",
            ReliabilityWarning,
        )


def parse_edges(rows: list[list[str]], given: pd.Index | None, weighted: bool | None) -> Parsed:
    weights = np.ones(len(rows))
    if len(rows[0]) == 3 and weighted is not False:
        weights = as_weights([row[2] for row in rows])
    elif len(rows[0]) == 3:
        weights[[marks_island(*row) for row in rows]] = 0
    ends = _ends([end for row in rows for end in row[:2]], known=given is not None)
    ids, ordered = _areas(ends) if given is None else (_areas_among(ends, given), True)
    pairs = find(ends, ids).positions.reshape(-1, 2)
    if given is None:
        _warn_of_strays(pairs, ids)
    matrix = _matrix(pairs, ids, weights)
    counted_from_zero = given is None and ordered and ids[0] == 0
    return Parsed(matrix, None if counted_from_zero else ids, ordered)
