"""Refuse work that cannot fit in memory, and cut the rest into bounded pieces."""

from collections.abc import Iterator

import psutil

from pymc_icar._cgroups import memory_left

_CHUNK_FLOATS = 2**21


def _address_space_left() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`. psutil has them on the systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    mapped = process.memory_info()
    for kind, used in (psutil.RLIMIT_AS, mapped.vms), (psutil.RLIMIT_DATA, mapped.data):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            yield limit - used


def available_bytes() -> int:
    """Free memory, within the limits of the process and of its control groups."""
    return max(0, min([psutil.virtual_memory().available, *memory_left(), *_address_space_left()]))


def require_floats(count: int, work: str, remedy: str, reserved: int = 0) -> None:
    """Raise MemoryError unless `count` double-precision numbers fit.

    `reserved` more are allocated but never written, so they count against `ulimit` alone.
    """
    if count < _CHUNK_FLOATS:
        return
    limits = [(count + reserved, left, " under ulimit -v or -d") for left in _address_space_left()]
    for floats, available, cause in [*limits, (count, available_bytes(), "")]:
        if 8 * floats > available:
            raise MemoryError(
                f"{work} needs {8 * floats / 1e9:,.2f} GB of memory and "
                f"{max(available, 0) / 1e9:,.2f} GB is free{cause}. {remedy}"
            )


def chunks(count: int, floats_each: int, budget: int = _CHUNK_FLOATS) -> list[slice]:
    """Slices of range(count) that each take about `budget` numbers."""
    step = max(1, budget // max(1, floats_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
