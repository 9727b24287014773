"""A map that has each polygon several times, as after a merge with a table of years."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pymc_icar._messages import listing

# Maps of different years may draw one area a little differently.
_SAME_FROM_OVERLAP = 0.95


def _copied_pairs(geometry: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    import shapely

    shapes = geometry.to_numpy()
    bounds = shapely.bounds(shapes)
    size = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
    close = np.abs(bounds[first] - bounds[second]).max(axis=1) < 0.1 * size[first]
    close &= shapely.area(shapes)[first] > 0
    copied = np.zeros(len(first), dtype=bool)
    copied[close] = shapely.equals_exact(shapes[first[close]], shapes[second[close]])
    close &= ~copied
    one, other = (shapely.make_valid(shapes[ends[close]]) for ends in (first, second))
    shared = shapely.area(shapely.intersection(one, other))
    copied[close] = shared > _SAME_FROM_OVERLAP * np.maximum(shapely.area(one), shapely.area(other))
    return copied


def _id_columns(table: Any, groups: np.ndarray) -> list[Any]:
    """Those with one value for each polygon. Text comes first; decimals are a last resort."""
    if not isinstance(table, pd.DataFrame):
        return []
    levels = [(n, table.index.get_level_values(n)) for n in table.index.names if n is not None]
    ranks = {}
    for name, column in [*levels, *table.items()]:
        if column.dtype.name != "geometry" and pd.api.types.is_scalar(column.array[0]):
            codes = pd.factorize(column)[0]
            if np.array_equal(codes, pd.factorize(groups)[0]):
                ranks[name] = {"i": 1, "u": 1, "f": 2}.get(column.dtype.kind, 0)
    best = sorted(ranks, key=ranks.__getitem__)
    return [name for name in best if ranks[name] < 2] or best[:1]


def check_no_copies(
    geometry: Any, links: sp.csr_array, table: Any, among_triangles: bool = False
) -> None:
    """Refuse neighbours with the same polygon; if asked, only those that share a neighbour."""
    first, second = sp.triu(links, format="coo").coords
    copied = _copied_pairs(geometry, first, second)
    if among_triangles:
        copied[copied] = links[first[copied]].multiply(links[second[copied]]).sum(axis=1) > 0
    if not copied.any():
        return
    pairs = sp.coo_array((np.ones(copied.sum()), (first[copied], second[copied])), links.shape)
    count, groups = connected_components(pairs, directed=False)
    example = geometry.index[groups == groups[first[copied][0]]]
    same = listing(example, 5) if example.is_unique else f"the rows {listing(example[:1])}"
    remedy = "Add a column with each polygon's id, and name it with area=."
    if columns := _id_columns(table, groups):
        remedy = f"Name the column of ids, as with area={columns[0]!r}."
        remedy += f" These would also serve: {listing(columns[1:], 4)}." * (len(columns) > 1)
    raise ValueError(
        f"The map has {len(groups):,} areas but only {count:,} different polygons: "
        f"{same} are the same one, as after a merge with several rows an area, or "
        f"with ids that differ by case or spaces. {remedy} For a graph, keep one row a polygon."
    )
