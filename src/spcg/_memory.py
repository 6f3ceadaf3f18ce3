"""How much memory this process may take, in all and on top of what it has."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from spcg import _cgroups

PROC = Path("/proc")


def total_bytes() -> int:
    """The least of what the machine, the control groups and the resource limits allow."""
    return min([_installed_bytes(), *(limit for limit, _ in _resource_limits())])


def available_bytes() -> float:
    """The least of what the machine, the control groups and the resource limits have left."""
    left = [*_left_on_machine(), *_cgroups.memory_left(), *_left_of_resource_limits()]
    return min(left, default=math.inf)


def physical_bytes() -> int | None:
    """The machine's memory, if the system tells."""
    if sys.platform != "win32":
        with suppress(OSError, ValueError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None


@cache
def _installed_bytes() -> int:
    return min([physical_bytes() or sys.maxsize, *_cgroups.memory_limits()])


def _field(path: Path, name: str) -> int:
    """A number from a file of names and values, in bytes; ValueError if it is not there."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", path.read_text("latin-1"), re.MULTILINE)
    if found is None:
        raise ValueError(name)
    return int(found[1]) * (1024 if found[2] else 1)


def _left_on_machine() -> Iterator[int]:
    try:
        yield _field(PROC / "meminfo", "MemAvailable") + _field(PROC / "meminfo", "SwapFree")
    except (OSError, ValueError):
        if physical := physical_bytes():
            yield physical


def _left_of_resource_limits() -> Iterator[int]:
    for limit, use in _resource_limits():
        with suppress(OSError, ValueError):
            limit -= _field(PROC / "self/status", use)
        yield limit


def _resource_limits() -> Iterator[tuple[int, str]]:
    """Each limit that is set, and the name in /proc/self/status of what counts against it."""
    if sys.platform != "win32":
        import resource

        for kind, use in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit, use
