"""How the ids that a user gives with a file meet the file's own: by id, or else by position."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.graph._ids import Match, checked_ids, could_be_ids, find, is_numbering
from pymc_icar.graph._parsed import Parsed

_REMEDY = (
    "Give the file's own ids as ids=, or to rename the areas in the order in which they are read, "
    "use ArealGraph(ArealGraph.read(path), ids)."
)


def _underscored(ids: pd.Index) -> pd.Index:
    return ids.astype(str).str.strip().str.replace(r"\s", "_", regex=True)


def find_written(own: pd.Index, given: pd.Index) -> Match:
    """As `find`, but also for ids whose spaces were written as underscores, as by libpysal."""
    found = find(own, given)
    if not found.complete and (written := _underscored(given)).is_unique:
        underscored = find(own, written).positions
        return Match(own, np.where(found.positions < 0, underscored, found.positions))
    return found


def _shares_ids(own: pd.Index, given: pd.Index) -> bool:
    own, given = (_underscored(ids).str.casefold().unique() for ids in (own, given))
    return bool((find(own, given).positions >= 0).any())


def _warn_of_renaming(doubt: str) -> None:
    warn(
        f"The areas were renamed by position, which may be wrong: {doubt}. {_REMEDY}",
        ReliabilityWarning,
    )


def _check_renaming(own: pd.Index, given: pd.Index, ordered: bool, resorted: bool) -> None:
    """Refuse ids that are the file's only in part, unless one side merely counts the areas."""
    counts = is_numbering(given) and (is_numbering(own) or given.is_monotonic_increasing)
    record_numbers = is_numbering(own) and own.name is None and not resorted
    if ordered and (counts or not _shares_ids(own, given)):
        return
    fault = (
        f"the file's areas {listing(find_written(own, given).unknown)} are not in ids, which has "
        f"{listing(find(given, own).unknown)}"
    )
    if not (ordered and record_numbers):
        raise ValueError(f"The areas cannot be matched: {fault}. {_REMEDY}")
    _warn_of_renaming(f"ids holds some of their numbers, but {fault}")


def _order_and_ids(
    own: pd.Index | None, given: pd.Index, ordered: bool = True, listed: pd.Index | None = None
) -> tuple[np.ndarray, pd.Index]:
    """The file's area for each given id. The other arguments are those of `Parsed`."""
    if own is not None:
        if (found := find_written(own, given)).one_to_one:
            named = given.rename(own.name) if given.name is None else given
            return np.argsort(found.positions), named
        _check_renaming(own, given, ordered, resorted=listed is not None)
    both_count = is_numbering(given) and (own is None or is_numbering(own))
    if own is not None and both_count:
        lines = own if listed is None else listed
        shifted = given.astype(np.int64) - given.min() + own.min()
        if shifted[shifted.isin(lines)].equals(lines):
            return find(shifted, own).positions, given  # The numbers and the lines' order agree.
    if listed is not None:
        _warn_of_renaming(f"they went by their numbers, but the file lists {listing(listed, 4)}")
    elif both_count and not given.is_monotonic_increasing:
        _warn_of_renaming(f"the ids {listing(given, 4)} may be their numbers in another order")
    return np.arange(len(given)), given


def with_ids(parsed: Parsed, given: pd.Index) -> Parsed:
    """The file's graph with these ids, in their order."""
    given = checked_ids(given, parsed.matrix.shape[0])
    order, ids = _order_and_ids(parsed.ids, given, parsed.ordered, parsed.listed)
    return Parsed(parsed.matrix[order][:, order], ids)


def _id_column(table: Any, given: pd.Index) -> pd.Index | None:
    """The column of a map that has the name of the given ids, or else that holds them."""
    columns = {name: pd.Index(column) for name, column in table.items() if could_be_ids(column)}
    if given.name in columns:
        return columns[given.name]
    if is_numbering(given) and given.is_monotonic_increasing:
        return None  # A column of 1 to n in another order may as well be a rank.
    matches = [find(column, given) for column in columns.values()]
    holding = {found.labels.name: found for found in matches if found.one_to_one}
    if any(found.in_order for found in matches):
        return None
    if not holding:
        # Ids that are mostly a column's are mistyped, not new. Numbers may overlap by chance.
        near = (found.labels for found in matches if (found.positions >= 0).mean() > 0.5)
        return next((column for column in near if not pd.api.types.is_numeric_dtype(column)), None)
    first, *others = holding
    if any((holding[name].positions != holding[first].positions).any() for name in others):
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
    order, ids = _order_and_ids(_id_column(table, given), given)
    return table.iloc[order].set_index(ids)
