"""Long tasks run through joblib a short piece at a time, so that Ctrl-C stops every worker."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Protocol, Self, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend


class Task(Protocol):
    done: int
    total: int

    def advance(self) -> Self:
        """Do a piece of the work. On another process it is a copy that comes back."""


T = TypeVar("T", bound=Task)


def check_jobs(n_jobs: Any) -> None:
    whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs != 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")


class Workers:
    def __init__(self, parallel: Parallel, count: int) -> None:
        self._parallel, self.count = parallel, count

    def finish(self, tasks: Sequence[T], report: Callable[[int], None]) -> list[T]:
        tasks = list(tasks)
        while pending := [k for k, task in enumerate(tasks) if task.done < task.total]:
            before = sum(task.done for task in tasks)
            advanced = self._parallel(delayed(type(tasks[k]).advance)(tasks[k]) for k in pending)
            for k, task in zip(pending, advanced, strict=True):
                tasks[k] = task
            report(sum(task.done for task in tasks) - before)
        return tasks


@contextmanager
def workers(n_jobs: int | None) -> Iterator[Workers]:
    """A thread a core, unless `n_jobs` or an open joblib.parallel_config says otherwise."""
    n_jobs = n_jobs or get_active_backend()[1] or -1
    # Tasks write to their arrays, which memory mapping would make read-only.
    with Parallel(n_jobs, prefer="threads", max_nbytes=None) as parallel:
        yield Workers(parallel, effective_n_jobs(n_jobs))
