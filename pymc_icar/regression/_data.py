"""From a formula, a table and a graph to checked arrays."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.engines._design import check_finite
from pymc_icar.engines._rows import Rows, check_weights
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._files import named_format, read_map
from pymc_icar.graph._ids import is_row_numbers, positions_of
from pymc_icar.graph._sources import geometry_of
from pymc_icar.graph._use import as_graph
from pymc_icar.regression import _formula
from pymc_icar.regression._matching import (
    area_polygons,
    check_fingerprints,
    confirmed_by_shapes,
    match_rows,
)


@dataclass(frozen=True)
class TableRows:
    """What a prediction needs of each row, in the table's order. Weights are unchecked."""

    index: pd.Index
    area: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None


@dataclass(frozen=True)
class RegressionData:
    """Private copies. `fitted` lists the table's rows that have a response, in order of area."""

    formula: str
    graph: ArealGraph
    ids: pd.Index
    geometry: Any
    response: str
    responses: np.ndarray
    coding: _formula.Coding
    table: TableRows
    fitted: np.ndarray
    rows: Rows
    sources: dict[str, str | None]
    """Those of area, weights, offset and trials that were given, with the name of any column."""
    log_exposure: bool = False
    """Whether the offset is one, so that -inf stands for an exposure of zero."""

    @property
    def coefficients(self) -> list[str]:
        return list(self.coding.specification.column_names)

    @property
    def X(self) -> np.ndarray:
        return self.table.X[self.fitted]

    @property
    def y(self) -> np.ndarray:
        return self.responses[self.fitted]

    @property
    def offset(self) -> np.ndarray:
        return self.table.offset[self.fitted]

    @property
    def coords(self) -> dict[str, Any]:
        coords = {"coef": self.coefficients, "area": self.ids}
        if self.row_dim == "row":
            index = self.table.index.to_flat_index()
            coords["row"] = index[self.fitted] if index.is_unique else self.fitted
        return coords

    @property
    def row_dim(self) -> str:
        return "area" if np.array_equal(self.rows.area, np.arange(self.graph.n)) else "row"


def _split(data: Any, argument: str) -> tuple[pd.DataFrame, Any]:
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument} must be a DataFrame or GeoDataFrame, not {type(data).__name__}."
        )
    geometry = geometry_of(data)
    return pd.DataFrame(data if geometry is None else data.drop(columns=geometry.name)), geometry


def _area_labels(area: str, table: pd.DataFrame) -> pd.Index:
    if area not in table.columns and area in table.index.names:
        return table.index.get_level_values(area)
    labels = _formula.named_column("area", area, table)
    _formula.check_present(area, labels)
    return pd.Index(labels.to_numpy(), name=area)


def _graph(W: Any, geometry: Any, labels: pd.Index | None) -> ArealGraph:
    """Polygons take their ids from the column of areas."""
    if W is None and geometry is None:
        raise ValueError(
            "There is no graph: pass the neighbours as W, or a GeoDataFrame of polygons as data."
        )
    if isinstance(W, str | PathLike) and named_format(Path(W), None) == "map":
        W = read_map(Path(W).expanduser())
    if W is None:
        W = geometry if labels is None else area_polygons(geometry, labels)
    elif (
        labels is not None
        and geometry_of(W) is not None
        and labels.name in getattr(W, "columns", ())
    ):
        W = W.set_index(labels.name)
    return as_graph(W)


def _shapes(geometry: Any, areas: np.ndarray, graph: ArealGraph) -> Any:
    """The graph's own, unless the table has a polygon for each area or the graph has none."""
    if geometry is None or len(np.unique(areas)) < graph.n:
        return graph._geometry
    polygons = geometry.geom_type.isin(["Polygon", "MultiPolygon"]).all()
    if graph._geometry is not None and not (polygons and len(areas) == graph.n):
        return graph._geometry
    return area_polygons(geometry, pd.Index(areas)).sort_index()


def prepare(
    formula: str,
    data: Any,
    W: Any,
    area: Any,
    weights: Any,
    offset: Any,
    trials: Any = None,
    log_exposure: bool = False,
) -> RegressionData:
    table, geometry = _split(data, "data")
    labels = None if area is None else _area_labels(area, table)
    left, right = _formula.parse(formula, table)
    response, y = _formula.response(formula, left, table)
    coding, X = _formula.covariates(formula, right, table)
    graph = _graph(W, geometry, labels)
    if labels is None:
        areas, ids = match_rows(table, graph)
    else:
        areas, ids = positions_of(labels, graph.ids), graph.ids.rename(graph.ids.name or area)
    if W is not None:
        confirmed_by_shapes(geometry, areas, graph._geometry)
        check_fingerprints(table, areas, graph)
    table_rows = _table_rows(table, areas, X, weights, offset, trials, log_exposure)
    fitted = np.flatnonzero(~np.isnan(y))
    check_weights(table_rows.weights[fitted], table.index[fitted])
    fitted = fitted[np.argsort(areas[fitted], kind="stable")]
    shapes, given = (
        _shapes(geometry, areas, graph),
        {"area": area, "weights": weights, "offset": offset, "trials": trials},
    )
    return RegressionData(
        formula=formula,
        graph=graph,
        ids=ids,
        geometry=None if shapes is None else shapes.copy().set_axis(ids),
        response=response,
        responses=y,
        coding=coding,
        table=table_rows,
        fitted=fitted,
        rows=Rows(graph._operator, areas[fitted], table_rows.weights[fitted]),
        sources={k: v if isinstance(v, str) else None for k, v in given.items() if v is not None},
        log_exposure=log_exposure,
    )


def _table_rows(
    table: pd.DataFrame,
    areas: np.ndarray,
    X: np.ndarray,
    weights: Any,
    offset: Any,
    trials: Any,
    log_exposure: bool,
) -> TableRows:
    offset = _formula.row_values("offset", offset, table, 0.0)
    check_finite("offset", np.maximum(offset, 0) if log_exposure else offset, table.index)
    weights = _formula.row_values("weights", weights, table, 1.0)
    if trials is not None:
        trials = _formula.row_values("trials", trials, table, 1.0)
    return TableRows(table.index.copy(), areas, X, weights, offset, trials)


def new_rows(data: RegressionData, new_data: Any, given: dict[str, Any]) -> TableRows:
    """Code a table as the fitted one was. `given` has area, weights, offset and trials."""
    table, geometry = _split(new_data, "new_data")
    for name, value in given.items():
        if value is None and name in data.sources:
            given = given | {name: data.sources[name]}
            if given[name] is None:
                raise ValueError(f"The fit took its {name} from an array. Pass {name}= here too.")
    X, row_numbers = data.coding.apply(table), is_row_numbers(table.index)
    if given["area"] is None and row_numbers and data.ids.name in table.columns:
        given = given | {"area": data.ids.name}
    if given["area"] is not None:
        areas = positions_of(_area_labels(given["area"], table), data.ids)
    elif row_numbers and len(table) == data.graph.n and not table.index.isin(data.ids).all():
        areas = np.arange(data.graph.n)
    else:
        areas = positions_of(table.index, data.ids)
    confirmed = confirmed_by_shapes(geometry, areas, data.geometry)
    if given["area"] is None and row_numbers and not confirmed:
        _warn_unless_recognised(data, table.index, areas, X)
    values = given["weights"], given["offset"], given["trials"]
    return _table_rows(table, areas, X, *values, data.log_exposure)


def _warn_unless_recognised(
    data: RegressionData, index: pd.Index, areas: np.ndarray, X: np.ndarray
) -> None:
    """Row numbers are also the index of a table that was made from scratch, or reset."""
    known, count = data.table, len(index)
    same_areas = np.array_equal(areas, known.area[:count])
    if not (same_areas and (index.equals(known.index) or np.array_equal(X, known.X[:count]))):
        warn(
            f"The index of new_data is plain row numbers, so its rows are placed in the areas "
            f"{listing(data.ids[areas])}. If they lie elsewhere, name a column of ids with area=.",
            ReliabilityWarning,
        )
