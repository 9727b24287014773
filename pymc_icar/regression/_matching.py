"""Which area each row of a table lies in."""

import numpy as np
import pandas as pd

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
