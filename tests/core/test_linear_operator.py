import pickle

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_linalg
from systems import DTYPES, grid, noise, rough_grid, shuffled

import spcg


@pytest.mark.parametrize("of_x", [*DTYPES, np.int64])
@pytest.mark.parametrize("of_a", DTYPES)
def test_products_are_the_dense_ones(of_a, of_x):
    dense = noise(9, 6, dtype=of_a) * (noise(9, 6, seed=1) > 0)
    operator = spcg.aslinearoperator(sp.csc_array(dense))
    for ours, exact in ((operator, dense), (operator.H, dense.conj().T), (operator.T, dense.T)):
        for width in ((), (1,), (3,), (37,)):
            x = noise(exact.shape[1], *width, dtype=of_x)
            assert (ours @ x).dtype == (exact @ x).dtype
            np.testing.assert_allclose(ours @ x, exact @ x, atol=1e-5)
    y = noise(9, dtype=of_x)
    np.testing.assert_allclose(operator.rmatvec(y), dense.conj().T @ y, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1e-250])
def test_products_stay_right_as_the_storage_changes(scale):
    A, x = shuffled(rough_grid(140)), noise(140**2)
    operator = spcg.aslinearoperator(scale * A)
    for _ in range(25):
        np.testing.assert_allclose(operator @ x / scale, A @ x, atol=1e-12)
    assert operator._operator.storage(0).ordering is not None


def test_it_keeps_the_matrix_as_it_was_and_survives_pickling():
    A = grid(4)
    operator, expected = spcg.aslinearoperator(A), A @ noise(16)
    A.data[:] = 0
    np.testing.assert_allclose(pickle.loads(pickle.dumps(operator)) @ noise(16), expected)


def test_scipys_solvers_accept_it():
    A, b = grid(12), noise(144)
    operator, smallest = spcg.aslinearoperator(A), 8 * np.sin(np.pi / 26) ** 2
    for solver in (scipy_linalg.gmres, scipy_linalg.minres, scipy_linalg.qmr):
        np.testing.assert_allclose(A @ solver(operator, b, rtol=1e-11)[0], b, atol=1e-7)
    assert scipy_linalg.eigsh(operator, 1, which="SA", v0=b)[0][0] == pytest.approx(smallest)
    found = scipy_linalg.lobpcg(operator, noise(144, 3), largest=False, maxiter=300, tol=1e-6)[0]
    assert found.min() == pytest.approx(smallest)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="has no batches")
@pytest.mark.parametrize("batch", [(1,), (9,), (2, 3), (0,)])
def test_every_operator_takes_batches_as_scipys_do(batch):
    A, wide = rough_grid(3, np.complex128), noise(5, 9)
    for ours, dense in (
        (spcg.aslinearoperator(sp.csr_array(wide)), wide),
        (spcg.aslinearoperator(A), A.toarray()),
        (spcg.preconditioners.Jacobi(A), np.diag(1 / A.diagonal())),
        (spcg.Solver(A).inverse(), np.linalg.inv(A.toarray())),
    ):
        theirs, rows = scipy_linalg.aslinearoperator(dense), len(dense)
        for method, shape in (
            ("matvec", (9,)),
            ("rmatvec", (rows,)),
            ("matmat", (9, 4)),
            ("rmatmat", (rows, 1)),
        ):
            x = noise(*batch, *shape)
            found, expected = (getattr(each, method)(x) for each in (ours, theirs))
            np.testing.assert_allclose(found, expected, atol=1e-7, strict=True)


def test_other_inputs_go_to_scipy():
    operator = scipy_linalg.aslinearoperator(np.eye(2))
    assert spcg.aslinearoperator(operator) is operator
    assert spcg.LinearOperator is scipy_linalg.LinearOperator
