"""The cores that this process may use, whatever OpenMP has done to the calling thread.

Under OMP_PROC_BIND or OMP_PLACES, an OpenMP runtime binds the thread that loads it to the first
place. Every thread and process that this thread then starts inherits that one place.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from spcg._cgroups import within_quota

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags in /proc/self/stat


def load_openmp() -> None:
    """Load the runtime, so that threadpoolctl finds it and a later fork is noticed.

    The calling thread keeps its cores: BLAS, which may load next, sizes its own team by them.
    """
    inherited = _gnu_runtimes() if _is_forked() else None
    cores = cores_of_thread()
    from spcg import _team

    _team.place_cores()  # LLVM's runtime binds at its first call
    _bind(cores)
    if inherited and inherited == _gnu_runtimes():
        _team.note_fork()  # The parent may have started threads with the very runtime that we use.


def cores_of_thread() -> set[int]:
    """The cores that the calling thread may run on."""
    if sys.platform == "linux":
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def cores_of_process() -> set[int]:
    """Those, and the cores of OpenMP's places, in case another library's call bound the thread."""
    from spcg._team import place_cores

    return cores_of_thread() | place_cores()


def core_count() -> int:
    """How many threads the process can keep running."""
    return within_quota(len(cores_of_process()))


def unbind() -> None:
    """Let the calling thread run on all the cores of the process."""
    _bind(cores_of_process())


@contextmanager
def unbound() -> Iterator[None]:
    """The same for the length of a block, in which other processes are started."""
    cores = cores_of_thread()
    unbind()
    try:
        yield
    finally:
        _bind(cores)


def _bind(cores: set[int]) -> None:
    if sys.platform == "linux" and cores != cores_of_thread():
        with suppress(OSError):  # The cores may have been taken from the process since.
            os.sched_setaffinity(0, cores)


def _is_forked() -> bool:
    with suppress(OSError), open("/proc/self/stat", "rb") as file:
        return bool(int(file.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    return False


def _gnu_runtimes() -> set[bytes]:
    """The copies of libgomp that are loaded; wheels bring their own. LLVM's survives a fork."""
    with suppress(OSError), open("/proc/self/maps", "rb") as file:
        return {line.split(maxsplit=5)[-1] for line in file if b"/libgomp" in line}
    return set()
