"""The rotations of a solid, which AMG finds from the matrix alone."""

import numpy as np
import pytest
import scipy.sparse as sp
from solids import NUMBERINGS, clamped, mesh, renumbered, stiffness, whole_blocks

import spcg
from spcg import gallery
from spcg.operators.operator import as_operator
from spcg.preconditioners import AMG
from spcg.preconditioners.amg._block_rows import BlockRows
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.lattice import lattice_coordinates
from spcg.preconditioners.amg.sharing import Sharing


def steps(A, M, b=None):
    iterates = []
    b = np.ones(A.shape[0]) if b is None else b
    assert spcg.cg(A, b, rtol=1e-7, M=M, callback=iterates.append, maxiter=1000)[1] == 0
    return len(iterates)


def with_translations(A, side=3):
    return AMG(A, near_nullspace=np.tile(np.eye(side), (A.shape[0] // side, 1)))


@pytest.fixture(scope="module")
def bracket():
    points, cells = mesh((36, 24, 6), is_bent=True)
    return clamped(stiffness(points, cells), points)


@pytest.mark.parametrize(
    ("shape", "is_bent"), [((30, 20, 4), True), ((30, 30, 1), False), ((120, 12), False)]
)
@pytest.mark.parametrize("lame", [0.0, 1.0, 4.0])
def test_they_do_about_as_well_as_the_true_ones(shape, is_bent, lame):
    points, cells = mesh(shape, is_bent)
    A, points = clamped(stiffness(points, cells, lame=lame), points)
    M = AMG(A)
    assert "with rotations" in repr(M)
    assert steps(A, M) <= 1.3 * steps(A, AMG(A, coordinates=points))
    assert 1.5 * steps(A, M) < steps(A, with_translations(A, len(shape)))


def bracket_steps(bracket, numbering, is_roller):
    A, old = renumbered(bracket[0], numbering)
    kept = np.flatnonzero(~is_roller[old // 3] | (old % 3 != 1))
    A = A[kept][:, kept]
    return steps(A, AMG(A), 1.0 * (old[kept] % 3 == 2))


def test_a_bracket_takes_few_steps_and_as_many_in_every_numbering(bracket):
    _, y, z = bracket[1].T
    rollers = y > np.inf, (y > 23.5) & (z < 0.5)  # none, and an edge of the free arm's end
    counts = [bracket_steps(bracket, each, where) for each in NUMBERINGS for where in rollers]
    assert max(counts) <= 30
    # With rollers and no order even within the nodes, a few nodes get the wrong components.
    assert max(counts[:-1]) <= 1.3 * min(counts)


def test_a_whole_plane_of_symmetry(bracket):
    counts = [bracket_steps(bracket, each, bracket[1][:, 1] > 23.5) for each in NUMBERINGS]
    assert max(counts) <= min(30, 1.3 * min(counts))


def test_the_steps_hardly_grow_with_the_size():
    counts = []
    for m in (3, 9):
        points, cells = mesh((8 * m, m, m))
        A, _ = clamped(stiffness(points, cells), points)
        counts.append(steps(A, AMG(A)))
    assert counts[1] <= 1.3 * counts[0]


def test_a_skewed_lattice_is_found_exactly_at_any_contrast():
    points, cells = mesh((12, 7, 5), jitter=0)
    moduli = 10 ** np.random.default_rng(0).uniform(-9, 0, len(cells))
    points = points @ [[1, 0.2, 0], [0, 2, 0.3], [0, 0, 0.7]]
    K = sp.bsr_array(stiffness(points, cells, moduli), blocksize=(3, 3))
    found = lattice_coordinates(
        Blocks(K.data, K.indices, K.indptr, 624), np.ones(624, bool), Sharing(624)
    )
    assert np.allclose(found * points[-1, 0] / found[-1, 0], points, atol=1e-8)


def test_a_distorted_grid_is_no_lattice():
    K = sp.bsr_array(stiffness(*mesh((12, 7, 5), jitter=0.01)), blocksize=(3, 3))
    assert (
        lattice_coordinates(
            Blocks(K.data, K.indices, K.indptr, 624), np.ones(624, bool), Sharing(624)
        )
        is None
    )


def test_stiff_pieces_in_a_void_get_their_rotations():
    points, cells = mesh((24, 8, 8), jitter=0)
    is_stiff = (points[cells].mean(axis=1) % 8 < 5).all(axis=1)
    A, _ = clamped(stiffness(points, cells, np.where(is_stiff, 1, 1e-7)), points)
    b = A @ np.random.default_rng(0).random(A.shape[0]) + 1e-4 * A.diagonal()
    assert 2 * steps(A, AMG(A), b) < steps(A, with_translations(A), b)


@pytest.mark.parametrize("kind", ["free", "two bodies", "single", "tiny", "huge", "penalty"])
def test_other_supports_and_units(kind):
    points, cells = mesh((30, 4, 4))
    whole = stiffness(points, cells)
    A, _ = clamped(whole, points)
    most = 1.5 * steps(A, AMG(A))
    A = {
        "free": whole,
        "two bodies": sp.block_diag([A, 3 * A], "csr"),
        "single": A.astype(np.float32),
        "tiny": 1e-200 * A,
        "huge": 1e200 * A,
        "penalty": whole + sp.diags_array(1e10 * (points[:, 0] < 0.5).repeat(3)),
    }[kind]
    M = AMG(A)
    assert "with rotations" in repr(M)
    A = A.astype(float)
    assert steps(A, M, A @ np.random.default_rng(0).random(A.shape[0])) <= most


def test_none_are_used_where_they_would_not_pay():
    points, cells = mesh((12, 12, 12))
    whole = stiffness(points, cells)
    held_all_round, _ = clamped(whole, points, abs(points - 6).max(axis=1) < 5.5)
    heavy = whole + 0.1 * sp.diags_array(whole.diagonal())
    no_solid = whole_blocks(sp.kron(gallery.graph_laplacian(900, shift=1e-6), np.eye(3) + 0.1))
    for A in (held_all_round, heavy, no_solid):
        assert "3 a node" in repr(AMG(A))
        assert "rotations" not in repr(AMG(A))


def test_the_same_bits_on_any_threads(bracket):
    b = np.ones(bracket[0].shape[0])
    one, three = (AMG(as_operator(bracket[0], threads=threads)) @ b for threads in (1, 3))
    assert np.array_equal(one, three)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(3, 3), (3, 6), (6, 3), (6, 6), (5, 4), (8, 8)])
def test_the_product_in_block_rows(shape, dtype):
    rng = np.random.default_rng(0)
    pattern = sp.csr_array(rng.random((700, 40)) < 0.08)
    blocks = Blocks(rng.random((pattern.nnz, *shape)), pattern.indices, pattern.indptr, 40)
    kernel, x = BlockRows(blocks, np.dtype(dtype), 2), rng.random(40 * shape[1]).astype(dtype)
    expected = sp.bsr_array((blocks.data, pattern.indices, pattern.indptr)) @ x
    assert np.allclose(kernel(x, 2), expected, rtol=20 * np.finfo(dtype).eps, atol=0)
    assert np.allclose(kernel.to_scipy() @ x, expected, rtol=20 * np.finfo(dtype).eps, atol=0)


def test_coupled_diffusion_with_one_fast_species_has_no_rotations():
    species = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    rod = sp.kronsum(gallery.poisson2d(7), gallery.poisson2d(16)[:16, :16]).tolil()
    rod.setdiag(rod.diagonal() - rod.sum(axis=1))
    rod = sp.csr_array(rod)[49:, 49:]
    assert "rotations" not in repr(AMG(sp.kron(rod, species * [1, 1e-4, 1e-4] @ species.T, "csr")))


@pytest.mark.parametrize("side", [500, 730, 1100, 1400])
def test_the_sample_of_a_large_plane_body_meets_each_edge(side):
    sharing = Sharing(4 * side**2)
    i, j = np.divmod(sharing.sample(sharing.meeting_the_surface(2), sharing.nodes), side)
    assert all(edge.any() for edge in (i == 0, i == 4 * side - 1, j == 0, j == side - 1))
