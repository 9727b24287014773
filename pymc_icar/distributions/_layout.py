"""What is fixed about a marginal likelihood: its graph, its rows and its engine."""

from typing import Any

import numpy as np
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


class Layout:
    def __init__(
        self, graph: ArealGraph, area: Any, weights: Any, offset: Any, engine: str
    ) -> None:
        check_choice("engine", engine, ENGINES)
        area = None if area is None else area_positions(area, graph)
        n = graph.n if area is None else len(area)
        weights = fixed_weights(weights, n, "Drop such rows, and place the others with area=.")
        self.offset = _fixed_numbers("offset", 0.0 if offset is None else offset, n)
        check_finite("offset", self.offset)
        self.rows, self.engine = Rows(laplacian_of(graph), area, weights), engine
        self._last: tuple[np.ndarray, Table] | None = None

    def engine_for(self, X: Any, y: np.ndarray | None) -> Engine:
        values = checked_covariates(X, self.rows.n)
        y = None if y is None else y - self.offset
        return make_engine(standardise(values, y, self.rows, column_names(X)), self.engine)

    def table(self, X: np.ndarray, y: np.ndarray | None) -> Table:
        """Whole, and kept: a model builds its density many times, and a step shares it."""
        data = np.column_stack([X, np.zeros(len(X)) if y is None else y])
        if self._last is None or not np.array_equal(self._last[0], data):
            self._last = data, Table.whole(self.engine_for(X, y))
        return self._last[1]
