"""The steps of AMG's set-up, each against SciPy, dense algebra or a theorem."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from systems import (
    DTYPES,
    grid,
    in_blocks,
    neumann,
    noise,
    rough_grid,
    shuffled,
    small_world,
    solid,
    with_indices,
)

from spcg import gallery
from spcg._kernels import Csr, Matrix
from spcg.operators._dia import as_dia
from spcg.operators._sliced_ell import as_sliced_ell
from spcg.operators._symmetric_blocks import SymmetricBlocks
from spcg.preconditioners import AMG
from spcg.preconditioners.amg import nodes
from spcg.preconditioners.amg._aggregation import LevelStatistics, aggregate, link_graph
from spcg.preconditioners.amg._assembly import as_blocks
from spcg.preconditioners.amg._blocks import Blocks, as_csr, lower_triangle, transposed
from spcg.preconditioners.amg._coarsest import Inverse
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg._plain import Prolongation, Restriction, contracted
from spcg.preconditioners.amg._prolongator import orthonormalise, smoothed_prolongator
from spcg.preconditioners.amg.smoother import chebyshev_steps, largest_eigenvalue

pytestmark = pytest.mark.usefixtures("full_teams")
DOUBLE = np.dtype(float)


def kernel(A):
    return Csr(A.data, A.indices, A.indptr, A.shape)


def random_blocks(rows, columns, height, width):
    """With small whole numbers, so that sums are exact and often cancel."""
    rng = np.random.default_rng(rows + columns)
    indptr = np.append(0, rng.integers(0, 9, rows).cumsum())
    data = rng.integers(-2, 3, (indptr[-1], height, width)).astype(float)
    return Blocks(data, rng.integers(0, columns, indptr[-1]), indptr, columns)


def same(first, second):
    return first.shape == second.shape and (first != second).nnz == 0


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("fine", "coarse"), [(1, 1), (2, 2), (3, 3), (3, 6), (6, 6), (1, 4)])
def test_transpose_and_triple_product(fine, coarse, threads):
    size = 20_000 // coarse**2
    A, P = random_blocks(size, size, fine, fine), random_blocks(size, size // 5, fine, coarse)
    R = transposed(P, threads)
    assert same(R.to_scipy(), P.to_scipy().T)
    product = triple_product(R, A, P, threads)
    assert same(product.to_scipy(), R.to_scipy() @ A.to_scipy() @ P.to_scipy())
    assert triple_product(R, A, P, threads, most=product.size - 1) is None


@pytest.mark.parametrize(("height", "side"), [(2, 2), (3, 3), (4, 2), (6, 3)])
def test_the_lower_triangle_in_smaller_blocks(height, side):
    pattern = shuffled(grid(30)).tolil()
    pattern[5, 5] = 0  # a missing diagonal block must be supplied
    pattern = pattern.tocsr()
    A = Blocks(noise(pattern.nnz, height, height), pattern.indices, pattern.indptr, 900)
    values, columns, starts = lower_triangle(A, side, DOUBLE, 0.5, 3)
    found = sp.bsr_array((values[:-1].reshape(-1, side, side), columns, starts))
    assert found.has_sorted_indices
    assert np.array_equal(columns[starts[1:] - 1], np.arange(len(starts) - 1))
    whole = A.to_scipy().tocoo()
    whole.data *= 0.5 * (whole.col // side <= whole.row // side)
    assert same(found.tocsr(), whole.tocsr())


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("unknowns", [1, 2, 3])
@pytest.mark.parametrize("dtype", DTYPES)
def test_into_blocks_and_back(dtype, unknowns, index):
    A = with_indices(rough_grid(12, dtype), index)
    back = as_csr(as_blocks(kernel(A), unknowns, 2), A.dtype, 4.0, 2)
    assert same(sp.csr_array((back.data, back.indices, back.indptr), A.shape), 4 * A)


@pytest.mark.parametrize(
    ("A", "store"),
    [
        *itertools.product([grid(40), rough_grid(40)], [as_dia, as_sliced_ell]),
        (solid(20), in_blocks),
    ],
)
def test_a_storage_can_be_rounded(A, store):
    rounded = store(kernel(A), 1).converted(lambda values: (values / 4).astype(np.float32))
    x = noise(A.shape[0], dtype=np.float32)
    np.testing.assert_allclose(rounded(x), A @ x / 4, atol=1e-5)


@pytest.mark.parametrize("A", [gallery.jumping(60), small_world(3000), grid(650)])
def test_aggregates_are_connected_and_the_same_on_any_threads(A):
    graph = as_blocks(kernel(A), 1, 1)
    strongest = LevelStatistics(graph, 2).strongest
    owners, count = aggregate(graph, strongest, 0.25, 1)
    np.testing.assert_array_equal(aggregate(graph, strongest, 0.25, 3)[0], owners)
    assert np.bincount(owners[owners >= 0], minlength=count).min() >= 2
    assert (owners >= 0).mean() > 0.95
    links = A.tocoo()
    links.data = (owners[links.row] == owners[links.col]) & (owners[links.row] >= 0)
    links.eliminate_zeros()
    assert connected_components(links)[0] == count + (owners < 0).sum()


def test_aggregates_follow_the_strong_direction():
    graph = as_blocks(kernel(gallery.anisotropic(30, 1e-3)), 1, 1)
    owners = aggregate(graph, LevelStatistics(graph, 1).strongest, 0.25, 1)[0].reshape(30, 30)
    across = [(np.diff(owners, axis=axis) == 0).mean() for axis in (0, 1)]
    assert min(across) == 0
    assert max(across) > 0.6


def test_plain_aggregation():
    A, rng = random_blocks(40_000, 40_000, 1, 1), np.random.default_rng(0)
    owners = rng.integers(-1, 900, 40_000).astype(np.int32)
    T = sp.csr_array((np.ones(40_000), owners + 1, np.arange(40_001)))[:, 1:]
    P, R = Prolongation(owners, 900, DOUBLE), Restriction(owners, 900, DOUBLE)
    assert same(contracted(R, A, P, 3).to_scipy(), T.T @ A.to_scipy() @ T)
    np.testing.assert_array_equal(P(noise(900), 2), T @ noise(900))
    np.testing.assert_allclose(R(noise(40_000), 2), T.T @ noise(40_000), atol=1e-12)


@pytest.mark.parametrize("cut", [0, 0.1, np.inf])
def test_the_prolongator_smooths_the_near_null_vectors_however_it_is_cut(cut):
    A = gallery.elasticity(4)
    _, modes = nodes.rigid_body_modes(gallery.elasticity_coordinates(4), kernel(A))
    blocks, diagonal, B = as_blocks(kernel(A), 3, 1), A.diagonal(), modes.reshape(-1, 3, 6)
    graph = link_graph(blocks, diagonal**-0.5, 1)
    strongest = LevelStatistics(graph, 1).strongest
    owners, count = aggregate(graph, strongest, 0.1, 1)
    bases, coarse, _ = orthonormalise(owners, count, B, diagonal)
    P = smoothed_prolongator(
        blocks, graph, strongest, diagonal, owners, count, B, bases, 0.5, 0.05, cut, 1
    ).to_scipy()
    expected = modes - 0.5 * (A @ modes) / diagonal[:, None]
    np.testing.assert_allclose(P @ coarse.reshape(-1, 6), expected, atol=1e-10)


def test_rigid_motions_strain_nothing_away_from_the_clamp():
    A = gallery.elasticity(4)
    _, modes = nodes.rigid_body_modes(gallery.elasticity_coordinates(4), kernel(A))
    is_free = abs(A @ modes[:, :3]).sum(axis=1).reshape(-1, 3).sum(axis=1) < 1e-10 * A.max()
    assert is_free.mean() > 0.8
    assert abs(A @ modes)[np.repeat(is_free, 3)].max() < 1e-10 * A.max()
    assert np.linalg.matrix_rank(modes) == 6


@pytest.mark.parametrize(("dimensions", "unknowns"), [(2, 3), (3, 6)])
def test_rotations_of_frames_agree_with_their_displacements(dimensions, unknowns):
    points = noise(10, dimensions)
    found, modes = nodes.rigid_body_modes(points, kernel(sp.eye_array(10 * unknowns).tocsr()))
    assert found == unknowns
    arms = np.pad(points - points[0], ((0, 0), (0, 3 - dimensions)))
    for mode in modes.T.reshape(-1, 10, unknowns):
        turn = np.pad(mode[0, dimensions:], (3 - unknowns + dimensions, 0))
        moved = mode[0, :dimensions] + np.cross(turn, arms)[:, :dimensions]
        np.testing.assert_allclose(mode[:, :dimensions], moved, atol=1e-12)


@pytest.mark.parametrize("unknowns", [1, 2, 3, 4, 5, 6])
def test_unknowns_per_node(unknowns):
    A = sp.kron(grid(30), np.ones((unknowns, unknowns)), "csr")
    assert nodes.unknowns_per_node(kernel(A)) == unknowns


def test_the_dense_inverse_is_a_generalised_one_if_singular():
    A = sp.block_diag([0.1 * neumann(4), grid(3), 0.7 * neumann(3)]).toarray()
    inverse = Inverse(A.copy(), A.diagonal().copy(), 1e-15, DOUBLE)
    G = np.array([inverse(column) for column in np.eye(len(A))])
    np.testing.assert_allclose(A @ G @ A, A, atol=1e-12)
    assert np.linalg.eigvalsh(G)[0] > 0


@pytest.mark.parametrize("A", [grid(25), gallery.elasticity(3), rough_grid(20, complex)])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_smoother_damps_the_whole_spectrum(A, degree):
    weights = 1 / A.diagonal().real
    spectrum = np.linalg.eigvalsh(np.sqrt(weights) * A.toarray() * np.sqrt(weights)[:, None])
    largest = largest_eigenvalue(kernel(A), weights, 100.0, 1)
    assert 0.97 < largest / spectrum[-1] < 1.1
    factors = np.prod([1 - step * spectrum for step in chebyshev_steps(degree, largest)], axis=0)
    assert abs(factors).max() < 1
    assert abs(factors[spectrum > largest / 2]).max() < 0.65


def test_a_cycle_on_symmetric_blocks_is_the_cycle_on_tiles():
    A, nudged = solid(45), solid(45)
    nudged.data[-9] *= 1 + 3e-8  # so that it is not symmetric to rounding
    on_blocks, on_tiles = AMG(A), AMG(nudged)
    assert isinstance(on_blocks._hierarchy.levels[0].A, SymmetricBlocks)
    assert isinstance(on_tiles._hierarchy.levels[0].A, Matrix)
    r = noise(A.shape[0])
    np.testing.assert_allclose(on_blocks @ r, on_tiles @ r, atol=1e-5)
