"""Which area each row of a table lies in."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._checks import checked_ids, is_row_numbers, positions_of


def by_index(index: pd.Index, graph: ArealGraph) -> tuple[np.ndarray, pd.Index]:
    """Each row's area, and the ids to report: by id if both sides have them, else by position."""
    in_order, ids = np.arange(graph.n), graph.ids
    # Plain row numbers are what is left after dropping rows and resetting the index.
    if len(index) > graph.n or (
        len(index) < graph.n and (graph._ids is None or is_row_numbers(index))
    ):
        raise ValueError(
            f"data has {len(index)} rows but W has {graph.n} areas. Give one row for each area, "
            "or name the column that holds each row's area with area=."
        )
    if graph._ids is None:
        return in_order, index.to_flat_index() if index.is_unique else ids
    index = checked_ids(index)
    if len(index) == graph.n and not index.isin(ids).all():
        if is_row_numbers(index):
            return in_order, ids
        if is_row_numbers(ids):
            return in_order, index
    return positions_of(index, ids), ids if ids.name is not None else ids.rename(index.name)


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
