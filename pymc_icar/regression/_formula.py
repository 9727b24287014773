"""The numeric columns that a formula, and the weights and offset, take from a table."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from pymc_icar._messages import listing
from pymc_icar.engines._design import check_finite
from pymc_icar.engines._rows import one_a_row

_NUMBER = r"\s*[-+]?[$€£]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?%?\s*"


@contextmanager
def _explained(formula: str, table: pd.DataFrame) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # A category that the fit has not seen would be coded as the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, SyntaxError, DataMismatchWarning) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be evaluated: {error}\n"
            f"The columns are {listing(table.columns, 30)}."
        ) from error


def parse(formula: str, table: pd.DataFrame) -> tuple[Any, Any]:
    """The two sides of the formula."""
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f'The formula must look like "y ~ a + b", not {formula!r}.')
    with _explained(formula, table):
        parsed = Formula(formula, _context={"__formulaic_variables_available__": list(table)})
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise ValueError(f'The formula must have one part on each side of "~", not {formula!r}.')
    return left, right


def _names(side: Any) -> set[str]:
    """formulaic leaves out the columns inside its own transforms, such as scale(y)."""
    names = set(side.required_variables)
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            nodes = list(ast.walk(ast.parse(re.sub("`.*?`", "0", factor.expr).strip())))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            names |= {n.id for n in nodes if isinstance(n, ast.Name) and n not in called}
            names |= set(re.findall("`(.*?)`", factor.expr))
    return names


def absent_responses(formula: str, table: pd.DataFrame) -> list[str]:
    """The columns that the table lacks and that only the left side reads."""
    left, right = parse(formula, table)
    with _explained(formula, table):
        return sorted(set(map(str, left.required_variables)) - _names(right) - set(table.columns))


def _used(formula: str, side: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The columns that one side reads, in types that formulaic codes rightly."""
    with _explained(formula, table):
        used = table[table.columns.intersection(list(_names(side)))]
    return pd.DataFrame({name: _plain(column) for name, column in used.items()}, table.index)


def _plain(column: pd.Series) -> Any:
    """The values without nullable types, and numbers that are held as objects as numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        if column.hasnans or kind not in ("integer", "boolean"):
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy(bool if kind == "boolean" else np.int64)
    return column.astype(object) if kind == "string" else column


def _check_no_numbers_as_text(side: Any, used: pd.DataFrame) -> None:
    """As a factor, such a column would get a coefficient for every value."""
    expressions = [factor.expr for term in side for factor in term.factors]
    for name in (name for name, dtype in used.dtypes.items() if dtype == np.dtype(object)):
        mentions = [text for text in expressions if str(name) in text]
        if any(re.search(r"\bC\(|[\"']", text) for text in mentions if text != name):
            continue
        text = used[name].dropna().astype(str)
        numeric = text.str.fullmatch(_NUMBER).to_numpy(dtype=bool)
        if numeric.sum() > len(text) / 2:
            shown = text if numeric.all() else text[~numeric]
            raise ValueError(
                f"Column {name!r} holds numbers stored as text: the rows {listing(shown.index, 5)} "
                f"have {listing(shown, 5)}. Convert it with pandas.to_numeric, or if these are "
                f"categories, write C({name})."
            )


def _evaluate(formula: str, side: Any, table: pd.DataFrame, used: pd.DataFrame) -> Any:
    table = table.reset_index(drop=True)
    for name, column in used.items():
        table[name] = column.reset_index(drop=True)
    with _explained(formula, table):
        return side.get_model_matrix(table, na_action="ignore")


def _finite(matrix: Any, index: pd.Index) -> np.ndarray:
    values = matrix.to_numpy(dtype=float, copy=True)
    for name, column in zip(matrix.columns, values.T, strict=True):
        check_finite(f"Column {name!r}", column, index)
    return values


def response(formula: str, side: Any, table: pd.DataFrame) -> tuple[str, np.ndarray]:
    """Its name and values: NaN where it is missing, but never where a transform fails."""
    used = _used(formula, side, table)
    _check_no_numbers_as_text(side, used)
    present = used.notna().all(axis=1).to_numpy()
    if not present.any():
        raise ValueError("The response is missing in every row. Check that it is the right column.")
    matrix = _evaluate(formula, side, table[present], used[present])
    if matrix.shape[1] != 1:
        raise ValueError(
            f"The response must be one numeric column, but it gives {listing(matrix.columns)}."
        )
    values = np.full(len(table), np.nan)
    values[present] = _finite(matrix, table.index[present])[:, 0]
    return matrix.columns[0], values


def check_present(name: Any, column: pd.Series) -> None:
    check_finite(f"Column {name!r}", np.where(column.isna(), np.nan, 0), column.index)


def _complete(formula: str, side: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Checked before coding, which would take a missing category for the baseline."""
    used = _used(formula, side, table)
    for name, column in used.items():
        check_present(name, column)
    return used


@dataclass(frozen=True)
class Coding:
    """How the fitted table became X, with a sample of both to check that it carries over."""

    formula: str
    specification: Any
    sample: pd.DataFrame
    coded_sample: np.ndarray

    def _code(self, table: pd.DataFrame) -> np.ndarray:
        used = _complete(self.formula, self.specification.formula, table)
        # formulaic would copy a category that arrives as a number into every indicator.
        factors = self.sample.select_dtypes(exclude=["number", "bool"]).columns.intersection(
            used.columns
        )
        numbers = [name for name in factors if pd.api.types.is_numeric_dtype(used[name])]
        used = used.astype(dict.fromkeys(numbers, object))
        return _finite(_evaluate(self.formula, self.specification, table, used), table.index)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        try:
            carries_over = np.allclose(self._code(self.sample), self.coded_sample, 1e-9, 0)
        except ValueError:
            carries_over = False
        if not carries_over:
            raise ValueError(
                f"A term of {self.formula!r} depends on the other rows, as x - x.mean() does, and "
                "would mean something else in new_data. Use center() or scale(), which keep the "
                "fitted values, or compute the column beforehand."
            )
        return self._code(table)


def covariates(formula: str, side: Any, table: pd.DataFrame) -> tuple[Coding, np.ndarray]:
    used = _complete(formula, side, table)
    _check_no_numbers_as_text(side, used)
    for name in used.select_dtypes("category"):
        used[name] = used[name].cat.remove_unused_categories()
    matrix = _evaluate(formula, side, table, used)
    if matrix.shape[1] == 0:
        raise ValueError('The formula has no terms. For an intercept alone, write "y ~ 1".')
    X, sample = _finite(matrix, table.index), [len(table) - 1, 0]
    return Coding(formula, matrix.model_spec, used.iloc[sample].copy(), X[sample]), X


def named_column(argument: str, name: str, table: pd.DataFrame) -> pd.Series:
    if name not in table.columns:
        raise ValueError(f"{argument}={name!r} is not among the columns {listing(table, 20)}.")
    return table[name]


def row_values(argument: str, given: Any, table: pd.DataFrame, default: float) -> np.ndarray:
    """A number for each row, from a column's name, a Series, an array or one number."""
    values = default if given is None else given
    if isinstance(values, str):
        values = named_column(argument, values, table)
    elif isinstance(values, pd.Series) and not values.index.equals(table.index):
        if not (values.index.is_unique and table.index.isin(values.index).all()):
            raise ValueError(
                f"The index of {argument} does not match that of the table. Make it a column of "
                "the table, or pass an array in the table's order."
            )
        values = values.reindex(table.index)
    try:
        values = np.array(values.astype(float) if isinstance(values, pd.Series) else values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{argument} must be numbers. Convert it with pandas.to_numeric."
        ) from None
    return one_a_row(argument, values, len(table))
