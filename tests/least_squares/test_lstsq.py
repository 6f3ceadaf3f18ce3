"""`lstsq` against dense least squares."""

import contextvars
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import spcg
from spcg._kernels import Csr
from spcg.krylov.status import monitor
from spcg.least_squares._products import GradientKernel
from spcg.least_squares._transpose import transposed
from spcg.least_squares.matrix import SparseDesign
from spcg.least_squares.normal import NormalMatrix
from spcg.least_squares.nullspace import find_nullspace
from spcg.linear import messages

every_kind_of_M = pytest.mark.parametrize("M", ["auto", "none", "jacobi", "cholesky"])


def design(m, n, per_row=4, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((m * per_row, 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
    places = np.arange(m).repeat(per_row), rng.integers(n, size=m * per_row)
    return sp.csr_array((values.astype(dtype), places), (m, n))


def noise(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def with_singular_values(m, n, values):
    U, V = (np.linalg.qr(noise(size, len(values), seed=size))[0] for size in (m, n + 1))
    return U * values @ np.linalg.qr(V[:n])[0].T


def gradient_operator(k):
    d, e = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k)), sp.eye_array(k)
    return sp.csr_array(sp.vstack([sp.kron(d, e), sp.kron(e, d)]))


def one_hot(m, levels):
    """An intercept and factors with skewed counts. Each factor adds a null vector."""
    rng = np.random.default_rng(2)
    blocks = [np.eye(k)[(k * rng.random(m) ** 3).astype(int)] for k in levels]
    return sp.csr_array(np.hstack([np.ones((m, 1)), *blocks]))


def dense_solution(A, b, damp=0.0, rcond=1e-13):
    A = A.toarray() if sp.issparse(A) else A
    A, b = A.astype(np.result_type(A, float)), b.astype(np.result_type(b, float))
    if not damp:
        return np.linalg.lstsq(A, b, rcond=rcond)[0]
    U, values, Vh = np.linalg.svd(A, full_matrices=False)
    values[values < rcond * values[0]] = 0
    return Vh.conj().T * (values / (values**2 + damp**2)) @ (U.conj().T @ b)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def check(A, b, allowed=2e-6, truth=None, **options):
    result = spcg.lstsq(A, b, **options)
    truth = dense_solution(A, b, options.get("damp", 0)) if truth is None else truth
    assert result.converged
    assert error(result.x, truth) <= allowed
    assert error(result.x, truth) <= 10 * result.error_estimate + allowed / 100
    assert len(result.residual_history) == result.iterations + 1
    return result


@every_kind_of_M
@pytest.mark.parametrize("damp", [0, 0.3])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(300, 60), (60, 300), (40, 40), (30, 1), (1, 30)])
def test_any_shape(shape, dtype, damp, M):
    A, b = design(*shape, dtype=dtype), noise(shape[0])
    result = check(A, b, damp=damp, M=M)
    normal = A.conj().T @ (b - A @ result.x) - damp**2 * result.x
    expected = np.linalg.norm(normal) / np.linalg.norm(A.conj().T @ b)
    assert result.residual == pytest.approx(expected, abs=1e-13)
    assert result.residual <= 1e-8


@pytest.mark.parametrize("M", ["block-jacobi", "ssor", "chebyshev", "ichol", "amg"])
@pytest.mark.parametrize("A", [gradient_operator(12), gradient_operator(12).T, design(200, 50)])
def test_every_named_preconditioner(A, M):
    assert check(A, noise(A.shape[0]), M=M).preconditioner == M


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_the_users_preconditioner(form):
    A = design(200, 40).toarray() * np.geomspace(1, 1e3, 40)
    result = check(A, noise(200), M=form(np.linalg.inv(A.T @ A)))
    assert (result.preconditioner, result.iterations <= 3) == ("custom", True)
    with pytest.warns(spcg.ConvergenceWarning, match="M is not positive definite"):
        assert spcg.lstsq(A, noise(200), M=form(-np.eye(40))).status == "bad_preconditioner"


@pytest.mark.parametrize("M", ["auto", "jacobi"])
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_the_scales_of_the_columns_cost_neither_steps_nor_digits(form, M):
    B, b, scales = design(3000, 300), noise(3000), 10 ** (3 * noise(300))
    truth = dense_solution(B, b)
    result = check(form(B @ sp.diags_array(scales)), b, truth=truth / scales, M=M)
    assert error(result.x * scales, truth) < 1e-6
    assert result.iterations < 100


def test_small_columns_count_even_without_a_preconditioner():
    B, b, scales = design(100, 10), noise(100), np.r_[np.ones(9), 1e-10]
    check(B @ sp.diags_array(scales), b, truth=dense_solution(B, b) / scales, M="none")


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("kappa", [1e3, 1e5, 1e7, 1e9])
def test_a_small_residual_loses_digits_with_kappa_and_not_its_square(kappa, is_wide):
    A = with_singular_values(80, 20, np.geomspace(1, 1 / kappa, 20))
    A = A.T if is_wide else A
    b = A @ noise(A.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error" if kappa < 1e8 else "ignore", spcg.AccuracyWarning)
        check(A, b, 2e-6 + 1e-14 * kappa)


@pytest.mark.parametrize("M", ["auto", "jacobi"])
@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_a_nearly_repeated_column_is_not_overlooked(gap, M):
    B = design(400, 30).toarray()
    A = np.c_[B, B[:, 0] + gap * noise(400, seed=5)]
    b = A @ noise(31)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = spcg.lstsq(A, b, M=M)
    assert error(result.x, noise(31)) < 1e-5 or caught
    assert not (caught and gap > 1e-5)


DEFICIENT = {
    "one-hot": (one_hot(500, [5, 12, 30]), 3),
    "gradient": (gradient_operator(10), 1),
    "low rank": (noise(60, 7) @ noise(7, 25, seed=2) * np.geomspace(1, 100, 25), 18),
    "complex": ((noise(40, 5) + 1j * noise(40, 5, seed=3)) @ np.exp(1j * noise(5, 9, seed=2)), 4),
    "zero columns": (design(50, 12).toarray() * (np.arange(12) % 3 > 0), 4),
}


@every_kind_of_M
@pytest.mark.parametrize("damp", [0, 1e-2])
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("name", DEFICIENT)
def test_rank_deficiency_gives_the_least_norm(name, is_wide, damp, M):
    A, nullity = DEFICIENT[name]
    rank, A = A.shape[1] - nullity, A.T if is_wide else A
    result = check(A, noise(A.shape[0]), M=M, damp=damp)
    if M != "none" and not damp:
        assert f"its rank is {rank}." in result.notes[0]


@every_kind_of_M
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_guess_changes_the_work_and_not_the_solution(is_wide, M):
    A = one_hot(200, [4, 9])
    A = A.T if is_wide else A
    b, x0 = noise(A.shape[0]), 5 * noise(A.shape[1], seed=7)
    truth = check(A, b, x0=x0, M=M).x
    assert_array_equal(x0, 5 * noise(A.shape[1], seed=7))
    assert is_wide or spcg.lstsq(A, b, truth, M=M, rtol=1e-6).iterations == 0


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_large_null_space_drops_the_preconditioner(is_wide):
    A = sp.hstack([design(700, 250)] * 2, format="csr") @ sp.diags_array(np.linspace(1, 9, 500))
    A = A.T if is_wide else A
    result = check(A, noise(A.shape[0]), M="cholesky")
    assert (result.preconditioner, "was dropped" in result.notes[0]) == ("none", True)


def test_a_solution_that_is_not_the_least_says_so():
    B, b = sp.hstack([design(700, 250)] * 2, format="csr"), noise(700)
    A = B @ sp.diags_array(np.tile(np.geomspace(1, 1e6, 250), 2) * np.repeat([1, 3], 250))
    with pytest.warns(spcg.AccuracyWarning, match="may not be the solution of least norm"):
        result = spcg.lstsq(A, b, M="cholesky")
    assert result.converged
    assert_allclose(A @ result.x, B @ dense_solution(B, b), atol=1e-6)


@settings(max_examples=150)
@given(st.data())
def test_random_problems_are_right_or_warn(data):
    m, n, seed = (data.draw(st.integers(1, 25)) for _ in range(3))
    rank, spread = data.draw(st.integers(1, min(m, n))), data.draw(st.sampled_from([0, 0.5, 1]))
    A = noise(m, rank, seed=seed) @ noise(rank, n, seed=seed + 1)
    A *= 10 ** (spread * noise(n, seed=seed + 2)) * 10 ** (spread * noise(m, 1, seed=seed + 3))
    b, damp = noise(m, seed=seed + 4), data.draw(st.sampled_from([0, 0, 0.1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = spcg.lstsq(A, b, damp=damp, M=data.draw(st.sampled_from(["auto", "jacobi"])))
    assert error(result.x, dense_solution(A, b, damp, 1e-14)) < 1e-3 or caught
    assert spread or not caught


def test_auto_builds_only_what_pays():
    assert spcg.lstsq(design(40_000, 2000, 8), noise(40_000)).preconditioner == "none"
    A = design(40_000, 2000, 8) @ sp.diags_array(np.geomspace(1, 1e4, 2000))
    assert spcg.lstsq(A, noise(40_000)).preconditioner == "jacobi"
    A, x = gradient_operator(150), noise(150 * 150)
    result = check(A, A @ x, truth=x - x.mean())
    assert result.preconditioner in ("amg", "cholesky")
    assert result.iterations < spcg.lstsq(A, A @ x, M="none").iterations / 4


@pytest.mark.parametrize(
    "form",
    [
        sp.coo_array,
        sp.csc_matrix,
        sp.lil_array,
        lambda A: A.toarray(),
        lambda A: A.toarray().tolist(),
        aslinearoperator,
        spcg.aslinearoperator,
    ],
)
@pytest.mark.parametrize("shape", [(50, 12), (12, 50)])
def test_any_form_of_the_matrix(form, shape):
    A, b = design(*shape), noise(shape[0]) + 1j * noise(shape[0], seed=2)
    check(form(A), b, truth=dense_solution(A, b))
    check(form(A), b.real, truth=dense_solution(A, b.real, 0.5), damp=0.5)


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_x"), [("f", "f", "f"), ("f", "d", "d"), ("F", "f", "F"), ("i", "i", "d")]
)
def test_x_has_the_precision_of_the_data(of_A, of_b, of_x):
    A, b = (10 * noise(40, 8)).astype(of_A), (10 * noise(40)).astype(of_b)
    assert check(A, b, 1e-5).x.dtype == of_x


def test_the_rank_is_judged_in_the_precision_of_the_data():
    A, b = (noise(60, 4) @ noise(4, 9, seed=2)).astype("f"), noise(60).astype("f")
    assert error(spcg.lstsq(A, b).x, dense_solution(A, b, rcond=1e-6)) < 1e-4


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
@pytest.mark.parametrize(("of_A", "of_b"), [(1e-200, 1), (1e200, 1e250), (1e55, 1e-200)])
def test_any_scale(of_A, of_b, shape, form):
    A, b = noise(*shape), noise(shape[0], seed=2)
    x = spcg.lstsq(form(of_A * A), of_b * b, damp=0.1 * of_A).x
    assert error(x * (of_A / of_b), dense_solution(A, b, 0.1)) < 1e-6


@pytest.mark.parametrize("shape", [(120, 20), (20, 120)])
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_several_right_hand_sides(shape, columns):
    A, B = design(*shape), noise(shape[0], columns) * [1, 0, 1e6][:columns]
    result = spcg.lstsq(A, B)
    assert (result.converged, result.x.shape) == (True, (shape[1], columns))
    truth = dense_solution(A, B)
    assert (np.linalg.norm(result.x - truth, axis=0) <= 1e-6 * np.linalg.norm(truth, axis=0)).all()


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (np.zeros((3, 2)), np.ones(3)),
        (np.zeros((2, 3)), np.ones(2)),
        (np.ones((3, 2)), np.zeros(3)),
        (np.ones((2, 2)), [1, -1]),
        (np.ones((3, 1)), [0.1, 0.2, -0.3]),
        (np.zeros((0, 2)), np.zeros(0)),
        (np.zeros((2, 0)), np.ones(2)),
    ],
)
@pytest.mark.filterwarnings("ignore::spcg.AccuracyWarning")
def test_the_solution_is_zero(A, b):
    result = spcg.lstsq(A, b, np.ones(A.shape[1]))
    assert result.converged
    assert_allclose(result.x, np.zeros(A.shape[1]), atol=1e-15)


@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_a_run_that_falls_short_says_so(shape):
    A, b = design(*shape), noise(shape[0])
    with pytest.warns(spcg.ConvergenceWarning, match="Raise maxiter") as caught:
        result = spcg.lstsq(A, b, maxiter=3, M="jacobi")
    assert (result.status, result.iterations, caught[0].filename) == ("max_iterations", 3, __file__)
    with pytest.warns(spcg.ConvergenceWarning, match="Rounding"):
        result = spcg.lstsq(A, b, rtol=0)
    assert (result.status, result.residual < 1e-14) == ("stagnated", True)


@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_the_callback(shape):
    A, b, seen = design(*shape), noise(shape[0]), []
    result = spcg.lstsq(A, b, M="jacobi", callback=seen.append)
    assert len(seen) == result.iterations
    assert_allclose(seen[-1], result.x)

    def stop(x):
        if np.array_equal(x, seen[2]):
            raise StopIteration

    result = spcg.lstsq(A, b, M="jacobi", callback=stop)
    assert (result.status, result.iterations) == ("stopped", 3)
    assert_array_equal(result.x, seen[2])


def test_a_command_sees_each_step_and_gets_flags_as_remedies():
    A, seen = gradient_operator(100), []

    def as_a_command(**options):
        monitor.set(lambda *step: seen.append(step))
        messages.for_command_line.set(True)
        return spcg.lstsq(A, noise(A.shape[0]), **options)

    result = contextvars.copy_context().run(as_a_command)
    assert [step for step, _, _ in seen] == list(range(1, result.iterations + 1))
    names = [stage.preconditioner for stage in messages.stages(result) for _ in range(stage.steps)]
    assert names == [name for _, _, name in seen]
    assert names[-1] == result.preconditioner != names[0]
    with pytest.warns(spcg.ConvergenceWarning, match="Raise --maxiter"):
        contextvars.copy_context().run(as_a_command, maxiter=1)


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_kernel_is_scipys_product_with_the_same_bits_on_any_threads(dtype, index):
    A = sp.vstack([design(20_000, 300, dtype=dtype), sp.csr_array((5, 300))], format="csr")
    x, b = noise(300).astype(dtype), noise(20_005).astype(dtype)
    csr = Csr(A.data, A.indices.astype(index), A.indptr.astype(index), A.shape)
    (gradient, square), threaded = (GradientKernel(csr, threads)(x, b) for threads in (1, 3))
    assert_allclose(gradient, A.conj().T @ (A @ x - b))
    assert square == pytest.approx(np.linalg.norm(A @ x - b) ** 2)
    assert_array_equal(gradient, threaded[0])


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(20_000, 300, 4), (40, 9000, 2000), (3, 50, 1)])
def test_the_transpose_is_scipys_on_any_threads(shape, dtype, index):
    empty = sp.csr_array((2, shape[1]))
    A = sp.vstack([empty, design(*shape, dtype=dtype), empty], format="csr")
    csr, truth = Csr(A.data, A.indices.astype(index), A.indptr.astype(index), A.shape), A.tocsc()
    for threads in 1, 3:
        found = transposed(csr, threads)
        for name in "data", "indices", "indptr":
            assert_array_equal(getattr(found, name), getattr(truth, name))


@pytest.mark.usefixtures("full_teams")
@pytest.mark.parametrize("M", ["auto", "none", "jacobi"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("is_wide", [False, True])
def test_x_has_the_same_bits_on_any_threads_and_by_rows_or_columns(is_wide, dtype, M):
    A = design(12_000, 30, 6, dtype=dtype) @ sp.diags_array(np.linspace(1, 2, 30))
    A = sp.csr_array(A.T if is_wide else A).sorted_indices()
    b = noise(A.shape[0])
    x = check(A, b, damp=0.5, M=M, threads=1).x
    for form in A, A.tocsc():
        assert_array_equal(spcg.lstsq(form, b, damp=0.5, M=M, threads=3).x, x)


def test_a_wide_matrix_is_scaled_however_even_its_rows():
    A, b = design(40_000, 2000, 8).T, noise(2000)
    scaled, plain = spcg.lstsq(A, b), spcg.lstsq(A, b, M="none")
    assert (scaled.preconditioner, scaled.iterations < plain.iterations) == ("jacobi", True)
    assert error(scaled.x, A.T @ np.linalg.solve((A @ A.T).toarray(), b)) < 1e-6


def test_the_search_for_null_vectors_ends_when_nothing_is_left():
    A = design(20_000, 2000, 10)
    N = NormalMatrix(SparseDesign(Csr(A.data, A.indices, A.indptr, A.shape), 1.0, 1), 0, "jacobi")
    nullspace = find_nullspace(N, False, 100)
    assert (nullspace.is_complete, nullspace.dimension) == (True, 0)
    assert N.steps <= 10  # each step leaves about √(n/m) of the start, and √2000 · 0.32¹⁰ < 1e-3


def operator(matvec=lambda x: np.r_[x, 0], rmatvec=lambda y: y[:2]):
    return LinearOperator((3, 2), matvec, rmatvec, dtype=float)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"A": [[1, np.nan], [0, 1], [1, 1]]}, r"A\[0, 1\] is nan"),
        ({"A": sp.csr_array([[1, 0], [0, 1], [np.inf, 1]])}, r"A\[2, 0\] is inf"),
        ({"A": sp.csc_array([[1, 0], [0, 1], [np.inf, 1]])}, r"A\[2, 0\] is inf"),
        ({"A": sp.csc_array(([1.0], [3], [0, 0, 1]), (3, 2))}, "column 1 has the index 3"),
        ({"A": [1, 2, 3]}, "must be a matrix"),
        ({"A": "A.mtx"}, "not str"),
        ({"A": operator(rmatvec=None)}, "Give the LinearOperator an rmatvec"),
        ({"A": operator(rmatvec=lambda y: 2 * y[:2])}, "not the adjoint"),
        ({"A": operator(lambda x: np.r_[x, np.nan])}, "NaN"),
        ({"A": operator(), "M": "amg"}, "needs the entries"),
        ({"A": np.full((3, 2), 1e-200), "b": [1e200] * 3}, "too large"),
        ({"b": [1, 2]}, "each of the 3 rows"),
        ({"b": [1, np.nan, 2]}, r"b\[1\] is nan"),
        ({"x0": [1, 2, 3]}, "each of the 2 columns"),
        ({"x0": np.ones((2, 2))}, "one guess a column"),
        ({"x0": [1j, 0]}, "complex"),
        ({"damp": -1}, "damp must be"),
        ({"damp": np.nan}, "damp must be"),
        ({"damp": np.inf}, "damp must be finite"),
        ({"rtol": -1}, "rtol must be"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"M": "qr"}, "Choose from"),
        ({"M": np.eye(3)}, "shapes"),
        ({"callback": 1}, "callback must be"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_input(changes, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        spcg.lstsq(**{"A": np.eye(3, 2), "b": [1, 2, 3]} | changes)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("M", ["none", "auto"])
@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-9])
def test_nearly_dependent_columns_are_resolved_or_warned_of(gap, M, form):
    rng = np.random.default_rng(0)
    A = sp.random(6000, 400, density=0.02, random_state=0, data_rvs=rng.standard_normal).toarray()
    A[:, 0] = A[:, 1] + gap * A[:, 0]
    truth = rng.standard_normal(400)
    truth[:2] = 10, -10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = spcg.lstsq(form(sp.csr_array(A)), A @ truth, M=M)
    found = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    assert found <= 30 * result.error_estimate
    assert found < 1e-3 or [each.category for each in caught] == [spcg.AccuracyWarning]
    assert found < 1e-6 or gap < 1e-5


@pytest.mark.parametrize("indices", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [float, complex])
def test_products_with_rows_of_every_length(dtype, indices):
    rng = np.random.default_rng(0)
    lengths = np.append(np.arange(4500) % 21, np.arange(4500) // 3 % 21)  # alone, and in runs
    indptr = np.append(0, np.cumsum(lengths)).astype(indices)
    data, x, b = (
        rng.standard_normal(size * np.dtype(dtype).itemsize // 8).view(dtype)
        for size in (indptr[-1], 50, 9000)
    )
    columns = rng.integers(50, size=indptr[-1], dtype=indices)  # a row may name one twice
    A = sp.csr_array((data, columns, indptr), shape=(9000, 50)).toarray()
    matrix = SparseDesign(Csr(data, columns, indptr, A.shape), 1.0, 2)
    gradient, misfit = matrix.gradient(x, b)
    assert_allclose(gradient, A.conj().T @ (A @ x - b), rtol=1e-11)
    assert misfit == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-12)
    assert_allclose(matrix.column_norms**2, np.bincount(columns, abs(data) ** 2))


def test_a_large_solve_that_skips_the_probe_says_so():
    A, b = design(100_000, 10_000, 10), noise(100_000)
    (note,) = spcg.lstsq(A, b, M="none").notes
    assert "nearly dependent" in note
    assert not spcg.lstsq(A, b, M="none", damp=1.0).notes
    assert not spcg.lstsq(A, b, M="jacobi").notes
