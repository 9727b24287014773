"""Work shared out through joblib a short piece at a time, so that Ctrl-C stops every worker."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from numbers import Integral
from typing import Any, Protocol, Self, TypeVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)

from pymc_icar._parallel import cores, prepare_for_threads


class Task(Protocol):
    done: int
    total: int

    def advance(self) -> Self:
        """Do a piece of the work. On another process it is a copy that comes back."""


T = TypeVar("T", bound=Task)
U = TypeVar("U")
_CALLS_A_ROUND = 16
_LOCAL_BACKENDS = LokyBackend, MultiprocessingBackend, ThreadingBackend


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


def _parallel(n_jobs: int | None, **options: Any) -> Parallel:
    """A worker a core, unless `n_jobs` or an open joblib.parallel_config says otherwise."""
    prepare_for_threads()
    backend, configured = get_active_backend()
    n_jobs = n_jobs or configured or -1
    # joblib misses the quota of a nested control group. A cluster's cores are its own affair.
    if type(backend) in _LOCAL_BACKENDS and (allowed := cores()) < cpu_count():
        if n_jobs < 0:
            n_jobs = max(allowed + 1 + n_jobs, 1)
        on_loky = isinstance(backend, LokyBackend) and "prefer" not in options
        if on_loky and backend.inner_max_num_threads is None:
            # It would share all the machine's cores among the workers' BLAS threads.
            options["backend"] = LokyBackend(inner_max_num_threads=max(allowed // n_jobs, 1))
    # Memory mapping would make arrays read-only: tasks write to theirs, and numba would recompile.
    return Parallel(n_jobs, max_nbytes=None, **options)


def spread(
    function: Callable[..., U], arguments: Iterable[tuple], n_jobs: int | None
) -> Iterator[U]:
    """The results of many short calls, in order. For Python code, so by default on processes."""
    calls = (delayed(function)(*each) for each in arguments)
    if get_active_backend()[0].supports_return_generator:
        yield from _parallel(n_jobs, return_as="generator")(calls)
        return
    with _parallel(n_jobs) as parallel:
        size = _CALLS_A_ROUND * effective_n_jobs(parallel.n_jobs)
        while some := list(islice(calls, size)):
            yield from parallel(some)


@contextmanager
def workers(n_jobs: int | None) -> Iterator[Workers]:
    """For compiled code that releases the GIL, so by default on threads."""
    with _parallel(n_jobs, prefer="threads") as parallel:
        yield Workers(parallel, effective_n_jobs(parallel.n_jobs))
