"""The factor that `auto` falls back on, against dense algebra and the serial incomplete factor."""

import numpy as np
import pytest
import scipy.sparse as sp
from solids import NUMBERINGS, clamped, mesh, renumbered, stiffness, whole_blocks
from systems import grid, noise, rough_grid, shuffled, small_world

import spcg
from spcg import gallery
from spcg.operators.operator import as_operator
from spcg.preconditioners import IncompleteCholesky, slab_cholesky
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.slab_cholesky import SlabCholesky, slab_order


def rubber(shape):
    points, cells = mesh(shape)
    return whole_blocks(clamped(stiffness(points, cells, lame=500), points)[0], len(shape))


def steps(A, M):
    taken, b = [], A @ noise(A.shape[0])
    x, info = spcg.cg(A, b, rtol=1e-8, M=M, callback=taken.append)
    assert info == 0
    assert np.linalg.norm(A @ x - b) <= 1.01e-8 * np.linalg.norm(b)
    return len(taken)


@pytest.fixture
def small_slabs(monkeypatch):
    monkeypatch.setattr(slab_cholesky, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(slab_cholesky, "LEVELS_IN_SLAB", 5)


@pytest.mark.usefixtures("small_slabs")
@pytest.mark.parametrize(
    "A",
    [
        shuffled(grid(9)),
        rough_grid(9, complex),
        rubber((12, 3)),
        rubber((10, 2, 2)),
        renumbered(rubber((10, 3, 3)), "by component", rollers=True)[0],
        sp.csr_array(sp.block_diag([grid(5), sp.eye_array(3), grid(5)])),
    ],
)
def test_with_two_slabs_and_nothing_dropped_it_inverts_the_shifted_matrix(A, monkeypatch):
    for name, value in {"LARGE": 0, "SMALL": 0, "LEAST_LONGEST": 999, "MOST_SLABS": 2}.items():
        monkeypatch.setattr(slab_cholesky, name, value)
    M = SlabCholesky(A)
    assert "2 slabs" in repr(M)
    shifted = (A + slab_cholesky.SHIFTS[0] * sp.diags_array(A.diagonal())).toarray()
    np.testing.assert_allclose(M @ shifted, np.eye(A.shape[0]), atol=2e-3)


@pytest.mark.usefixtures("small_slabs")
@pytest.mark.parametrize("A", [shuffled(grid(40)), gallery.poisson3d(14), small_world(2000)])
def test_only_neighbouring_slabs_and_separators_are_coupled(A):
    order, cuts = slab_order(Blocks(A.data, A.indices, A.indptr, A.shape[0]), 1)
    assert np.array_equal(np.sort(order), np.arange(A.shape[0]))
    slabs, places = len(cuts) // 2, np.empty(len(order))
    places[order] = np.r_[:slabs, np.arange(slabs - 1) + 0.5].repeat(np.diff(cuts))
    links = A.tocoo()
    assert abs(places[links.row] - places[links.col]).max() == (0.5 if slabs > 1 else 0)


@pytest.mark.usefixtures("small_slabs", "full_teams")
@pytest.mark.parametrize("A", [grid(60), rubber((60, 8)), rubber((44, 4, 4))])
def test_many_slabs_are_symmetric_and_have_the_same_bits_on_any_threads(A):
    u, v = noise(2, A.shape[0])
    found = [SlabCholesky(as_operator(A, threads=threads)) for threads in (1, 2, 3)]
    assert found[0]._factor.slabs >= 8
    products = [M._action.kernel.bind(1)(u, k + 1).tobytes() for k, M in enumerate(found)]
    assert len(set(products)) == 1
    assert u @ (found[0] @ v) == pytest.approx(v @ (found[0] @ u), rel=1e-10)
    assert steps(A, found[0]) < steps(A, "ichol")


@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_on_rubber_it_takes_fewer_steps_than_the_scalar_factor(numbering):
    A = renumbered(rubber((16, 7, 7)), numbering)[0]
    assert steps(A, SlabCholesky(A)) < 0.7 * steps(A, IncompleteCholesky(A, 5e-3))


def test_a_dense_row_leaves_one_slab_and_little_fill():
    border = sp.csr_array(np.full((1, 40_000), -1e-3))
    A = sp.block_array([[[[50.0]], border], [border.T, grid(200) + sp.eye_array(40_000)]]).tocsr()
    M = SlabCholesky(A)
    assert M._factor.slabs == 1
    assert M._factor.blocks < 2 * A.nnz
    assert steps(A, M) <= 8


@pytest.mark.parametrize("piece", [np.eye(2), np.kron([[2, -1], [-1, 2]], np.eye(2))])
def test_fixed_nodes_and_small_pieces_add_neither_slabs_nor_steps(piece):
    A = rubber((90, 45))
    padded = whole_blocks(sp.block_diag([piece] * 600 + [A]), 2)
    alone, among = SlabCholesky(A), SlabCholesky(padded)
    assert among._factor.slabs == alone._factor.slabs == 2
    assert steps(padded, among) <= 1.2 * steps(A, alone)


def test_the_factor_keeps_within_the_memory_that_is_left(monkeypatch):
    A = gallery.poisson3d(40)
    whole = SlabCholesky(A)._factor.blocks
    monkeypatch.setattr(slab_cholesky, "available_bytes", lambda: 4 * whole)
    with pytest.raises(MemoryError, match="not enough memory"):
        SlabCholesky(sp.csr_array(A @ A))
    monkeypatch.setattr(slab_cholesky, "available_bytes", lambda: 7 * whole)
    M = SlabCholesky(A)
    assert 8 * M._factor.blocks <= 7 * whole
    assert steps(A, M) < steps(A, "jacobi")
