"""Which shape of a map each labelled value belongs to, by the rule in `graph/_ids.py`.

Nothing here says where the ids are, so every place that holds all the labels is a reading, and
readings that disagree are refused. Labels that name areas never go by position: a Series that was
sorted looks like one that was not.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._columns import labels_of
from pymc_icar.data._data import TableRows
from pymc_icar.graph._ids import (
    could_be_ids,
    counts_from,
    find,
    is_numbering,
    is_row_numbers,
    lookalike_hint,
)

_BY_POSITION = "If the values are in the order of the shapes, pass values.to_numpy()."


class _Reading(NamedTuple):
    """The position among the values of each shape's own, or -1."""

    source: str
    positions: np.ndarray


def _check_one_each(labels: pd.Index, areas: np.ndarray) -> None:
    if (repeated := pd.Index(areas).duplicated(keep=False)).any():
        raise ValueError(
            f"The values labelled {listing(labels[repeated].unique())} share an area, and a map "
            "has one value for each. Group them by area and average, or select one period."
        )


def _inverse(labels: pd.Index, areas: np.ndarray, count: int) -> np.ndarray:
    _check_one_each(labels, areas)
    positions = np.full(count, -1)
    positions[areas] = np.arange(len(labels))
    return positions


def _by_id(labels: pd.Index, ids: pd.Index) -> np.ndarray | None:
    """None unless every label is an id. An area may have several shapes."""
    codes, distinct = ids.to_flat_index().factorize(use_na_sentinel=False)
    found = find(labels, distinct)
    return _inverse(labels, found.positions, len(distinct))[codes] if found.complete else None


def _unknown(labels: pd.Index, ids: pd.Index) -> ValueError:
    ids = ids.to_flat_index().unique()
    unknown = find(labels, ids).unknown
    return ValueError(
        f"The labels {listing(unknown)} of values are not areas of the map, whose ids are "
        f"{listing(ids, 4)}.{lookalike_hint(unknown, ids)} Name the map's column of ids with "
        f"area=, or drop the values that have no shape. {_BY_POSITION}"
    )


def _named_ids(name: Any, table: pd.DataFrame) -> pd.Index | None:
    """Those that have the labels' name. A column "area" of fractions holds the shapes' sizes."""
    if name is None or name not in (*table.index.names, *table.columns):
        return None
    ids = table.index.get_level_values(name) if name in table.index.names else table[name]
    return None if ids.ndim != 1 or _has_fractions(ids) else pd.Index(ids)


def _has_fractions(values: Any) -> bool:
    return values.dtype.kind == "f" and bool((values.dropna() % 1).to_numpy().any())


def _readings(labels: pd.Index, table: pd.DataFrame) -> list[_Reading]:
    index, readings = table.index, []
    if (by_index := _by_id(labels, index)) is not None:
        readings.append(_Reading("the index", by_index))
        if index.name is not None or not pd.api.types.is_integer_dtype(index):
            return readings
    for name, column in table.items():
        tried = could_be_ids(column) and not _has_fractions(column)
        if tried and (found := _by_id(labels, pd.Index(column))) is not None:
            readings.append(_Reading(f"the column {name!r}", found))
    # A column of 1 to n may as well be a rank, so position is its rival.
    counted = len(labels) == len(table) and is_numbering(labels)
    if by_index is None and counted and (readings or is_row_numbers(labels)):
        readings.append(_Reading("position", labels.argsort()))
    return readings


def _may_be_rows(labels: pd.Index, ids: pd.Index, rows: TableRows) -> bool:
    """A fit's draws name their axis, and its tables by area list every id."""
    if labels.name in ("area", "row"):
        return labels.name == "row"
    return len(labels) == len(rows.index) or not labels.equals(ids)


def _row_readings(labels: pd.Index, rows: TableRows, count: int) -> list[_Reading]:
    """A fit labels its fitted values and residuals by its table's index, and not by area."""
    if labels.equals(rows.index):
        areas = rows.area
    elif rows.index.is_unique and (found := find(labels, rows.index.to_flat_index())).complete:
        areas = rows.area[found.positions]
    else:
        return []
    return [_Reading("the rows of the fitted table", _inverse(labels, areas, count))]


def _check_row_numbers(labels: pd.Index, index: pd.Index) -> None:
    """They are also the labels of values that never had any, or whose index was reset."""
    if counts_from(labels, 0) and len(labels) < index.nunique():
        raise ValueError(
            f"There are {len(labels)} values for {len(index)} shapes, and their labels only count "
            "them from 0. Label them by the ids of their areas, or if these are the ids, say "
            "where the map has them with area=."
        )
    if is_row_numbers(labels) and counts_from(index, 0) and not is_row_numbers(index):
        warn(
            "The values are labelled 0, 1, 2, ..., and were matched to the index of the shapes, "
            f"which has those numbers in another order, as after sorting. {_BY_POSITION} If they "
            "are the ids, say so with area=.",
            ReliabilityWarning,
        )


def place(
    labels: pd.Index, table: pd.DataFrame, area: Any, rows: TableRows | None = None
) -> np.ndarray:
    """For each row of the map's `table`, the position of its value among `labels`, or -1."""
    if labels.hasnans:
        raise ValueError(
            f"The values at positions {listing(np.flatnonzero(labels.isna()))} have no label. "
            "Drop them, or give them their areas' ids."
        )
    ids = _named_ids(labels.name, table) if area is None else labels_of("area", area, table)
    if ids is not None:
        if (positions := _by_id(labels, ids)) is not None:
            return positions
        # "area" is also the name of the draws' axis, whatever its labels are.
        if area is not None or labels.name != "area":
            raise _unknown(labels, ids)
    readings = [] if rows is not None and labels.name == "row" else _readings(labels, table)
    if rows is not None and _may_be_rows(labels, table.index, rows):
        readings += _row_readings(labels, rows, len(table))
    if not readings:
        raise _unknown(labels, table.index)
    if any(not np.array_equal(each.positions, readings[0].positions) for each in readings):
        remedy = "Name the column of ids with area=, or pass area=shapes.index."
        if rows is not None:
            remedy = "Index them by their areas' ids, and pass area=fit.effects().index."
        raise ValueError(
            f"The labels of values, {listing(labels, 3)}, put them on different areas when matched "
            f"by {' or by '.join(each.source for each in readings)}. {remedy} {_BY_POSITION}"
        )
    if rows is None or labels.name not in ("area", "row"):
        _check_row_numbers(labels, table.index)
    return readings[0].positions
