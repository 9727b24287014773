"""From a formula, a table and a graph to checked arrays in the map's order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from pymc_icar._messages import listing
from pymc_icar.engines._design import check_finite, check_rows
from pymc_icar.graph._areal import ArealGraph, as_graph
from pymc_icar.graph._checks import checked_ids, is_row_numbers
from pymc_icar.graph._sources import geometry_of


@dataclass(frozen=True)
class RegressionData:
    """Private copies, one row an area in the graph's order."""

    formula: str
    graph: ArealGraph
    ids: pd.Index
    geometry: Any
    response: str
    coefficients: list[str]
    X: np.ndarray
    y: np.ndarray


def prepare(formula: str, data: Any, W: Any, area: str | None) -> RegressionData:
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame or GeoDataFrame, not {type(data).__name__}.")
    if area is not None:
        if area not in data.columns:
            raise ValueError(f"area={area!r} is not among the columns {listing(data.columns, 20)}.")
        data = data.set_index(area, drop=False)
    geometry = geometry_of(data)
    if W is None and geometry is None:
        raise ValueError(
            "There is no graph: pass the neighbours as W, or a GeoDataFrame of polygons as data."
        )
    table = pd.DataFrame(data if geometry is None else data.drop(columns=geometry.name))
    response, covariates = _model_matrices(formula, table)
    graph = as_graph(geometry if W is None else W)
    rows, ids = _match(data.index, graph, named=area is not None)
    if geometry is not None:
        geometry = geometry.iloc[rows]
    elif graph._geometry is not None:
        geometry = graph._geometry
    return RegressionData(
        formula=formula,
        graph=graph,
        ids=ids,
        geometry=None if geometry is None else geometry.copy().set_axis(ids),
        response=response.columns[0],
        coefficients=list(covariates.columns),
        X=covariates.to_numpy()[rows],
        y=response.to_numpy()[rows, 0],
    )


def _match(index: pd.Index, graph: ArealGraph, named: bool) -> tuple[np.ndarray, pd.Index]:
    """Each area's row, and the ids to report: by id if both sides have them, else by position."""
    check_rows("data", len(index), graph.n)
    in_order = np.arange(graph.n)
    if graph._ids is None and not named:
        return in_order, index.to_flat_index() if index.is_unique else graph.ids
    index, ids = checked_ids(index), graph.ids
    rows = index.get_indexer(ids)
    if rows.min() >= 0:
        return rows, ids if ids.name is not None else ids.rename(index.name)
    if not named and is_row_numbers(index):
        return in_order, ids
    if not named and is_row_numbers(ids):
        return in_order, index
    raise ValueError(
        f"The rows {listing(index[ids.get_indexer(index) < 0])} of data are not areas of W, and "
        f"the areas {listing(ids[rows < 0])} have no row. Give both the same ids: index the "
        "table by them, or name their column with area=."
    )


def _model_matrices(formula: str, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f'The formula must look like "y ~ a + b", not {formula!r}.')
    try:
        parsed = Formula(formula, _context={"__formulaic_variables_available__": list(table)})
        # Checked first, because a missing category would be coded as the baseline.
        for column in table.columns.intersection(list(parsed.required_variables)):
            check_finite(
                f"Column {column!r}", np.where(table[column].isna(), np.nan, 0), table.index
            )
        with np.errstate(all="ignore"):
            matrices = parsed.get_model_matrix(table.reset_index(drop=True), na_action="ignore")
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be evaluated: {error}\n"
            f"The columns are {listing(table.columns, 30)}."
        ) from error
    sides = getattr(matrices, "lhs", None), getattr(matrices, "rhs", None)
    if not all(isinstance(side, pd.DataFrame) for side in sides):
        raise ValueError(f'The formula must have one part on each side of "~", not {formula!r}.')
    response, covariates = (pd.DataFrame(side, dtype=float) for side in sides)
    if response.shape[1] != 1:
        raise ValueError(
            f"The response must be one numeric column, but it gives {listing(response.columns)}. "
            "If it holds numbers stored as text, convert it with pandas.to_numeric."
        )
    if covariates.shape[1] == 0:
        raise ValueError('The formula has no terms. For an intercept alone, write "y ~ 1".')
    for matrix in (response, covariates):
        for name, column in zip(matrix.columns, matrix.to_numpy().T, strict=True):
            check_finite(f"Column {name!r}", column, table.index)
    return response, covariates
