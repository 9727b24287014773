"""Checks that the areas lie on the last axis, and in one order, by lengths and by labels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._ids import counts_from, find, is_numbering, is_row_numbers
from pymc_icar.graph._use import check_order


class Axis(NamedTuple):
    """Each part is None if it is not known."""

    length: int | None
    name: Any = None
    labels: pd.Index | None = None


def check_areas_last(
    what: str, axes: Sequence[Axis], rows: int, graph: ArealGraph | None, argument: str = ""
) -> None:
    """`graph` is None if area= places the rows. `argument` is "dims" or "shape" if `what` is."""
    if (found := _misplaced_areas(axes, rows, graph)) is not None:
        raise ValueError(_how_to_reorder(what, axes, found, argument))
    if graph is not None and axes and (last := axes[-1]).labels is not None:
        check_order(f"The dimension {last.name!r}" if argument else what, last.labels, graph)


def warn_of_mislabelled_rows(axis: Axis, places: np.ndarray, graph: ArealGraph) -> None:
    """`places` are the rows' areas, from area=. The density is right, so it is not refused."""
    if axis.labels is None or is_numbering(axis.labels) or len(axis.labels) != len(places):
        return
    found = find(axis.labels, graph.ids)
    if found.one_to_one and not np.array_equal(found.positions, places):
        warn(
            f"The dimension {axis.name!r} labels the rows {listing(axis.labels, 3)}, but area= "
            f"puts them in {listing(graph.ids[places], 3)}, so results by row will bear the wrong "
            "labels. Give the rows a dimension of their own, or sort them as its labels are.",
            ReliabilityWarning,
        )


def check_same_rows(given: dict[str, Any]) -> None:
    """Arguments are paired by position, so those with the same labels need the same order."""
    tables = {
        name: each for name, each in given.items() if isinstance(each, pd.Series | pd.DataFrame)
    }
    indexes = {name: each.index.to_flat_index() for name, each in tables.items()}
    area = given.get("area")
    if isinstance(area, pd.Index | np.ndarray | list) and np.ndim(area) == 1:
        indexes["area"] = pd.Index(area)
    for (first, one), (second, other) in combinations(indexes.items(), 2):
        if "area" not in (first, second):
            by_chance = is_row_numbers(one) or is_row_numbers(other)
        else:
            by_chance = "area" not in tables and is_numbering(one)
        if not by_chance and _is_reordered(one, other):
            name, model = (second, first) if first == "area" else (first, second)
            raise ValueError(
                f"{name} has the rows of {model} in another order, by their index. Take both "
                "from one table, or pass arrays to pair them by position."
            )


def _is_reordered(one: pd.Index, other: pd.Index) -> bool:
    if len(one) != len(other) or not one.is_unique or one.equals(other):
        return False
    return counts_from(pd.Index(one.get_indexer(other)), 0)


def _how_to_reorder(what: str, axes: Sequence[Axis], found: int, argument: str) -> str:
    rows, last = axes[found].length, axes[-1].length
    order = [*axes[:found], *axes[found + 1 :], axes[found]]
    by_name = all(axis.name is not None for axis in axes)
    kind, part = ("dims", "name") if by_name else ("shape", "length")
    given, wanted = (tuple(getattr(axis, part) for axis in each) for each in (axes, order))
    if argument:
        remedy = f"write {kind}={wanted}, and transpose any data and mean to match."
    else:
        remedy = f"transpose it to {kind} {wanted}."
        remedy += " Flatten it if it is one map." if last == 1 else ""
    if last in (rows, None):
        sign = (
            f"The labels of axis {found} are the ids of W. If the last axis does hold the areas, "
            "label it with graph.ids. Otherwise"
        )
    else:
        sign = f"That has {last} rows but W has {rows} areas, or area= that many entries. So"
    return (
        f"{what} has {kind} {given}, but the areas belong on the last axis. {sign} let the areas "
        f"go last: {remedy}"
    )


def _misplaced_areas(axes: Sequence[Axis], rows: int, graph: ArealGraph | None) -> int | None:
    """The axis before the last that holds the areas, if there is one."""
    fitting = [index for index, axis in enumerate(axes[:-1]) if axis.length == rows]
    if not fitting:
        return None
    last, labelled = axes[-1], [index for index in fitting if _has_ids(axes[index], graph)]
    if last.length not in (rows, None):
        return (labelled or fitting)[0]
    if _has_ids(last, graph):
        return None
    return next((index for index in labelled if _outweighs(axes[index], last)), None)


def _has_ids(axis: Axis, graph: ArealGraph | None) -> bool:
    return graph is not None and axis.labels is not None and find(axis.labels, graph.ids).one_to_one


def _outweighs(axis: Axis, last: Axis) -> bool:
    """Ids that only count could as well be months, beside a last axis of the areas' names."""
    if axis.name == "area" or not is_numbering(axis.labels):
        return True
    if last.name == "area" or last.labels is None:
        return False
    return not pd.api.types.is_string_dtype(last.labels)
