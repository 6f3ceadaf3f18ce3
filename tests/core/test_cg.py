"""`spcg.cg` as a replacement for SciPy's: what it takes, and what it gives."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_linalg
from systems import DTYPES, grid, noise, relative_residual, rough_grid, shuffled, small_world

import spcg

A, b = grid(8), noise(64)
EXACT = np.linalg.solve(A.toarray(), b)
FORMS = {
    **{name: lambda A, name=name: A.asformat(name) for name in ("csc", "coo", "dia", "lil", "dok")},
    "bsr": lambda A: A.tobsr((2, 2)),
    "csr_matrix": sp.csr_matrix,
    "dense": lambda A: A.toarray(),
    "fortran": lambda A: np.asfortranarray(A.toarray()),
    "scipy operator": scipy_linalg.aslinearoperator,
    "our operator": spcg.aslinearoperator,
    "duck": lambda A: SimpleNamespace(shape=A.shape, matvec=lambda x: (A @ x)[:, None]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_and_m(form):
    convert = FORMS[form]
    for M in (None, convert(sp.diags_array(1.0 + np.arange(64) % 2).tocsr()), convert(A)):
        x, info = spcg.cg(convert(A), b, rtol=1e-11, M=M)
        assert info == 0
        np.testing.assert_allclose(x, EXACT, atol=1e-9)


@pytest.mark.parametrize("form", ["csr_matrix", "dense", "scipy operator"])
@pytest.mark.parametrize("of_b", [*DTYPES, np.int16])
@pytest.mark.parametrize("of_a", [*DTYPES, np.int64])
def test_x_has_scipys_dtype(of_a, of_b, form):
    matrix, rhs = FORMS[form](A.astype(of_a)), 3 * noise(64, dtype=of_b)
    x, info = spcg.cg(matrix, rhs, rtol=1e-4, M=sp.eye_array(64) / 4)
    assert (info, x.dtype) == (0, scipy_linalg.cg(matrix, rhs, maxiter=1)[0].dtype)
    assert relative_residual(A, x, rhs) <= 1.01e-4


@pytest.mark.parametrize(
    "make",
    [lambda: grid(12), lambda: rough_grid(240), lambda: shuffled(rough_grid(240, complex))],
    ids=["small", "diagonals", "reordered on the way"],
)
def test_the_iterates_are_scipys(make):
    A = make()
    b, x0 = noise(A.shape[0], dtype=A.dtype), noise(A.shape[0], seed=1)
    options = {"x0": x0, "rtol": 1e-14, "maxiter": 30, "M": sp.diags_array(1 / A.diagonal())}
    ours, theirs = [], []
    x, info = spcg.cg(A, b, callback=ours.append, **options)
    scipy_linalg.cg(A, b, callback=lambda x: theirs.append(x.copy()), **options)
    assert info == len(ours) == 30
    assert abs(np.array(ours) - theirs).max() < 1e-10
    np.testing.assert_array_equal(x, ours[-1])
    np.testing.assert_array_equal(x, spcg.cg(A, b, **options)[0])


def test_a_matrix_free_m_follows_the_reordering():
    A = shuffled(rough_grid(150))
    b, M = noise(150**2), scipy_linalg.aslinearoperator(sp.diags_array(1 / A.diagonal()))
    ours, theirs = (cg(A, b, rtol=0, maxiter=40, M=M)[0] for cg in (spcg.cg, scipy_linalg.cg))
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_shapes_of_b_and_x0():
    for rhs in (b[:, None], list(b), np.repeat(b, 2)[::2], b.astype(">f8")):
        x, info = spcg.cg(A, rhs, np.ones((64, 1), int), rtol=1e-11)
        assert (x.shape, info) == ((64,), 0)
        np.testing.assert_allclose(x, EXACT, atol=1e-9)


@pytest.mark.parametrize("empty", [sp.csr_array((0, 0)), np.empty((0, 0))])
def test_no_unknowns(empty):
    x, info = spcg.cg(empty, [])
    assert (x.shape, info) == ((0,), 0)


def test_read_only_unsorted_duplicate_arrays_are_left_alone():
    rows = [np.tile(np.arange(*A.indptr[row : row + 2])[::-1], 2) for row in range(64)]
    order = np.concatenate(rows)
    awkward = sp.csr_array((A.data[order] / 2, A.indices[order].astype("i8"), 2 * A.indptr))
    rhs, x0 = b.copy(), np.ones(64)
    for array in (awkward.data, awkward.indices, awkward.indptr, rhs, x0):
        array.flags.writeable = False
    for M in (None, "jacobi"):
        np.testing.assert_allclose(spcg.cg(awkward, rhs, x0, rtol=1e-11, M=M)[0], EXACT, atol=1e-9)
    np.testing.assert_array_equal(awkward.indices, A.indices[order])


def test_an_exact_m_costs_two_products_and_psolve_stands_in_for_it():
    products = []
    operator = spcg.LinearOperator(A.shape, lambda x: products.append(x) or A @ x, dtype=float)
    operator.psolve = scipy_linalg.splu(A.tocsc()).solve
    assert spcg.cg(operator, b)[1] == 0
    assert len(products) == 2


@pytest.mark.parametrize("M", [None, sp.eye_array(64) / 4, "jacobi"])
def test_x0_may_be_m_times_b(M):
    np.testing.assert_array_equal(spcg.cg(A, b, "Mb", M=M, maxiter=0)[0], b if M is None else b / 4)


def test_the_last_step_counts_and_no_steps_do_not():
    two_eigenvalues = sp.diags_array(np.tile([1.0, 3.0], 32))
    assert [spcg.cg(two_eigenvalues, b, maxiter=steps)[1] for steps in (0, 1, 2)] == [1, 1, 0]
    x, info = spcg.cg(A, b, EXACT, maxiter=0)
    assert info == 0
    assert not np.shares_memory(x, EXACT)


def test_zero_b_gives_fresh_zeros():
    zero = np.zeros(64)
    x, info = spcg.cg(A, zero, x0=b)
    assert (info, x.any(), np.shares_memory(x, zero)) == (0, False, False)


def test_atol_is_absolute():
    x, info = spcg.cg(A, 1e6 * b, rtol=0, atol=1.0)
    assert info == 0
    assert 1e-2 < np.linalg.norm(1e6 * b - A @ x) <= 1


def test_exceptions_from_the_users_functions_propagate():
    def fail(x):
        raise LookupError("mine")

    failing = spcg.LinearOperator(A.shape, fail, dtype=float)
    for arguments in ({"A": failing}, {"A": A, "M": failing}, {"A": A, "callback": fail}):
        with pytest.raises(LookupError, match="mine"):
            spcg.cg(b=b, **arguments)


def test_functions_may_overwrite_what_they_are_given():
    def product(x):
        y, x[:] = A @ x, np.nan
        return y

    operator = spcg.LinearOperator(A.shape, product, dtype=float)
    x, _ = spcg.cg(operator, b, rtol=1e-11, callback=lambda x: x.fill(np.nan))
    np.testing.assert_allclose(x, EXACT, atol=1e-9)


@pytest.mark.parametrize(
    "make", [lambda: rough_grid(250), lambda: shuffled(grid(250)), lambda: small_world(140_000)]
)
def test_memory_stays_within_one_and_a_half_matrices_and_ten_vectors(make):
    A = make()
    b = noise(A.shape[0])
    tracemalloc.start()
    spcg.cg(A, b, rtol=1e-12, maxiter=120)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4 * b.nbytes < peak <= 1.5 * 12 * A.nnz + 10 * b.nbytes


def test_scipys_own_tests_pass_with_our_cg_in_its_place(scipys_tests):
    swap = (
        "import spcg, scipy.sparse.linalg._isolve as package\n"
        "spcg.cg.__name__ = 'swapped'\n"
        # From SciPy 1.18, its suite looks solvers up in a table and wants an xp fixture.
        "import pytest, scipy._lib._array_api as api\n"
        "table = getattr(api, 'xp_capabilities_table', {})\n"
        "table[spcg.cg] = table.get(package.cg)\n"
        "xp = pytest.fixture(lambda: api.np_compat, name='xp')\n"
        "package.cg = package.iterative.cg = spcg.cg\n"
    )
    # SciPy 1.13 also tests its own warnings about arguments that later releases dropped.
    selected = "(swapped and not deprecation) or (test_precond_inverse and poisson1d)"
    assert scipys_tests("_isolve/tests/test_iterative.py", swap, selected) > 30


@pytest.mark.parametrize("cg", [scipy_linalg.cg, spcg.cg])
def test_batches_are_refused_as_scipy_refuses_them(cg):
    """If a later SciPy solves them, this fails, and ours must follow."""
    batch = np.stack([A.toarray()] * 3)
    problems = [(batch, b), (batch, np.stack([b] * 3)), (A, np.stack([b] * 3))]
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        problems.append((scipy_linalg.aslinearoperator(batch), b))
    for matrix, rhs in problems:
        with pytest.raises(ValueError, match=r"shape|dimension|ndim"):
            cg(matrix, rhs)


def test_settings_may_come_as_scipy_tolerates_them():
    """A count as read from an .npz file, and a callback switched off with `and`."""
    A, b = np.diag([1.0, 2, 3, 4]), np.ones(4)
    assert spcg.cg(A, b, maxiter=np.array(2), callback=False)[1] == 2
