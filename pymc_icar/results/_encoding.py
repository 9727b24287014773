"""Nested values as JSON and arrays of numbers, neither of which can hold code.

What JSON lacks becomes {"$": [tag, parts...]}, and only the tags of `_TYPES` are ever built.
"""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import astuple
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pymc_icar.autologistic._model import AutologisticPrior
from pymc_icar.gaussian._gamma import GammaPrior
from pymc_icar.graph._sources import geometry_of
from pymc_icar.latent._pc import PCPrior

_PLAIN = {type(None), bool, int, float, str}


class _Type(NamedTuple):
    kind: type
    parts: Callable[[Any], Any]
    build: Callable[..., Any]
    """From those parts."""


def _as_text(kind: type, parse: Callable[[str], Any]) -> _Type:
    return _Type(kind, lambda value: [str(value)], parse)


def _values(column: Any) -> Any:
    """Of a Series or an Index."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _extension(values: list[Any], dtype: str) -> Any:
    # Another pandas may lack the type, or pyarrow, and "str" was no type of pandas 2.
    try:
        known = pd.api.types.pandas_dtype(dtype)
    except (TypeError, ImportError, NotImplementedError):
        return _objects(values)
    return _objects(values) if isinstance(known, np.dtype) else pd.array(_objects(values), known)


def _extension_parts(values: ExtensionArray) -> list[Any]:
    dtype = values.dtype
    on_arrow = isinstance(dtype, pd.StringDtype) and str(dtype) == "string"
    return [list(values), f"string[{dtype.storage}]" if on_arrow else str(dtype)]


def _zone(time: Any) -> str | None:
    """None for a zone without a name, whose offset is then in the time's own text."""
    return getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)


def _timestamp(text: str, unit: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    return time.tz_convert(zone) if zone else time


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    return type(index)(index, freq=frequency) if frequency else index


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    series = {k: pd.Series(each, dtype=each.dtype) for k, each in enumerate(columns)}
    return pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(names, axis=1)


def _shape_parts(shapes: Any) -> list[Any]:
    """In well-known binary, end to end."""
    each = [b"" if pd.isna(shape) else shape for shape in shapes.to_wkb()]
    ends = np.cumsum([len(shape) for shape in each])
    crs = shapes.crs and shapes.crs.to_wkt()
    return [np.frombuffer(b"".join(each), np.uint8), ends, crs, shapes.index, shapes.name]


def _shapes(binary: np.ndarray, ends: np.ndarray, crs: Any, index: pd.Index, name: Any) -> Any:
    import geopandas as gpd

    each = _objects([part.tobytes() or None for part in np.split(binary, ends[:-1])])
    return gpd.GeoSeries.from_wkb(each, crs=crs).set_axis(index).rename(name)


# A subclass stands before its base.
_TYPES = {
    "tuple": _Type(tuple, list, lambda *items: items),
    "mapping": _Type(dict, lambda value: list(value.items()), lambda *items: dict(items)),
    "bytes": _Type(bytes, lambda value: [value.hex()], bytes.fromhex),
    "decimal": _as_text(Decimal, Decimal),
    "uuid": _as_text(UUID, UUID),
    "NA": _Type(type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": _Type(type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": _Type(pd.Timestamp, lambda t: [t.isoformat(), t.unit, _zone(t)], _timestamp),
    "duration": _Type(pd.Timedelta, lambda t: [t.asm8[None]], lambda t: pd.Timedelta(t[0])),
    "period": _Type(pd.Period, lambda t: [str(t.start_time), t.freqstr], pd.Period),
    "interval": _Type(pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
    "datetime": _as_text(dt.datetime, dt.datetime.fromisoformat),
    "date": _as_text(dt.date, dt.date.fromisoformat),
    "time": _as_text(dt.time, dt.time.fromisoformat),
    "timedelta": _Type(dt.timedelta, lambda t: [t.days, t.seconds, t.microseconds], dt.timedelta),
    "objects": _Type(np.ndarray, lambda values: [values.tolist()], _objects),
    "categorical": _Type(
        pd.Categorical, lambda c: [c.codes, c.categories, c.ordered], pd.Categorical.from_codes
    ),
    "extension": _Type(ExtensionArray, _extension_parts, _extension),
    "range": _Type(
        pd.RangeIndex,
        lambda index: [index.start, index.stop, index.step, index.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "levels": _Type(
        pd.MultiIndex,
        lambda index: [list(index.levels), list(index.codes), list(index.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": _Type(
        pd.Index,
        lambda i: [_values(i), i.name, i.freqstr if i.dtype.kind in "Mm" else None],
        _index,
    ),
    "frame": _Type(
        pd.DataFrame, lambda t: [t.index, t.columns, [_values(c) for _, c in t.items()]], _frame
    ),
    "shapes": _Type(pd.Series, _shape_parts, _shapes),
    "gamma prior": _Type(GammaPrior, astuple, GammaPrior),
    "pc prior": _Type(PCPrior, astuple, PCPrior),
    "autologistic prior": _Type(AutologisticPrior, astuple, AutologisticPrior),
}


class Encoder:
    """Gathers the `arrays` that its results name. Equal arrays are kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, value: Any, name: str = "") -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, np.datetime64 | np.timedelta64):
            return self.encode(pd.Index([value])[0], name)
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            return self.encode(float(value) if value.dtype.kind == "f" else value.item(), name)
        if isinstance(value, list):
            return [each if type(each) in _PLAIN else self.encode(each, name) for each in value]
        if isinstance(value, dict) and all(type(key) is str and key != "$" for key in value):
            return {key: self.encode(each, f"{name}.{key}") for key, each in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm":
            return {"$": ["array", self._keep(value, name), value.dtype.str, value.shape]}
        for tag, known in _TYPES.items():
            if isinstance(value, known.kind) and (tag != "shapes" or geometry_of(value) is value):
                return {"$": [tag, *self.encode(list(known.parts(value)), name)]}
        raise TypeError(
            f"The ids, the index or a column of the table holds {value!r}, and a file cannot hold "
            f"a {type(value).__name__}. Convert those to text or numbers, and fit again."
        )

    def _keep(self, values: np.ndarray, name: str) -> str | None:
        if not values.size:
            return None  # To netCDF a length of zero means an unlimited one.
        stored = {"b": np.int8, "M": np.int64, "m": np.int64}.get(values.dtype.kind, values.dtype)
        values = np.atleast_1d(values).astype(stored, copy=False)
        for known, other in self.arrays.items():
            if other.dtype == values.dtype and np.array_equal(other, values, equal_nan=True):
                return known
        name = re.sub(r"[^\w.]", "_", name.lstrip("."), flags=re.ASCII)
        name += f".{len(self.arrays)}" * (name in self.arrays)
        self.arrays[name] = values
        return name


def decode(encoded: Any, array_named: Callable[[str], np.ndarray]) -> Any:
    if isinstance(encoded, list):
        return [each if type(each) in _PLAIN else decode(each, array_named) for each in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if "$" not in encoded:
        return {key: decode(each, array_named) for key, each in encoded.items()}
    tag, *parts = encoded["$"]
    if tag != "array":
        return _TYPES[tag].build(*decode(parts, array_named))
    name, dtype, shape = parts
    values = np.empty(0) if name is None else array_named(name)
    return values.astype(dtype, copy=False).reshape(shape)
