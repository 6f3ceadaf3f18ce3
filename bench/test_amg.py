"""AMG by itself: its memory, its growth with the size of the problem, and PyAMG beside it."""

import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import memory
import spcg
from figures import Ratio, Seconds, Table
from spcg.operators.operator import as_operator
from spcg.preconditioners import AMG

MOST_MEMORY = 4  # times A's compressed rows

MEMORY = Table("AMG's peak memory over A's CSR")
GROWTH = Table("AMG to a residual of 1e-8, set-up included, at a tenth and at the full size")
PEER = Table("AMG against PyAMG's smoothed aggregation, at a tenth of the size")
ADAPTED = Table("AMG to a residual of 1e-8, before and after its search for near-null vectors")


def solve(workload):
    started = time.perf_counter()
    solver = spcg.Solver(workload.A, "amg")
    set_up = time.perf_counter() - started
    return set_up, solver.solve(workload.b)


def test_peak_memory(workload):
    set_up = memory.extra_bytes(workload, "spcg.preconditioners.AMG(A)") / workload.nbytes
    whole = memory.extra_bytes(workload, "spcg.solve(A, b, M='amg')") / workload.nbytes
    MEMORY.add(workload.name, {"AMG(A)": Ratio(set_up), "a whole solve": Ratio(whole)})
    assert set_up <= MOST_MEMORY


def test_time_for_each_entry(race, load, workload):
    tenth = load(workload.name, 0.1)
    laps = race({"full": partial(solve, workload), "tenth": partial(solve, tenth)})
    row, nanoseconds = {}, {}
    for size, system in (("tenth", tenth), ("full", workload)):
        seconds, (set_up, result) = laps[size]
        assert system.residual(result.x) <= 1e-8
        nanoseconds[size] = 1e9 * seconds / system.A.nnz
        row |= {
            f"steps, {size}": result.iterations,
            f"ns an entry, {size}": round(nanoseconds[size]),
        }
    row |= {"set-up": Seconds(set_up), "in all": Seconds(seconds)}
    GROWTH.add(workload.name, row | {"growth": Ratio(nanoseconds["full"] / nanoseconds["tenth"])})


def test_against_pyamg(race, load, workload):
    pyamg = pytest.importorskip("pyamg")
    if workload.name == "network":
        pytest.skip("PyAMG's coarse matrices fill in on a graph with hubs")
    tenth = load(workload.name, 0.1)
    A = tenth.A.tobsr((3, 3)) if workload.name == "elasticity3d" else tenth.A

    def peer():
        return pyamg.smoothed_aggregation_solver(A).solve(
            tenth.b, tol=1e-8, accel="cg", maxiter=500
        )

    laps = race({"spcg": partial(solve, tenth), "PyAMG": peer})
    ours, theirs = laps["spcg"].seconds, laps["PyAMG"].seconds
    row = {"spcg": Seconds(ours), "PyAMG": Seconds(theirs), "PyAMG over spcg": Ratio(theirs / ours)}
    PEER.add(workload.name, row)
    assert tenth.residual(laps["spcg"].value[1].x) <= 1e-8


def test_near_null_vectors_of_its_own(race, application):
    name, path = application
    if name not in ("matting", "plate"):
        pytest.skip("constants or rotations suit it, or no vectors do")
    A, b = as_operator(sp.load_npz(path)), np.load(path.with_name(f"{path.stem}_b.npy"))
    first = AMG(A)
    second = first._adapted(A)
    assert second is not None
    solves = {"with constants": first, "with the vectors found": second}
    runs = {key: partial(spcg.solve, A, b, M=M, rtol=1e-8) for key, M in solves.items()}
    laps = race({"the search": partial(first._adapted, A), **runs})
    steps = {f"steps {key}": laps[key].value.iterations for key in solves}
    ADAPTED.add(name, steps | {key: Seconds(lap.seconds) for key, lap in laps.items()})
    assert all(laps[key].value.converged for key in solves)
