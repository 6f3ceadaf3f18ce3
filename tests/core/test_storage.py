"""Every storage must give SciPy's product, and be chosen for the structure that suits it."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import (
    DTYPES,
    grid,
    in_blocks,
    line,
    noise,
    rough_grid,
    shuffled,
    small_world,
    solid,
    with_indices,
)

from spcg.operators._column_blocked import ColumnBlockedCsr, as_column_blocked
from spcg.operators._dia import Dia, as_dia
from spcg.operators._ordering import breadth_first, renumbered
from spcg.operators._sliced_ell import SlicedEll, as_sliced_ell
from spcg.operators._symmetric_blocks import SymmetricBlocks
from spcg.operators.adapters import adapt
from spcg.operators.checks import check_sparse
from spcg.operators.operator import as_operator
from spcg.operators.storage import block_fill

pytestmark = pytest.mark.usefixtures("full_teams")


def rows_of(A):
    return check_sparse(A, "A", 2)[0]


def assert_multiplies_like(kernel, A, *width):
    x = noise(A.shape[1], *width, dtype=A.dtype)
    bound = 40 * np.finfo(A.dtype).eps * (abs(A.copy()) @ abs(x))
    assert (abs(kernel(x, 3) - A.astype(complex) @ x) <= bound).all()


def ragged(rows, columns, dtype):
    """Rows of 0 to 12 entries, unsorted and with duplicates."""
    generator = np.random.default_rng(rows)
    indptr = np.append(0, generator.integers(0, 13, rows).cumsum())
    indices = generator.integers(0, columns, indptr[-1])
    return sp.csr_array((noise(len(indices), dtype=dtype), indices, indptr), (rows, columns))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(300, 900), (1030, 1030), (1537, 70_000)])
def test_any_pattern(instruction_set, shape, dtype, index):
    A = with_indices(ragged(*shape, dtype), index)
    rows = rows_of(A)
    assert_multiplies_like(rows, A)
    assert_multiplies_like(as_sliced_ell(rows, 2), A)
    for width in (2, 4, 8):
        assert_multiplies_like(rows, A, width)
    if A.dtype.kind == "f":
        assert_multiplies_like(rows, A, 16)
        assert_multiplies_like(as_column_blocked(rows, 2), A)


def changed(A, row, column, value):
    A = A.tolil()
    A[row, column] = value
    return sp.csr_array(A)


def many_bands():
    upper = sp.diags_array(list(noise(14, 3000)), offsets=range(1, 200, 15), shape=(3000, 3000))
    return sp.csr_array(upper + upper.T)


def with_stored_zeros(A):
    A.data[::7] = 0
    return A


BANDED = {
    "uniform": lambda: grid(111),
    "varying": lambda: rough_grid(111),
    "nonsymmetric": lambda: sp.csr_array(sp.diags_array(noise(111**2)) @ grid(111)),
    "many": many_bands,
    "few values": lambda: sp.csr_array(sp.kron(grid(12), line(40)) + 7 * sp.eye_array(5760)),
    "stored zeros": lambda: with_stored_zeros(grid(111)),
    "periodic": lambda: changed(changed(grid(50), 0, 2499, 3), 2499, 0, 3),
    # Lone faults, which a sample of the rows is unlikely to see.
    "odd value": lambda: changed(grid(111), 7001, 7002, 9),
    "odd offset": lambda: changed(grid(111), 7001, 6000, 9),
    "odd twin": lambda: changed(rough_grid(111), 7001, 7000, 9),
    "odd twin across threads": lambda: changed(rough_grid(111), 4100, 3989, 9),
    "no lower twin": lambda: changed(rough_grid(111), 7001, 7000, 0),
    "no upper twin": lambda: changed(rough_grid(111), 7001, 7002, 0),
}


@pytest.fixture(scope="module", params=BANDED)
def banded(request):
    return BANDED[request.param]()


@pytest.mark.parametrize(("dtype", "index"), [("f", np.int64), ("d", np.int32)])
def test_diagonals(instruction_set, banded, dtype, index):
    A = with_indices(banded.astype(dtype), index)
    assert_multiplies_like(as_dia(rows_of(A), 4), A)


@settings(max_examples=60)
@given(st.integers(1, 1200), st.sets(st.integers(-40, 40), min_size=1, max_size=5), st.booleans())
def test_random_bands_are_stored_rightly_or_declined(size, offsets, symmetric):
    offsets = [offset for offset in offsets if abs(offset) < size] or [0]
    values = noise(len(offsets), size).round()
    values[0] = values[0] != 0
    A = sp.csr_array(sp.dia_array((values, offsets), (size, size)))
    A = sp.csr_array(A + A.T) if symmetric else A
    assert_multiplies_like(as_dia(rows_of(A), 2) or rows_of(A), A)


def test_duplicate_entries_are_not_stored_by_diagonals():
    A = grid(40)
    twice = sp.csr_array((np.repeat(A.data, 2), np.repeat(A.indices, 2), 2 * A.indptr))
    assert as_dia(rows_of(twice), 1) is None


def test_diagonals_store_only_what_differs():
    size = 111**2
    assert as_dia(rows_of(grid(111)), 1).nbytes < size
    assert as_dia(rows_of(rough_grid(111)), 1).nbytes < 3.1 * 8 * size


def with_nodes_shuffled(A):
    nodes = np.random.default_rng(1).permutation(A.shape[0] // 3)
    order = (3 * nodes[:, None] + np.arange(3)).ravel()
    return sp.csr_array(A[order][:, order]).sorted_indices()


def with_entries_halved(A):
    return sp.csr_array((np.repeat(A.data / 2, 2), np.repeat(A.indices, 2), 2 * A.indptr))


def with_rows_reversed(A):
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    places = np.lexsort([-A.indices, rows])
    return sp.csr_array((A.data[places], A.indices[places], A.indptr), A.shape)


SOLIDS = {
    "whole blocks": lambda: solid(45),
    "gaps in blocks": lambda: solid(45, density=0.8),
    "no useful order": lambda: with_nodes_shuffled(solid(45)),
    "duplicates": lambda: with_entries_halved(solid(30)),
    "empty rows": lambda: sp.block_diag([solid(9), sp.csr_array((6, 6)), solid(45)], "csr"),
    "no diagonal blocks": lambda: sp.kron(line(9) - 2 * sp.eye_array(9), np.ones((3, 3)), "csr"),
    "unsorted rows": lambda: with_rows_reversed(solid(45)),
    "one node": lambda: solid(1),
}


@pytest.mark.parametrize(("dtype", "index"), [("f", np.int64), ("d", np.int32)])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", SOLIDS)
def test_symmetric_blocks(instruction_set, name, size, dtype, index):
    A = SOLIDS[name]()
    extra = -A.shape[0] % size
    indptr, rows = np.pad(A.indptr, (0, extra), "edge"), A.shape[0] + extra
    A = sp.csr_array((A.data, A.indices, indptr), (rows, rows))
    A = with_indices(sp.csr_array((A.data.astype(dtype), A.indices, A.indptr), A.shape), index)
    x = noise(A.shape[0], dtype=dtype)
    kernels = [in_blocks(rows_of(A), threads, size) for threads in (1, 4)]
    assert_multiplies_like(kernels[0], A)
    assert len({kernel(x, threads).tobytes() for kernel in kernels for threads in (1, 3)}) == 1


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize(
    "faults",
    [
        [(2000, 2001, 9)],
        [(2001, 2000, 9)],
        [(2000, 1000, 9)],  # a block with no mirror image
        [(1000, 2000, 9)],
        [(2000, 1000, 9), (1100, 2100, 9)],  # as many above as below
        [(5000, 100, 9), (100, 5000, 8)],  # across threads
        [(5000, 100, 9), (110, 5000, 9)],
    ],
)
def test_one_asymmetry_keeps_a_matrix_out_of_symmetric_blocks(faults, threads):
    A = solid(45)
    for fault in faults:
        A = changed(A, *fault)
    kernel = as_operator(A, threads=threads).storage().kernel
    assert not isinstance(kernel, SymmetricBlocks)
    assert_multiplies_like(kernel, A)


@pytest.mark.parametrize(("dtype", "link"), [("d", 1e18), ("f", 1e9)])
@pytest.mark.parametrize("make", [lambda: rough_grid(111), lambda: solid(45)])
def test_a_large_link_hides_no_asymmetry_elsewhere(make, dtype, link):
    A = make().tolil()
    A[:2, :2] = A[:2, :2].toarray() + link * np.array([[1, -1], [-1, 1]])
    A[3001, 3000] *= 1.03
    A = sp.csr_array(A, dtype=dtype)
    assert_multiplies_like(adapt(as_operator(A).storage(), A.dtype, 1, None), A)


def test_blocks_are_declined_where_they_would_be_mostly_empty():
    assert block_fill(rows_of(solid(20)), 3) == 1
    assert block_fill(rows_of(sp.eye_array(300, format="csr")), 3) == 3
    assert block_fill(rows_of(grid(20)), 3) == np.inf
    assert not isinstance(as_operator(shuffled(grid(30))).storage().kernel, SymmetricBlocks)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize(("unknowns", "size"), [(2, 2), (4, 2), (6, 3)])
def test_nodes_of_other_sizes_are_stored_by_blocks(unknowns, size, is_shuffled):
    coupling, mesh = noise(unknowns, unknowns), shuffled(rough_grid(70) @ rough_grid(70))
    A = sp.csr_array(sp.kron(mesh + mesh.T, coupling @ coupling.T))
    A = shuffled(A) if is_shuffled else A
    action = as_operator(A).storage()
    assert action.kernel.size == size
    assert_multiplies_like(adapt(action, A.dtype, 1, None), A)


@pytest.mark.parametrize(("change", "diagonals"), [(4e-16, 3), (1e-9, 5)])
def test_diagonals_share_a_triangle_that_differs_only_by_rounding(change, diagonals):
    A = rough_grid(111)
    A.data[::3] *= 1 + change
    kernel = as_operator(A).storage().kernel
    assert round(kernel.nbytes / 8 / 111**2) == diagonals
    assert_multiplies_like(kernel, A)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_grid_with_holes_has_the_bits_of_compressed_rows(instruction_set, dtype):
    kept = np.flatnonzero(np.random.default_rng(0).random(90**2) > 0.01)
    A = sp.csr_array(rough_grid(90, dtype)[kept][:, kept])
    slices, x = as_sliced_ell(rows_of(A), 2), noise(len(kept), dtype=dtype)
    assert_multiplies_like(slices, A)
    assert (slices.to_scipy() != A).nnz == 0
    assert A.dtype.kind == "c" or np.array_equal(slices(x), rows_of(A)(x))


def test_a_mesh_that_is_numbered_by_kind_of_unknown_is_renumbered():
    order = np.argsort(np.indices((200, 200)).sum(axis=0).ravel() % 2, kind="stable")
    assert as_operator(grid(200)[order][:, order]).ordering.bandwidth <= 400


def test_a_mesh_with_a_few_rows_out_of_place_is_renumbered_but_a_thin_slab_is_not():
    order = np.argsort(np.random.default_rng(0).random(200**2) < 0.1, kind="stable")
    assert as_operator(grid(200)[order][:, order]).ordering.bandwidth <= 400
    assert as_operator(sp.kronsum(grid(100), line(4), format="csr")).ordering is None


def test_the_rounding_of_long_rows_is_not_taken_for_asymmetry():
    dense = 1 + 0.01 * noise(1500, 1500)
    A = sp.csr_array(dense + dense.T)
    assert isinstance(as_operator(A).storage().kernel, SymmetricBlocks)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rows", [515, 2000])
def test_long_rows_are_not_padded_out(instruction_set, rows, dtype):
    generator = np.random.default_rng(rows)
    lengths = generator.permutation(4 + 3000 // np.arange(1, rows + 1))
    indptr, columns = np.append(0, lengths.cumsum()), generator.integers(0, 70_000, lengths.sum())
    A = sp.csr_array((noise(len(columns), dtype=dtype), columns, indptr), (rows, 70_000))
    slices = as_sliced_ell(rows_of(A), 2)
    assert slices.work < 1.2 * rows_of(A).work
    assert_multiplies_like(slices, A)
    assert abs(slices.to_scipy() - A).max() <= 8 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_reordering_narrows_the_band_and_keeps_the_matrix(dtype):
    pieces = [rough_grid(50, dtype), sp.csr_array((3, 3), dtype=dtype), rough_grid(20, dtype)]
    A = shuffled(sp.block_diag(pieces, "csr"))
    ordering = breadth_first(rows_of(A))
    expected = sp.coo_array(A[ordering.order][:, ordering.order])
    np.testing.assert_array_equal(ordering.position[ordering.order], np.arange(A.shape[0]))
    assert abs(expected.row - expected.col).max() <= ordering.bandwidth <= 110
    assert_multiplies_like(as_sliced_ell(rows_of(A), 2, ordering), expected.tocsr())
    assert_multiplies_like(renumbered(rows_of(A), ordering, 2), expected.tocsr())


@pytest.mark.parametrize(
    ("make", "kind", "is_reordered"),
    [
        (lambda: grid(200), Dia, False),
        (lambda: with_nodes_shuffled(solid(60)), SymmetricBlocks, False),
        (lambda: solid(60, density=0.9), SymmetricBlocks, False),
        (
            lambda: sp.diags_array([1.0] * 41, offsets=range(-20, 21), shape=(900, 900)),
            Dia,
            False,
        ),
        (lambda: rough_grid(200, complex), SlicedEll, False),
        (lambda: shuffled(grid(200)), SlicedEll, True),
        (lambda: small_world(30_000), SlicedEll, False),
        (lambda: small_world(140_000), ColumnBlockedCsr, False),
    ],
)
def test_a_long_solve_gets_the_storage_that_suits_it(make, kind, is_reordered):
    operator = as_operator(make())
    assert operator.storage(2).kernel is operator.csr
    kernel, ordering = operator.storage(1000)
    assert type(kernel) is kind
    assert (ordering is not None) == is_reordered


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("unknowns", [2, 3, 4])
def test_a_block_times_rows_that_share_their_columns(instruction_set, unknowns, index):
    A = sp.csr_array(sp.kron(rough_grid(20), noise(unknowns, unknowns)))
    A = with_indices(changed(A, 100, 0, 5), index)
    assert_multiplies_like(rows_of(A), A, 16)
    assert_multiplies_like(rows_of(A.astype("f")), A.astype("f"), 8)
