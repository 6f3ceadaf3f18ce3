"""What must hold of every preconditioner."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import spcg
from spcg import gallery
from spcg.operators.operator import as_operator
from spcg.preconditioners.resolve import CLASSES
from spcg.preconditioners.slab_cholesky import SlabCholesky

KINDS = {
    **CLASSES,
    "ichol-threshold": partial(CLASSES["ichol"], threshold=1e-2),
    "ichol-slabs": SlabCholesky,
    "chebyshev-odd": partial(CLASSES["chebyshev"], degree=3),
    "ssor-over": partial(CLASSES["ssor"], omega=1.5),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
every_dtype = pytest.mark.parametrize("dtype", "fdFD")


def in_dtype(A, dtype):
    """A in that dtype; if it is complex, turned by a phase for each unknown."""
    if np.dtype(dtype).kind == "c":
        phases = sp.diags_array(np.exp(1j * np.random.default_rng(0).uniform(0, 1, A.shape[0])))
        A = phases.conj() @ A @ phases
        A = (A + A.conj().T) / 2
    return sp.csr_array(A).astype(dtype)


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order])


def dense(M):
    return (M @ np.eye(M.shape[0], dtype=M.dtype)).astype(complex)


def assert_hermitian_positive_definite(M):
    matrix = dense(M)
    assert np.isfinite(matrix).all()
    assert (matrix.diagonal().real > 0).all()
    roots = np.sqrt(matrix.diagonal().real)
    matrix = matrix / roots / roots[:, None]
    # AMG works in single precision.
    is_single = M.name == "amg" or M.dtype.char in "fF"
    assert abs(matrix - matrix.conj().T).max() < (1e-4 if is_single else 1e-11)
    assert np.linalg.eigvalsh(matrix + matrix.conj().T)[0] > 0


def steps(A, b, M):
    taken = []
    x, info = spcg.cg(A, b, rtol=1e-8, M=M, callback=taken.append)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)
    return len(taken)


def test_every_name_of_the_interface_is_there():
    assert set(CLASSES) == {
        "jacobi",
        "block-jacobi",
        "ssor",
        "chebyshev",
        "ichol",
        "amg",
        "cholesky",
    }


@every_kind
@every_dtype
@pytest.mark.parametrize(
    "A", [gallery.elasticity(2), gallery.jumping(12, 1e3), gallery.graph_laplacian(150)]
)
def test_it_is_hermitian_positive_definite(kind, dtype, A):
    M = KINDS[kind](in_dtype(A, dtype))
    assert M.dtype == dtype
    assert_hermitian_positive_definite(M)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize(
    ("kind", "share"),
    {"ssor": 0.5, "chebyshev": 0.3, "chebyshev-odd": 0.35, "ichol": 0.4, "ssor-over": 0.3,
     "ichol-threshold": 0.25, "ichol-slabs": 0.25, "amg": 0.25, "cholesky": 0.02}.items(),
)  # fmt: skip
def test_it_cuts_the_steps_of_jacobi(kind, share, dtype):
    A = in_dtype(gallery.poisson2d(48), dtype)
    b = A @ np.random.default_rng(0).random(A.shape[0])
    if kind == "amg" and dtype == "D":
        share = 0.5  # the phases take its constants out of the near-null space
    assert steps(A, b, KINDS[kind](A)) <= share * steps(A, b, "jacobi")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "amg"])
def test_it_is_blind_to_the_units_of_the_unknowns(kind):
    A = gallery.elasticity(2)
    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, A.shape[0])
    scaled = sp.csr_array(sp.diags_array(units) @ A @ sp.diags_array(units))
    expected = dense(KINDS[kind](A))
    found = units[:, None] * dense(KINDS[kind](scaled)) * units
    assert abs(found - expected).max() <= 1e-9 * abs(expected).max()


@every_kind
@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_it_follows_the_scale_of_the_matrix(kind, scale):
    A, r = gallery.poisson2d(12), np.random.default_rng(0).random(144)
    np.testing.assert_allclose(scale * (KINDS[kind](scale * A) @ r), KINDS[kind](A) @ r, 1e-4)


@every_kind
@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize(
    "A", [shuffled(gallery.poisson2d(135)), in_dtype(gallery.elasticity(5), "F")]
)
def test_threads_change_no_bits(kind, A):
    b = np.random.default_rng(0).random(A.shape[0]).astype(A.dtype)
    found = set()
    for threads in (1, 2, 3):
        operator = as_operator(A, threads=threads)
        operator.storage()
        x, _ = spcg.cg(operator, b, M=KINDS[kind](operator), maxiter=4, rtol=0)
        assert x.any()
        found.add(x.tobytes())
    assert len(found) == 1


@every_kind
def test_it_answers_in_the_users_order_when_it_works_in_another(kind):
    A = shuffled(gallery.poisson2d(135))
    assert as_operator(A).ordering is not None
    b = A @ np.random.default_rng(0).random(A.shape[0])
    x, info = sla.cg(A, b, rtol=1e-3, M=KINDS[kind](A), maxiter=150)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1.01e-3 * np.linalg.norm(b)


@every_kind
@pytest.mark.parametrize("solver", [sla.cg, sla.minres, sla.gmres, sla.bicg, sla.bicgstab])
def test_scipys_solvers_accept_it(kind, solver):
    A, truth = gallery.poisson2d(10), np.random.default_rng(0).random(100)
    x, info = solver(A, A @ truth, rtol=1e-7, M=KINDS[kind](A))
    assert info == 0
    np.testing.assert_allclose(x, truth, atol=1e-3)


@every_kind
@every_dtype
def test_blocks_and_other_dtypes_agree_with_single_vectors(kind, dtype):
    M = KINDS[kind](in_dtype(gallery.graph_laplacian(400, 1, shift=1.0), dtype))
    real, imaginary = np.random.default_rng(0).random((2, 400, 19))
    expected = np.column_stack([M @ column for column in real.T])
    np.testing.assert_allclose(M @ real, expected, atol=1e-5)
    both = M @ (real + 1j * imaginary)
    np.testing.assert_allclose(both, expected + 1j * (M @ imaginary), atol=1e-5)


@every_kind
@pytest.mark.parametrize("dtype", "fd")
def test_a_singular_matrix_with_empty_rows_gives_a_bounded_one(kind, dtype):
    laplacian = gallery.graph_laplacian(90, shift=0)
    path = sp.diags_array([[-1.0] * 29, [1.0] + [2] * 28 + [1], [-1] * 29], offsets=[-1, 0, 1])
    A = sp.csr_array(sp.block_diag([laplacian, sp.csr_array((3, 3)), path]), dtype=dtype)
    M = KINDS[kind](A)
    assert abs(dense(M)).max() < 1 / np.finfo(dtype).eps
    b = A @ np.random.default_rng(0).standard_normal(123).astype(dtype)
    x, info = spcg.cg(A, b, rtol=1e-4, M=M)
    assert info == 0
    assert abs(x).max() < 100


@every_kind
@pytest.mark.parametrize("fault", ["shifted", "saddle point", "nonsymmetric", "negative", "zero"])
@pytest.mark.parametrize("A", [gallery.poisson2d(9), gallery.graph_laplacian(700, 1)])
def test_a_matrix_that_is_not_positive_definite_gives_a_finite_one(kind, fault, A):
    size = A.shape[0]
    A = {
        "shifted": A - sp.diags_array(0.3 * A.diagonal()),
        "saddle point": sp.block_array([[A, sp.eye_array(size)], [sp.eye_array(size), None]]),
        "nonsymmetric": A + 2 * sp.triu(A, 1),
        "negative": -A,
        "zero": sp.csr_array(A.shape),
    }[fault]
    r = np.random.default_rng(0).standard_normal(A.shape[0])
    z = KINDS[kind](A) @ r
    assert np.isfinite(z).all()
    assert kind == "amg" or fault == "nonsymmetric" or r @ z > 0


@every_kind
@pytest.mark.parametrize("A", [gallery.elasticity(2), gallery.graph_laplacian(700, 1)])
def test_unsorted_repeated_and_wide_indices_are_read_and_left_alone(kind, A):
    halves = sp.csr_array(A / 2)
    rows = np.repeat(np.arange(A.shape[0]), np.diff(halves.indptr))
    order = np.lexsort((np.random.default_rng(0).random(2 * A.nnz), np.tile(rows, 2)))
    messy = sp.csr_array(A.shape)
    messy.data = np.tile(halves.data, 2)[order]
    messy.indices = np.tile(halves.indices, 2)[order].astype(np.int64)
    messy.indptr = 2 * halves.indptr.astype(np.int64)
    data, indices, b = messy.data.copy(), messy.indices.copy(), np.ones(A.shape[0])
    assert steps(A, b, KINDS[kind](messy)) <= 1.1 * steps(A, b, KINDS[kind](A))
    np.testing.assert_array_equal(messy.data, data)
    np.testing.assert_array_equal(messy.indices, indices)


@every_kind
@pytest.mark.parametrize("size", [0, 1, 2])
def test_the_smallest_matrices(kind, size):
    A = np.eye(size) + 1
    assert (KINDS[kind](sp.csr_array(A)) @ np.ones(size) > 0).sum() == size


@every_kind
def test_an_update_follows_the_new_values_and_spares_the_old(kind):
    old, new = gallery.jumping(16, 10, seed=1), 1e3 * gallery.jumping(16, 10, seed=2)
    M, b = KINDS[kind](old), np.ones(old.shape[0])
    before = M @ b
    updated = M._updated(as_operator(new))
    np.testing.assert_array_equal(M @ b, before)
    if kind == "amg":  # it keeps its aggregates
        assert steps(new, b, updated) <= 2 * steps(new, b, KINDS[kind](new))
    else:
        np.testing.assert_array_equal(updated @ b, KINDS[kind](new) @ b)


@every_kind
def test_solves_on_several_threads_can_share_it(kind):
    A = gallery.poisson2d(40)
    M, sides = KINDS[kind](A), np.random.default_rng(0).random((6, 1600))
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda b: spcg.cg(A, b, M=M)[0], sides))
    np.testing.assert_array_equal(together, [spcg.cg(A, b, M=M)[0] for b in sides])


@every_kind
def test_its_repr_gives_its_size_and_memory(kind):
    M = KINDS[kind](gallery.poisson2d(40))
    assert 1000 < M.nbytes < 999_000
    assert "1,600 unknowns" in repr(M)
    assert f"{M.nbytes / 1000:.3g} kB" in repr(M)


@every_kind
def test_a_matrix_free_operator_is_refused(kind):
    with pytest.raises(TypeError, match="needs the entries of A"):
        KINDS[kind](sla.aslinearoperator(np.eye(3)))
