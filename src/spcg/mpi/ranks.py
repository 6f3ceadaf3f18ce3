"""The processes of a solve: what they do together, and how they fail together."""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from spcg._cgroups import cpu_quotas
from spcg._cores import cores_of_process, cores_of_thread
from spcg._team import available_threads

# How long a rank that fails unexpectedly waits for the others to fail too, in seconds.
GRACE = 3.0

_OBJECT = 1  # the tag of Python objects; arrays have 0
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


@cache
def _key() -> int:
    """Under which a communicator keeps its ranks. MPI must be running before it is asked."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, ranks: ranks.free())


def require_running() -> None:
    """Raise if MPI is not running, since any call of it would then end the process."""
    if MPI.Is_finalized():
        raise RuntimeError("MPI has been finalised. Solve before calling MPI.Finalize().")
    if not MPI.Is_initialized():
        raise RuntimeError(
            "MPI has not been initialised, because mpi4py.rc.initialize is off. "
            "Call MPI.Init_thread() before solving."
        )


def ranks_of(comm: Any) -> "Ranks":
    """The ranks of a user's communicator, made once and freed with it."""
    require_running()
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
        raise TypeError(
            f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}. "
            "Leave it out for MPI.COMM_WORLD, and pass a first guess as x0=."
        )
    ranks = comm.Get_attr(_key())
    if ranks is None:
        comm.Set_attr(_key(), ranks := Ranks(comm))
    return ranks  # type: ignore[return-value]


class Ranks:
    """A private copy of a communicator, so that no message of ours meets one of the user's.

    Every rank must call the same methods in the same order. It is the reduction of a `Space`.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self._for_failures = comm.Dup(), comm.Dup()
        self.rank: int = comm.rank
        self.size: int = comm.size
        machine = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        quotas = _shares(machine, cpu_quotas())
        of_process = _shares(machine, dict.fromkeys(cores_of_process(), 1.0))
        of_thread = _shares(machine, dict.fromkeys(cores_of_thread(), 1.0))
        machine.Free()
        self._cores = min([sum(of_process), *quotas])
        # MPI waits by spinning, which starves the very rank that is waited for if it has no core.
        self._is_crowded: bool = self.comm.allreduce(sum(of_thread) < 0.999, MPI.LOR)
        self._is_interrupted = self._has_stopped = False

    def free(self) -> None:
        """Give the communicators back."""
        self.comm.Free()
        self._for_failures.Free()

    @property
    def threads(self) -> int:
        """The rank's share of the cores and of a CPU quota, within what OMP_NUM_THREADS allows."""
        return max(1, min(int(self._cores + 1e-3), available_threads()))

    def wait(self, requests: list[Any]) -> None:
        """Complete some requests."""
        if not self._is_crowded:
            MPI.Request.Waitall(requests)
            return
        while not MPI.Request.Testall(requests):
            _give_way()

    def _reduce(self, values: NDArray, operation: Any) -> None:
        if self._is_crowded:
            self.wait([self.comm.Iallreduce(MPI.IN_PLACE, values, operation)])
        else:
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)

    def sum(self, values: NDArray) -> None:
        """Add a vector of doubles over the ranks, in place. News of Ctrl-C travels with it."""
        message = np.empty(len(values) + 1)
        message[:-1], message[-1] = values, self._is_interrupted
        self._reduce(message, MPI.SUM)
        values[:] = message[:-1]
        if message[-1] and not self._has_stopped:
            # The signal reaches the ranks at different times, but must stop them only once.
            self._has_stopped = True
            raise self._shared(KeyboardInterrupt())

    def max(self, values: NDArray) -> None:
        """Take the greatest over the ranks, in place."""
        self._reduce(values, MPI.MAX)

    def total(self, values: ArrayLike) -> Any:
        """The sum over the ranks of a number, or of each of several."""
        totals = np.array(values, float)
        self.sum(totals.reshape(-1))
        return totals.tolist()

    def greatest(self, values: ArrayLike) -> Any:
        """The greatest over the ranks of a number, or of each of several."""
        found = np.array(values, float)
        self.max(found.reshape(-1))
        return found.tolist()

    def any(self, condition: Any) -> bool:
        """Whether it holds on some rank."""
        return self.total(bool(condition)) > 0

    def offsets(self, count: int) -> NDArray:
        """Where each rank's items begin, if they are numbered rank by rank; then their total."""
        counts = np.zeros(self.size + 1, np.int64)
        self.wait([self.comm.Iallgather(np.array([count], np.int64), counts[1:])])
        return counts.cumsum()

    def swap_counts(self, counts: NDArray) -> NDArray:
        """Give each rank a number, and return the number that each gave to this one."""
        counts, received = counts.astype(np.int64), np.empty(self.size, np.int64)
        self.wait([self.comm.Ialltoall(counts, received)])
        return received

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """One rank's small Python object."""
        message = np.frombuffer(bytearray(pickle.dumps(value if self.rank == root else None)), "B")
        size = np.array([len(message)], np.int64)
        self.wait([self.comm.Ibcast(size, root)])
        message = message if self.rank == root else np.empty(size[0], "B")
        self.wait([self.comm.Ibcast(message, root)])
        return value if self.rank == root else pickle.loads(message.tobytes())

    def send(self, value: Any, rank: int) -> None:
        """Hand a Python object to one rank, and wait until it is taken."""
        self.wait([self.comm.issend(value, rank, _OBJECT)])

    def receive(self, rank: int) -> Any:
        """The next object that one rank sends."""
        while self._is_crowded and not self.comm.iprobe(rank, _OBJECT):
            _give_way()
        return self.comm.recv(source=rank, tag=_OBJECT)

    def together(self, name_rank: bool = False) -> "Together":
        """For a block of local work. If it raises on any rank, the first one's is raised on all.

        With `name_rank`, a complaint about input says whose input it was.
        """
        return Together(self, name_rank)

    def raise_first(self, error: Any) -> None:
        """Raise on every rank the exception of the first that has one, if any has."""
        first = self.size - int(self.greatest(0 if error is None else self.size - self.rank))
        if first == self.size:
            return
        packed, text = self.broadcast(_packed(error) if self.rank == first else None, first)
        if self.rank != first:
            error = _unpacked(packed, text)
            error.add_note(f"This was raised on rank {first}.")
        raise self._shared(error) from error.__cause__

    def _shared(self, error: BaseException) -> BaseException:
        """Mark an exception as one that every rank is raising."""
        error.__dict__["_raised_by_all"] = id(self)
        return error

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Run collective work so that no rank is left waiting for one that has failed.

        Ctrl-C is put off until the next sum, where all ranks hear it. An exception that `together`
        did not share leaves the others in a call that cannot be cancelled, so it ends the job.
        """
        require_running()
        try:
            with self._deferring_interrupts():
                yield
        except BaseException as error:
            if getattr(error, "_raised_by_all", None) != id(self) and not self._all_have_failed():
                report = "".join(traceback.format_exception(error))
                print(f"Rank {self.rank} failed, which ends every rank.\n{report}", file=sys.stderr)
                sys.stderr.flush()
                time.sleep(0.2)  # a launcher drops the output that it has not yet passed on
                self.comm.Abort(1)
            self._shared(error)
            raise

    def _all_have_failed(self) -> bool:
        arrival, deadline = self._for_failures.Ibarrier(), time.monotonic() + GRACE
        while not arrival.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_is_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            is_unheard = self._is_interrupted and not self._has_stopped
            self._is_interrupted = self._has_stopped = False
        if is_unheard:  # it came after the last sum, so the others need nothing more of this rank
            raise self._shared(KeyboardInterrupt())


class Together(NamedTuple):
    """See `Ranks.together`. It is no generator, since StopIteration must pass through it."""

    ranks: Ranks
    name_rank: bool

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if self.name_rank and self.ranks.size > 1 and kind in (ValueError, TypeError):
            error = kind(f"On rank {self.ranks.rank}: {error}")
        self.ranks.raise_first(error)


def _shares(machine: Any, amounts: dict[Any, float]) -> list[float]:
    """Each of this rank's cores or quotas, divided among the ranks that have it too."""
    users = Counter(key for keys in machine.allgather(list(amounts)) for key in keys)
    return [amount / users[key] for key, amount in amounts.items()]


def _packed(error: BaseException | None) -> tuple[bytes, str]:
    text = f"{type(error).__name__}: {error}"
    try:
        return pickle.dumps(error), text
    except Exception:
        return b"", text


def _unpacked(packed: bytes, text: str) -> BaseException:
    """Another rank's exception; or only its words, if it could not be carried."""
    try:
        return pickle.loads(packed)
    except Exception:
        return RuntimeError(text)
