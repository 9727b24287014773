"""Checks of arguments and of values by row, which every model shares."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pymc_icar._messages import listing


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not available. Choose from {listing(choices)}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def number_pair(given: Any) -> tuple[float, float]:
    """Two NaNs, which fail any check of a range, unless it is two numbers."""
    try:
        first, second = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        return np.nan, np.nan
    return first, second


def check_prob(prob: float) -> None:
    if np.ndim(prob) or isinstance(prob, str) or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")


def check_finite(what: str, values: np.ndarray, rows: Sequence[Any] | None = None) -> None:
    """Areas lie along the last axis of `values`."""
    at_fault = np.unique(np.nonzero(~np.isfinite(values))[-1])
    if len(at_fault):
        labels = at_fault if rows is None else [rows[int(row)] for row in at_fault]
        raise ValueError(
            f"{what} is missing or not finite in the rows {listing(labels)}. Fill in those "
            "values, or drop those rows and say with area= where the others lie."
        )


def one_a_row(name: str, values: np.ndarray, rows: int) -> np.ndarray:
    """A copy, with a single number repeated."""
    if values.shape not in ((), (rows,)):
        raise ValueError(f"{name} has shape {values.shape} for {rows} rows. Give one each.")
    return np.broadcast_to(values, rows).copy()


def check_weights(weights: np.ndarray, labels: Sequence[Any], remedy: str = "") -> None:
    if len(at_fault := np.flatnonzero(~((weights > 0) & np.isfinite(weights)))):
        raise ValueError(
            f"The weights of the rows {listing(labels[int(row)] for row in at_fault)} are not "
            "positive and finite. A weight is one over a row's relative noise variance. "
            + (remedy or "To leave a row out, make its response missing.")
        )
