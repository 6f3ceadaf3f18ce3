"""Real matrices: `solve` against the best of three peers in hindsight, and κ from `diagnose`.

    export SPCG_CACHE=~/matrices
    xargs -n1 spcg fetch < bench/real_matrices.txt
    make bench BENCH=bench/test_real_matrices.py MATRICES=$SPCG_CACHE

Set-up is included, rtol is 1e-8, and b = Ax for a random x. An iterative peer counts only if its x
is within 1% of that one. Each matrix's peers are timed right after spcg.
"""

import math
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import threadpoolctl

import spcg
from figures import Ratio, Seconds, Table
from timing import REST

pyamg = pytest.importorskip("pyamg")

RTOL = 1e-8
LARGEST_ERROR = 0.01
FLOOR = 1e-10  # of an error and its estimate, where they are compared
PATIENCE = 10.0  # seconds for an iterative peer

TABLE = Table("Real matrices, against the best peer for each", "matrix")
CONDITIONS = Table("Real matrices: κ from diagnose, and its difference from ARPACK's", "matrix")


def name_of(path):
    return path.name.partition(".")[0]


def matrix_files():
    folder = os.environ.get("MATRICES")
    if not folder:
        return [pytest.param(None, marks=pytest.mark.skip(reason="MATRICES names no folder"))]
    paths = [path for path in Path(folder).rglob("*") if path.suffix in (".gz", ".mtx", ".npz")]
    paths = sorted(path for path in paths if not name_of(path).endswith("_b"))
    return [pytest.param(path, id=name_of(path)) for path in paths]


def scipy_cg(A, b, M, deadline):
    def check_the_time(x):
        if time.perf_counter() > deadline:
            raise TimeoutError

    x, info = sla.cg(A, b, rtol=RTOL, M=M, callback=check_the_time)
    return None if info else x


def factorised(A):
    options = {"SymmetricMode": True}
    return sla.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def superlu(A, b, deadline):
    return factorised(A).solve(b)


def scipy_jacobi(A, b, deadline):
    return scipy_cg(A, b, sp.diags_array(1 / A.diagonal(), format="csr"), deadline)


def scipy_pyamg(A, b, deadline):
    hierarchy = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A))
    return scipy_cg(A, b, hierarchy.aspreconditioner(), deadline)


def error_of(x, truth):
    return math.sqrt(np.sum(abs(x - truth) ** 2) / np.sum(truth**2))


def rounds_for(seconds):
    return 1 if seconds > 0.25 else 3 if seconds > 0.02 else 7


def superlu_ends_within(seconds, A, b):
    """It cannot be interrupted and may take minutes, so it is tried in another process first."""
    trial = multiprocessing.get_context("fork").Process(target=superlu, args=(A, b, None))
    with threadpoolctl.threadpool_limits(1, "blas"):
        trial.start()
        trial.join(seconds)
    has_ended = not trial.is_alive()
    trial.kill()
    trial.join()
    return has_ended


def time_peer(peer, A, b, truth, to_beat):
    """Its best time on one BLAS thread or on all; inf if it is wrong, or slower than `to_beat`."""
    best = math.inf
    if peer is superlu and to_beat < math.inf and not superlu_ends_within(2 * to_beat + 0.3, A, b):
        return best
    for threads in (1, None):
        time.sleep(REST if threads is None else 0)
        with threadpoolctl.threadpool_limits(threads, "blas"):
            rounds = 0
            while rounds < rounds_for(best):
                started = time.perf_counter()
                try:
                    x = peer(A, b, started + min(PATIENCE, 1.5 * to_beat + 0.01))
                except TimeoutError:
                    return best
                seconds = time.perf_counter() - started
                if peer is not superlu and (x is None or not error_of(x, truth) <= LARGEST_ERROR):
                    return best
                best, rounds = min(best, seconds), rounds + 1
        if best > min(PATIENCE, 1.5 * to_beat):
            break
    return best


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", matrix_files())
def test_solve(benchmark, path):
    A = spcg.io.read_matrix(path)
    A = A.astype(np.promote_types(A.dtype, float))
    truth = np.random.default_rng(0).random(A.shape[0])
    b = A @ truth
    time.sleep(REST)
    first = spcg.solve(A, b, rtol=RTOL)
    rounds = rounds_for(first.setup_seconds + first.solve_seconds)
    result = benchmark.pedantic(spcg.solve, (A, b), {"rtol": RTOL}, rounds=rounds)
    assert result.converged
    if benchmark.disabled:
        return

    time.sleep(REST)
    peers = {}
    # The likely winner goes first, so that the others can be stopped once they have lost.
    order = (superlu, scipy_jacobi, scipy_pyamg)
    for peer in order if result.preconditioner == "cholesky" else (*order[1:], superlu):
        to_beat = min(peers.values(), default=math.inf)
        peers[peer.__name__] = time_peer(peer, A, b, truth, to_beat)
    best = min(peers, key=peers.get)
    ours, error = benchmark.stats["min"], error_of(result.x, truth)
    benchmark.extra_info["seconds"] = {"spcg": ours, best: peers[best]}
    TABLE.add(
        name_of(path),
        {
            "route": result.preconditioner,
            "steps": result.iterations,
            "error": f"{error:.0e}",
            "estimate": f"{result.error_estimate:.0e}",
            "over the error": max(result.error_estimate, FLOOR) / max(error, FLOOR),
            "spcg": Seconds(ours),
            "best peer": best,
            "its time": Seconds(peers[best]),
            "speed-up": Ratio(peers[best] / ours),
        },
    )


def condition_by_arpack(A, factor, scales):
    """κ of A over `scales` on both sides: its largest eigenvalue times that of its inverse."""
    maps = (lambda v: A @ (v / scales) / scales), (lambda v: scales * factor.solve(scales * v))
    operators = (sla.LinearOperator(A.shape, apply, dtype=A.dtype) for apply in maps)
    return math.prod(float(sla.eigsh(each, 1, tol=1e-3)[0][0]) for each in operators)


@pytest.mark.parametrize("path", matrix_files())
def test_diagnose(path):
    A = spcg.io.read_matrix(path)
    A = A.astype(np.promote_types(A.dtype, float))
    diagnosis, factor = spcg.diagnose(A), factorised(A)
    for name, scales in {"none": 1.0, "jacobi": np.sqrt(A.diagonal().real)}.items():
        expected = condition_by_arpack(A, factor, scales)
        found = float(diagnosis.spectra[name].condition)
        cells = {f"κ, {name}": found, f"difference, {name}": f"{found / expected - 1:+.2%}"}
        CONDITIONS.add(name_of(path), cells)
        assert expected > 1e12 or found == pytest.approx(expected, rel=0.05)
