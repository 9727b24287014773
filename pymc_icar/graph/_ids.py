"""Areas' ids: what makes them valid, and how labels are found among them."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import listing


def is_row_numbers(ids: pd.Index) -> bool:
    """Whether the ids are just 0, 1, 2, ..., which name nothing."""
    return ids.equals(pd.RangeIndex(len(ids)))


def counts_from(ids: pd.Index, first: int) -> bool:
    """Whether the ids are first, first + 1, ... in some order."""
    return pd.api.types.is_integer_dtype(ids) and is_row_numbers(ids.sort_values() - first)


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
            f"The ids {listing(index[index.duplicated()].unique())} occur more than once. Give "
            "each area an id of its own; if a table has several rows an area, use area=."
        )
    return index


def _as_numbers(ids: pd.Index) -> pd.Index:
    """Text in which "09001", 9001 and 9001.0 are alike, as a spreadsheet makes them."""
    return ids.astype(str).str.replace(r"^\s*0*(\d+?)(\.0)?\s*$", r"\1", regex=True)


def find(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    """Each label's position in the ids, or -1. Numbers match however they are written."""
    labels = labels.to_flat_index()
    exact = ids.get_indexer(labels)
    if exact.min(initial=0) >= 0:
        return exact
    loose, known = _as_numbers(labels), _as_numbers(ids)
    ambiguous = known.duplicated(keep=False)
    if (at_fault := (exact < 0) & loose.isin(known[ambiguous])).any():
        raise ValueError(
            f"The ids {listing(labels[at_fault].unique())} could each be one of "
            f"{listing(ids[ambiguous])}, which differ only by leading zeros. Read the ids as "
            "text, as with pandas.read_csv(dtype=str)."
        )
    positions = np.r_[np.flatnonzero(~ambiguous), -1]
    return np.where(exact >= 0, exact, positions[known[~ambiguous].get_indexer(loose)])


def positions_of(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    areas = find(labels, ids)
    if (areas < 0).any():
        raise ValueError(
            f"The rows {listing(labels[areas < 0].unique())} of data are not areas of W, whose ids "
            f"are {listing(ids, 4)}. Give both the same ids: index the table by them, or name "
            "their column with area=."
        )
    return areas
