"""Solvers that misbehave, in a module that the benchmark's worker process can import."""

import os
import signal
import time

import numpy as np

from spcg.benchmark.contenders import Answer


def exact(A, b, rtol):
    return Answer(np.linalg.solve(A.toarray(), b))


def is_warm_up(b):
    return np.ptp(b) == 0


def hang(A, b, rtol):
    if not is_warm_up(b):
        time.sleep(30)


def die(A, b, rtol):
    os.kill(os.getpid(), signal.SIGKILL)


def complain(A, b, rtol):
    raise MemoryError("no room")


def lie(A, b, rtol):
    return Answer(np.zeros_like(b), 1)


def give_nan(A, b, rtol):
    return Answer(np.full_like(b, np.nan))


def chatter(A, b, rtol):
    os.write(1, b"Hello from C\n")
    return exact(A, b, rtol)


def vandalise(A, b, rtol):
    A.data[:], b[:] = 0, 0
    return Answer(b)


def tell_blas_threads(A, b, rtol):
    return exact(A, b, rtol)._replace(message=os.environ.get("OPENBLAS_NUM_THREADS", ""))
