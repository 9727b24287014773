"""Warnings, and the wording that error messages share."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parent
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DisconnectedGraphWarning(UserWarning):
    """The graph has islands or several components, which changes the model."""


class ReliabilityWarning(UserWarning):
    """An approximation or a set of chains may be too poor to report."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings, and NumPy's, in a list. catch_warnings is not thread-safe."""
    messages: list[str] = []

    def note(kind: str, _: int) -> None:
        messages.append(f"NumPy met a floating-point error: {kind}.")

    token = _COLLECTED.set(messages)
    try:
        with np.errstate(all="call", under="ignore", call=note):
            yield messages
    finally:
        _COLLECTED.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most} more"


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
