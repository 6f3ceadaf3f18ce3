"""What AMG and the storages find in a matrix: its nodes in any numbering, and high order."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from graphs import branching, quadratic_triangles
from solids import NUMBERINGS, renumbered, whole_blocks
from systems import noise

import spcg
from spcg import gallery
from spcg.operators._nodes import Padded
from spcg.operators._symmetric_blocks import SymmetricBlocks
from spcg.operators.adapters import adapt
from spcg.operators.operator import as_operator
from spcg.preconditioners import AMG
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.high_order import find_vertices, is_high_order
from spcg.preconditioners.amg.sharing import Sharing


def steps(A, M):
    iterates = []
    b = A @ np.random.default_rng(1).random(A.shape[0])
    assert spcg.cg(A, b, rtol=1e-8, M=M, callback=iterates.append)[1] == 0
    return len(iterates)


@pytest.fixture(scope="module")
def solid():
    return whole_blocks(gallery.elasticity(9))


@pytest.mark.parametrize("rollers", [False, True])
@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_the_nodes_and_their_components_are_found(solid, numbering, rollers):
    A, old = renumbered(solid, numbering, rollers)
    rows = as_operator(A).nodes.rows
    assert rows.shape == (solid.shape[0] // 3, 3)
    found = np.ma.masked_array(old[rows], rows < 0)
    assert (found.max(axis=1) // 3 == found.min(axis=1) // 3).all()
    assert [len(set((column % 3).compressed())) for column in found.T] == [1, 1, 1]


@pytest.mark.parametrize("rollers", [False, True])
def test_a_solid_takes_as_many_steps_in_any_numbering(solid, rollers):
    matrices = [renumbered(solid, numbering, rollers)[0] for numbering in NUMBERINGS]
    by_node, by_component, nodes_shuffled, all_shuffled = (steps(A, AMG(A)) for A in matrices)
    assert max(by_node, by_component) <= 1.3 * steps(solid, AMG(solid))
    assert all_shuffled <= 1.3 * nodes_shuffled  # neither gets the regular aggregates of a grid


@pytest.mark.parametrize("size", [2, 4, 5, 6])
@pytest.mark.parametrize("numbering", NUMBERINGS[1:])
def test_nodes_of_other_sizes(size, numbering):
    whole = sp.csr_array(sp.kron(gallery.poisson2d(30), np.eye(size) + 0.2))
    A, _ = renumbered(whole, numbering, rollers=True, size=size)
    M = AMG(A)
    assert f"{size} a node" in repr(M)
    assert steps(A, M) <= 25


def test_dropped_zeros_do_not_hide_nodes_that_are_numbered_by_component(solid):
    upper = sp.triu(solid, 1, format="csr")
    upper.data[np.random.default_rng(0).random(upper.nnz) < 0.1] = 0
    A, old = renumbered(upper + upper.T + sp.diags_array(solid.diagonal()), "by component")
    assert np.array_equal(old[as_operator(A).nodes.rows].ravel(), np.arange(len(old)))


@pytest.mark.parametrize("side", [2, 3, 12])
def test_a_scalar_grid_has_no_nodes(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    assert as_operator(sp.csr_array(sp.kronsum(gallery.poisson2d(20), line))).nodes is None


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("rollers", [False, True])
def test_the_product_by_nodes_is_right_and_has_the_same_bits_on_any_threads(solid, rollers, dtype):
    A = renumbered(solid, "by component", rollers)[0].astype(dtype)
    A.data[::7] *= 1 + np.finfo(dtype).eps  # as assembly leaves it
    x, found = np.random.default_rng(0).random(A.shape[0]).astype(dtype), set()
    for threads in 1, 2, 3:
        action = as_operator(A, threads=threads).storage()
        assert isinstance(action.kernel, Padded if rollers else SymmetricBlocks)
        y = adapt(action, x.dtype, 1, None)(x, threads)
        assert abs(y - A @ x).max() <= 100 * np.finfo(dtype).eps * abs(A.data).max()
        found.add(y.tobytes())
    assert len(found) == 1


def test_a_solid_that_is_not_symmetric_keeps_both_triangles(solid):
    A = renumbered(solid, "by component")[0]
    A.data[1] *= 1.001
    assert not isinstance(as_operator(A).storage().kernel, SymmetricBlocks)


def test_vectors_and_updates_follow_the_nodes(solid):
    A, old = renumbered(solid, "all shuffled", rollers=True)
    x, y, z = gallery.elasticity_coordinates(9)[old // 3].T
    moves = np.eye(3)[old % 3]
    turns = np.cross(np.column_stack([x, y, z]), moves)
    assert steps(A, AMG(A, np.hstack([moves, turns]))) < 0.8 * steps(
        A, AMG(A, near_nullspace=np.eye(3)[old % 3])
    )
    solver = spcg.Solver(A, "amg")
    before = solver.solve(A @ np.ones(len(old))).iterations
    solver.update(2 * A)
    assert solver.solve(2 * A @ np.ones(len(old))).iterations == before


def vertices(A):
    return find_vertices(Blocks(A.data, A.indices, A.indptr, A.shape[0]), Sharing(A.shape[0]))


def test_the_vertices_of_a_hierarchical_basis_are_found_corners_included():
    A, count = quadratic_triangles(40, is_hierarchical=True)
    assert is_high_order(as_operator(A).csr)
    assert np.array_equal(np.flatnonzero(vertices(A)), np.arange(count))
    M = AMG(A)
    assert "vertices" in repr(M)
    assert steps(A, M) <= 25


def test_a_nodal_basis_and_linear_elements_are_not_taken_for_one():
    assert vertices(quadratic_triangles(20, is_hierarchical=False)[0]) is None
    assert vertices(gallery.poisson2d(20) + sp.eye_array(400)) is None
    assert not is_high_order(as_operator(gallery.poisson3d(10)).csr)


@pytest.mark.parametrize("phase", [1.0, 1j])
def test_a_hard_problem_ends_in_a_sparse_factor_and_stays_hermitian(phase):
    A = gallery.elasticity(14).astype(type(phase))
    M, (u, v) = AMG(A), np.random.default_rng(0).standard_normal((2, A.shape[0]))
    assert "sparse factor" in repr(M)
    assert np.vdot(u, M @ (phase * v)) == pytest.approx(np.vdot(M @ u, phase * v), rel=1e-3)
    assert steps(A, M) <= 30


@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_tree_is_eliminated_exactly(is_scaled):
    A = branching(3000, 0)[1:, 1:]
    if is_scaled:
        A = sp.diags_array(A.diagonal() ** -0.5) @ A @ sp.diags_array(A.diagonal() ** -0.5)
    M, truth = AMG(A), noise(2999, 4)
    assert all(level.is_eliminated for level in M._hierarchy.levels)
    assert "eliminated" in repr(M)
    errors = M @ (A @ truth) - truth
    assert np.sum(errors * (A @ errors)) < 1e-8 * np.sum(truth * (A @ truth))
    np.testing.assert_allclose(M @ truth[:, 0], (M @ truth)[:, 0], rtol=1e-3)


def test_a_floating_graph_that_is_nearly_a_tree_takes_few_steps_also_after_an_update():
    A, b = branching(40_000, 4000), noise(40_000)
    solver = spcg.Solver(A, "amg")
    for matrix in (A, branching(40_000, 4000) * 3, branching(40_000, 4000, seed=1)):
        solver.update(matrix)
        result = solver.solve(b - b.mean())
        assert result.iterations <= 25
        assert np.linalg.norm(matrix @ result.x - b + b.mean()) <= 2e-8 * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("name", "size"),
    [("poisson2d", 6), ("poisson2d", 40), ("graph_laplacian", 400), ("elasticity", 6)],
)
def test_it_keeps_none_of_the_users_arrays(name, size):
    A = sp.csr_array(getattr(gallery, name)(size))
    M, x = AMG(A), np.random.default_rng(0).random(A.shape[0])
    before = M @ x
    A.data[:], A.indices[:] = 0, 0
    assert np.array_equal(M @ x, before)
    assert np.array_equal(copy.deepcopy(M) @ x, before)
