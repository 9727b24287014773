"""Areas' ids, and the one rule by which labels are matched to them.

A label is the id that it equals, or else the one that it spells another way (see `comparable`).
Labels that are all ids go by id. Others go by position if either side merely counts its rows, and
are otherwise refused by name. `find` does the matching; a caller says only where its labels come
from, which numbers it takes for mere counting, and what the remedy is.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar._tables import composed, one_spelling


def is_row_numbers(ids: pd.Index) -> bool:
    """Whether the ids are just 0, 1, 2, ..., which name nothing."""
    return ids.equals(pd.RangeIndex(len(ids)))


def counts_from(ids: pd.Index, first: int) -> bool:
    """Whether the ids are first, first + 1, ... in some order."""
    return pd.api.types.is_integer_dtype(ids) and is_row_numbers(ids.sort_values() - first)


def is_numbering(ids: pd.Index) -> bool:
    return counts_from(ids, 0) or counts_from(ids, 1)


def could_be_ids(column: pd.Series) -> bool:
    plain = pd.api.types.is_numeric_dtype(column) or pd.api.types.is_string_dtype(column)
    return plain and column.is_unique and not column.hasnans


def checked_ids(ids: Any, n: int | None = None) -> pd.Index:
    index = one_spelling(pd.Index(ids, copy=True).to_flat_index())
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


def comparable(ids: pd.Index) -> pd.Index:
    """Text in which "09001", 9001 and 9001.0 are alike, and so are the encodings of an accent."""
    text = ids.astype(str).str.normalize("NFC")
    return text.str.replace(r"^\s*0*(\d+?)(\.0)?\s*$", r"\1", regex=True)


def ascending(ids: pd.Index) -> np.ndarray:
    """The positions that sort them, alike for numbers and for those numbers as text."""
    if ids.dtype.kind in "iufM":
        return ids.argsort()
    text = comparable(ids)
    return np.lexsort((text.to_numpy(str), pd.to_numeric(text, errors="coerce")))


def _folded(label: Any) -> Any:
    """Without its case and outer spaces."""
    if isinstance(label, tuple):
        return tuple(map(_folded, label))
    return composed(label).strip().casefold() if isinstance(label, str) else label


def warn_of_lookalikes(ids: pd.Index) -> None:
    if ids.dtype.kind != "O":
        return
    groups = pd.factorize(pd.Series(list(map(_folded, ids)), dtype=object))[0]
    alike = np.flatnonzero(np.bincount(groups)[groups] > 1)
    if len(alike):
        warn(
            f"The ids {listing(ids[alike[np.argsort(groups[alike], kind='stable')]])} differ only "
            "by case or outer spaces, and are taken for different areas. If they are the same, "
            "clean them, as with .str.strip().str.lower().",
            ReliabilityWarning,
        )


def lookalike_hint(unknown: pd.Index, ids: pd.Index) -> str:
    """A sentence for an error about labels that are not among the ids."""
    by_folded = {_folded(each): each for each in ids}
    for label in unknown:
        if (alike := by_folded.get(_folded(label))) is not None:
            return f" {label!r} differs from {alike!r} only by case or outer spaces."
    return ""


class Match(NamedTuple):
    """Labels, and the position of each among the ids, or -1."""

    labels: pd.Index
    positions: np.ndarray

    @property
    def unknown(self) -> pd.Index:
        return self.labels[self.positions < 0].unique()

    @property
    def complete(self) -> bool:
        return bool((self.positions >= 0).all())

    @property
    def one_to_one(self) -> bool:
        return counts_from(pd.Index(self.positions), 0)

    @property
    def in_order(self) -> bool:
        return is_row_numbers(pd.Index(self.positions))


def find(labels: pd.Index, ids: pd.Index) -> Match:
    labels = labels.to_flat_index()
    exact = ids.get_indexer(labels)
    if (found := Match(labels, exact)).complete:
        return found
    loose, known = comparable(labels), comparable(ids)
    ambiguous = known.duplicated(keep=False)
    if (at_fault := (exact < 0) & loose.isin(known[ambiguous])).any():
        raise ValueError(
            f"The ids {listing(labels[at_fault].unique())} could each be one of "
            f"{listing(ids[ambiguous])}, which differ only by leading zeros. Read the ids as "
            "text, as with pandas.read_csv(dtype=str)."
        )
    positions = np.r_[np.flatnonzero(~ambiguous), -1][known[~ambiguous].get_indexer(loose)]
    return Match(labels, np.where(exact >= 0, exact, positions))


def positions_of(labels: pd.Index, ids: pd.Index) -> np.ndarray:
    """For the rows of a table, which must all lie in areas."""
    if not (found := find(labels, ids)).complete:
        raise ValueError(
            f"The rows {listing(found.unknown)} of data are not areas of W, whose ids are "
            f"{listing(ids, 4)}.{lookalike_hint(found.unknown, ids)} Give both the same ids: index "
            "the table by them, or name their column with area=."
        )
    return found.positions
