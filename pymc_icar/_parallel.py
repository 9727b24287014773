"""Threads for native work that releases the GIL."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_icar._cgroups import core_quotas
from pymc_icar._progress import delegating, stop_if_abandoned

T = TypeVar("T")
U = TypeVar("U")


def cores() -> int:
    """Those that the process may run on, within any quota of CPU time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *core_quotas()])


@cache
def _blas_libraries() -> list[Any]:
    """Kept, because finding them takes as long as a small fit."""
    # SciPy has a BLAS of its own, which is found only once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The limit belongs to the process, so the first to enter sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._inside = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = [library.get_num_threads() for library in _blas_libraries()]
                for library in _blas_libraries():
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for library, threads in zip(_blas_libraries(), self._before, strict=True):
                    library.set_num_threads(threads)


_ONE_THREAD = _OneThread()


def one_blas_thread() -> AbstractContextManager[None]:
    """For many small products, between which BLAS's threads would spin; and to fix the rounding."""
    return _ONE_THREAD


def prepare_for_threads() -> None:
    """SciPy looks into JAX, which ArviZ imports lazily: that breaks if two threads do it first."""
    if "jax" not in sys.modules or type(sys.modules["jax"]) is ModuleType:
        return
    # That import draws from NumPy's global generator, which is the user's.
    state = np.random.get_state()  # noqa: NPY002
    getattr(sys.modules.get("jax"), "Array", None)
    np.random.set_state(state)  # noqa: NPY002


def ordered_map(function: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """Like map, with at most `workers` items under way, so that memory stays bounded."""
    prepare_for_threads()
    pending: deque[Future[U]] = deque()

    def oldest() -> U:
        # Short waits, because on Windows a long one does not see Ctrl-C.
        while not wait([pending[0]], timeout=0.1).done:
            stop_if_abandoned()
        return pending.popleft().result()

    # BLAS's own threads would spin on the cores that the workers need.
    with delegating() as become_worker, one_blas_thread():
        pool = ThreadPoolExecutor(workers, initializer=become_worker)
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) == workers:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            pool.shutdown(wait=not pending, cancel_futures=True)
