"""Which area each row of a table lies in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._ids import Match, checked_ids, counts_from, find, is_row_numbers, positions_of


def _labels(table: pd.DataFrame, name: Any) -> pd.Index:
    return pd.Index(table[name].to_numpy(), name=name)


def _by_name(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """The column with the name of the ids. Files and databases change the case of a name."""
    ids = graph.ids
    if ids.name is None:
        return None
    if ids.name in table.columns:
        return _labels(table, ids.name)
    folded = str(ids.name).casefold()
    alike = (_labels(table, name) for name in table.columns if str(name).casefold() == folded)
    return next((labels for labels in alike if find(labels, ids).complete), None)


def _by_file_order(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """A file lists its areas in the order of the column that it was written from."""
    if (listed := graph._listed) is not None and len(table) == graph.n:
        for name, column in table.items():
            if pd.api.types.is_numeric_dtype(column) and pd.Index(column).equals(listed):
                return _labels(table, name)
    return None


def _by_values(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """One with the ids in the graph's order, else the only one with all, else one with most."""
    ids = graph.ids
    if len(table) != graph.n or counts_from(ids, 0):
        return None
    holding, nearly = [], []
    for found in _candidates(table, ids):
        if found.in_order:
            by_index = is_row_numbers(table.index) or find(table.index, ids).complete
            return None if graph._ordered and by_index else found.labels
        if found.one_to_one:
            holding.append(found.labels)
        elif _is_mistyped(found, graph):
            nearly.append(found.labels)
    # 1 to n may as well be a rank.
    if len(holding) > 1 or (holding and counts_from(ids, 1)):
        raise ValueError(
            f"The columns {listing(each.name for each in holding)} hold the ids of W in another "
            "order than its areas. Name the column of ids with area=, or if the rows are in the "
            "graph's order, use data.set_index(graph.ids)."
        )
    if nearly and find(table.index, ids).complete:
        nearly = []
    return next(iter(holding + nearly), None)


def _candidates(table: pd.DataFrame, ids: pd.Index) -> Iterator[Match]:
    """The columns with an id among their first entries."""
    for name, column in table.items():
        labels = pd.Index(column.to_numpy(), name=name)
        plain = (
            pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(labels) == "string"
        )
        if plain and find(labels[:10], ids).positions.max() >= 0:
            yield find(labels, ids)


def _is_mistyped(found: Match, graph: ArealGraph) -> bool:
    """With a few mistyped it is still the ids, unless the others confirm the rows' order."""
    rows = np.flatnonzero(found.positions >= 0)
    most = 2 * len(np.unique(found.positions[rows])) > graph.n
    confirms_order = graph._ordered and np.array_equal(found.positions[rows], rows)
    return most and not confirms_order and not counts_from(graph.ids, 1)


def _id_column(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """The column that holds the graph's ids, in a table whose index does not."""
    columns = (step(table, graph) for step in (_by_name, _by_file_order, _by_values))
    return next((column for column in columns if column is not None), None)


def _warn_of_a_doubtful_order(graph: ArealGraph) -> None:
    """For a table with no ids, on a graph whose file had its numbered areas out of order."""
    ids = graph.ids
    shuffled = graph._listed is not None or not ids.is_monotonic_increasing
    if shuffled and ids.name is not None and counts_from(ids, 0):
        doubt = f"data has no column {ids.name!r}, so its row numbers were taken for those ids"
    elif graph._listed is not None and counts_from(ids, 1):
        doubt = f"the rows were taken for 1, 2, 3, but its file lists {listing(graph._listed, 4)}"
    else:
        return
    warn(
        f"The rows may be in the wrong areas of W: {doubt}. Name a column of ids with area=.",
        ReliabilityWarning,
    )


def _by_position(index: pd.Index, graph: ArealGraph) -> np.ndarray:
    if len(index) != graph.n:
        raise ValueError(
            f"data has {len(index)} rows but W has {graph.n} areas. Give one row for each area, "
            "or name the column that holds each row's area with area=."
        )
    if not graph._ordered:
        raise ValueError(
            "W comes from a list of edges, which gives its areas no order, and data has no ids. "
            "Index the table by them, or name their column with area=."
        )
    if counts_from(index, 0) and not is_row_numbers(index):
        raise ValueError(
            "The index of data is row numbers in another order, as after sorting, and W has no "
            "such ids. If W was built before the sort, pass data.sort_index(); if it follows the "
            "rows as they are now, pass data.reset_index(drop=True)."
        )
    return np.arange(graph.n)


def match_rows(
    table: pd.DataFrame, graph: ArealGraph, has_shapes: bool
) -> tuple[np.ndarray, pd.Index]:
    """Each row's area, and the ids to report: by id if both sides have them, else by position."""
    index, ids = table.index.to_flat_index(), graph.ids
    if graph._ids is None:
        return _by_position(index, graph), index if index.is_unique else ids
    # Unnamed whole numbers may be no more than what sorting or filtering left of row numbers.
    numbered = index.name is None and pd.api.types.is_integer_dtype(index)
    whole = len(index) == graph.n
    in_doubt = numbered or not find(index, ids).complete
    if in_doubt and (column := _id_column(table, graph)) is not None:
        return positions_of(checked_ids(column), ids), ids.rename(column.name)
    if whole and is_row_numbers(index) and not has_shapes:  # Shapes are a better witness.
        _warn_of_a_doubtful_order(graph)
    if is_row_numbers(index) and not (whole and counts_from(ids, 0)):
        return _by_position(index, graph), ids
    if numbered and not whole and counts_from(ids, 1):
        return _by_position(index, graph), ids
    if whole and is_row_numbers(ids) and not index.isin(ids).all():
        return _by_position(index, graph), checked_ids(index)
    return positions_of(checked_ids(index), ids), ids.rename(ids.name or index.name)


def area_polygons(shapes: Any, labels: pd.Index) -> Any:
    """One for each label, in order of appearance: the union of its rows', where those differ."""
    import shapely

    codes, ids = labels.factorize()
    first = shapes.iloc[np.unique(codes, return_index=True)[1]].set_axis(ids.rename(labels.name))
    rows, merged = shapes.to_numpy(), first.to_numpy(copy=True)
    several = np.isin(codes, codes[~shapely.equals_exact(rows, merged[codes])])
    for code, parts in pd.Series(rows[several]).groupby(codes[several]):
        merged[code] = shapely.union_all(shapely.make_valid(parts.to_numpy()))
    return type(shapes)(merged, first.index, crs=shapes.crs, name=shapes.name)
