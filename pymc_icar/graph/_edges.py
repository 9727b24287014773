"""Adjacency matrices from edge lists and lattices."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._checks import check_choice, check_count
from pymc_icar._memory import require_floats
from pymc_icar._messages import listing
from pymc_icar._tables import as_pandas, one_spelling
from pymc_icar.graph._edge_table import named_order
from pymc_icar.graph._ids import checked_ids, find, lookalike_hint

_REMEDY = "Check the number of areas."


def edge_adjacency(
    edges: Any, n: int | None, ids: Any, weights: Any, by_id: bool = False
) -> tuple[sp.csr_array, pd.Index | None]:
    """With `by_id`, the ends are never read as positions."""
    if n is not None:
        check_count("n", n)
    ends, weights = _ends_and_weights(edges, weights)
    if ids is None and len(ends) and not pd.api.types.is_numeric_dtype(ends):
        ids = ends.unique()
    if ids is not None:
        ids = checked_ids(ids, n)
        n = len(ids)
    positions = (_numbers(ends, n) if ids is None else _among(ends, ids, by_id)).reshape(-1, 2)
    if n is None:
        if not len(positions):
            raise ValueError("There are no edges. Give n or ids to say how many areas there are.")
        n = int(positions.max()) + 1
    require_floats(8 * n, f"A graph of {n:,} areas", _REMEDY + " If edges hold ids, pass ids=.")

    listed = pd.DataFrame(np.sort(positions, axis=1)).assign(weight=weights).drop_duplicates()
    if (clashes := listed.duplicated([0, 1])).any():
        names = pd.RangeIndex(n) if ids is None else ids
        pairs = zip(names[listed[0][clashes]], names[listed[1][clashes]], strict=True)
        raise ValueError(
            f"The edges {listing(pairs)} are listed with different weights, so W is not "
            "symmetric. List each edge once, or with one weight in both directions."
        )
    upper = sp.csr_array((listed["weight"], (listed[0], listed[1])), shape=(n, n))
    return upper + upper.T, ids


def _ends_and_weights(edges: Any, weights: Any) -> tuple[pd.Index, np.ndarray]:
    edges = as_pandas(edges)
    table = pd.DataFrame(edges if isinstance(edges, pd.DataFrame | np.ndarray) else list(edges))
    if len(table) == 0:
        return pd.Index([], dtype=int), np.empty(0)
    if (order := named_order(list(table.columns))) is not None:
        table = table.iloc[:, order]
    if table.shape[1] == 3 and weights is None:
        weights = table.iloc[:, 2]
    elif table.shape[1] != 2:
        raise ValueError(
            f"Each edge has {table.shape[1]} entries. Give two areas an edge, with the weights "
            "either as a third entry or in weights=."
        )
    weights = np.ones(len(table)) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != (len(table),):
        raise ValueError(
            f"weights has shape {weights.shape} for {len(table)} edges. Give one each."
        )
    ends = pd.Index(table.iloc[:, :2].to_numpy().ravel()).infer_objects()
    if ends.hasnans:
        rows = np.unique(np.flatnonzero(ends.isna()) // 2)
        raise ValueError(f"The edges at positions {listing(rows)} lack an area. Drop or fill them.")
    return one_spelling(ends), weights


def _among(ends: pd.Index, ids: pd.Index, by_id: bool) -> np.ndarray:
    """Numbers from 0 are positions, unless all of them are ids just as they are written."""
    counting = pd.api.types.is_numeric_dtype(ends) and ends.isin(range(len(ids))).all()
    if counting and not by_id and (ids.get_indexer(ends) < 0).any():
        return _numbers(ends, len(ids))
    if not (found := find(ends, ids)).complete:
        raise ValueError(
            f"The edges name the areas {listing(found.unknown)}, which are not in ids."
            f"{lookalike_hint(found.unknown, ids)} Name every end by its id"
            + ("." if by_id else ", or all by position counted from 0.")
        )
    return found.positions


def _numbers(ends: pd.Index, n: int | None) -> np.ndarray:
    numbers = ends.to_numpy(dtype=float)
    valid = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < (n or np.inf))
    if not valid.all():
        raise ValueError(
            f"The edges name the areas {listing(ends[~valid].unique())}, which are not positions "
            f"from 0 to {'n - 1' if n is None else n - 1}. Count areas from 0, or pass ids=."
        )
    return numbers.astype(np.int64)


def lattice_adjacency(rows: int, cols: int, neighbors: str) -> sp.csr_array:
    check_count("rows", rows)
    check_count("cols", cols)
    check_choice("neighbors", neighbors, ("rook", "queen"))
    require_floats(64 * int(rows) * int(cols), f"A lattice of {rows:,} x {cols:,} cells", _REMEDY)
    down, across = (sp.eye_array(size, k=1) + sp.eye_array(size, k=-1) for size in (rows, cols))
    adjacency = sp.kronsum(across, down, format="csr")
    if neighbors == "queen":
        adjacency = adjacency + sp.kron(down, across, format="csr")
    return adjacency
