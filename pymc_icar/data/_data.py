"""From a formula, a table and a graph to checked arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_finite, check_weights
from pymc_icar.data import _formula
from pymc_icar.data._columns import checked_table, labels_of, row_values
from pymc_icar.data._effects import Effect
from pymc_icar.data._matching import area_shapes, match_new_rows, match_rows
from pymc_icar.data._stored_coding import StoredCoding
from pymc_icar.data._syntax import Parts, parse
from pymc_icar.engines._rows import Rows
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._ids import ascending
from pymc_icar.graph._use import laplacian_of


@dataclass(frozen=True)
class TableRows:
    """What a prediction needs of each row, in the table's order. Weights are unchecked."""

    index: pd.Index
    area: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None
    effects: tuple[Effect, ...] = ()
    """Empty in the models that have code of their own for the one effect of `spatial=`."""

    @property
    def size(self) -> np.ndarray:
        """Each row's trials, or its weight."""
        return self.weights if self.trials is None else self.trials


@dataclass(frozen=True)
class RegressionData:
    """Private copies. `fitted` lists the table's rows that have a response, in order of area."""

    formula: str
    graph: ArealGraph
    ids: pd.Index
    geometry: Any
    response: str
    responses: np.ndarray
    coding: _formula.Coding | StoredCoding
    table: TableRows
    fitted: np.ndarray
    rows: Rows
    sources: dict[str, str | None]
    """Those of area, weights, offset and trials that were given, with the name of any column."""
    log_exposure: bool = False
    """Whether the offset is one, so that -inf stands for an exposure of zero."""
    fractional: bool = False
    """Whether counts need not be whole numbers."""
    suppressed: tuple[int, int] | None = None
    """The range of the counts that are missing. Their rows are then fitted, with a `y` of NaN."""

    @property
    def coefficients(self) -> list[str]:
        return list(self.coding.coefficients)

    @property
    def X(self) -> np.ndarray:
        return self.table.X[self.fitted]

    @property
    def y(self) -> np.ndarray:
        return self.responses[self.fitted]

    @property
    def y_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest response that each fitted row may have had."""
        return self.range_of(self.fitted)

    def labels_among_fitted(self, which: np.ndarray) -> pd.Index:
        """For a message: the labels of those of the fitted rows, in the table's order."""
        return self.table.index[np.sort(self.fitted[which])]

    def range_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, at these positions in the table."""
        low, high = self.suppressed or (np.nan, np.nan)
        y = self.responses[rows]
        most = np.inf if self.table.trials is None else self.table.trials[rows]
        return np.where(np.isnan(y), low, y), np.where(np.isnan(y), np.minimum(high, most), y)

    @property
    def offset(self) -> np.ndarray:
        return self.table.offset[self.fitted]

    @property
    def size(self) -> np.ndarray:
        return self.table.size[self.fitted]

    @property
    def has_offset(self) -> bool:
        return "offset" in self.sources or self.coding.has_offset

    @property
    def coords(self) -> dict[str, Any]:
        coords = {"coef": self.coefficients, "area": _without_tuples(self.ids)}
        if self.row_dim == "row":
            index = _without_tuples(self.table.index.to_flat_index())
            coords["row"] = index[self.fitted] if index.is_unique else pd.Index(self.fitted)
        return coords

    @property
    def row_dim(self) -> str:
        return "area" if np.array_equal(self.rows.area, np.arange(self.graph.n)) else "row"

    @cached_property
    def reported_order(self) -> np.ndarray:
        """Of the fitted rows in `.idata` and `.model`: the graph's, or else by their labels."""
        return np.arange(self.rows.n) if self.row_dim == "area" else ascending(self.coords["row"])

    def as_reported(self) -> "RegressionData":
        """With `fitted` in that order."""
        if self.row_dim == "area":
            return self
        order = self.reported_order
        rows = Rows(self.rows.laplacian, self.rows.area[order], self.rows.weights[order])
        return replace(self, fitted=self.fitted[order], rows=rows)


def _without_tuples(labels: pd.Index) -> pd.Index:
    """Those of a MultiIndex as text: PyMC would take them for a second axis."""
    if labels.dtype == object and any(isinstance(label, tuple) for label in labels):
        return pd.Index([str(label) for label in labels], object)
    return labels


def _check_trials_source(parts: Parts, takes_trials: bool, trials: Any) -> None:
    if parts.trials is not None and (not takes_trials or trials is not None):
        raise ValueError(
            'A left side cbind(successes, failures) needs fit with family="binomial", and no '
            "trials=, which are their sum. Otherwise the response is one column."
        )
    if parts.trials is None and (trials is None) == takes_trials:
        raise ValueError(
            'family="binomial" and trials= go together: the response counts the successes in each '
            "row, and trials names the column of totals. Or write cbind(successes, failures) on "
            'the left. For 0 and 1, use family="bernoulli".'
        )


def prepare(
    formula: str,
    data: Any,
    W: Any,
    area: Any,
    weights: Any,
    offset: Any,
    trials: Any = None,
    takes_trials: bool = False,
    log_exposure: bool = False,
    suppressed: tuple[int, int] | None = None,
) -> RegressionData:
    table, geometry = checked_table(data, "data")
    labels = None if area is None else labels_of("area", area, table)
    parts = parse(formula, list(table.columns))
    _check_trials_source(parts, takes_trials, trials)
    y, own_trials = _formula.response(parts, table)
    coding, X, own_offset = _formula.covariates(parts, table)
    graph, areas, ids = match_rows(table, geometry, labels, W)
    given = {"area": area, "weights": weights, "offset": offset, "trials": trials}
    values = given | {"trials": own_trials if trials is None else trials}
    table_rows = _table_rows(table, areas, X, own_offset, values, log_exposure)
    fitted = np.arange(len(y)) if suppressed else np.flatnonzero(~np.isnan(y))
    check_weights(table_rows.weights[fitted], table.index[fitted])
    fitted = fitted[np.argsort(areas[fitted], kind="stable")]
    shapes = area_shapes(geometry, areas, graph)
    return RegressionData(
        formula=formula,
        graph=graph,
        ids=ids,
        geometry=None if shapes is None else shapes.copy().set_axis(ids),
        response=parts.response.label,
        responses=y,
        coding=coding,
        table=table_rows,
        fitted=fitted,
        rows=Rows(laplacian_of(graph), areas[fitted], table_rows.weights[fitted]),
        sources={k: v if isinstance(v, str) else None for k, v in given.items() if v is not None},
        log_exposure=log_exposure,
        suppressed=suppressed,
    )


def _table_rows(
    table: pd.DataFrame,
    areas: np.ndarray,
    X: np.ndarray,
    own_offset: np.ndarray,
    given: dict[str, Any],
    log_exposure: bool,
) -> TableRows:
    """The formula's own offset is added to the argument."""
    offset = own_offset + row_values("offset", given["offset"], table, 0.0)
    check_finite("offset", np.maximum(offset, 0) if log_exposure else offset, table.index)
    weights = row_values("weights", given["weights"], table, 1.0)
    trials = None if given["trials"] is None else row_values("trials", given["trials"], table, 1.0)
    return TableRows(table.index.copy(), areas, X, weights, offset, trials)


def new_rows(data: RegressionData, new_data: Any, given: dict[str, Any]) -> TableRows:
    """Code a table as the fitted one was. `given` has area, weights, offset and trials."""
    table, geometry = checked_table(new_data, "new_data")
    for name, value in given.items():
        if value is None and name in data.sources:
            given = given | {name: data.sources[name]}
            if given[name] is None:
                raise ValueError(f"The fit took its {name} from an array. Pass {name}= here too.")
    if given["trials"] is None:
        given = given | {"trials": data.coding.trials(table)}
    X, own_offset = data.coding.apply(table)
    areas = match_new_rows(table, geometry, given["area"], X, data)
    return _table_rows(table, areas, X, own_offset, given, data.log_exposure)
