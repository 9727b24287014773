"""The areas of the rows, which are read once even if a pm.Data holds them."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_icar._messages import listing
from pymc_icar.distributions._base import evaluated
from pymc_icar.distributions._guards import Unchanged  # noqa: F401  Pickled models name it here.
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._ids import find, positions_of
from pymc_icar.graph._use import numbered_as


def area_positions(area: Any, graph: ArealGraph) -> np.ndarray:
    values = evaluated(area) if isinstance(area, Variable) else area
    if values is None or isinstance(values, str) or getattr(values, "ndim", 1) != 1:
        raise TypeError(
            "area must be a fixed sequence or a one-dimensional pm.Data, with the id of each "
            "row's area. It cannot be a column's name or a random variable."
        )
    labels = pd.Index(values)
    ids = numbered_as(labels, graph).ids
    if isinstance(area, Variable):
        return _positions_in_data(values, ids)
    return positions_of(labels, ids)


def _positions_in_data(values: np.ndarray, ids: pd.Index) -> np.ndarray:
    """A pm.Data cannot hold text, so positions serve wherever no id could be taken for one."""
    numbers = pd.to_numeric(ids.astype(str), errors="coerce").dropna()
    takes_positions = not numbers.isin(range(len(ids))).any()
    if takes_positions and np.isin(values, np.arange(len(ids))).all():
        return values.astype(int)
    by_position = ", or put positions from 0 in the pm.Data" if takes_positions else ""
    remedy = f"Pass the ids as an array{by_position}."
    with np.errstate(invalid="ignore"):
        spoiled = numbers[numbers.to_numpy().astype(values.dtype) != numbers]
    if len(spoiled):
        raise ValueError(
            f"area is stored as {values.dtype}, which cannot hold the ids {listing(spoiled, 3)} "
            f"of W. {remedy}"
        )
    if not (found := find(pd.Index(values), ids)).complete:
        raise ValueError(
            f"area holds {listing(found.unknown.sort_values())}, which are not areas of W, whose "
            f"ids are {listing(ids, 4)}. {remedy}"
        )
    return found.positions
