"""Warnings, and the wording that error messages share."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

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
