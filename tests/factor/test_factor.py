"""`spcg.cholesky` against dense algebra, and each stage beneath it."""

import copy
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import spcg
from spcg import _kernels, _memory, gallery
from spcg.factor._elimination_tree import EliminationTree
from spcg.factor._layout import Layout
from spcg.factor._numeric import factorise
from spcg.factor._supernodes import band_supernodes, envelope, find_supernodes
from spcg.factor.ordering import by_dissection, by_minimum_degree, middle_level
from spcg.factor.plan import FLAT_MESH, Planner
from spcg.factor.supernodal import DOUBLE, SINGLE, PivotLimits, SupernodalFactor
from spcg.operators._graph import Graph
from spcg.operators.operator import as_operator

KINDS = ["one", "empty", "random", "disconnected", "dense row", "nodes", "full", "tree", "grid"]


def pattern_of(kind, rng):
    size = int(rng.integers(2, 260))
    pattern = rng.random((size, size)) < rng.uniform(0.3, 3) / size
    if kind == "one":
        pattern = pattern[:1, :1]
    elif kind == "empty":
        pattern[:] = False
    elif kind == "disconnected":
        part = rng.integers(0, 4, size)
        pattern = (rng.random((size, size)) < 10 / size) & (part == part[:, None])
    elif kind == "dense row":
        pattern = rng.random((400, 400)) < 1 / 400
        pattern[rng.integers(0, 400, 3)] = rng.random((3, 400)) < 0.95
    elif kind == "nodes":
        node = rng.permutation(np.repeat(np.arange(size), rng.integers(1, 5, size)))[:400]
        pattern = (pattern | np.eye(size, dtype=bool))[np.ix_(node, node)]
    elif kind == "full":
        pattern[:] = True
    elif kind == "tree":
        pattern[:] = False
        pattern[np.arange(1, size), rng.integers(0, np.arange(1, size))] = True
    elif kind == "grid":
        pattern = gallery.poisson3d(int(rng.integers(3, 8))).toarray() != 0
    return pattern | pattern.T | np.eye(len(pattern), dtype=bool)


def definite(pattern, rng, dtype=float):
    values = rng.standard_normal(pattern.shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(pattern.shape)
    dense = np.triu(values * pattern, 1)
    dense = dense + dense.conj().T
    dense += (0.5 - np.linalg.eigvalsh(dense)[0]) * np.eye(len(dense))
    units = 10 ** rng.uniform(-1, 1, len(dense))
    return (dense * np.outer(units, units)).astype(dtype)


def counts_by_elimination(pattern, order):
    filled = pattern[np.ix_(order, order)]
    for pivot in range(len(filled)):
        neighbours = pivot + 1 + np.flatnonzero(filled[pivot, pivot + 1 :])
        filled[np.ix_(neighbours, neighbours)] = True
    return np.triu(filled).sum(axis=1)


def tree_of(A, method="degree", threads=1):
    graph = Graph(as_operator(sp.csr_array(A)).csr, threads)
    order = by_minimum_degree(graph) if method == "degree" else by_dissection(graph, 9, threads)
    return graph, EliminationTree(graph, order, threads)


def factor_by(method, A, precision=DOUBLE, threads=1):
    operator = as_operator(sp.csr_array(A))
    if method == "band":
        order = np.arange(A.shape[0], dtype=np.int32)[::-1].copy()
        supernodes = band_supernodes(order, envelope(operator.csr, order))
    else:
        supernodes = find_supernodes(*tree_of(A, method, threads))
    layout = Layout(supernodes, 2 if A.dtype.kind == "c" else 1)
    arguments = layout, operator.csr, operator.diagonal, PivotLimits(0, 0), threads
    return SupernodalFactor.of(*arguments, precision=precision)


def dense_logdet(A):
    """On ARM, NumPy's `slogdet` warns of a division by zero on sound complex matrices."""
    return 2 * np.log(np.linalg.cholesky(A).diagonal().real).sum()


def turned(A):
    """A complex matrix with the same spectrum."""
    phases = sp.diags_array(np.exp(1j * np.arange(A.shape[0])))
    return sp.csr_array(phases @ A @ phases.conj())


@pytest.fixture(params=_kernels.instruction_sets())
def each_instruction_set(request):
    before = _kernels.instruction_set()
    _kernels.use_instruction_set(request.param)
    yield
    _kernels.use_instruction_set(before)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["degree", "dissection"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_column_counts_are_exact(kind, method, seed):
    pattern = pattern_of(kind, np.random.default_rng(seed))
    graph, tree = tree_of(pattern, method)
    order = graph.rows_in(tree.order)
    assert sorted(order) == list(range(len(pattern)))
    exact = counts_by_elimination(pattern, order)
    assert np.array_equal(tree.below + 1, exact[np.cumsum(tree.weights) - 1])
    assert (tree.entries, tree.flops) == pytest.approx((exact.sum(), np.square(exact).sum()))


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", ["degree", "dissection", "band"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_order_and_precision_gives_the_dense_factor(kind, method, dtype):
    rng = np.random.default_rng(len(method))
    A = definite(pattern_of(kind, rng), rng, dtype)
    for precision, tolerance in (DOUBLE, 1e-12), (SINGLE, 2e-4):
        factor = factor_by(method, A, precision)
        expected = np.linalg.cholesky(A[np.ix_(factor.order, factor.order)])
        assert_allclose(factor.lower_triangle().toarray(), expected, atol=10 * tolerance)
        assert_allclose(factor.logdet(), dense_logdet(A), atol=100 * tolerance)
        x = rng.standard_normal((len(A), 19)) + 1j * rng.standard_normal((len(A), 19))
        for truth in x, *(x.real[:, :width] for width in (1, 2, 3, 7)):
            assert_allclose(factor.solve(A @ truth, 1), truth, atol=1000 * tolerance)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("kind", KINDS)
def test_the_public_factor(kind, dtype):
    rng = np.random.default_rng(7)
    A = definite(pattern_of(kind, rng), rng, dtype)
    factor, tolerance = spcg.cholesky(sp.csr_array(A)), 1e4 * np.finfo(dtype).eps
    L, p = factor.L, factor.permutation
    assert (L.dtype, L.format, sp.triu(L, 1).nnz) == (A.dtype, "csc", 0)
    assert L.nnz == counts_by_elimination(A != 0, p).sum()
    assert_allclose((L @ L.conj().T).toarray(), A[p][:, p], atol=tolerance)
    assert factor.logdet() == pytest.approx(dense_logdet(A.astype(complex)))
    b = rng.standard_normal(len(A)).astype(dtype)
    x = factor.solve(b)
    assert (x.shape, x.dtype) == (b.shape, A.dtype)
    assert_allclose(x, np.linalg.solve(A.astype(complex), b), atol=tolerance)


def test_no_rows_and_no_columns():
    factor = spcg.cholesky(sp.csr_array((0, 0)))
    assert (factor.solve(np.zeros(0)).shape, factor.logdet(), factor.L.shape) == ((0,), 0, (0, 0))
    assert spcg.cholesky(np.eye(3)).solve(np.zeros((3, 0))).shape == (3, 0)


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_unsorted_repeated_and_one_sided_entries(index_type):
    A, rng = gallery.poisson2d(40).tocoo(), np.random.default_rng(0)
    rows = np.concatenate([A.row, A.row, rng.integers(0, 1600, 50)])
    columns = np.concatenate([A.col, A.col, rng.integers(0, 1600, 50)])
    data = np.concatenate([A.data / 4, 3 * A.data / 4, np.zeros(50)])
    at = np.lexsort((rng.random(len(rows)), rows))
    untidy = sp.csr_array((data[at], columns[at], np.searchsorted(rows[at], np.arange(1601))))
    untidy.indices, untidy.indptr = (a.astype(index_type) for a in (untidy.indices, untidy.indptr))
    before = untidy.indices.copy()
    for method in "degree", "dissection", "band":
        assert_allclose(factor_by(method, untidy).solve(A @ np.ones((1600, 1)), 1), 1)
    assert np.array_equal(untidy.indices, before)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_any_scale(scale):
    A = gallery.poisson2d(6)
    factor, plain = spcg.cholesky(scale * A), spcg.cholesky(A)
    assert factor.logdet() == pytest.approx(plain.logdet() + 36 * np.log(scale))
    assert_allclose(factor.L.toarray(), np.sqrt(scale) * plain.L.toarray())
    assert_allclose(factor.solve(scale * (A @ np.ones(36))), 1)


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("method", ["degree", "dissection", "band"])
@pytest.mark.parametrize(
    "matrix",
    [
        lambda: gallery.poisson3d(17),
        lambda: turned(gallery.poisson3d(13)),
        lambda: sp.block_diag([gallery.poisson2d(60), gallery.graph_laplacian(900)] * 2, "csr"),
    ],
)
def test_the_bits_do_not_depend_on_the_threads(matrix, method):
    A, found = sp.csr_array(matrix()), set()
    x = np.random.default_rng(0).random((A.shape[0], 5))
    for threads in 1, 2, 5:
        factor = factor_by(method, A, threads=threads)
        solutions = [factor.solve(A @ part, threads) for part in (x, x[:, :1])]
        assert_allclose(solutions[0], x, atol=1e-9)
        assert_allclose(solutions[1], x[:, :1], atol=1e-9)
        found.add(b"".join(part.tobytes() for part in (factor.values, *solutions)))
    assert len(found) == 1


def test_threads_may_share_a_factor():
    A = gallery.poisson2d(80)
    factor, truths = spcg.cholesky(A), np.random.default_rng(0).random((12, 6400))
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(factor.solve, truths @ A)), truths, atol=1e-9)


def test_the_unknowns_of_a_node_are_one_vertex_in_any_numbering():
    A = sp.csr_array(sp.kron(gallery.poisson2d(9), np.eye(3) + 1))
    order = np.random.default_rng(0).permutation(243)
    graph, _ = tree_of(A[order][:, order])
    assert graph.weights.tolist() == [3] * 81
    assert (np.ptp(order[graph.members].reshape(81, 3) // 3, axis=1) == 0).all()


def test_dense_rows_go_last():
    pattern = gallery.poisson2d(30).toarray() != 0
    pattern[:3, np.random.default_rng(0).random(900) < 0.6] = True
    graph, tree = tree_of(pattern | pattern.T)
    assert sorted(graph.rows_in(tree.order)[-3:]) == [0, 1, 2]


def test_a_tree_has_no_fill():
    assert tree_of(gallery.graph_laplacian(2000, links=1))[1].entries <= 2000 + 1.1 * 1999


@pytest.mark.parametrize("A", [gallery.poisson2d(60), gallery.poisson3d(12)])
def test_minimum_degree_is_about_as_good_as_superlus(A):
    options = {"SymmetricMode": True}
    factors = sla.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    assert tree_of(A)[1].entries - A.shape[0] < 1.15 * factors.L.nnz


def test_dissection_of_a_square_meets_georges_bound():
    """George (1973) has 7¾ n log₂ k entries and 829/84 k³ multiplications, for nine points."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(127, 127))
    tree = tree_of(sp.kron(line, line), "dissection")[1]
    assert tree.entries < 7.75 * 127**2 * np.log2(127)
    assert tree.flops / 2 < 1.15 * 829 / 84 * 127**3


def test_a_large_solid_is_dissected_and_a_thin_strip_is_a_band():
    def method(A):
        return Planner(as_operator(A).csr).best(1).method

    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    assert method(gallery.poisson3d(32)) == "nested dissection"
    assert method(gallery.poisson2d(200)) == "minimum degree"
    assert method(sp.csr_array(line @ line)) == "banded"


@pytest.mark.parametrize("pieces", [1, 2, 3])
def test_a_cut_parts_the_graph_and_adds_little_fill(pieces):
    A = sp.block_diag([gallery.poisson2d(60)] * pieces, format="csr")
    graph, whole = tree_of(A)
    before, within = level = middle_level(graph)
    order = by_minimum_degree(graph, level=level, threads=2)
    assert np.array_equal(order, by_minimum_degree(graph, level=level))
    assert np.array_equal(np.sort(order), np.arange(graph.size))
    one, other, _ = np.split(graph.rows_in(order), [before, A.shape[0] - within])
    assert min(len(one), len(other)) > 0.4 * A.shape[0]
    assert A[one][:, other].nnz == 0
    assert EliminationTree(graph, order, 1).entries < 1.15 * whole.entries


def test_the_ordering_gives_up_at_either_limit():
    graph, _ = tree_of(gallery.poisson3d(12))
    assert by_minimum_degree(graph, most_flops=1e5) is None
    assert by_minimum_degree(graph, most_links=1e3) is None


@pytest.mark.parametrize("A", [gallery.poisson3d(16), gallery.poisson2d(90), gallery.elasticity(4)])
def test_the_forecast_of_memory_is_close(A):
    plan = Planner(as_operator(A).csr).best(1)
    stored = 8 * plan.layout(A.dtype).offsets(8)[-1]
    assert 0.75 < 8 * plan.forecast.entries / stored < 1.35


def test_no_plan_exceeds_its_budget_or_memory():
    matrix = as_operator(gallery.poisson3d(16)).csr
    best = Planner(matrix).within(np.inf, 1)
    assert Planner(matrix).within(0.9 * best.cost(1), 1) is None
    assert Planner(matrix, most_bytes=1e6).within(np.inf, 1) is None
    least = Planner(matrix).least_budget(1)
    assert least <= best.cost(1) + FLAT_MESH(matrix.rows, len(matrix.data))  # with the search
    assert Planner(matrix).within(0.99 * least, 1) is None


def test_update_keeps_the_analysis_and_follows_a_new_pattern(monkeypatch):
    A, ones = gallery.poisson2d(50), np.ones(2500)
    factor = spcg.cholesky(A)
    old_L, changed = factor.L, sp.csr_array(A + sp.diags_array(np.arange(2500.0)))
    with monkeypatch.context() as patch:
        patch.setattr(Planner, "best", None)
        factor.update(changed)
    assert_allclose(factor.solve(changed @ ones), 1)
    assert abs(factor.L - old_L).max() > 1
    for other in A @ A, turned(A), sp.eye_array(2500):
        factor.update(other)
        assert_allclose(factor.solve(other @ ones), 1)


def test_a_refused_update_keeps_the_old_factor():
    A = gallery.poisson2d(10)
    factor = spcg.cholesky(A)
    with pytest.raises(LinAlgError):
        factor.update(A - sp.eye_array(100))
    with pytest.raises(ValueError, match="same shape"):
        factor.update(np.eye(3))
    assert_allclose(factor.solve(A @ np.ones(100)), 1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("A", [gallery.poisson3d(12), turned(gallery.poisson2d(9)), np.eye(1)])
def test_a_copy_solves_with_the_same_bits_and_updates(A, duplicate):
    factor, b = spcg.cholesky(A), np.ones(A.shape[0])
    twin = duplicate(factor)
    assert np.array_equal(twin.solve(b), factor.solve(b))
    twin.update(2 * A)
    assert_allclose(twin.solve(b), factor.solve(b) / 2)


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("threads", [1, 3])
def test_the_row_that_is_not_definite_is_named(threads):
    A = gallery.poisson3d(16).tolil()
    A[777, 777] = 1e-3
    with pytest.raises(LinAlgError, match="is negative") as caught:
        spcg.cholesky(A, threads=threads)
    row = int(str(caught.value).split("row ")[1].split(",")[0])
    assert A[777, row] != 0
    A[777, 777] = -1
    with pytest.raises(LinAlgError, match="row 777"):
        spcg.cholesky(A, threads=threads)


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_matrix_is_refused_whatever_the_sign_of_its_rounding(seed):
    with pytest.raises(LinAlgError, match="singular"):
        spcg.cholesky(gallery.graph_laplacian(500, shift=0, seed=seed))


def test_an_ill_conditioned_matrix_is_not_refused():
    A = 1 / (1 + np.add.outer(np.arange(10), np.arange(10)))  # Hilbert's, with κ = 1.6e13
    assert spcg.cholesky(A).logdet() == pytest.approx(np.log(2.164179226431492e-53), rel=1e-4)


@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        (sp.tril(gallery.poisson2d(4)), LinAlgError, "both triangles"),
        (np.array([[2, 1j], [1j, 2]]), LinAlgError, "not symmetric or Hermitian"),
        (np.array([[2 + 1j]]), LinAlgError, "not symmetric or Hermitian"),
        (np.ones((2, 3)), ValueError, "square"),
        (np.array([[np.nan]]), ValueError, "finite"),
        (sla.aslinearoperator(np.eye(2)), TypeError, "matrix-free"),
    ],
)
def test_bad_matrices(A, error, words):
    with pytest.raises(error, match=words):
        spcg.cholesky(A)


def test_a_factor_that_would_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 5e6)
    A = gallery.poisson3d(30)
    with pytest.raises(MemoryError, match=r"would take \d+.* MB, but only 5.* MB.*amg"):
        spcg.cholesky(A)
    with pytest.raises(MemoryError, match="would take"):
        spcg.preconditioners.Cholesky(A)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs timers")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_signal_ends_the_factorisation_before_its_last_panel(threads):
    A = gallery.poisson3d(32)
    operator, order = as_operator(A), np.arange(32**3, dtype=np.int32)
    layout = Layout(band_supernodes(order, envelope(operator.csr, order)), 1)
    values, ones = _kernels.aligned(layout.offsets(4)[-1], SINGLE, True), np.ones(32**3)

    def interrupt_once_begun(*_):
        if values[:64].any():
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGVTALRM, interrupt_once_begun)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.001, 0.001)
    try:
        with pytest.raises(KeyboardInterrupt):
            factorise(layout, operator.csr, values, ones, ones, 0, 0, 0, threads)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert not values[len(values) // 2 :].any()


@pytest.mark.parametrize(("dtype", "contrast"), [("f", 1e4), ("d", 1e14)])
def test_large_entries_do_not_hide_an_asymmetry_among_small_ones(dtype, contrast):
    A = sp.block_diag([contrast * gallery.poisson2d(30), [[2, 1], [0, 2]]], "csr", dtype)
    with pytest.raises(LinAlgError, match=r"not symmetric.*90[01], 90[01]"):
        spcg.cholesky(A)


@pytest.mark.parametrize(("dtype", "size"), [("f", 1e25), ("d", 1e200)])
def test_a_diagonal_may_span_the_whole_range(dtype, size):
    diagonal = np.array([1 / size, size], dtype)
    assert_allclose(spcg.cholesky(np.diag(diagonal)).solve(diagonal), 1, rtol=1e-6)


def test_hubs_are_set_aside_before_they_make_the_ordering_quadratic():
    size, hubs = 20_000, np.random.default_rng(0).integers(0, 100, 40_000)
    links = sp.csr_array((np.ones(2 * size), (np.tile(np.arange(size), 2), hubs)), (size, size))
    graph = Graph(as_operator(links + links.T).csr, 1)
    order = by_minimum_degree(graph, most_links=10 * graph.edges)
    assert EliminationTree(graph, order, 1).entries <= 3 * size + 100**2 / 2


@pytest.mark.parametrize(
    "make", [spcg.cholesky, spcg.preconditioners.Cholesky, partial(factor_by, "degree")]
)
def test_a_state_from_a_later_release_is_refused(make):
    factor = make(gallery.poisson2d(10))
    state = factor.__reduce_ex__(2)[2]
    with pytest.raises(ValueError, match="later"):
        factor.__setstate__(state | {"version": state["version"] + 1})
