"""A process in which solvers run, so that one that hangs or crashes costs only its own row."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from typing import Any

from spcg._cores import unbound
from spcg._display import duration
from spcg.benchmark.contenders import Answer, Contender
from spcg.benchmark.problems import BenchmarkCase
from spcg.benchmark.rows import Outcome

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Failure(Exception):
    """A solver gave no x."""

    def __init__(self, outcome: Outcome, message: str) -> None:
        super().__init__(message)
        self.outcome = outcome


class Worker:
    """Starts its process when it is needed, and again after a solver has brought it down."""

    def __init__(self, threads: int | None, blas_threads: int | None) -> None:
        limits = {"OMP_NUM_THREADS": threads} | dict.fromkeys(_BLAS_THREADS, blas_threads)
        self._environment = os.environ | {key: str(n) for key, n in limits.items() if n}
        self._process: Any = None
        self._resources = ExitStack()

    def time(
        self, contender: Contender, problem: BenchmarkCase, rtol: float, timeout: float
    ) -> tuple[float, Answer]:
        """Solve a fresh copy of the problem; return the time and the answer, or raise Failure."""
        process = self._process or self._start()
        late = Failure(Outcome.TIMEOUT, f"No answer within {duration(timeout)}.")
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            process.kill()

        # The worker may spend a moment repeating a quick solve, or sending x.
        alarm = threading.Timer(1.05 * timeout + 0.2, expire)
        alarm.daemon = True
        try:
            task = contender, problem.A, problem.b, rtol, timeout
            pickle.dump(task, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            pickle.load(process.stdout)  # It has loaded the solver, and starts its clock.
            alarm.start()
            reply = pickle.load(process.stdout)
            alarm.cancel()
            pickle.load(process.stdout)  # Its threads are at rest.
        except (EOFError, OSError, pickle.UnpicklingError):
            failure = late if expired.is_set() else Failure(Outcome.CRASHED, self._last_words())
            self.close()
            raise failure from None
        finally:
            alarm.cancel()
        if isinstance(reply, str):
            raise Failure(Outcome.FAILED, reply)
        if reply[0] > timeout:
            raise late
        return reply

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._process = None
        with suppress(OSError):  # Its pipe may hold half a task.
            self._resources.close()

    def _start(self) -> Any:
        self._log = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with unbound():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "spcg.benchmark.stopwatch"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=self._environment,
                start_new_session=True,  # Ctrl-C is for the harness alone.
            )
        self._resources.callback(self._process.wait)
        self._resources.enter_context(self._process)
        self._resources.callback(self._process.kill)
        return self._process

    def _last_words(self) -> str:
        status = self._process.wait()
        if status < 0:
            is_killed = sys.platform != "win32" and status == -signal.SIGKILL
            hint = " Memory may have run out." if is_killed else ""
            return f"Its process was ended by a signal: {signal.strsignal(-status)}.{hint}"
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return " ".join([f"Its process ended with status {status}.", *lines[-1:]])
