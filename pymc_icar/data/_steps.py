"""The evenly spaced levels of an ordered column. A gap counts as steps, and is never closed up."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import ReliabilityWarning, listing, warn

SLACK = 1e-3
"""How far a float may lie from its level, in steps."""
_FINEST_DIVISION = 20
# So many steps are refused, unless a tenth of them have rows.
_MOST_STEPS = 10_000
_RECODE = (
    "Give dates or periods in place of codes such as 201912, round the values to a common step, "
    "or make the column an ordered categorical, whose categories are the steps."
)

Grid = tuple[np.ndarray, Callable[[np.ndarray], Any]]
"""The step at which each distinct value lies, and the function from steps to levels."""


def _whole(numbers: np.ndarray, build: Callable[[np.ndarray], Any] = np.asarray) -> Grid:
    # Unsigned, so that no difference overflows.
    distances = (numbers - numbers[0]).astype(np.uint64)
    step = np.gcd.reduce(distances) or np.uint64(1)
    return distances // step, lambda steps: build(numbers[0] + steps * step.astype(np.int64))


def _floats(name: Any, values: np.ndarray) -> Grid:
    if (values == values.round()).all() and np.abs(values).max() < 2**53:
        return _whole(values.astype(np.int64), lambda numbers: numbers.astype(float))
    gaps, first, span = np.diff(values), values[0], values[-1] - values[0]
    # 0.1 + 0.2 and 0.3 are one time.
    if not (real := gaps > 1e-13 * np.abs(values).max()).any():
        return np.zeros(len(values), int), lambda _: values[:1]
    for division in range(1, _FINEST_DIVISION + 1):
        places = np.r_[0, np.cumsum((gaps * division / gaps[real].min()).round())]
        step = span / places[-1]
        if np.abs(values - first - places * step).max() <= SLACK * step:
            break
    else:
        raise ValueError(
            f"The values of {name!r} are irregular: {listing(values, 5)} share no step. {_RECODE}"
        )
    digits = 10 - int(np.log10(step))
    return places.astype(np.int64), lambda steps: (first + steps * step).round(digits)


def _durations(times: pd.Index) -> Grid:
    values = times.to_numpy()
    return _whole(values.view(np.int64), lambda numbers: numbers.view(values.dtype))


def _months(dates: pd.DatetimeIndex) -> Grid | None:
    """If all are on one day of their month, or on its last where it is shorter."""
    for day in (31, dates.day.max()):
        if (dates.day == np.minimum(day, dates.days_in_month)).all():
            break
    else:
        return None

    def build(numbers: np.ndarray) -> pd.DatetimeIndex:
        starts = pd.DatetimeIndex(numbers.astype("datetime64[M]").astype(dates.dtype))
        days = (np.minimum(day, starts.days_in_month.to_numpy()) - 1).astype("timedelta64[D]")
        return (starts + days + (dates[0] - dates[0].normalize())).as_unit(dates.unit)

    return _whole(dates.to_numpy().astype("datetime64[M]").view(np.int64), build)


def _dates(dates: pd.DatetimeIndex) -> Grid:
    """Days and months go by the local clock, on which summer time changes no step."""
    local = dates.tz_localize(None)
    zone, by_day = dates.tz, local.is_unique and (local - local.normalize()).nunique() == 1
    if zone is None:
        return (_months(dates) if by_day else None) or _durations(dates)
    places, build = _dates(local if by_day else dates.tz_convert(None))

    def in_zone(steps: np.ndarray) -> pd.DatetimeIndex:
        clock = pd.DatetimeIndex(build(steps))
        placed = clock.tz_localize(zone if by_day else "UTC", steps >= 0, "shift_forward")
        return placed.tz_convert(zone)

    return places, in_zone


def _grid(name: Any, distinct: pd.Index) -> Grid:
    if isinstance(distinct, pd.PeriodIndex):
        return _whole(distinct.asi8, lambda n: pd.PeriodIndex.from_ordinals(n, freq=distinct.freq))
    if isinstance(distinct, pd.DatetimeIndex):
        return _dates(distinct)
    if isinstance(distinct, pd.TimedeltaIndex):
        return _durations(distinct)
    if distinct.dtype.kind == "f":
        return _floats(name, distinct.to_numpy())
    return _whole(distinct.to_numpy(np.int64))


def _check_filled(name: Any, distinct: pd.Index, filled: int, count: int) -> None:
    facts = (
        f"From {distinct[0]} to {distinct[-1]}, {name!r} takes {count:,} equal steps, and only "
        f"{filled:,} of them have rows."
    )
    if count > max(_MOST_STEPS, 10 * filled):
        raise ValueError(f"{facts} That is too many to fit. {_RECODE}")
    if count > 2 * filled:
        warn(f"{facts} The empty ones count as time that passed. {_RECODE}", ReliabilityWarning)


def _check_ordered(name: Any, values: pd.Index, rows: pd.Index) -> None:
    if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
        raise ValueError(
            f"Column {name!r} is infinite in the rows {listing(rows[infinite])}. Give them a "
            "time, or drop those rows."
        )
    is_category = isinstance(values, pd.CategoricalIndex)
    is_time = values.dtype.kind in "iufMm" or isinstance(values, pd.PeriodIndex)
    if not (values.ordered if is_category else is_time):
        held = "an unordered category" if is_category else "text or other values without an order"
        raise ValueError(
            f"rw1, rw2 and ar1 need an order, but {name!r} holds {held}: the rows "
            f"{listing(rows[:3])} have {listing(values[:3])}. Convert it with pandas.to_numeric, "
            "pandas.to_datetime or pandas.Categorical(values, categories, ordered=True), or use "
            "iid()."
        )


def ordered_levels(values: pd.Index, rows: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """From the first value to the last by their greatest common step, and each row's place."""
    name = values.name
    _check_ordered(name, values, rows)
    codes, distinct = values.factorize(sort=True)
    if isinstance(distinct, pd.CategoricalIndex):
        used = distinct.codes.astype(np.int64)
        places, levels = used - used[0], distinct.categories[used[0] : used[-1] + 1]
        _check_filled(name, distinct, len(used), len(levels))
        return levels.rename(name), places[codes]
    places, build = _grid(name, distinct)
    filled, first = np.unique(places, return_index=True)
    _check_filled(name, distinct, len(filled), count := int(places[-1]) + 1)
    # The table's own values stand as they are, whatever rounding would make of them.
    empty = pd.Index(build(np.arange(count))).delete(filled.astype(np.int64))
    levels = distinct[first].append(empty).sort_values() if len(empty) else distinct[first]
    return levels.rename(name), places.astype(np.int64)[codes]
