"""Checks that the areas lie on the last axis, by the lengths of the axes and by their labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._ids import find, is_numbering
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
