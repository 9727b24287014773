"""The limits of Linux's control groups, by which containers, Slurm and systemd share a machine.

A limit on any ancestor of the process's group binds too. psutil reads none, and joblib only the
CPU quota at the top of the tree.
"""

import re
from collections.abc import Iterator
from math import ceil
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The files' words as numbers, or nothing if any is "max" or -1, which mean no limit."""
    words = [word for path in paths for word in _text(path).split()]
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _mounts(controller: str) -> Iterator[tuple[str, str]]:
    """Each mount's top group, and its folder. Version 2 has the controller ""."""
    # The usual place, since a sandbox may not list its mounts.
    yield "/", f"/sys/fs/cgroup/{controller}"
    listing = _text(_ROOT / "proc/self/mountinfo")
    pattern = r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S* (\S+)$"
    for top, folder, unified, options in re.findall(pattern, listing, re.MULTILINE):
        if controller in ([""] if unified else options.split(",")):
            yield _unescaped(top), _unescaped(folder)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _folders(controller: str) -> set[Path]:
    """Of the process's group and its visible ancestors, in both versions."""
    groups = {"": "/", controller: "/"}
    listing = _text(_ROOT / "proc/self/cgroup")
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", listing, re.MULTILINE):
        groups |= {name: path for name in names.split(",") if name in groups}
    folders = set()
    for name, path in groups.items():
        group = PurePosixPath(path)
        for top, folder in _mounts(name):
            # A container may be told the host's name for the group at the top of its mount.
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            folders |= {_ROOT / folder.lstrip("/") / each for each in [below, *below.parents]}
    return folders


def memory_left() -> Iterator[int]:
    """Bytes under each limit. The page cache is free, since the kernel drops it on demand."""
    for folder in _folders("memory"):
        limits = _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
        if not limits:
            continue
        listing = re.findall(r"^(\w+) (\d+)$", _text(folder / "memory.stat"), re.MULTILINE)
        stat = {name: int(value) for name, value in listing}
        # Version 1 tells the limit of hidden ancestors, and prefixes what includes descendants.
        limit = min(limits[0], stat.get("hierarchical_memory_limit", limits[0]))
        reclaimable = sum(
            stat.get(f"total_{name}", stat.get(name, 0))
            for name in ("active_file", "inactive_file", "slab_reclaimable")
        )
        if used := _numbers(folder / "memory.current", folder / "memory.usage_in_bytes"):
            yield limit - max(used[0] - reclaimable, 0)
        else:
            yield limit - psutil.Process().memory_info().rss


def core_quotas() -> Iterator[int]:
    """Each quota of CPU time, rounded up to whole cores."""
    for folder in _folders("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        match _numbers(*(folder / name for name in names)):
            case [quota, period] if quota and period:
                yield ceil(quota / period)
