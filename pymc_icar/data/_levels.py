"""The levels of an effect's column, and the level of each row, in the fitted table or a new one."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable

from pymc_icar._messages import listing
from pymc_icar._tables import composed, one_spelling, plain
from pymc_icar.data._columns import named_column
from pymc_icar.data._effect_syntax import Call
from pymc_icar.data._effects import Structure
from pymc_icar.data._steps import SLACK, ordered_levels

Placed = tuple[Structure, np.ndarray]
"""With each row's position among its levels."""


def has_column(name: Any, table: pd.DataFrame) -> bool:
    """Or such a level of the index."""
    return name in table.index.names or composed(name) in map(composed, table.columns)


def check_has_column(call: Call, table: pd.DataFrame) -> None:
    if not has_column(call.column, table):
        raise ValueError(
            f"{call} needs a column or index level {call.column!r}, and the table has none. Its "
            f"columns are {listing(table.columns, 30)}."
        )


def _typed(values: pd.Index) -> pd.Index:
    """With Python's dates and durations as pandas', so that equal times match."""
    kind = infer_dtype(values) if values.dtype == object else None
    if kind in ("date", "datetime", "datetime64"):
        zones = {getattr(each, "tzinfo", None) for each in values.unique()}
        return pd.to_datetime(values, utc=len(zones) > 1)
    if kind in ("timedelta", "timedelta64", "period"):
        return pd.Index(list(values), name=values.name)
    return values


def _values(call: Call, table: pd.DataFrame) -> pd.Index:
    check_has_column(call, table)
    name = call.column
    if name in table.index.names and name not in table.columns:
        column = plain(pd.Series(table.index.get_level_values(name)))
    else:
        column = plain(named_column("formula", name, table))
    if column.hasnans:
        raise ValueError(
            f"Column {name!r} of {call} is missing in the rows "
            f"{listing(table.index[column.isna().to_numpy()])}. Fill in those values, or drop "
            "those rows."
        )
    if column.dtype == object and not all(map(is_hashable, column)):
        raise ValueError(f"Column {name!r} holds lists. Give it one value a row.")
    return _typed(pd.Index(column, column.dtype, copy=True, name=name, tupleize_cols=False))


def _without_categories(values: pd.Index) -> pd.Index:
    if isinstance(values, pd.CategoricalIndex):
        return _typed(values.categories.to_flat_index())[values.codes].rename(values.name)
    return values


def fitted_levels(call: Call, table: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """Of a column that is not the areas', and each row's position among them."""
    values = _values(call, table)
    if call.kind != "iid":
        levels, codes = ordered_levels(values, table.index)
        return _typed(levels), codes
    codes, levels = values.factorize(sort=True)
    return _without_categories(levels).rename(call.column), codes


def check_enough(structure: Structure) -> None:
    kind, column, levels, _ = structure
    if len(levels) < (least := 3 if kind == "rw2" else 2):
        unit = "groups" if kind == "iid" else "periods"
        held = f"a single {unit[:-1]}," if len(levels) == 1 else "only"
        raise ValueError(
            f"{Call(kind, column)} needs at least {least} {unit}, and {column!r} has {held} "
            f"{listing(levels)}. Drop that term" + ", or use rw1" * (len(levels) == 2) + "."
        )


def _sort_of(values: pd.Index) -> str:
    if isinstance(values, pd.DatetimeIndex):
        return "dates" if values.tz is None else "dates with a time zone"
    if isinstance(values, pd.PeriodIndex):
        return str(values.dtype)
    kind = infer_dtype(values)
    numbers = dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal"), "numbers")
    return (numbers | {"string": "text", "timedelta64": "durations"}).get(kind, kind)


def _positions(values: pd.Index, levels: pd.Index, ordered: bool) -> np.ndarray:
    """-1 for a value that is no level."""
    fitted, here = _sort_of(levels), _sort_of(values)
    if fitted != here and len(values) and not fitted.startswith("mixed"):
        raise ValueError(
            f"Column {levels.name!r} held {fitted} in the fit, and holds {here} here. Convert it "
            "as you did for the fit."
        )
    if ordered and levels.dtype.kind == "f" and levels.is_monotonic_increasing:
        slack = 2 * SLACK * np.diff(levels).min()
        return levels.get_indexer(values.astype(float), "nearest", tolerance=slack)
    return levels.get_indexer(values)


def place_new(structure: Structure, table: pd.DataFrame) -> Placed:
    """Groups that the fit has not seen are appended to the levels."""
    kind, column, levels, _ = structure
    values = _without_categories(_values(Call(kind, column), table))
    values = one_spelling(values, levels) if infer_dtype(values) == "string" else values
    codes = _positions(values, levels, ordered=kind != "iid")
    if not (new := codes < 0).any():
        return structure, codes
    if kind != "iid":
        raise ValueError(
            f"The rows {listing(table.index[new])} of new_data have {column!r} at "
            f"{listing(map(str, values[new].unique()))}, outside the fit's {len(levels)} steps "
            f"from {levels[0]} to {levels[-1]}. A forecast is a row with a missing response in "
            "the fitted table: add those rows to it, and fit again."
        )
    own, added = values[new].factorize(sort=True)
    codes[new] = len(levels) + own
    return structure._replace(levels=levels.append(added).rename(levels.name)), codes
