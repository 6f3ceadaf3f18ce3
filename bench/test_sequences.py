"""`Solver(recycle=20)` against warm starts, on sequences of right-hand sides.

The set-up is the same for both, and is not timed. Steps are counted, so they are asserted.
"""

import time

import numpy as np
import pytest
import scipy.sparse as sp

import spcg
from figures import Ratio, Seconds, Table
from timing import Lap

TABLE = Table("Sequences of solves: recycle=20 over warm starts", "sequence")


def heat(side, rng):
    """Implicit Euler for u′ = Δu + f on the unit square, with a source that goes round once."""
    steps, dt = 120, 1e-2
    A = sp.eye_array(side**2) + dt * (side + 1) ** 2 * spcg.gallery.poisson2d(side)
    axis, phase = np.linspace(0, 1, side), rng.uniform(0, 2 * np.pi)

    def load(step, u):
        angle = phase + 2 * np.pi * step / steps
        x, y = (np.exp(-50 * (axis - 0.5 - 0.25 * f(angle)) ** 2) for f in (np.cos, np.sin))
        return u + dt * np.outer(x, y).ravel()

    return sp.csr_array(A), steps, load


def unrelated(side, rng, A=None, count=40):
    """Random right-hand sides."""
    A = spcg.gallery.poisson2d(side) if A is None else A
    loads = rng.standard_normal((count, A.shape[0]))
    return A, count, lambda step, u: loads[step]


def layered(side, rng, layers=10, contrast=1e6):
    """The same on layers of sand and shale, with the pressure fixed at the top."""
    k = np.where(np.arange(side) * layers // side % 2, 1 / contrast, 1.0)
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    across = D.T @ sp.diags_array(2 / (1 / k[1:] + 1 / k[:-1])) @ D
    across += sp.diags_array(2 * k * (np.arange(side) == 0))
    A = sp.kron(across, sp.eye_array(side)) + sp.kron(sp.diags_array(k), D.T @ D)
    return unrelated(side, rng, sp.csr_array(A), count=20)


# The sequence, the side of its grid, M, and the most steps that are allowed for each warm one.
CASES = {
    "Heat, with a moving source": (heat, 400, "amg", 0.5),
    "Unrelated, on Poisson": (unrelated, 400, "amg", 1.15),
    "Unrelated, on a smaller Poisson": (unrelated, 150, "jacobi", 1.15),
    "Unrelated, on ten layers": (layered, 150, "jacobi", 0.5),
}


def run(A, count, load, M, recycle, is_warm):
    solver, u = spcg.Solver(A, M, recycle=recycle), np.zeros(A.shape[0])
    steps = seconds = 0
    for step in range(count):
        b = load(step, u)
        started = time.perf_counter()
        result = solver.solve(b, u if is_warm else None)
        seconds += time.perf_counter() - started
        assert result.converged
        u, steps = result.x, steps + result.iterations
    return Lap(seconds, steps)


@pytest.mark.parametrize("name", CASES)
def test_recycled_and_warm(race, pytestconfig, name):
    build, side, M, most = CASES[name]
    rng = np.random.default_rng(pytestconfig.getoption("seed"))
    A, count, load = build(round(side * pytestconfig.getoption("scale") ** 0.5), rng)
    laps = race(
        {
            "recycled": lambda: run(A, count, load, M, 20, is_warm=False),
            # An unrelated solution would be a worse start than zero.
            "plain": lambda: run(A, count, load, M, 0, is_warm=build is heat),
        }
    )
    ours, plain = laps["recycled"], laps["plain"]
    cells = {"unknowns": A.shape[0], "solves": count, "M": M, "steps": ours.value}
    cells |= {"time": Seconds(ours.seconds), "of the steps": Ratio(ours.value / plain.value)}
    TABLE.add(name, cells | {"of the time": Ratio(ours.seconds / plain.seconds)})
    assert ours.value <= most * plain.value
