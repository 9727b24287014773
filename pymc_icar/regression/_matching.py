"""Which area each row of a table lies in."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._copies import check_no_copies
from pymc_icar.graph._ids import checked_ids, counts_from, find, is_row_numbers, positions_of


def _id_column(table: pd.DataFrame, graph: ArealGraph) -> pd.Index | None:
    """The column that holds the graph's ids, in a table whose index does not."""
    ids, holding = graph.ids, []
    if ids.name is not None and ids.name in table.columns:
        return pd.Index(table[ids.name].to_numpy(), name=ids.name)
    if len(table) != graph.n:
        return None
    if graph._listed is not None:
        # A file lists its areas in the order of the column that it was written from.
        for name, column in table.items():
            if pd.api.types.is_numeric_dtype(column) and pd.Index(column).equals(graph._listed):
                return pd.Index(column.to_numpy(), name=name)
    if counts_from(ids, 0):
        return None
    for name, column in table.items():
        labels = pd.Index(column.to_numpy(), name=name)
        plain = pd.api.types.is_numeric_dtype(column) or pd.api.types.is_string_dtype(labels)
        if plain and find(labels[:1], ids)[0] >= 0:
            areas = pd.Index(find(labels, ids))
            if is_row_numbers(areas):
                return None if graph._ordered else labels
            if counts_from(areas, 0):
                holding.append(labels)
    # 1 to n may as well be a rank.
    if len(holding) > 1 or (holding and counts_from(ids, 1)):
        raise ValueError(
            f"The columns {listing(each.name for each in holding)} hold the ids of W in another "
            "order than its areas. Name the column of ids with area=, or if the rows are in the "
            "graph's order, use data.set_index(graph.ids)."
        )
    return holding[0] if holding else None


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


def match_rows(table: pd.DataFrame, graph: ArealGraph) -> tuple[np.ndarray, pd.Index]:
    """Each row's area, and the ids to report: by id if both sides have them, else by position."""
    index, ids = table.index.to_flat_index(), graph.ids
    if graph._ids is None:
        return _by_position(index, graph), index if index.is_unique else ids
    # Unnamed whole numbers may be no more than what sorting or filtering left of row numbers.
    numbered = index.name is None and pd.api.types.is_integer_dtype(index)
    whole = len(index) == graph.n
    if (numbered or (find(index, ids) < 0).any()) and (
        column := _id_column(table, graph)
    ) is not None:
        return positions_of(checked_ids(column), ids), ids.rename(column.name)
    if is_row_numbers(index) and not (whole and counts_from(ids, 0)):
        return _by_position(index, graph), ids
    if numbered and not whole and counts_from(ids, 1):
        return _by_position(index, graph), ids
    if whole and is_row_numbers(ids) and not index.isin(ids).all():
        return _by_position(index, graph), checked_ids(index)
    return positions_of(checked_ids(index), ids), ids.rename(ids.name or index.name)


def check_fingerprints(table: pd.DataFrame, areas: np.ndarray, graph: ArealGraph) -> None:
    """Refuse rows whose values are all those of another area in the graph's own table."""
    known = graph._fingerprints
    names = list(known.columns.intersection(table.columns))
    # One measurement alone may have been shuffled on purpose.
    if not names or (len(names) == 1 and pd.api.types.is_float_dtype(known[names[0]])):
        return
    found = np.array([pd.Index(known[name]).get_indexer(pd.Index(table[name])) for name in names])
    if found.min() >= 0 and (found == found[0]).all() and (moved := found[0] != areas).any():
        raise ValueError(
            f"By their columns {listing(names)}, the rows {listing(table.index[moved])} are other "
            "areas than those they are matched to, as after sorting a table and resetting its "
            "index. Give the table and the graph the same ids, or build the graph from this table."
        )


def _typical_length(links: sp.csr_array, bounds: np.ndarray) -> float:
    first, second = links.tocoo().coords
    return float(np.median(np.linalg.norm(bounds[first] - bounds[second], axis=1)))


def check_against_map(
    table: pd.DataFrame, shapes: Any, areas: np.ndarray, graph: ArealGraph
) -> None:
    """Hold a graph that was built elsewhere against the table's own shapes."""
    if shapes is None or graph._geometry is not None or len(areas) != graph.n:
        return
    if not counts_from(pd.Index(areas), 0):
        return
    weights = graph._weights
    links = weights[areas][:, areas]
    # A graph of areas by years may link each area to itself a year later, but makes no triangle.
    check_no_copies(shapes, links, table, among_triangles=True)
    listed = np.arange(graph.n) if graph._listed is None else find(graph._listed, graph.ids)
    if len(listed) != graph.n or np.array_equal(listed, areas):
        return
    bounds = shapes.bounds.to_numpy()
    by_position = _typical_length(weights[listed][:, listed], bounds)
    if by_position < _typical_length(links, bounds) / 2:
        raise ValueError(
            "Matched by id, the neighbours in W lie far apart on this map, and matched by position "
            "they adjoin, as after sorting a table and resetting its index. Give the table the ids "
            "that it had when W was made, or build the graph from this table."
        )


def confirmed_by_shapes(shapes: Any, areas: np.ndarray, area_shapes: Any) -> bool:
    """Whether every row has its area's shape. A row with another area's shape is an error."""
    if shapes is None or area_shapes is None:
        return False
    given, known = (
        pd.util.hash_pandas_object(s.bounds, index=False) for s in (shapes, area_shapes)
    )
    own = given.to_numpy() == known.to_numpy()[areas]
    misplaced = ~own & given.isin(known).to_numpy() & shapes.bounds.notna().all(axis=1).to_numpy()
    if misplaced.any():
        raise ValueError(
            f"The rows {listing(shapes.index[misplaced])} have the shapes of other areas than "
            "those they are matched to, as after sorting a table and resetting its index. Give "
            "the table and the graph the same ids, or build the graph from this table."
        )
    return bool(own.all())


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
