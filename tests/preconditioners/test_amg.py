"""AMG as users meet it: symmetric, positive, quick to converge, and repeatable."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from systems import line, neumann, shuffled

import spcg
from spcg import gallery
from spcg.operators.operator import as_operator
from spcg.preconditioners import AMG


def noise(n, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.random(n) + 1j * rng.random(n) if np.dtype(dtype).kind == "c" else rng.random(n)
    return values.astype(dtype)


def congruent(A, factors):
    S = sp.diags_array(factors)
    return (S.conj() @ A @ S).tocsr()


def twisted(A, turn=0.02):
    """A complex Hermitian matrix that no change of phases makes real."""
    upper = sp.triu(A, 1).tocsr().astype(complex)
    upper.data *= np.exp(1j * turn * noise(upper.nnz))
    return (upper + upper.conj().T + sp.diags_array(A.diagonal())).tocsr()


def steps(A, M=None, rtol=1e-8, **options):
    b = A @ noise(A.shape[0], A.dtype)
    result = spcg.solve(A, b, M=M or AMG(A, **options), rtol=rtol, maxiter=500)
    assert np.linalg.norm(b - A @ result.x) <= 1.1 * rtol * np.linalg.norm(b)
    return result.iterations


def dense(M):
    return M @ np.eye(M.shape[0], dtype=M.dtype)


SMALL = {
    "poisson": lambda: gallery.poisson2d(22),
    "anisotropic": lambda: gallery.anisotropic(22, 1e-3, 0.6),
    "jumping": lambda: gallery.jumping(22, 1e3),
    "elasticity": lambda: gallery.elasticity(3),
    "graph": lambda: gallery.graph_laplacian(400),
    "complex": lambda: twisted(gallery.poisson2d(20)),
    "complex elasticity": lambda: twisted(gallery.elasticity(3) + sp.eye_array(432), 1e-3),
    "positive couplings": lambda: abs(gallery.poisson2d(20)),
    "diagonal": lambda: sp.diags_array(1 + noise(300)).tocsr(),
}


@pytest.mark.parametrize("name", SMALL)
def test_is_hermitian_and_positive_definite(name):
    A = SMALL[name]()
    M = dense(AMG(A))
    assert abs(M - M.conj().T).max() < 1e-5 * abs(M).max()
    root = np.linalg.cholesky(A.toarray())
    spectrum = np.linalg.eigvalsh(root.conj().T @ M @ root)
    assert 0.005 < spectrum[0] <= spectrum[-1] < 2


LARGE = {
    "line": lambda: line(20_001),
    "square": lambda: gallery.poisson2d(200),
    "cube": lambda: gallery.poisson3d(35),
    "shuffled": lambda: shuffled(gallery.poisson2d(200)),
    "anisotropic": lambda: gallery.anisotropic(150, 1e-4),
    "jumping": lambda: gallery.jumping(150, 1e6),
    "graph": lambda: gallery.graph_laplacian(20_000),
    "complex": lambda: twisted(gallery.poisson2d(120)),
}


@pytest.mark.parametrize("name", LARGE)
def test_takes_few_steps(name):
    assert steps(LARGE[name]()) <= 20


def test_steps_do_not_grow_with_the_grid():
    assert steps(gallery.poisson2d(400)) <= steps(gallery.poisson2d(50)) + 2


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(dtype):
    A = gallery.poisson2d(80)
    A = (twisted(A) if dtype == np.complex64 else A).astype(dtype)
    assert (AMG(A) @ np.ones(6400, dtype)).dtype == dtype
    assert steps(A, rtol=1e-5) <= 9


@pytest.mark.parametrize("size", [0, 1, 2, 30])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_tiny_matrix_is_inverted(size, dtype):
    root = noise(size * size, dtype).reshape(size, size)
    A = 1e5 * (root @ root.conj().T + np.eye(size))
    np.testing.assert_allclose(dense(AMG(A)) @ A, np.eye(size), atol=1e-10)


@pytest.mark.parametrize("size", [2.0**-800, 2.0**-150, 2.0**150, 2.0**800])
def test_any_scale_of_matrix_or_vector(size):
    A, r = gallery.poisson2d(30), noise(900)
    expected = AMG(A) @ r
    np.testing.assert_allclose(size * (AMG(size * A) @ r), expected, rtol=1e-6)
    np.testing.assert_allclose(AMG(A) @ (size * r) / size, expected, rtol=1e-6)


def test_double_precision_is_kept_where_single_would_fail():
    A = gallery.poisson2d(60)
    assert "float32" in repr(AMG(A))
    penalised = A + sp.diags_array(1e40 * (np.arange(3600) < 60))
    nearly_singular = neumann(60) + 1e-12 * sp.eye_array(3600)
    for hard in (penalised, nearly_singular):
        assert "float32" not in repr(AMG(hard))
    x = spcg.solve(nearly_singular, np.ones(3600), M="amg", rtol=1e-2).x
    np.testing.assert_allclose(x, 1e12, rtol=1e-2)


SINGULAR = {
    "neumann": lambda: neumann(20),
    "tiny": lambda: neumann(4),
    "graph": lambda: gallery.graph_laplacian(400, shift=0),
    "components": lambda: sp.block_diag([0.1 * m * neumann(m) for m in (2, 3, 17, 5, 9)], "csr"),
    "many components": lambda: sp.block_diag([0.3 * neumann(2)] * 150, "csr"),
    "empty rows": lambda: sp.block_diag([neumann(18), sp.csr_array((7, 7))], "csr"),
    "complex": lambda: congruent(neumann(18), np.exp(0.1j * noise(324))),
    "single": lambda: (0.1 * neumann(20)).astype(np.float32),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_stays_bounded_and_positive_on_a_singular_matrix(name):
    A = SINGULAR[name]()
    M = dense(AMG(A))
    spectrum, of_A = np.linalg.eigvalsh(M), np.linalg.eigvalsh(A.toarray())
    least_nonzero = of_A[of_A > 1e-5][0]
    # Fixing one unknown of a singular matrix leaves an inverse of about this size.
    assert 0 < spectrum[0] <= spectrum[-1] < 10 * len(M) / least_nonzero
    assert steps(A, rtol=1e-5) <= 12


@pytest.mark.parametrize("seed", range(20))
def test_is_positive_definite_on_random_gram_matrices(seed):
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.integers(61, 200)), [float, complex][seed % 2]
    B = sp.csr_array(rng.normal(size=(2 * n, n)) * (rng.random((2 * n, n)) < 3 / n), dtype=dtype)
    B.data *= noise(B.nnz, dtype, seed)
    A = congruent(B.conj().T @ B + 1e-3 * sp.eye_array(n), 10 ** rng.uniform(0, seed % 4, n))
    vectors = rng.normal(size=(n, seed % 5)) if seed % 5 else None
    root = np.linalg.cholesky(A.toarray())
    spectrum = np.linalg.eigvalsh(root.conj().T @ dense(AMG(A, vectors)) @ root)
    assert 0 < spectrum[0] <= spectrum[-1] < 2


def test_the_zero_matrix():
    M = dense(AMG(sp.csr_array((100, 100))))
    assert np.linalg.eigvalsh(M)[0] > 0


def test_finds_the_nodes_of_elasticity_and_gains_from_coordinates():
    A, points = gallery.elasticity(8), gallery.elasticity_coordinates(8)
    assert "3 a node" in repr(AMG(A))
    assert "a node" not in repr(AMG(gallery.poisson3d(12)))
    plain = steps(A, near_nullspace=np.tile(np.eye(3), (len(points), 1)))
    with_rotations = steps(A, coordinates=points)
    assert 4 * plain < steps(A, "jacobi")
    assert 1.5 * with_rotations < plain
    assert steps(A, coordinates=1e-3 * points + 100) <= with_rotations + 1
    assert steps(A, coordinates=np.repeat(points, 3, axis=0)) == with_rotations


def test_near_null_vectors_undo_a_scaling():
    A = gallery.poisson2d(80)
    factors = np.exp(3 * noise(6400)) * np.sign(noise(6400, seed=1) - 0.5)
    assert steps(congruent(A, factors), near_nullspace=1 / factors) <= steps(A) + 2
    phases = np.exp(6j * noise(6400))
    assert steps(congruent(A, phases), near_nullspace=1 / phases) <= steps(A) + 4


@pytest.mark.parametrize(
    "factors",
    [np.exp(6 * noise(6400)), np.sign(noise(6400) - 0.5), np.exp((1 + 6j) * noise(6400))],
    ids=["sizes", "signs", "phases"],
)
def test_sees_through_a_scaling_unaided(factors):
    A = gallery.poisson2d(80)
    assert steps(congruent(A, factors)) <= steps(A)


def test_near_null_vectors_make_up_for_nodes_that_cannot_be_found():
    A = gallery.elasticity(5)
    modes = AMG(A, coordinates=gallery.elasticity_coordinates(5))._vectors
    by_component = np.arange(A.shape[0]).reshape(-1, 3).T.ravel()
    A = A[by_component][:, by_component]
    assert 3 * steps(A, near_nullspace=modes[by_component]) < steps(A)


@pytest.mark.parametrize("shift", [0.05, 1, 3.9, 4, 5])
@pytest.mark.parametrize("size", [6, 50])
def test_stays_finite_on_an_indefinite_matrix(size, shift):
    A = gallery.poisson2d(size) - shift * sp.eye_array(size**2)
    assert np.isfinite(AMG(A) @ noise(size**2)).all()


def test_dependent_near_null_vectors_do_no_harm():
    A = gallery.poisson2d(60)
    assert steps(A, near_nullspace=np.ones((3600, 1)) * [1, 0, -2]) <= steps(A) + 3
    assert steps(A, near_nullspace=np.full(3600, 1j)) <= steps(A) + 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"near_nullspace": np.ones(99)}, ValueError, "a row for each of the 100"),
        ({"near_nullspace": np.ones((2, 100))}, ValueError, "a row for each of the 100"),
        ({"near_nullspace": np.zeros(100)}, ValueError, "all zero"),
        ({"near_nullspace": np.full(100, np.nan)}, ValueError, "must be finite"),
        ({"near_nullspace": "constant"}, TypeError, "array of numbers"),
        ({"coordinates": np.ones((33, 3))}, ValueError, "share the 100 unknowns"),
        ({"coordinates": np.ones((2, 50))}, ValueError, "for each node"),
        ({"coordinates": np.ones((20, 2))}, ValueError, "5 unknowns a node"),
        ({"coordinates": np.ones((0, 2))}, ValueError, "shape"),
        ({"coordinates": np.ones((50, 2)), "near_nullspace": np.ones(100)}, ValueError, "not both"),
    ],
)
def test_bad_options_are_explained(options, error, words):
    with pytest.raises(error, match=words):
        AMG(gallery.poisson2d(10), **options)


def test_needs_entries():
    with pytest.raises(TypeError, match="matrix-free"):
        AMG(scipy.sparse.linalg.aslinearoperator(gallery.poisson2d(10)))


def test_fill_is_bounded_on_graphs_with_hubs():
    graph = gallery.graph_laplacian(40_000, links=5)
    grid = gallery.poisson2d(150)
    spokes = sp.csr_array(np.full((1, grid.shape[0]), -1.0))
    wheel = sp.block_array(
        [[grid + sp.eye_array(grid.shape[0]), spokes.T], [spokes, [[grid.shape[0]]]]]
    ).tocsr()
    for A in (graph, wheel):
        assert AMG(A).nbytes < 4 * 12 * A.nnz


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: gallery.jumping(200), {}),
        (lambda: shuffled(gallery.poisson3d(30)), {}),
        (lambda: gallery.graph_laplacian(30_000), {}),
        (lambda: twisted(gallery.poisson2d(120)), {}),
        (lambda: gallery.elasticity(7), {}),
        (lambda: gallery.elasticity(7), {"coordinates": gallery.elasticity_coordinates(7)}),
    ],
)
def test_same_bits_on_any_number_of_threads(make, options):
    A = make()
    b = noise(A.shape[0], A.dtype)
    answers = [
        spcg.solve(A, b, M=AMG(as_operator(A, threads=n), **options), rtol=1e-2, threads=n).x
        for n in (1, 2, 3)
    ]
    assert answers[0].tobytes() == answers[1].tobytes() == answers[2].tobytes()


def test_scipy_and_several_python_threads_can_use_it():
    A = gallery.poisson2d(100)
    M, vectors = AMG(A), noise(80_000).reshape(8, -1)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(M.matvec, vectors)), (M @ vectors.T).T)
    np.testing.assert_array_equal((M @ (1j * vectors[0])).imag, M @ vectors[0])
    assert scipy.sparse.linalg.cg(A, vectors[0], M=M, rtol=1e-8, maxiter=25)[1] == 0


def test_storage_of_the_matrix_does_not_matter():
    A = gallery.poisson2d(40)
    halves = np.repeat(A.data / 2, 2), np.repeat(A.indices, 2).astype(np.int64), 2 * A.indptr
    for same in (A.tocoo(), A.toarray(), sp.csr_array(halves, shape=A.shape)):
        assert steps(A, AMG(same)) <= steps(A) + 1


def test_an_update_reuses_the_aggregates_and_leaves_the_old_one_alone():
    A = gallery.poisson2d(80)
    M, r = AMG(A), noise(6400)
    before = M @ r
    later = (3 * A + sp.diags_array(0.01 * r)).tocsr()
    updated = M._updated(as_operator(later))
    assert updated._hierarchy.aggregates[0][0] is M._hierarchy.aggregates[0][0]
    assert steps(later, updated) <= steps(later) + 1
    np.testing.assert_array_equal(M @ r, before)


def test_an_update_drops_aggregates_that_no_longer_fit():
    A, later = gallery.poisson2d(80), gallery.anisotropic(80, 1e-4)
    easy = (sp.eye_array(6400) + 1e-3 * A).tocsr()
    for first in (A, easy):
        assert steps(later, AMG(first)._updated(as_operator(later))) == steps(later)


def test_repr_shows_the_hierarchy():
    head, _, finest, *_, coarsest = repr(AMG(gallery.poisson2d(100))).splitlines()
    assert head.startswith("<AMG preconditioner: 10,000 unknowns, float64")
    assert finest.split()[:3] == ["0", "10,000", "49,600"]
    assert coarsest.endswith("dense inverse")
