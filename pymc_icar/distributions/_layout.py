"""What is fixed about a marginal likelihood: its graph, its rows and its engine."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_icar._checks import check_choice, check_finite, check_weights, one_a_row
from pymc_icar._covariates import checked_covariates, column_names
from pymc_icar.distributions._area import area_positions
from pymc_icar.distributions._base import constant_value
from pymc_icar.engines._base import Engine
from pymc_icar.engines._choice import ENGINES, make_engine
from pymc_icar.engines._design import standardise
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._table import Table
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import laplacian_of


def _fixed_numbers(name: str, given: Any, rows: int) -> np.ndarray:
    if (values := constant_value(given)) is None:
        in_mean = " An offset that changes can be part of mu=." if name == "offset" else ""
        raise TypeError(
            f"{name} must be fixed numbers, not a pm.Data or a random variable. Pass an array, "
            f"and build a new model for new numbers.{in_mean}"
        )
    return one_a_row(name, values, rows)


def fixed_weights(given: Any, rows: int, remedy: str) -> np.ndarray:
    weights = _fixed_numbers("weights", 1.0 if given is None else given, rows)
    check_weights(weights, range(rows), remedy)
    return weights


def fixed_covariates(X: Any, prior: str) -> Any:
    if isinstance(X, Variable) and (X := constant_value(X)) is None:
        raise TypeError(
            f"{prior} is computed once from X, so X cannot be a pm.Data or a random variable. "
            "Pass its array, or use a prior that needs no X."
        )
    return X


class Missing(NamedTuple):
    """The rows without a response. The likelihood leaves them out, which integrates them out."""

    mask: np.ndarray
    """Over all the rows."""
    area: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    dims: tuple[str, ...] = ()
    """Those given for the whole variable."""
    labels: Sequence[Any] = ()
    """Of all the rows."""


class Layout:
    """`rows` and `offset` are those of the rows that have a response."""

    missing: Missing | None = None
    ids: pd.Index | None = None
    columns: Sequence[Any] = ()
    """The names of X's, or else their numbers."""
    fixed_data: tuple[np.ndarray, np.ndarray] | None = None
    """X and the response, where beta is integrated out and neither can change."""
    _kept: tuple[np.ndarray, list[Table]] | None = None

    def __init__(
        self,
        graph: ArealGraph,
        area: Any,
        weights: Any,
        offset: Any,
        engine: str,
        missing: Any = None,
    ) -> None:
        check_choice("engine", engine, ENGINES)
        area = np.arange(graph.n) if area is None else area_positions(area, graph)
        n = len(area)
        weights = fixed_weights(weights, n, "Drop such rows, and place the others with area=.")
        offset = _fixed_numbers("offset", 0.0 if offset is None else offset, n)
        check_finite("offset", offset)
        if missing is not None and (mask := _checked_mask(missing, n)).any():
            self.missing = Missing(mask, area[mask], weights[mask], offset[mask])
        area, weights, self.offset = map(self.with_response, (area, weights, offset))
        self.rows = Rows(laplacian_of(graph), area, weights)
        self.engine = engine
        self.ids = graph.ids

    @property
    def length(self) -> int:
        """The number of rows, missing ones included."""
        return self.rows.n if self.missing is None else len(self.missing.mask)

    def with_response(self, values: Any, axis: int = -1) -> Any:
        """Of an array or a tensor with all the rows on this axis."""
        if self.missing is None:
            return values
        return values.take(np.flatnonzero(~self.missing.mask), axis=axis)

    def engine_for(self, X: np.ndarray, y: np.ndarray | None, names: Any = None) -> Engine:
        values = checked_covariates(X, self.rows.n)
        y = None if y is None else y - self.offset
        design = standardise(values, y, self.rows, names or column_names(values))
        return make_engine(design, self.engine)

    def tables(self, X: np.ndarray, maps: np.ndarray | None) -> list[Table]:
        """One a map. Whole, and kept: a model builds its density many times, and steps share it."""
        each = [None] if maps is None else list(maps.reshape(-1, self.rows.n))
        if (tables := self.kept_tables(X, maps)) is None:
            tables = [Table.whole(self.engine_for(X, y)) for y in each]
            self._kept = _joined(X, maps), tables
        return tables

    def kept_tables(self, X: np.ndarray, maps: np.ndarray | None) -> list[Table] | None:
        if self._kept is None or not np.array_equal(self._kept[0], _joined(X, maps)):
            return None
        return self._kept[1]


def _joined(X: np.ndarray, maps: np.ndarray | None) -> np.ndarray:
    return np.vstack([X.T, np.zeros(len(X)) if maps is None else maps.reshape(-1, len(X))])


def _checked_mask(missing: Any, rows: int) -> np.ndarray:
    mask = np.array(missing)
    if mask.dtype != bool or mask.shape != (rows,):
        raise ValueError(
            f"missing must be True or False for each of the {rows} rows, as np.isnan(y) is, but it "
            f"has the type {mask.dtype} and the shape {mask.shape}."
        )
    if mask.all():
        raise ValueError("The response is missing in every row. Check that it is the right column.")
    return mask
