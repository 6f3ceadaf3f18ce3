"""Many right-hand sides in one call: against one call for each, and against a bare factor."""

import applications
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import spcg
from figures import Ratio, Seconds, Table

COLUMNS, FRACTION = 16, 0.3
BLOCKS = Table(f"{COLUMNS} right-hand sides on a kept set-up: time to a residual of 1e-8")
FACTORS = Table("100 right-hand sides, with the set-up")


def largest_residual(A, x, b):
    return (np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)).max()


# With AMG: all the workloads and generated applications on which `solve` chooses it.
ON_AMG = ["poisson2d", "stencil27", "porous3d", "mesh2d", "elasticity3d"]
ON_AMG += ["bracket_linear", "topology", "flow", "labels", "panel", "segmentation"]


@pytest.mark.parametrize(
    ("name", "M"),
    [*((name, "amg") for name in ON_AMG), ("elasticity3d", "jacobi"), ("network", "jacobi")],
)
def test_together_and_one_by_one(race, load, pytestconfig, name, M):
    if name in applications.APPLICATIONS:
        scale, seed = map(pytestconfig.getoption, ("scale", "seed"))
        A = sp.csr_array(sp.load_npz(applications.stored(name, FRACTION * scale, seed)))
    else:
        A = load(name, fraction=FRACTION).A
    b = A @ np.random.default_rng(0).random((A.shape[0], COLUMNS))
    solver, columns = spcg.Solver(A, M), np.ascontiguousarray(b.T)
    solver.solve(b[:, :4])  # which completes the set-up, with the probe and the storages
    laps = race(
        {
            "together": lambda: solver.solve(b).x,
            "one by one": lambda: [solver.solve(column).x for column in columns],
        }
    )
    times = {way: Seconds(lap.seconds) for way, lap in laps.items()}
    share = Ratio(times["together"] / times["one by one"])
    cells = {"unknowns": len(b), "entries a row": round(A.nnz / len(b))} | times
    BLOCKS.add(f"{name}, {M}", cells | {"together over one by one": share})
    assert largest_residual(A, laps["together"].value, b) <= 1.001e-8


@pytest.mark.parametrize(("name", "side"), [("poisson2d", 200), ("elasticity", 10)])
def test_with_a_factor(race, name, side):
    A = getattr(spcg.gallery, name)(side)
    b = np.random.default_rng(0).standard_normal((A.shape[0], 100))
    laps = race(
        {
            "solve": lambda: spcg.solve(A, b).x,
            "cholesky(A).solve": lambda: spcg.cholesky(A).solve(b),
            "splu(A).solve": lambda: splu(A.tocsc()).solve(b),
        }
    )
    FACTORS.add(
        name, {"unknowns": len(b)} | {way: Seconds(lap.seconds) for way, lap in laps.items()}
    )
    assert largest_residual(A, laps["solve"].value, b) <= 1e-8
