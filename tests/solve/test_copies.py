"""Pickles and copies of solvers and preconditioners."""

import copy
import pickle
import pickletools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from solving import every_preconditioner
from systems import grid, neumann, noise, rough_grid

import spcg
from spcg import preconditioners as P

COPIES = [lambda original: pickle.loads(pickle.dumps(original)), copy.deepcopy]
OPTIONS = [
    (P.Jacobi, {}),
    (P.BlockJacobi, {"block_size": 4}),
    (P.SSOR, {"omega": 1.5}),
    (P.Chebyshev, {"degree": 3}),
    (P.IncompleteCholesky, {"threshold": 1e-2, "fill": 3}),
    (P.AMG, {"near_nullspace": noise(400, 2)}),
    (P.Cholesky, {}),
]


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize(("kind", "options"), OPTIONS)
def test_a_preconditioner_is_copied_as_it_was_built(kind, options, dtype):
    A, r = rough_grid(20, dtype), noise(400, dtype=dtype)
    M = kind(A, **options)
    expected = M @ r
    A.data *= 2
    for copied in COPIES:
        np.testing.assert_array_equal(copied(M) @ r, expected)
        assert repr(copied(M)) == repr(M)


@every_preconditioner
def test_a_solver_is_copied_with_its_latest_matrix(M):
    solver, b = spcg.Solver(grid(12), M), noise(144)
    solver.update(rough_grid(12))
    for copied in COPIES:
        np.testing.assert_allclose(copied(solver).solve(b).x, solver.solve(b).x, atol=1e-7)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_a_solver_keeps_its_own_M_and_null_vectors(form):
    signs = np.sign(noise(64))
    A = sp.csr_array(neumann(8) * signs * signs[:, None])
    solver, b = spcg.Solver(form(A), P.SSOR(A, 1.3), nullspace=signs), A @ noise(64)
    for copied in COPIES:
        np.testing.assert_array_equal(copied(solver).solve(b).x, solver.solve(b).x)


def test_the_state_names_only_the_public_classes():
    data = pickle.dumps(spcg.Solver(grid(20), P.AMG(grid(20))))
    names = {arg for _, arg, _ in pickletools.genops(data) if str(arg).startswith("spcg")}
    assert names == {"spcg.linear.api", "spcg.preconditioners.amg.preconditioner"}  # for good


def test_a_state_from_a_later_release_is_refused():
    state = spcg.Solver(grid(3)).__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="later release"):
        object.__new__(spcg.Solver).__setstate__(state)


def test_the_inverse_of_a_solver_pickles():
    inverse = pickle.loads(pickle.dumps(spcg.Solver(np.diag([2.0, 4.0])).inverse()))
    np.testing.assert_allclose(inverse @ np.ones(2), [0.5, 0.25])
