"""The same bits everywhere; and solves that nest, overlap, fork and are interrupted."""

import _thread
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from systems import grid, line, noise, rough_grid, shuffled, small_world, solid
from threadpoolctl import threadpool_limits

import spcg
from spcg import _kernels, _team

needs_two_threads = pytest.mark.skipif(_team.available_threads() < 2, reason="one thread only")


@pytest.mark.filterwarnings("ignore::spcg.ConvergenceWarning")
@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize(
    "make",
    [
        lambda: grid(150),
        lambda: rough_grid(330, np.float32),
        lambda: shuffled(rough_grid(250)),
        lambda: shuffled(rough_grid(170, np.complex128)),
        lambda: small_world(130_000),
        lambda: solid(50),
    ],
    ids=["three passes", "one sweep", "reordered", "complex", "panels", "blocks"],
)
def test_x_has_the_same_bits_on_any_threads_and_instruction_set(make):
    A = make()
    b, answers, before = noise(A.shape[0], dtype=A.dtype), set(), _kernels.instruction_set()
    try:
        for threads, name in zip((1, 2, 3), _kernels.instruction_sets() * 3, strict=False):
            _kernels.use_instruction_set(name)
            answers.add(spcg.solve(A, b, M="jacobi", maxiter=30, threads=threads).x.tobytes())
    finally:
        _kernels.use_instruction_set(before)
    assert len(answers) == 1


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True, timeout=120)


@needs_two_threads
def test_limits_on_threads_are_honoured():
    with threadpool_limits(1, user_api="openmp"):
        assert _team.available_threads() == 1
    if hasattr(os, "sched_setaffinity"):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(cores)])
        pinned = _team.available_threads()
        os.sched_setaffinity(0, cores)
        assert pinned == 1
    code = (
        "from spcg import _team, _kernels\n"
        "print(_team.available_threads(), _kernels.instruction_set())"
    )
    assert python(code, OMP_NUM_THREADS="1", SPCG_SIMD="portable").split() == ["1", "portable"]


@needs_two_threads
@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads in /proc")
def test_only_large_solves_start_threads_and_a_forked_child_survives_them():
    code = """
import os, signal, numpy as np, spcg
def started(m, **options):
    A, before = spcg.gallery.poisson2d(m), len(os.listdir("/proc/self/task"))
    assert spcg.solve(A, np.ones(m * m), M="none", **options).converged
    return len(os.listdir("/proc/self/task")) - before
print(started(30), started(120, threads=1), started(120, threads=2), flush=True)
if os.fork() == 0:
    signal.alarm(60)
    started(120, threads=2)
    os._exit(0)
print(os.wait()[1])
"""
    assert python(code, OPENBLAS_NUM_THREADS="1").split() == ["0", "0", "1", "0"]


def test_solves_may_nest():
    A, b = grid(10), noise(100)
    inverse = spcg.LinearOperator(A.shape, lambda r: spcg.cg(A, r, rtol=1e-13)[0], dtype=float)
    np.testing.assert_allclose(spcg.cg(inverse, b, rtol=1e-10)[0], A @ b, atol=1e-7)


def test_python_threads_may_share_an_operator_and_a_preconditioner():
    A = shuffled(rough_grid(140))
    operator, M = spcg.aslinearoperator(A), spcg.preconditioners.Jacobi(A)

    def solve(seed):
        return spcg.cg(operator, noise(140**2, seed=seed), M=M, rtol=1e-11)[0]

    with ThreadPoolExecutor(4) as pool:
        for seed, x in enumerate(pool.map(solve, range(8))):
            np.testing.assert_allclose(A @ x, noise(140**2, seed=seed), atol=1e-8)


def test_ctrl_c_is_heard_during_a_solve_that_would_take_hours():
    A = line(2_000_000)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        spcg.cg(A, np.ones(A.shape[0]))
