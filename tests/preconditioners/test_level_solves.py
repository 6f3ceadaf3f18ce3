"""Triangular solves by levels, against SciPy's and against the serial sweeps."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular
from systems import DTYPES, line, noise, rough_grid, shuffled

import spcg
from spcg.factor._level_solves import LevelSolves, by_levels
from spcg.preconditioners._triangular import Triangular, above_diagonal

pytestmark = pytest.mark.usefixtures("full_teams")


def factor_of(A):
    data, indices, indptr = above_diagonal(A.data, A.indices, A.indptr)
    return data / 8, indices, indptr, np.random.default_rng(0).uniform(1, 2, A.shape[0])


def slab(dtype):
    across = sp.kron(line(12), sp.eye_array(60**2))
    return sp.csr_array(sp.kron(sp.eye_array(12), rough_grid(60, dtype)) + across, dtype=dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("make", [slab, lambda dtype: shuffled(rough_grid(120, dtype))])
def test_levels_solve_with_the_bits_of_the_serial_sweeps(make, dtype):
    A = make(dtype)
    data, indices, indptr, pivots = factor = factor_of(A)
    levels, serial = by_levels(*factor), Triangular(*factor)
    b, block = noise(A.shape[0], dtype=dtype), noise(A.shape[0], 4, dtype=dtype)
    U = sp.csr_array((data, indices, indptr.astype(np.int32)), A.shape) + sp.eye_array(len(b))
    halfway = spsolve_triangular(sp.csr_array(U.conj().T), b.astype(U.dtype)) / pivots
    expected = spsolve_triangular(U, halfway, lower=False)
    np.testing.assert_allclose(levels(b, 2), expected, atol=200 * np.finfo(dtype).eps)
    for threads in (1, 2, 5):
        np.testing.assert_array_equal(levels(b, threads), serial(b))
        np.testing.assert_array_equal(levels(block, threads), serial(block))


def test_a_chain_has_no_levels_to_share():
    assert by_levels(*factor_of(line(50_000))) is None


@pytest.mark.parametrize("M", ["ssor", "ichol"])
def test_a_solve_is_the_same_with_levels_and_without(M):
    A = shuffled(spcg.gallery.poisson3d(42))
    one, two = (spcg.Solver(A, M, threads=threads) for threads in (1, 2))
    kernels = [s._system.setup(A.dtype).selection.preconditioning.source for s in (one, two)]
    assert [type(each._factor) for each in kernels] == [Triangular, LevelSolves]
    b = noise(A.shape[0])
    np.testing.assert_array_equal(one.solve(b).x, two.solve(b).x)
