"""Progress for work that turns out to be long. Short work prints nothing.

Whether it is shown belongs to the context, so only the public functions take `progressbar`.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib.util import find_spec
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_QUIET_SECONDS = 1.0
_SHOWN = ContextVar("progress_is_shown", default=True)
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("work_is_abandoned", default=())


def is_shown() -> bool:
    return _SHOWN.get()


@contextmanager
def showing(enabled: bool) -> Iterator[None]:
    token = _SHOWN.set(bool(enabled))
    try:
        yield
    finally:
        _SHOWN.reset(token)


class _Abandoned(BaseException):
    """Ends a worker whose result nobody waits for."""


@contextmanager
def delegating() -> Iterator[Callable[[], None]]:
    """Yield what each worker thread calls first. On leaving, their unfinished work is abandoned.

    The thread that waits for the workers shows the progress, and is the one that Ctrl-C reaches.
    """
    own = threading.Event()
    events = (*_ABANDONED.get(), own)

    def become_worker() -> None:
        _SHOWN.set(False)
        _ABANDONED.set(events)

    try:
        yield become_worker
    finally:
        own.set()


def stop_if_abandoned() -> None:
    """For long work to call now and then, since it may be in a worker."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise _Abandoned


def obeys_progressbar(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function with that keyword."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with showing(bool(kwargs.get("progressbar", True))):
            return function(*args, **kwargs)

    return call


@contextmanager
def _bar(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_jupyter and find_spec("ipywidgets") is None:
        with _notebook_line(description, total) as show:
            yield show
        return
    columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
    # In a log file a transient bar leaves only a blank line.
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, disable=hidden, transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _notebook_line(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Without ipywidgets, rich shows a notebook only a warning. Notebooks obey a return."""
    shown = ""

    def show(done: int) -> None:
        nonlocal shown
        if shown != (line := f"{description} {done / total:.0%}" if total else f"{description}..."):
            print(f"\r{line}", end="", flush=True)
            shown = line

    try:
        yield show
    finally:
        print("\r" + " " * len(shown), end="\r", flush=True)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function to call after each unit of work, or with a count of units."""
    started, done = time.monotonic(), 0
    show, enabled = None, is_shown()

    def advance(units: int = 1) -> None:
        nonlocal show, done
        done += units
        if show is None and enabled and time.monotonic() - started > _QUIET_SECONDS:
            show = stack.enter_context(_bar(description, total))
        if show is not None:
            show(done)

    with ExitStack() as stack:
        yield advance


def track(items: Sequence[T], description: str) -> Iterator[T]:
    with progress(description, len(items)) as advance:
        for item in items:
            yield item
            advance()


def interruptible(work: Callable[[], T], description: str, long: bool = True) -> T:
    """Run a native call that releases the GIL in a thread, so that Ctrl-C returns at once.

    The call itself ends at its next `stop_if_abandoned`, unheeded, or with the process. Work that
    is not `long` is simply called.
    """
    if not long:
        return work()
    outcome: Future[T] = Future()

    def run(become_worker: Callable[[], None]) -> None:
        become_worker()
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    with delegating() as become_worker, progress(description) as advance:
        threading.Thread(target=run, args=[become_worker], daemon=True).start()
        while not wait([outcome], timeout=0.1).done:
            stop_if_abandoned()
            advance()
    return outcome.result()
