"""`spcg.lstsq` against SciPy's `lsmr`, at equal accuracy.

The reference is a solve to 1e-13, whose residual is checked with SciPy. `lsmr` gets the
fewest iterations, to within a tenth, at which its error is no larger than spcg's, or MAX_STEPS if
there are none: its time is then a lower bound.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

import spcg
from figures import Ratio, Seconds, Table

TIMES = Table("Least squares, at equal error in x", "problem")
MAX_STEPS = 500


def design(rng, m):
    """Ten entries a row, at random among m/10 columns."""
    columns = rng.integers(m // 10, size=10 * m, dtype=np.int32)
    pointers = np.arange(0, 10 * m + 1, 10, dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(10 * m), columns, pointers), (m, m // 10))
    A.sum_duplicates()
    return A


def uneven_rows(rng, m):
    """The same density, with the entries placed independently."""
    places = rng.integers([[m], [m // 10]], size=(2, 10 * m), dtype=np.int32)
    return sp.csr_array((rng.standard_normal(10 * m), tuple(places)), (m, m // 10))


def badly_scaled(rng, m):
    A = design(rng, m)
    A.data *= 10 ** rng.uniform(-2, 2, A.shape[1])[A.indices]
    return A


def surface_from_slopes(rng, m):
    """Differences on a square grid. The constant vector is null."""
    k = round((m / 2) ** 0.5)
    d, e = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k)), sp.eye_array(k)
    return sp.vstack([sp.kron(d, e), sp.kron(e, d)], format="csr")


def fixed_effects(rng, m):
    """Two factors with skewed counts, as in a panel regression. One vector is null."""
    i, j = (m // 20 * rng.random((2, m)) ** 3).astype(int)
    identity = sp.eye_array(m // 20, format="csr")
    return sp.hstack([identity[i], identity[j]], format="csr")


PROBLEMS = {
    "well scaled": design,
    "uneven rows": uneven_rows,
    "stored by columns": lambda rng, m: design(rng, m).tocsc(),
    "badly scaled": badly_scaled,
    "surface from slopes": surface_from_slopes,
    "fixed effects": fixed_effects,
    "underdetermined": lambda rng, m: design(rng, m).T.tocsr(),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_lsmr(race, pytestconfig, name):
    rng = np.random.default_rng(pytestconfig.getoption("seed"))
    A = PROBLEMS[name](rng, round(pytestconfig.getoption("scale") * 300_000))
    b = A @ rng.standard_normal(A.shape[1]) + 0.1 * rng.standard_normal(A.shape[0])
    truth, result = spcg.lstsq(A, b, rtol=1e-13).x, spcg.lstsq(A, b)
    assert np.linalg.norm(A.T @ (b - A @ truth)) <= 1e-12 * np.linalg.norm(A.T @ b)

    def error(x):
        return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))

    def peer(steps):
        return lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=steps)[0]

    enough = max(error(result.x), 1e-8)
    low, steps = 0, 32
    while (peers_error := error(peer(steps))) > enough and steps < MAX_STEPS:
        low, steps = steps, MAX_STEPS
    while peers_error <= enough and steps - low > max(1, steps // 10):
        middle = (low + steps) // 2
        if (found := error(peer(middle))) <= enough:
            steps, peers_error = middle, found
        else:
            low = middle

    laps = race({"spcg": lambda: spcg.lstsq(A, b), "lsmr": lambda: peer(steps)})
    cells = {"shape": "{:,} × {:,}".format(*A.shape), "M": result.preconditioner}
    cells |= {"steps": result.iterations, "error": error(result.x)}
    cells |= {"time": Seconds(laps["spcg"].seconds), "lsmr's steps": steps}
    speed = Ratio(laps["lsmr"].seconds / laps["spcg"].seconds)
    TIMES.add(name, cells | {"lsmr's error": peers_error, "speed": speed})
    assert error(result.x) <= 1e-6
