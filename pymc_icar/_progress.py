"""Progress for work that turns out to be long. Short work prints nothing."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0


@contextmanager
def progress(description: str, total: int | None, enabled: bool) -> Iterator[Callable[..., None]]:
    """Yield a function to call after each unit of work, or with a count of units."""
    started, done = time.monotonic(), 0
    bar = None

    def advance(units: int = 1) -> None:
        nonlocal bar, done
        done += units
        if bar is None and enabled and time.monotonic() - started > _QUIET_SECONDS:
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            console = Console(stderr=True)
            bar = Progress(
                *Progress.get_default_columns()[:-1],
                TimeElapsedColumn(),
                console=console,
                # In a log file a transient bar leaves only a blank line.
                disable=not (console.is_terminal or console.is_jupyter),
                transient=True,
            )
            bar.add_task(description, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def track(items: Sequence[T], description: str, enabled: bool = True) -> Iterator[T]:
    with progress(description, len(items), enabled) as advance:
        for item in items:
            yield item
            advance()


def interruptible(work: Callable[[], T], description: str, enabled: bool, long: bool = True) -> T:
    """Run a native call that releases the GIL in a thread, so that Ctrl-C returns at once.

    The call itself cannot be cancelled: it ends unheeded, or with the process. Work that is not
    `long` is simply called.
    """
    if not long:
        return work()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    with progress(description, None, enabled) as advance:
        while not wait([outcome], timeout=0.1).done:
            advance()
    return outcome.result()
