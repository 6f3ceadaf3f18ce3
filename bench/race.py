"""Timing one solver on one stored system, in a process of its own.

Set-up is timed; imports, loading and conversion to a peer's format are not. A quick run is repeated
up to five times within two seconds, and the best counts. An x counts if it is within 1e-4 of the
reference, or within ten times the error of an unrefined direct solve.
"""

import json
import math
import re
import select
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from peers import Unavailable, petsc
from workloads import CACHE

RTOL = 1e-8
COLUMNS = 100
PACKAGES = {"pardiso": "pypardiso", "cholmod": "cvxopt", "apxchol": "apxchol"}
LOST = {"seconds": math.inf}


def load(path):
    return sp.csr_array(sp.load_npz(path)), np.load(path.with_name(f"{path.stem}_b.npy"))


def spcg_solve(A, b, M="auto"):
    import spcg

    for warm_up in {M, "amg", "cholesky"}:
        spcg.solve(spcg.gallery.poisson2d(200), np.ones(40_000), M=warm_up)

    def run():
        result = spcg.solve(A, b, M=M)
        facts = {"route": result.preconditioner, "steps": result.iterations}
        return result.x, facts | {"status": str(result.status), "notes": result.notes}

    return run


def spcg_update(A, b):
    import spcg

    factor = spcg.cholesky(A)
    return lambda: (factor.update(A), {}), lambda: factor.solve(b)


def spcg_columns(A, b):
    import spcg

    factor, table = spcg.cholesky(A), np.outer(b, np.arange(1.0, COLUMNS + 1))
    return lambda: (factor.solve(table)[:, 0], {})


def pardiso_for(A):
    from pypardiso import PyPardisoSolver

    solver = PyPardisoSolver(mtype=2)
    solver.solve(sp.eye_array(9, format="csr"), np.ones(9))
    solver.free_memory(everything=True)
    return solver, sp.csr_matrix(sp.triu(A))


def pardiso_solve(A, b):
    solver, upper = pardiso_for(A)

    def run():
        x = solver.solve(upper, b)
        solver.free_memory(everything=True)
        return x, {}

    return run


def pardiso_update(A, b):
    solver, upper = pardiso_for(A)

    def phase(number):
        solver.set_phase(number)
        return solver._call_pardiso(upper, b)

    phase(11)
    return lambda: (phase(22), {}), lambda: phase(33)


def cholmod_solve(A, b):
    from cvxopt import cholmod, matrix, spmatrix

    lower = sp.tril(A).tocoo()
    lower = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))

    def run():
        cholmod.linsolve(lower, x := matrix(b))
        return np.ravel(x), {}

    return run


def superlu_columns(A, b):
    factors = sla.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    table = np.outer(np.arange(1.0, COLUMNS + 1), b).T
    return lambda: (factors.solve(table)[:, 0], {})


def jacobi_solve(A, b):
    return lambda: (sla.cg(A, b, rtol=RTOL, M=sp.diags_array(1 / A.diagonal()))[0], {})


def apxchol_solve(A, b):
    import apxchol

    if sp.triu(A, 1).max() > 0:
        sys.exit("It takes only Laplacians.")
    columns = sp.csc_matrix(A)
    return lambda: (apxchol.solve(columns, b, rtol=RTOL, maxiter=2000).x, {})


def reference_solve(A, b):
    """x from the other side's factor, refined on residuals in extended precision."""
    if find_spec("pypardiso"):
        solver, upper = pardiso_for(A)
        solver.size_limit_storage = math.inf
        solver.factorize(upper)

        def solve(r):
            return solver.solve(upper, r)
    else:
        solve = sla.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    x = first = solve(b)
    wide = A.astype(np.longdouble)
    for _ in range(4):
        x = x + solve((b - wide @ x).astype(float))
    return lambda: (x, {"allowed": max(1e-4, 10 * distance(first, x))})


def distance(x, truth):
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def peak_bytes():
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def work(path, x_path, solver, task, *options):
    """The child's side. A task that does not end in x also returns a function that finds it."""
    warnings.simplefilter("ignore")
    run = globals()[f"{solver}_{task}"](*load(Path(path)), *options)
    run, find_x = run if isinstance(run, tuple) else (run, None)
    Path("/proc/self/clear_refs").write_text("5")
    before, times = peak_bytes(), []
    print(flush=True)
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        x, facts = run()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            grown = peak_bytes() - before
    np.save(x_path, find_x() if find_x else x)
    print(json.dumps(facts | {"seconds": min(times), "bytes": grown}))


def in_child(path, x_path, arguments, limit, patience):
    """The child's report; None if it fails, or its set-up or its timed part takes too long."""
    command = [sys.executable, __file__, path, x_path, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            if select.select([child.stdout], [], [], patience)[0] and child.stdout.readline():
                child.wait(limit + 2.5)
                return json.loads(child.stdout.readlines()[-1]) if child.returncode == 0 else None
        except subprocess.TimeoutExpired:
            pass
        finally:
            child.kill()
    return None


def reference(path):
    """The true x, and the error that an answer may have. Both are kept on disk."""
    kept = CACHE / "references" / f"{path.stem}-{path.stat().st_size}.npz"
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        x_path = kept.with_suffix(".npy")
        allowed = in_child(path, x_path, ("reference", "solve"), 60, 3600)["allowed"]
        np.savez(kept, x=np.load(x_path), allowed=allowed)
        x_path.unlink()
    with np.load(kept) as found:
        return found["x"], float(found["allowed"])


def race(path, solver, task="solve", *options, limit=60.0):
    """What the solver reports, with its `error`. Its `seconds` are infinite if x does not count."""
    if solver in PACKAGES and not find_spec(PACKAGES[solver]):
        raise Unavailable(f"{solver} is left out. It needs the package {PACKAGES[solver]}.")
    with tempfile.TemporaryDirectory() as folder:
        x_path = Path(folder, "x.npy")
        if solver in ("hypre", "gamg"):
            block = 3 if path.stem.startswith("topology") else 1
            system = SimpleNamespace(path=path, b=load(path)[1], unknowns_per_node=block)
            seconds, facts = petsc.cg(system, solver, maxiter=10_000, limit=limit, x_path=x_path)
            report = facts and facts | {"seconds": seconds}
        else:
            report = in_child(path, x_path, (solver, task, *options), limit, 60)
        if not report:
            return LOST
        truth, allowed = reference(path)
        report["error"] = distance(np.load(x_path), truth)
    return report if report["error"] <= allowed else report | LOST


if __name__ == "__main__":
    work(*sys.argv[1:])
