"""How the ids that a user gives with a file meet the file's own: by id, or else by position."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.graph._ids import checked_ids, counts_from, find, is_row_numbers
from pymc_icar.graph._parsed import Parsed, is_numbering

_REMEDY = (
    "Give the file's own ids as ids=, or to rename the areas in the order in which they are read, "
    "use ArealGraph(ArealGraph.read(path), ids)."
)


def _underscored(ids: pd.Index) -> pd.Index:
    return ids.astype(str).str.strip().str.replace(r"\s", "_", regex=True)


def positions_in(own: pd.Index, given: pd.Index) -> np.ndarray:
    """As `find`, but also for ids whose spaces were written as underscores, as by libpysal."""
    found = find(own, given)
    if (found < 0).any() and (written := _underscored(given)).is_unique:
        return np.where(found < 0, find(own, written), found)
    return found


def _shares_ids(own: pd.Index, given: pd.Index) -> bool:
    own, given = (_underscored(ids).str.casefold().unique() for ids in (own, given))
    return bool((find(own, given) >= 0).any())


def _warn_of_renaming(doubt: str) -> None:
    warn(
        f"The areas were renamed by position, which may be wrong: {doubt}. {_REMEDY}",
        ReliabilityWarning,
    )


def _renamed_order(parsed: Parsed, given: pd.Index) -> np.ndarray:
    """The file's area for each given id, where those are other ids than the file's."""
    own, listed, ascending = parsed.ids, parsed.listed, given.is_monotonic_increasing
    numbered = own is not None and is_numbering(own)
    shared = own is not None and _shares_ids(own, given)
    if own is not None and (shared or not parsed.ordered):
        renumbering = is_numbering(given) and (numbered or ascending)
        record_numbers = numbered and own.name is None and listed is None
        if not (parsed.ordered and (renumbering or record_numbers)):
            raise ValueError(
                f"The areas {listing(own[positions_in(own, given) < 0] if shared else own)} of the "
                f"file are not in ids, which has {listing(given[positions_in(given, own) < 0])}. "
                + _REMEDY
            )
    if own is not None and numbered and is_numbering(given):
        lines = own if listed is None else listed
        shifted = given.astype(np.int64) - given.min() + own.min()
        if shifted[shifted.isin(lines)].equals(lines):
            return find(shifted, own)  # The numbers and the lines agree.
    if listed is not None:
        _warn_of_renaming(f"they went by their numbers, but the file lists {listing(listed, 4)}")
    elif not ascending and (shared or is_numbering(given)):
        _warn_of_renaming(f"the ids {listing(given, 4)} may be their numbers in another order")
    return np.arange(len(given))


def _order_and_ids(parsed: Parsed, given: pd.Index, n: int) -> tuple[np.ndarray, pd.Index]:
    given = checked_ids(given, n)
    if parsed.ids is not None and counts_from(pd.Index(at := positions_in(parsed.ids, given)), 0):
        return np.argsort(at), given.rename(parsed.ids.name) if given.name is None else given
    return _renamed_order(parsed, given), given


def with_ids(parsed: Parsed, given: pd.Index) -> Parsed:
    """The file's graph with these ids, in their order."""
    order, ids = _order_and_ids(parsed, given, parsed.matrix.shape[0])
    return Parsed(parsed.matrix[order][:, order], ids)


def _id_column(table: Any, given: pd.Index) -> pd.Index | None:
    """The column of a map that has the name of the given ids, or else that holds them."""
    columns = {
        name: pd.Index(column, name=name)
        for name, column in table.items()
        if (pd.api.types.is_numeric_dtype(column) or pd.api.types.is_string_dtype(column))
        and column.is_unique
        and not column.hasnans
    }
    if given.name in columns:
        return columns[given.name]
    if is_numbering(given) and given.is_monotonic_increasing:
        return None  # A column of 1 to n in another order may as well be a rank.
    places = {name: pd.Index(find(column, given)) for name, column in columns.items()}
    holding = {name: found for name, found in places.items() if counts_from(found, 0)}
    if not holding or any(map(is_row_numbers, holding.values())):
        return None
    first, *others = holding
    if not all(holding[name].equals(holding[first]) for name in others):
        raise ValueError(
            f"The map's columns {listing(holding)} hold the given ids in different orders. Say "
            f"which is meant, as with ids=pandas.Index(ids, name={first!r})."
        )
    return columns[first]


def map_with_ids(table: Any, given: Any) -> Any:
    """The map indexed by one of its columns, or by these ids and in their order."""
    if isinstance(given, str):
        if given not in table:
            raise ValueError(f"ids={given!r} is not among the columns {listing(table, 20)}.")
        return table.set_index(given)
    given = checked_ids(given, len(table))
    order, ids = _order_and_ids(Parsed(None, _id_column(table, given)), given, len(table))
    return table.iloc[order].set_index(ids)
