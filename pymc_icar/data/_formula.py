"""The numbers that a formula takes from a table: the response, the covariates and the offset."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from pymc_icar._checks import check_finite
from pymc_icar._memory import require_floats
from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar._tables import composed, plain
from pymc_icar.data import _columns
from pymc_icar.data._expression import (
    Expression,
    absent_columns,
    cannot_evaluate,
    tokens,
    used_columns,
)
from pymc_icar.data._operators import GapError
from pymc_icar.data._syntax import Parts, check_distinct

States = dict[str, dict[str, Any]]
"""By each expression's code, what its transforms keep from the fitted rows."""

# Of X, while formulaic builds it and the fit factorises it.
_COPIES = 6
_SLOPE = "The covariate of a varying slope"


def _read_columns(formula: str, names: Collection[Any], table: pd.DataFrame) -> pd.DataFrame:
    known = set(map(composed, table.columns))
    if absent := [name for name in names if composed(name) not in known]:
        raise cannot_evaluate(formula, f"There is no column {listing(absent)}.", table.columns)
    columns = {name: plain(_columns.named_column("formula", name, table)) for name in names}
    return pd.DataFrame(columns, table.index)


def _needed(expressions: Collection[Expression]) -> list[Any]:
    """The columns in which a missing value leaves some expression without a value."""
    names = (n for each in expressions for n in each.columns.values() if n not in each.filled)
    return list(dict.fromkeys(names))


def _evaluate(formula: str, expression: Expression, used: pd.DataFrame, states: States) -> Any:
    """A Series on the table's index, or what formulaic takes for several columns or a factor."""
    try:
        value = expression.evaluate(used, states.setdefault(expression.code, {}))
    except MemoryError:
        raise
    except Exception as error:  # The code is the user's.
        if isinstance(error, GapError) and len(error.args[0]) == len(used):
            raise ValueError(
                f"{expression.label} tests a value that is missing in the rows "
                f"{listing(used.index[error.args[0]])}. Fill those in, or deal with them by is.na."
            ) from None
        for name in expression.columns.values():
            if isinstance(error, TypeError):
                _columns.check_not_time(name, used[name])
        cause = f"{expression.label} fails. {error}"
        for alias, name in expression.columns.items():
            cause = cause.replace(alias, str(name))
        raise cannot_evaluate(formula, cause, used.columns) from error
    if isinstance(value, FactorValues | dict) or np.ndim(value) > 1:
        return value
    if np.ndim(value) == 1 and len(value) != len(used):
        cause = f"{expression.label} gives {len(value)} values for {len(used)} rows."
        raise cannot_evaluate(formula, cause, used.columns)
    column = pd.Series(value, pd.RangeIndex(len(used)), getattr(value, "dtype", None))
    if column.dtype.kind == "c":
        raise ValueError(f"Column {expression.label!r} holds complex numbers. Take a real part.")
    return (column if column.dtype == object else plain(column)).set_axis(used.index)


def _column_name(expression: Expression) -> Any:
    """None unless it is a column as it stands."""
    return expression.columns.get(expression.code)


def _numbers(
    formula: str, expression: Expression, used: pd.DataFrame, states: States, what: str
) -> np.ndarray:
    if not expression.takes_text:
        for name in expression.columns.values():
            if used[name].dtype == object or isinstance(used[name].dtype, pd.CategoricalDtype):
                _columns.check_numbers(name, used[name], what)
    value = _evaluate(formula, expression, used, states)
    if not _kind(value):
        if _is_factor(value) or np.shape(value) not in ((len(used),), (len(used), 1)):
            raise ValueError(f"{what} must be one numeric column, and {expression.label} is not.")
        value = pd.Series(np.ravel(value), used.index)
    _columns.check_not_time(_column_name(expression), value)
    _columns.check_numbers(expression.label, plain(value), what)
    return value.to_numpy(float, copy=True)


def _where_known(
    formula: str, expression: Expression, table: pd.DataFrame, what: str
) -> np.ndarray:
    """NaN where a column is missing, but never where a transform fails."""
    used = _read_columns(formula, used_columns([expression]), table)
    present = used[_needed([expression])].notna().all(axis=1).to_numpy(bool)
    values = np.full(len(table), np.nan)
    if present.any():
        values[present] = _numbers(formula, expression, used[present], {}, what)
        if "NA" in tokens(expression.code):
            present = present & ~np.isnan(values)
        check_finite(f"Column {expression.label!r}", values[present], table.index[present])
    return values


def _trials(parts: Parts, table: pd.DataFrame) -> np.ndarray | None:
    """Those of a left side cbind(successes, failures)."""
    if parts.trials is None:
        return None
    return _where_known(parts.formula, parts.trials, table, "Each argument of cbind")


def response(parts: Parts, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
    """Also the trials of a cbind."""
    values = _where_known(parts.formula, parts.response, table, _columns.RESPONSE)
    if (totals := _trials(parts, table)) is not None:
        values[np.isnan(totals)] = np.nan
    if np.isnan(values).all():
        raise ValueError("The response is missing in every row. Check that it is the right column.")
    return values, totals


def _kind(value: Any) -> str | None:
    """That of the dtype of a plain column."""
    plain_column = isinstance(value, pd.Series) and not isinstance(value, FactorValues)
    return value.dtype.kind if plain_column else None


def _is_factor(value: Any) -> bool:
    if isinstance(value, FactorValues):
        return value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return _kind(value) == "O"


def _levels(value: Any, index: pd.Index) -> pd.Series:
    return pd.Series(getattr(value, "__wrapped__", value)).set_axis(index)


def _factor_values(parts: Parts, used: pd.DataFrame, states: States) -> dict[str, Any]:
    """Each factor of each term, by its label, ready for formulaic to code."""
    values = {}
    for label, expression in parts.factors.items():
        value = _evaluate(parts.formula, expression, used, states)
        if _is_factor(value):
            # Coding would take a missing category for the baseline.
            _columns.check_present(label, levels := _levels(value, used.index))
            if len(levels) and not pd.api.types.is_hashable(levels.iloc[0]):
                raise ValueError(f"Column {label!r} holds lists. Give it one value a row.")
        if _kind(value):
            if isinstance(value.dtype, pd.CategoricalDtype):
                value = value.cat.remove_unused_categories()
            elif value.dtype != object:
                _columns.check_not_time(_column_name(expression), value)
                value = value.astype("category") if _is_factor(value) else value
            value = value.reset_index(drop=True)
        values[label] = value
    return values


def _check_size(parts: Parts, values: dict[str, Any], index: pd.Index) -> None:
    """Before X is built: with an id for a factor it would have a column for each row."""
    rows, counts = len(index), {}
    for label, value in values.items():
        if _is_factor(value) and not label.startswith("hashed("):
            levels = _levels(value, index)
            counts[label] = levels.nunique()
            if counts[label] > max(rows - 2, 2):
                _columns.check_not_time(_column_name(parts.factors[label]), levels)
                raise ValueError(
                    f"Too few rows: as a factor, {label!r} has {counts[label]:,} levels in "
                    f"{rows:,} rows. If it holds ids, take it out of the formula and name it with "
                    "area=. If it holds numbers, convert it with pandas.to_numeric."
                )
    widths = {t: prod(counts.get(f.expr, 1) for f in t.factors) for t in parts.terms}
    if counts:
        widest = max(widths, key=widths.__getitem__)
        require_floats(
            _COPIES * rows * sum(widths.values()),
            f"Coding the {widths[widest]:,} levels of {str(widest)!r} in {rows:,} rows",
            "If it holds ids, take it out of the formula and name it with area=.",
        )


def _warn_where_r_differs(parts: Parts, values: dict[str, Any]) -> None:
    """R takes a flag for a factor and a date for a number."""
    terms = [{factor.expr for factor in term.factors} - {"1"} for term in parts.terms]
    if any(len(term) == 1 and _is_factor(values.get(*term)) for term in terms):
        terms.append(set())  # Its levels span the intercept.
    for label, value in values.items():
        expression = parts.factors[label]
        if _kind(value) == "b" and any(label in t and t - {label} not in terms for t in terms):
            warn(
                f"{label} is read as 0 or 1, so the rows where it is false get no coefficient of "
                f"their own, as they would in R. Write factor({label}) for that, or "
                f"as.numeric({label}) for this model.",
                ReliabilityWarning,
            )
        held_as_objects = _kind(value) and value.dtype == object
        if held_as_objects and (advice := _columns.time_advice(_column_name(expression), value)):
            warn(f"{label} is read as a factor. {advice}", ReliabilityWarning)


@contextmanager
def _explained(formula: str, used: pd.DataFrame) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # A category that the fit has not seen would be coded as the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as error:
        cause = str(error).partition(" They are being")[0]
        raise ValueError(f"{cause} Recode them as levels that the fit has.") from None
    except (FormulaicError, ValueError, TypeError, IndexError) as error:
        raise cannot_evaluate(formula, error, used.columns) from error


def _matrix(
    formula: str, terms: Any, values: dict[str, Any] | None, used: pd.DataFrame
) -> tuple[Any, np.ndarray]:
    """formulaic's specification, and X. Without `values` it evaluates the factors itself."""
    table = (used if values is None else used[[]]).reset_index(drop=True)
    if values is not None:
        # A product of integers could wrap round.
        values = {k: v.astype(float) if _kind(v) in ("b", "i") else v for k, v in values.items()}
    with _explained(formula, used):
        matrix = terms.get_model_matrix(table, context=values, na_action="ignore")
        check_distinct(matrix.model_spec.column_names)
        X = matrix.to_numpy(dtype=float, copy=True)
    for name, column in zip(matrix.columns, X.T, strict=True):
        check_finite(f"Column {name!r}", column, used.index)
    return matrix.model_spec, X


def _offset(parts: Parts, used: pd.DataFrame, states: States) -> np.ndarray:
    each = (_numbers(parts.formula, e, used, states, "An offset") for e in parts.offsets)
    with np.errstate(invalid="ignore"):
        return sum(each, np.zeros(len(used)))


def _with_slopes(X: np.ndarray, parts: Parts, used: pd.DataFrame, states: States) -> np.ndarray:
    columns = []
    for slope in parts.slopes:
        try:
            columns.append(_numbers(parts.formula, slope, used, states, _SLOPE))
        except ValueError as error:
            if not str(error).startswith(_SLOPE):
                raise
            raise ValueError(
                f"{error} For an effect in each level of a factor g, multiply by iid(g) instead."
            ) from None
        check_finite(f"Column {slope.label!r}", columns[-1], used.index)
    return np.column_stack([X, *columns]) if columns else X


def _check_complete(parts: Parts, used: pd.DataFrame) -> None:
    for name in _needed(parts.right_side):
        _columns.check_present(name, used[name])


@dataclass(frozen=True)
class Coding:
    """How the fitted table became X and the offset, with both to check that it carries over.

    Here X ends with a column for each varying slope, after those of the `coefficients`.
    """

    formula: str
    specification: Any
    sample: pd.DataFrame
    coded_sample: np.ndarray
    parts: Parts | None = None
    """None in the pickles whose specification holds the code of its factors."""
    states: States | None = None
    offset: np.ndarray | float = 0.0

    @property
    def coefficients(self) -> list[str]:
        return list(self.specification.column_names)

    @property
    def term_columns(self) -> dict[frozenset[str], list[int]]:
        """The columns of X that each term has, by the labels of its factors."""
        terms = self.specification.term_indices.items()
        return {frozenset(f.expr for f in term.factors): list(columns) for term, columns in terms}

    @property
    def names(self) -> list[Any]:
        """The columns to read the formula against. Old pickles know only those that it used."""
        return list((self.parts and self.parts.names) or self.sample.columns)

    @property
    def has_offset(self) -> bool:
        return bool(self.parts and self.parts.offsets)

    @property
    def kept_state(self) -> dict[str, Any] | None:
        """Without `parts` the sample is two rows, too few to give the levels and means again."""
        if self.parts is not None:
            return None
        encoders = self.specification.encoder_state.items()
        levels = {code: own["categories"] for code, (_, own) in encoders if "categories" in own}
        return {"transforms": self.specification.transform_state, "levels": levels}

    def trials(self, table: pd.DataFrame) -> np.ndarray | None:
        """Of new rows, if the left side has them."""
        if self.parts is None or self.parts.trials is None:
            return None
        if absent := absent_columns([self.parts.trials], table):
            raise ValueError(
                f"The fit took its trials from cbind, and new_data has no column {listing(absent)}"
                ". Pass trials= here, or trials=1 for probabilities."
            )
        return _trials(self.parts, table)

    def code(self, used: pd.DataFrame) -> np.ndarray:
        """X, and the offset as a last column."""
        if self.parts is None or self.states is None:
            for name, column in used.items():
                _columns.check_present(name, column)
            X = _matrix(self.formula, self.specification, None, used)[1]
            return np.column_stack([X, np.zeros(len(X))])
        _check_complete(self.parts, used)
        values = _factor_values(self.parts, used, self.states)
        X = _matrix(self.formula, self.specification, values, used)[1]
        X = _with_slopes(X, self.parts, used, self.states)
        return np.column_stack([X, _offset(self.parts, used, self.states)])

    def apply(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """X and the offset. New rows must come out the same alone as beside the fitted ones."""
        used, fitted = _read_columns(self.formula, self.sample.columns, table), len(self.sample)
        for name in used.columns:
            used[name] = _columns.as_fitted(name, used[name], self.sample[name])
        labels = pd.Index([*self.sample.index, *used.index], object, tupleize_cols=False)
        both = pd.concat([self.sample, used], ignore_index=True).set_axis(labels)
        together = self.code(both)
        try:
            alone = self.code(used)
        except ValueError:
            alone = np.full_like(together[fitted:], np.inf)
        if not (
            np.allclose(together[:fitted, :-1], self.coded_sample, 1e-9, 1e-14)
            and np.allclose(together[:fitted, -1], self.offset, 1e-9, 1e-14)
            and np.allclose(together[fitted:], alone, 1e-9, 1e-14, equal_nan=True)
        ):
            raise ValueError(
                f"A term of {self.formula!r} depends on the other rows, as x - x.mean() does, or "
                "on the unit in which a time is stored, and would mean something else in "
                "new_data. Use center() or scale(), which keep the fitted values, or compute the "
                "column beforehand."
            )
        return alone[:, :-1].copy(), alone[:, -1].copy()


def covariates(parts: Parts, table: pd.DataFrame) -> tuple[Coding, np.ndarray, np.ndarray]:
    """Also X, followed by the covariates of any varying slopes, and the offset."""
    used = _read_columns(parts.formula, used_columns(parts.right_side), table)
    _check_complete(parts, used)
    known_text = used_columns(each for each in parts.factors.values() if each.takes_text)
    for name in used_columns(parts.factors.values()):
        if name not in known_text:
            _columns.check_no_numbers_as_text(name, used[name])
    for name in used.select_dtypes("category"):
        used[name] = used[name].cat.remove_unused_categories()
    states: States = {}
    values = _factor_values(parts, used, states)
    _check_size(parts, values, used.index)
    _warn_where_r_differs(parts, values)
    specification, X = _matrix(parts.formula, parts.terms, values, used)
    if X.shape[1] == 0:
        raise ValueError('The formula has no terms. For an intercept alone, write "y ~ 1".')
    X, offset = _with_slopes(X, parts, used, states), _offset(parts, used, states)
    return Coding(parts.formula, specification, used, X, parts, states, offset), X, offset


def absent_responses(parts: Parts, table: pd.DataFrame) -> list[Any]:
    """The columns that the table lacks and that only the left side reads."""
    on_right = absent_columns(parts.right_side, table)
    return [name for name in absent_columns([parts.response], table) if name not in on_right]
