"""Adjacency matrices and ids from polygons, libpysal objects and labelled matrices."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import check_choice, listing
from pymc_icar.graph._checks import checked_ids, is_row_numbers


def _is_instance(value: object, module: str, name: str) -> bool:
    """isinstance, without the seconds that importing the class's library can take."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def geometry_of(table: Any) -> Any:
    """The GeoSeries of a GeoDataFrame or GeoSeries; None for anything else."""
    if _is_instance(table, "geopandas", "GeoSeries"):
        return table
    if _is_instance(table, "geopandas", "GeoDataFrame") and table.active_geometry_name in table:
        return table.geometry
    return None


def polygon_adjacency(geometry: Any, contiguity: str) -> sp.csr_array:
    """Neighbours share a point (queen) or a stretch of border (rook), or overlap."""
    import shapely

    check_choice("contiguity", contiguity, ("queen", "rook"))
    unusable = ~geometry.geom_type.isin(["Polygon", "MultiPolygon"]) | geometry.is_empty
    if unusable.any():
        raise ValueError(
            f"The areas {listing(geometry.index[unusable])} are not polygons: their shapes are "
            "missing, empty, points or lines. Drop or repair them, or pass neighbours as W."
        )
    shapes = geometry.to_numpy()
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = first[first < second], second[first < second]
    if contiguity == "rook":
        valid = shapely.make_valid(shapes)
        share_border = shapely.relate_pattern(valid[first], valid[second], "****1****")
        overlap = shapely.relate_pattern(valid[first], valid[second], "2********")
        first, second = first[share_border | overlap], second[share_border | overlap]
    upper = sp.csr_array((np.ones(len(first)), (first, second)), shape=(len(shapes),) * 2)
    return upper + upper.T


def matrix_and_ids(W: Any) -> tuple[Any, pd.Index | None]:
    """Split anything matrix-like into its weights and the ids that it carries."""
    if _is_instance(W, "libpysal.graph", "Graph"):
        links = W.adjacency
        focal, neighbor = (links.index.get_level_values(level) for level in (0, 1))
        return _from_links(W.unique_ids.rename(None), focal, neighbor, links.to_numpy())
    if _is_instance(W, "libpysal.weights", "W"):
        focal = [area for area in W.id_order for _ in W.neighbors[area]]
        neighbor = [other for area in W.id_order for other in W.neighbors[area]]
        weights = [weight for area in W.id_order for weight in W.weights[area]]
        return _from_links(W.id_order, focal, neighbor, weights)
    if isinstance(W, pd.DataFrame) and W.shape[0] == W.shape[1]:
        return _from_frame(W)
    return W, None


def _from_links(ids: Any, focal: Any, neighbor: Any, weights: Any) -> tuple[Any, pd.Index]:
    ids = checked_ids(ids)
    ends = ids.get_indexer(focal), ids.get_indexer(neighbor)
    return sp.coo_array((np.asarray(weights, dtype=float), ends), shape=(len(ids),) * 2), ids


def _from_frame(frame: pd.DataFrame) -> tuple[Any, pd.Index | None]:
    rows, columns = checked_ids(frame.index), checked_ids(frame.columns)
    # Compared as text, because a CSV's header is text even where its first column is not.
    order = columns.astype(str).get_indexer(rows.astype(str))
    if order.min(initial=0) >= 0:
        return frame.iloc[:, order], None if is_row_numbers(rows) else rows
    if is_row_numbers(rows) or is_row_numbers(columns):
        return frame, columns if is_row_numbers(rows) else rows
    raise ValueError(
        f"The rows {listing(rows[order < 0])} of W have no column of the same name. "
        "Label its rows and columns with the same ids."
    )
