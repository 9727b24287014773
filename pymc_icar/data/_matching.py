"""Which area each row of a table lies in, by the rule in `graph/_ids.py`."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_integer_dtype, is_numeric_dtype

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._columns import labels_of
from pymc_icar.data._witnesses import check_witnesses, confirmed_by_shapes
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._files import named_format, read_map
from pymc_icar.graph._ids import Match, checked_ids, counts_from, find, is_row_numbers, positions_of
from pymc_icar.graph._sources import geometry_of
from pymc_icar.graph._use import as_graph, graph_of_shapes, numbered_as, origin_of

if TYPE_CHECKING:
    from pymc_icar.data._data import RegressionData


def match_rows(
    table: pd.DataFrame, shapes: Any, labels: pd.Index | None, W: Any
) -> tuple[ArealGraph, np.ndarray, pd.Index]:
    """The graph, each row's area, and the ids to report. `labels` are those of area=."""
    graph = _own_graph(table, shapes, labels) if W is None else _given_graph(W, labels)
    if labels is None:
        areas, ids = _without_labels(table, graph, has_shapes=shapes is not None)
    else:
        graph = numbered_as(labels, graph)
        areas = positions_of(labels, graph.ids)
        ids = graph.ids.rename(graph.ids.name or labels.name)
    if W is not None:
        check_witnesses(table, shapes, areas, graph)
    return graph, areas, ids


def match_new_rows(
    table: pd.DataFrame, shapes: Any, area: Any, X: np.ndarray, data: "RegressionData"
) -> np.ndarray:
    """Each row's area in a fit. Of the columns, only one with the name of the ids is tried."""
    index, ids = table.index, data.ids
    if area is None and is_row_numbers(index) and ids.name in table.columns:
        area = ids.name
    unlabelled = area is None and is_row_numbers(index)
    if unlabelled and len(index) == len(ids) and not index.isin(ids).all():
        areas = np.arange(len(ids))
    else:
        areas = positions_of(index if area is None else labels_of("area", area, table), ids)
    if not confirmed_by_shapes(shapes, areas, data.geometry) and unlabelled:
        _warn_unless_recognised(data, index, areas, X)
    return areas


def _warn_unless_recognised(
    data: "RegressionData", index: pd.Index, areas: np.ndarray, X: np.ndarray
) -> None:
    """Row numbers are also the index of a table that was made from scratch, or reset."""
    known = data.table
    known_X = known.X[:, : X.shape[1]]  # Without the trends.
    same_areas = np.array_equal(areas, known.area[: len(index)])
    same_rows = np.array_equal(X, known_X[: len(index)])
    resorted = not same_rows and np.array_equal(np.sort(X, axis=0), np.sort(known_X, axis=0))
    if resorted or not (same_areas and (same_rows or index.equals(known.index))):
        warn(
            f"The index of new_data is plain row numbers, so its rows are placed in the areas "
            f"{listing(data.ids[areas])}. If they lie elsewhere, name a column of ids with area=.",
            ReliabilityWarning,
        )


def _own_graph(table: pd.DataFrame, shapes: Any, labels: pd.Index | None) -> ArealGraph:
    if shapes is None:
        raise ValueError(
            "There is no graph: pass the neighbours as W, or a GeoDataFrame of polygons as data."
        )
    if labels is None:
        return graph_of_shapes(shapes, table)
    return graph_of_shapes(_area_polygons(shapes, labels), table[~labels.duplicated()])


def _given_graph(W: Any, labels: pd.Index | None) -> ArealGraph:
    """Polygons take their ids from the column of areas."""
    if isinstance(W, str | PathLike) and named_format(Path(W), None) == "map":
        W = read_map(Path(W).expanduser())
    map_columns = () if geometry_of(W) is None else getattr(W, "columns", ())
    if labels is not None and labels.name in map_columns:
        W = W.set_index(labels_of("area", labels.name, W))
        W = W if W.index.is_unique else _area_polygons(W.geometry, W.index)
    return as_graph(W)


def _without_labels(
    table: pd.DataFrame, graph: ArealGraph, has_shapes: bool
) -> tuple[np.ndarray, pd.Index]:
    """By the index if it holds the ids, else by a column that does, else by position."""
    index, ids = table.index.to_flat_index(), graph.ids
    if not origin_of(graph).has_ids:
        return _by_position(index, graph), index if index.is_unique else ids
    # Unnamed whole numbers may be no more than what sorting or filtering left of row numbers.
    numbered = index.name is None and is_integer_dtype(index)
    whole = len(index) == graph.n
    if numbered or not find(index, ids).complete:
        for id_column in (_column_by_name, _column_by_file_order, _column_by_values):
            if (column := id_column(table, graph)) is not None:
                return positions_of(checked_ids(column), ids), ids.rename(column.name)
    if whole and is_row_numbers(index) and not has_shapes:  # Shapes are a better witness.
        _warn_of_a_doubtful_order(graph)
    if is_row_numbers(index) and not (whole and counts_from(ids, 0)):
        return _by_position(index, graph), ids
    if numbered and not whole and counts_from(ids, 1):
        return _by_position(index, graph), ids
    if whole and is_row_numbers(ids) and not index.isin(ids).all():
        labels = checked_ids(index)
        if (found := find(labels, ids)).one_to_one:  # As text, which the results keep.
            return found.positions, labels[np.argsort(found.positions)]
        return _by_position(index, graph), labels
    return positions_of(checked_ids(index), ids), ids.rename(ids.name or index.name)


def _labels(table: pd.DataFrame, name: Any) -> pd.Index:
    return pd.Index(table[name].to_numpy(), name=name)


def _column_by_name(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """The column with the name of the ids. Files and databases change the case of a name."""
    if (ids := graph.ids).name is None:
        return None
    if ids.name in table.columns:
        return _labels(table, ids.name)
    folded = str(ids.name).casefold()
    alike = (_labels(table, name) for name in table.columns if str(name).casefold() == folded)
    return next((labels for labels in alike if find(labels, ids).complete), None)


def _column_by_file_order(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """A file lists its areas in the order of the column that it was written from."""
    if (listed := origin_of(graph).listed) is not None and len(table) == graph.n:
        for name, column in table.items():
            if is_numeric_dtype(column) and pd.Index(column).equals(listed):
                return _labels(table, name)
    return None


def _column_by_values(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """One with the ids in the graph's order, else the only one with all, else one with most."""
    ids = graph.ids
    if len(table) != graph.n or counts_from(ids, 0):
        return None
    holding, nearly = [], []
    for name, column in table.items():
        labels = pd.Index(column.to_numpy(), name=name)
        plain = is_numeric_dtype(column) or infer_dtype(labels) == "string"
        if not plain or find(labels[:10], ids).positions.max() < 0:
            continue
        if (found := find(labels, ids)).in_order:
            by_index = is_row_numbers(table.index) or find(table.index, ids).complete
            return None if origin_of(graph).ordered and by_index else labels
        if found.one_to_one:
            holding.append(labels)
        elif _is_mistyped(found, graph):
            nearly.append(labels)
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


def _is_mistyped(found: Match, graph: ArealGraph) -> bool:
    """With a few mistyped it is still the ids, unless the others confirm the rows' order."""
    rows = np.flatnonzero(found.positions >= 0)
    most = 2 * len(np.unique(found.positions[rows])) > graph.n
    confirms_order = origin_of(graph).ordered and np.array_equal(found.positions[rows], rows)
    return most and not confirms_order and not counts_from(graph.ids, 1)


def _warn_of_a_doubtful_order(graph: ArealGraph) -> None:
    """For a table with no ids, on a graph whose file had its numbered areas out of order."""
    ids, listed = graph.ids, origin_of(graph).listed
    shuffled = listed is not None or not ids.is_monotonic_increasing
    if shuffled and ids.name is not None and counts_from(ids, 0):
        doubt = f"data has no column {ids.name!r}, so its row numbers were taken for those ids"
    elif listed is not None and counts_from(ids, 1):
        doubt = f"the rows were taken for 1, 2, 3, but its file lists {listing(listed, 4)}"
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
    if not origin_of(graph).ordered:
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


def area_shapes(shapes: Any, areas: np.ndarray, graph: ArealGraph) -> Any:
    """The graph's own, unless the table has a polygon for each area or the graph has none."""
    own = origin_of(graph).geometry
    if shapes is None or len(np.unique(areas)) < graph.n:
        return own
    polygons = shapes.geom_type.isin(["Polygon", "MultiPolygon"]).all()
    if own is not None and not (polygons and len(areas) == graph.n):
        return own
    return _area_polygons(shapes, pd.Index(areas)).sort_index()


def _area_polygons(shapes: Any, labels: pd.Index) -> Any:
    """One for each label, in order of appearance: the union of its rows', where those differ."""
    import shapely

    codes, ids = labels.factorize()
    first = shapes.iloc[np.unique(codes, return_index=True)[1]].set_axis(ids.rename(labels.name))
    rows, merged = shapes.to_numpy(), first.to_numpy(copy=True)
    several = np.isin(codes, codes[~shapely.equals_exact(rows, merged[codes])])
    for code, parts in pd.Series(rows[several]).groupby(codes[several]):
        merged[code] = shapely.union_all(shapely.make_valid(parts.to_numpy()))
    return type(shapes)(merged, first.index, crs=shapes.crs, name=shapes.name)
