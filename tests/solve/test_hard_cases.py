"""Small systems that mislead a solver, each standing for a kind, with the right behaviour."""

import copy
import pickle
import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator, cg, spsolve
from solving import error
from systems import line

import spcg

STEEL = 2e11


def differences(m):
    """One row for each edge of an m by m grid."""
    d, eye = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(m - 1, m)), sp.eye_array(m)
    return sp.vstack([sp.kron(d, eye), sp.kron(eye, d)], format="csr")


def plate(m):
    """Plane stress on m by m squares, E = 1, unsupported. The left edge is numbered first."""
    D = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    corners, element = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), np.zeros((8, 8))
    for point in corners / 3**0.5:
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 2).T
        B = np.zeros((3, 8))
        B[0, ::2], B[1, 1::2], B[2, ::2], B[2, 1::2] = dx, dy, dy, dx
        element += B.T @ D @ B / 4
    i = np.arange((m + 1) ** 2).reshape(m + 1, m + 1)
    nodes = np.stack([i[:-1, :-1], i[1:, :-1], i[1:, 1:], i[:-1, 1:]], -1)
    dofs = np.stack([2 * nodes, 2 * nodes + 1], -1).reshape(-1, 8)
    places = np.repeat(dofs, 8, 1).ravel(), np.tile(dofs, 8).ravel()
    return sp.csr_array((np.tile(element.ravel(), m * m), places))


def held(K, f, k, twice=0):
    """The first k unknowns held at zero by multipliers: A, b, and x found by elimination."""
    u = np.r_[np.zeros(k), spsolve(K[k:, k:].tocsc(), f[k:], permc_spec="MMD_AT_PLUS_A")]
    C = sp.eye_array(len(f), format="csr")[np.r_[:k, :twice]]
    A = sp.block_array([[K, C.T], [C, None]], format="csr")
    return A, np.r_[f, np.zeros(k + twice)], np.r_[u, (f - K @ u)[:k]]


def steel_plate(m, twice=0):
    K = STEEL * plate(m)
    return held(K, np.r_[np.zeros(K.shape[0] - 1), 1e3], 2 * (m + 1), twice)


def stokes(m, viscosity, h):
    """A staggered grid with one pressure fixed: A, b, and x found without dimensions."""
    G, K = differences(m)[:, :-1], sp.block_diag([sp.kronsum(line(m), line(m - 1))] * 2)
    n = K.shape[0]
    b = np.r_[np.random.default_rng(0).standard_normal(n), np.zeros(m * m - 1)]
    x = spsolve(sp.block_array([[K, G], [G.T, None]], format="csc"), b)
    A = sp.block_array([[viscosity / h**2 * K, G / h], [G.T / h, None]], format="csr")
    return A, b, np.r_[x[:n] * h**2 / viscosity, x[n:] * h]


def solve(A, b, **options):
    """The result, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return spcg.solve(A, b, **options), bool(caught)


def assert_right(A, b, truth, **options):
    result, warned = solve(A, b, **options)
    wrong = error(result.x[: len(truth)], truth)
    assert result.converged, result.message
    assert wrong < 1e-4, f"error {wrong:.0e}, {warned=}: {result.message}"


def laplacian(n, i, j, w):
    W = sp.coo_array((w, (i, j)), shape=(n, n)).tocsr()
    return (sp.diags_array((W + W.T).sum(1)) - W - W.T).tocsr()


def edges(shape):
    k = np.arange(np.prod(shape)).reshape(shape)
    return [np.concatenate([np.delete(k, e, a).ravel() for a in range(k.ndim)]) for e in (-1, 0)]


def cut_block(shape, contact):
    """A block held at 1 on one face, with a poor contact halfway. x is exactly 1 throughout."""
    (i, j), n = edges(shape), int(np.prod(shape))
    b = 2.0 * (np.arange(n) < n // shape[0])
    w = np.where((i < n // 2) & (j >= n // 2), contact, 1.0)
    return (laplacian(n, i, j, w) + sp.diags_array(b)).tocsr(), b


def layers(m, shale):
    """Seven layers of sand and shale, held at top and bottom."""
    (i, j), row = edges((m, m)), np.arange(m * m) // m
    k = np.where(row * 7 // m % 2, shale, 1.0)
    A = laplacian(m * m, i, j, 2 * k[i] * k[j] / (k[i] + k[j]))
    return (A + sp.diags_array(2 * k * (row % (m - 1) == 0))).tocsr()


def ridge(q, penalty):
    """Normal equations for two one-hot factors, an intercept, a year and an income."""
    rng, rows = np.random.default_rng(0), 20 * q
    hot = [sp.eye_array(q, format="csr")[rng.integers(q, size=rows)] for _ in range(2)]
    raw = np.c_[np.ones(rows), rng.integers(1990, 2025, rows), rng.lognormal(10, 1, rows)]
    X = sp.hstack([*hot, sp.csr_array(raw)]).tocsr()
    y = X @ np.r_[rng.standard_normal(2 * q), 3, 0.01, 1e-5] + rng.standard_normal(rows)
    return (X.T @ X + penalty * sp.eye_array(2 * q + 3)).tocsr(), X.T @ y


def communities(q, link, seed):
    """Five random communities in a chain, joined by single links; the first is grounded."""
    rng, i = np.random.default_rng(seed), np.repeat(np.arange(5 * q), 3)
    j, ends = i // q * q + (i + rng.integers(1, q, i.size)) % q, np.arange(4) * q + 7
    w, ground = np.r_[rng.uniform(0.5, 2, i.size), [link] * 4], 1.0 * (np.arange(5 * q) < q // 10)
    return (
        laplacian(5 * q, np.r_[i, ends], np.r_[j, ends + q], w) + sp.diags_array(ground)
    ).tocsr(), ground


def direct(A, b):
    A, b = sp.csc_array(A, dtype=float), b.astype(float)
    x = spsolve(A, b)
    return x + spsolve(A, (b - A.astype(np.longdouble) @ x).astype(float))


def run(A, b, truth, **options):
    """The result, its true error, and whether it warned."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = spcg.solve(A, b, **options)
    return result, np.linalg.norm(result.x - truth) / np.linalg.norm(truth), bool(seen)


def assert_right_or_warned(A, b, truth, **options):
    result, error, warned = run(A, b, truth, **options)
    assert warned or error < 1e-3, f"error {error:.1e}: {result.message}"


def test_default_solve_of_a_block_with_a_poor_contact():
    """Default options on a 20³ block whose halves barely touch: both halves at 1."""
    assert_right_or_warned(*cut_block((20, 20, 20), 2.0**-27), np.ones(8000))


def test_etol_searches_a_sparse_matrix_as_it_does_an_operator():
    """etol means as much for a sparse matrix as for the same matrix as a LinearOperator."""
    A, b = cut_block((20, 20, 20), 2.0**-27)
    assert run(aslinearoperator(A), b, np.ones(8000), etol=1e-6)[1] < 1e-5
    assert_right_or_warned(A, b, np.ones(8000), etol=1e-6)


def test_warm_start_from_another_load_case():
    """x0 is far larger than x, so its rounding must not stay in the answer."""
    A, b = cut_block((100, 100), 2.0**-33)
    assert_right_or_warned(A, b, np.ones(10_000), x0=direct(A, np.ones(10_000)))


def test_float32_cholesky_that_was_shifted():
    """A shifted factor is not exact, and can hide eigenvalues."""
    A, b = (v.astype(np.float32) for v in communities(100, 1e-8, 13))
    assert_right_or_warned(A, b, direct(A, b))


def test_matrix_free_penalty_rows():
    """Penalty rows hide the rest of the residual in a LinearOperator too."""
    springs = np.where(np.arange(400) < 20, 1e12, 0)
    A, b = (spcg.gallery.poisson2d(20) + sp.diags_array(springs)).tocsr(), springs + 1
    assert_right_or_warned(aslinearoperator(A), b, direct(A, b))


def test_extra_steps_that_run_out():
    """A deblurring that is still in doubt when its steps run out says so."""
    offsets = np.arange(-12, 13)
    G = sp.diags_array(np.exp(-(offsets**2) / 12) / 6.14, offsets=offsets, shape=(500, 500)).tocsr()
    A, b = (
        G.T @ G + 1e-11 * sp.eye_array(500),
        G.T @ (G @ (1.0 * (np.sin(np.arange(500) / 30) > 0))),
    )
    assert_right_or_warned(A, b, direct(A, b), M="jacobi")


def test_cantilever_is_converged():
    """A beam solved as well as rounding allows, with no tolerance given, has converged."""
    m, h = 250, 0.04
    K = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    K, d = (
        2e6 / h**3 * K * np.outer([1, h, 1, h], [1, h, 1, h]),
        2 * np.arange(m)[:, None] + np.arange(4),
    )
    A = sp.csr_array((np.tile(K.ravel(), m), (np.repeat(d, 4, 1).ravel(), np.tile(d, 4).ravel())))[
        2:, 2:
    ]
    b = np.tile([h, 0], m)
    result, error, _ = run(A, b, direct(A, b))
    assert result.converged, result.message
    assert error < 1e-6


def test_amg_on_layers_is_definite():
    """AMG stays positive definite at a contrast of 1e7."""
    A, b = layers(170, 1e-7), np.ones(28_900)
    result, error, _ = run(A, b, direct(A, b), M="amg")
    assert error < 1e-5, f"error {error:.1e}: {result.message}"


def test_free_body_needs_few_cholesky_steps():
    """A free elastic plate under a balanced pull, with no nullspace given, ends promptly."""
    D, K = (
        np.array([[1 - 0.3, 0.3, 0], [0.3, 1 - 0.3, 0], [0, 0, 0.5 - 0.3]]) / 1.3 / (1 - 0.6),
        np.zeros((8, 8)),
    )
    sx, sy = np.array([-1, 1, 1, -1]), np.array([-1, -1, 1, 1])
    for s, t in zip(sx / 3**0.5, sy / 3**0.5, strict=True):
        B = np.zeros((3, 8))
        B[0, ::2] = B[2, 1::2] = sx * (1 + sy * t) / 2
        B[1, 1::2] = B[2, ::2] = sy * (1 + sx * s) / 2
        K += B.T @ D @ B / 4
    K = 7e10 * ((K + K.T) / 2)
    for m in (*range(5, 21), 31):  # which sizes suffer depends on rounding
        k = np.arange((4 * m + 1) * (m + 1)).reshape(-1, m + 1)
        nodes = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], -1)
        d, x = (2 * nodes[..., None] + [0, 1]).reshape(-1, 8), k.ravel() // (m + 1)
        A = sp.csr_array(
            (np.tile(K.ravel(), len(d)), (np.repeat(d, 8, 1).ravel(), np.tile(d, 8).ravel()))
        )
        b = np.kron(1.0 * (x == 4 * m) - (x == 0), [1, 0])
        result = run((A + A.T) / 2, b, b)[0]
        assert result.iterations < 200, result.message


def test_float32_answer_that_is_exact_does_not_warn():
    """A float32 answer with seven right digits gets no AccuracyWarning."""
    A, b = (v.astype(np.float32) for v in ridge(250, 1e-2))
    result, error, warned = run(A, b, direct(A, b))
    assert not (warned and error < 1e-5), f"error {error:.1e}: {result.message}"


def test_multipliers_3d_in_si_units():
    """A stiff cube with one face held by multipliers: reactions right to four digits."""
    m = 28
    L = sp.csr_array(sp.kronsum(sp.kronsum(line(m), line(m)), line(m)))
    K = STEEL * sp.csr_array(L - sp.diags_array(L.sum(axis=1)))
    f, k = np.random.default_rng(0).random(m**3), m * m
    u = np.r_[np.zeros(k), cg(K[k:, k:], f[k:], rtol=1e-12)[0]]
    C = sp.eye_array(m**3, format="csr")[:k]
    A = sp.block_array([[K, C.T], [C, None]], format="csr")
    assert_right(A, np.r_[f, np.zeros(k)], np.r_[u, (f - K @ u)[:k]])


def test_multipliers_small_in_si_units():
    """264 unknowns, steel, held by multipliers: the digits that one refinement step gives."""
    assert_right(*steel_plate(10))


def test_constraint_given_twice():
    """A node held twice, in steel: the displacements, as with E = 1, and never 'inconsistent'."""
    A, b, truth = steel_plate(10, twice=2)
    assert_right(A, b, truth[:242])


def test_advice_leads_to_garbage():
    """Following the rtol that a message advises must not give a wrong x with no warning."""
    for m, viscosity, h in (48, 1e21, 100), (48, 1e23, 1e4), (48, 1e23, 1e3), (32, 1e21, 1):
        A, b, truth = stokes(m, viscosity, h)
        result, warned = solve(A, b)
        if advised := re.search(r"rtol of (\S+)", result.message):
            result, warned = solve(A, b, rtol=float(advised[1]))
        wrong = error(result.x, truth)
        assert wrong < 1e-2 or warned, f"error {wrong:.0e}, no warning: {result.message}"


def test_float32_laplacian_float64_b():
    """A float32 graph Laplacian with a balanced float64 b: converged, as with SciPy's cg."""
    G = differences(30)
    weights = np.exp(np.random.default_rng(0).standard_normal(G.shape[0]))
    A = sp.csr_array(G.T @ sp.diags_array(weights) @ G).astype(np.float32)
    b = np.r_[1.0, np.zeros(898), -1.0]
    assert error(A @ cg(A, b, rtol=5e-9)[0], b) < 1e-8
    result, _ = solve(A, b)
    assert result.converged, result.message


def test_solver_can_be_copied():
    """A Solver survives pickle and deepcopy, so that it can go to joblib or a process pool."""
    A, b = line(50), np.ones(50)
    solver = spcg.Solver(A)
    for twin in pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver):
        assert error(twin.solve(b).x, spsolve(A, b)) < 1e-8


def test_mechanism_is_named():
    """A loaded beam free to turn about its pin: called singular, with no pointer to spsolve."""
    count, h = 200, 0.05
    scale = np.array([1, h, 1, h])
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    element = 2e7 / h**3 * element * np.outer(scale, scale)
    dofs = 2 * np.arange(count)[:, None] + np.arange(4)
    places = np.repeat(dofs, 4, 1).ravel(), np.tile(dofs, 4).ravel()
    K = sp.csr_array((np.tile(element.ravel(), count), places))[1:, 1:]
    result, _ = solve(K, np.r_[np.zeros(2 * count - 1), -1e3, 0])
    assert result.status == "inconsistent"
    assert "spsolve" not in result.message
    assert "largest in the unknowns 399, 397" in result.message  # the deflections at the free end


@pytest.mark.parametrize("decades", [5, 6, 7, 8, 9, 11, 13])
def test_amg_is_definite_at_any_contrast(decades):
    A = layers(170, 10.0**-decades)
    M = spcg.preconditioners.AMG(A)
    row = np.arange(170**2) // 170 * 7 // 170
    sands = (row[:, None] == [0, 2, 4, 6]).astype(float)
    assert np.linalg.eigvalsh(sands.T @ (M @ sands)).min() > 0
    assert solve(A, np.ones(170**2), M="amg")[0].converged or decades > 12  # κ > 1 / ε


@pytest.mark.parametrize("M", ["auto", "none", "jacobi", "amg", "cholesky"])
@pytest.mark.parametrize("exponent", [20, 30, 40, 50])
def test_a_poor_contact_is_resolved_or_warned_of(exponent, M):
    A, b = cut_block((30, 30), 2.0**-exponent)
    result, wrong, warned = run(A, b, np.ones(900), M=M)
    assert wrong < 1e-4 or (warned and exponent > 40), result.message


@pytest.mark.parametrize("exponent", [20, 30, 40, 50])
def test_amg_as_the_only_evidence_does_not_miss_a_poor_contact(exponent, monkeypatch):
    monkeypatch.setattr("spcg.linear.verdict.MAX_CHEAP_WORK", 0)
    A, b = cut_block((24, 24, 24), 2.0**-exponent)
    result, wrong, warned = run(A, b, np.ones(24**3), M="amg")
    assert wrong < 1e-4 or (warned and exponent >= 40), result.message


@pytest.mark.parametrize("glue", [1e-6, 1e-9, 1e-11])
def test_nor_a_solid_that_is_barely_glued(glue, monkeypatch):
    """The second plate follows a turn of the first, which its translations do not span."""
    monkeypatch.setattr("spcg.linear.verdict.MAX_CHEAP_WORK", 0)
    K, edge = plate(30), 62
    size = K.shape[0]
    gap = sp.eye_array(edge, 2 * size, k=size - edge) - sp.eye_array(edge, 2 * size, k=size)
    A = sp.csr_array(sp.block_diag([K, K]) + glue * gap.T @ gap)[edge:, edge:]
    b = 1.0 * (np.arange(2 * size - edge) == size - edge - 1)
    assert_right_or_warned(A, b, direct(A, b), M="amg")


def test_a_probe_that_runs_out_is_warned_of(monkeypatch):
    monkeypatch.setattr("spcg.linear.verdict.extra_steps", lambda iteration: 2)
    with pytest.warns(spcg.AccuracyWarning, match="could not be found"):
        assert spcg.solve(line(200), np.ones(200), M="jacobi").converged


@pytest.mark.parametrize("factor", [8.0, -1.0])
def test_one_rescaled_unknown_does_not_hide_a_poor_contact_from_amg(factor, monkeypatch):
    monkeypatch.setattr("spcg.linear.verdict.MAX_CHEAP_WORK", 0)
    A, b = cut_block((120, 120), 2.0**-33)
    scales = np.where(np.arange(len(b)) == 11527, factor, 1)
    S = sp.diags_array(scales)
    result = spcg.solve(S @ A @ S, scales * b, M="amg")
    assert norm(result.x - 1 / scales) < 1e-3 * norm(1 / scales)


@pytest.mark.parametrize("options", [{}, {"callback": len}])
@pytest.mark.parametrize("columns", [(), (4,)])
def test_a_residual_that_rounds_to_zero_does_not_hide_an_error(options, columns):
    weights = np.where(np.arange(19) == 11, 1e-15, 0.1)
    A = laplacian(20, *edges((20,)), weights) + sp.diags_array(0.1 * (np.arange(20) == 0))
    b = np.multiply.outer(2.0 * (np.arange(20) == 0), np.ones(columns))
    with pytest.warns(spcg.AccuracyWarning):
        spcg.solve(A, b, **options)


@pytest.mark.parametrize("penalty", [1e10, 1e20])
def test_a_penalty_does_not_hide_a_mechanism(penalty):
    springs = np.r_[penalty, penalty, np.zeros(160)]
    A, b = (plate(8) + plate(8).T) / 2 + sp.diags_array(springs), 0.01 * springs
    assert spcg.solve(A, b).converged
    b[-2] = 1  # which turns the plate about the node that is held
    with pytest.warns(spcg.ConvergenceWarning, match="Nothing in A resists"):
        assert spcg.solve(A, b).status == "inconsistent"


def plate_in_single(m):
    K = 7e10 * plate(m)
    return ((K + K.T) / 2).astype(np.float32)


def test_a_mechanism_in_single_precision_is_called_singular():
    A = plate_in_single(8)[2:, 2:]
    with pytest.warns(spcg.AccuracyWarning, match="singular to single precision"):
        spcg.solve(A, np.float32(1e3) * (np.arange(160) == 158))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("m", [6, 16, 25])
def test_a_free_body_in_single_precision_ends_promptly(m, dtype):
    column = np.arange((m + 1) ** 2) // (m + 1)
    pull = np.kron(1.0 * (column == m) - (column == 0), [1, 0])
    result = spcg.solve(plate_in_single(m), pull.astype(dtype))
    truth = np.linalg.pinv(7e10 * plate(m).toarray(), 1e-10, hermitian=True) @ pull
    assert result.iterations < 20
    assert norm(result.x - truth) < 1e-3 * norm(truth)


def test_units_do_not_matter_to_a_matrix_free_indefinite_system():
    load = np.r_[np.zeros(161), 1e3]
    for A, b, truth in (stokes(14, 1e13, 1e-2), held(2e11 * plate(8), load, 18)):
        assert_right(aslinearoperator(A), b, truth)
