"""The limits that Linux's control groups, of either version, put on this process.

Containers and batch systems set them. A limit on any group above the process's own holds too.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

MEMBERSHIP, MOUNT = "/proc/self/cgroup", "/sys/fs/cgroup"
# By version: the files of the limit and of the use, and the entry of memory.stat for file cache.
_MEMORY_NAMES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
    2: ("memory.max", "memory.current", "file"),
}
_CPU_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}


def memory_limits() -> Iterator[int]:
    """The bytes that each group may hold."""
    for version, folder in _groups("memory"):
        with suppress(OSError, ValueError):
            yield int(_read(folder, _MEMORY_NAMES[version][0]))


def memory_left() -> Iterator[int]:
    """The bytes that each group may still take. File cache is given up on demand, so it counts."""
    for version, folder in _groups("memory"):
        limit, used, file_cache = _MEMORY_NAMES[version]
        with suppress(OSError, ValueError):
            left = int(_read(folder, limit)) - int(_read(folder, used))
            statistics = _read(folder, "memory.stat").split()
            yield left + int(statistics[statistics.index(file_cache) + 1])


def cpu_quotas() -> dict[tuple[int, int], float]:
    """The cores' worth of time that each group may use, by a key that all its processes share."""
    quotas = {}
    for version, folder in _groups("cpu"):
        with suppress(OSError, ValueError):
            quota, period = map(int, _read(folder, *_CPU_FILES[version]).split())
            if quota > 0:  # Version 1 spells no limit -1.
                status = os.stat(folder)
                quotas[status.st_dev, status.st_ino] = quota / period
    return quotas


@cache
def within_quota(threads: int) -> int:
    """So many threads, or as many as it takes to use up the least quota."""
    return min([threads, *(math.ceil(quota) for quota in cpu_quotas().values())])


def _groups(controller: str) -> Iterator[tuple[int, str]]:
    """The version and the folder of the process's group, and of each above it.

    A container may have its own group mounted as the root, and then only that folder exists.
    """
    try:
        with open(MEMBERSHIP, "rb") as file:
            lines = [os.fsdecode(line).split(":", 2) for line in file.read().splitlines()]
    except OSError:
        return
    for _, controllers, group in lines:
        if not controllers or controller in controllers.split(","):
            version, root = (1, f"{MOUNT}/{controller}") if controllers else (2, MOUNT)
            names = [name for name in group.split("/") if name]
            for depth in range(len(names), -1, -1):
                yield version, os.path.join(root, *names[:depth])


def _read(folder: str, *names: str) -> str:
    """The text of some files. Version 2 spells no limit "max", for which `int` raises."""
    texts = []
    for name in names:
        with open(os.path.join(folder, name), encoding="ascii") as file:
            texts.append(file.read())
    return " ".join(texts)
