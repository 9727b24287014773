"""Tables and columns of any library, in the few pandas types that the package reads."""

import sys
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

NO_INDEX = "pymc_icar_no_index"
"""In `attrs`: the table came without an index, so no Series can be aligned to it."""

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars needs for to_pandas and users may not have."""
    polars = sys.modules["polars"]
    if column.dtype == polars.Enum:
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype == polars.Categorical:
        return pd.Categorical(column.to_list())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def as_pandas(table: Any) -> Any:
    """A polars or Arrow table as a DataFrame. Anything else comes back as it is."""
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(table, polars.DataFrame):
        converted = pd.DataFrame({column.name: _from_polars(column) for column in table})
    elif arrow and isinstance(table, arrow.Table | arrow.RecordBatch):
        converted = table.to_pandas(date_as_object=False)
    else:
        return table
    converted.attrs[NO_INDEX] = isinstance(converted.index, pd.RangeIndex)
    return converted


def composed(label: Any) -> Any:
    """Text in Unicode's composed form: an accent can be typed with its letter or after it."""
    if isinstance(label, tuple):
        return tuple(map(composed, label))
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def one_spelling(labels: pd.Index, known: Any = ()) -> pd.Index:
    """With each label's accents encoded one way: as in `known`, else composed if it ever is."""
    distinct = labels.unique() if labels.dtype.kind in "OU" else ()
    accented = [each for each in distinct if not str(each).isascii()]
    if not accented:
        return labels
    by_preference = [*accented, *(each for each in accented if each == composed(each)), *known]
    spelling = {composed(each): each for each in by_preference}
    spelled = [spelling.get(composed(each), each) for each in labels]
    if spelled == list(labels):
        return labels
    return pd.Index(spelled, object, name=labels.name, tupleize_cols=False)


def _beyond_int64(column: pd.Series) -> bool:
    return len(column) > 0 and int(column.max()) >= 2**63


def plain(column: pd.Series) -> pd.Series:
    """As NumPy's numbers or times, a categorical, or text in objects."""
    if isinstance(column.dtype, pd.ArrowDtype):
        values = sys.modules["pyarrow"].chunked_array(column.array.__arrow_array__())
        column = values.to_pandas(date_as_object=False).set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = one_spelling(column.cat.categories)
        if levels.is_unique:
            return column.copy()
        merged, names = pd.factorize(levels)
        codes = np.r_[merged, -1][column.cat.codes]
        values = pd.Categorical.from_codes(codes, names, column.cat.ordered)
        return pd.Series(values, column.index, name=column.name)
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMBERS:
        if column.hasnans or kind not in ("integer", "boolean") or _beyond_int64(column):
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = column.to_numpy(bool if kind == "boolean" else np.int64)
        return pd.Series(values, column.index, name=column.name, copy=True)
    if kind == "string":
        text = one_spelling(pd.Index(column.to_numpy(object, na_value=np.nan), object))
        return pd.Series(text.to_numpy(), column.index, object, column.name, copy=True)
    return column.copy()
