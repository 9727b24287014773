"""Refuse work that cannot fit in memory, and cut the rest into bounded pieces."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CHUNK_FLOATS = 2**21


def available_bytes() -> int:
    """Free memory, within the container's limit, which psutil does not see."""
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def require_floats(count: int, work: str, remedy: str) -> None:
    """Raise MemoryError unless `count` double-precision numbers fit."""
    if count < _CHUNK_FLOATS:
        return
    needed, available = 8 * count, available_bytes()
    if needed > available:
        raise MemoryError(
            f"{work} needs {needed / 1e9:,.2f} GB of memory and {available / 1e9:,.2f} GB "
            f"is free. {remedy}"
        )


def chunks(count: int, floats_each: int, budget: int = _CHUNK_FLOATS) -> list[slice]:
    """Slices of range(count) that each take about `budget` numbers."""
    step = max(1, budget // max(1, floats_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
