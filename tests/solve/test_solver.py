"""The contract of `solve`, `Solver` and `Result`."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from solving import error, every_preconditioner, failing, matrix_free, quietly, stop_after
from systems import DTYPES, grid, line, neumann, noise, relative_residual, rough_grid, shuffled

import spcg
from spcg.preconditioners.resolve import CLASSES, NAMES


@settings(max_examples=300)
@given(
    size=st.integers(1, 40),
    decades=st.floats(0, 18),
    spectrum=st.sampled_from(["even", "one low", "one high", "singular", "indefinite"]),
    row_decades=st.sampled_from([0, 1, 4]),
    of_A=st.integers(-12, 12),
    of_b=st.integers(-12, 12),
    dtype=st.sampled_from(DTYPES),
    rtol=st.sampled_from([None, 1e-2, 1e-6, 1e-12, 1e-15]),
    M=st.sampled_from(NAMES),
    is_product=st.booleans(),
    seed=st.integers(0, 99),
)
def test_converged_always_means_that_the_residual_is_met(
    size, decades, spectrum, row_decades, of_A, of_b, dtype, rtol, M, is_product, seed
):
    eigenvalues = np.logspace(0, -decades, size)
    if spectrum.startswith("one"):
        eigenvalues[1:-1] = eigenvalues[0 if spectrum == "one low" else -1]
    eigenvalues[-1] *= {"singular": 0, "indefinite": -1}.get(spectrum, 1)
    basis = np.linalg.qr(noise(size, size, dtype=np.result_type(dtype, float), seed=seed))[0]
    basis *= np.logspace(0, row_decades, size)[:, None]
    A = (basis * eigenvalues) @ basis.conj().T * 10.0**of_A
    A = sp.csr_array(((A + A.conj().T) / 2).astype(dtype))
    b = noise(size, dtype=dtype, seed=seed + 1)
    b = ((A @ b / 10.0**of_A if is_product else b) * 10.0**of_b).astype(dtype)

    result = quietly(A, b, rtol=rtol, M=M)
    assert result.x.dtype == dtype
    assert np.isfinite(result.x).all()
    assert result.error_estimate >= 0
    assert len(result.residual_history) == result.iterations + 1 <= 10 * size + 1
    if result.converged and b.any():
        default = 1e-5 if b.real.itemsize == 4 else 1e-8
        # With no tolerance given, the residual that rounding x can leave is met too.
        rounding = np.finfo(dtype).eps * (abs(A).astype(float) @ abs(result.x).astype(float))
        floor = 20 * np.linalg.norm(rounding) / np.linalg.norm(b.astype(complex))
        assert relative_residual(A, result.x, b) <= 1.001 * (rtol or max(default, floor))


def test_the_result():
    A, b = grid(20), noise(400)
    result = spcg.solve(A, b, M="jacobi")
    assert result.converged is True
    assert result.status is spcg.Status.CONVERGED
    assert result.residual == pytest.approx(relative_residual(A, result.x, b))
    assert result.residual_history[0] == 1
    assert len(result.residual_history) == result.iterations + 1
    assert (result.preconditioner, result.notes, result.certificate) == ("jacobi", (), None)
    assert min(result.setup_seconds, result.solve_seconds) > 0
    assert "Trust about 7 digits" in result.message
    assert pickle.loads(pickle.dumps(result)).message == result.message
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False


@pytest.mark.parametrize("of_A", [*DTYPES, np.int64])
@pytest.mark.parametrize("of_b", DTYPES)
def test_x_has_the_precision_of_A_and_b(of_A, of_b):
    A, b = grid(8).astype(of_A), noise(64, dtype=of_b)
    dtype = np.result_type(of_A, of_b)
    for each in (A, A.toarray(), matrix_free(A)):
        for result in (spcg.solve(each, b), spcg.Solver(each).solve(b)):
            assert result.x.dtype == dtype
            assert relative_residual(A, result.x, b) <= (1e-5 if dtype.char in "fF" else 1e-8)


def test_atol():
    A, b = grid(20), 1e6 * noise(400)
    result = spcg.solve(A, b, rtol=0, atol=10.0, M="none")
    assert 1 < np.linalg.norm(b - A @ result.x) <= 10


def test_a_residual_below_the_floor_stagnates_with_the_remedy():
    result = failing(grid(64).astype("f"), np.ones(64**2, "f"), M="jacobi", rtol=1e-5)
    assert result.status == "stagnated"
    assert "double precision" in result.message


def test_layers_of_high_contrast_are_not_reported_solved():
    k = np.where(np.arange(101) // 10 % 2, 1e8, 1.0)
    A = sp.diags_array([-k[1:-1], k[:-1] + k[1:], -k[1:-1]], offsets=[-1, 0, 1], format="csr")
    result = failing(A, np.ones(100), rtol=1e-10, M=sp.diags_array(1 / A.diagonal()))
    assert result.status == "stagnated"


@pytest.mark.parametrize(("scale", "dtype"), [(1e-24, "f"), (1e-170, "d"), (1e300, "d")])
def test_a_norm_of_b_out_of_range(scale, dtype):
    A, b = grid(8), noise(64)
    result = spcg.solve(A.astype(dtype), (scale * b).astype(dtype))
    assert error(result.x.astype(float) / scale, np.linalg.solve(A.toarray(), b)) < 1e-4


def test_an_exact_answer_meets_a_tolerance_of_zero():
    result = spcg.solve(4 * sp.eye_array(6), np.arange(6.0), rtol=0, maxiter=5)
    np.testing.assert_array_equal(result.x, np.arange(6) / 4)


def test_a_zero_b_gives_zeros_of_its_own():
    b = np.zeros(25)
    result = spcg.solve(grid(5), b, np.ones(25))
    assert (result.iterations, result.residual, result.error_estimate) == (0, 0, 0)
    assert not result.x.any()
    assert not np.shares_memory(result.x, b)


def test_no_steps_allowed():
    result = failing(grid(5), np.ones(25), maxiter=0)
    assert (result.status, result.error_estimate) == ("max_iterations", 1)


def test_an_empty_system():
    assert spcg.solve(sp.csr_array((0, 0)), np.zeros(0)).x.shape == (0,)


def test_awkward_arrays():
    A = grid(8)
    rows = zip(A.indptr, A.indptr[1:], strict=False)
    order = np.concatenate([np.tile(np.arange(first, last)[::-1], 2) for first, last in rows])
    twice = sp.csr_array(
        (A.data[order] / 2, A.indices[order].astype("i8"), 2 * A.indptr.astype("i8"))
    )
    b = noise(128)[::2]
    for array in (twice.data, twice.indices, twice.indptr, b):
        array.flags.writeable = False
    assert relative_residual(A, spcg.solve(twice, b).x, b) <= 1e-8


def test_an_operator_that_gives_nan():
    A = spcg.LinearOperator((5, 5), lambda v: v * np.nan, dtype=float)
    assert failing(A, np.ones(5)).status == "non_finite"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"b": np.full(9, np.nan)}, r"b\[0\] is nan"),
        ({"b": np.ones(8)}, "incompatible"),
        ({"b": np.ones((9, 2)), "x0": np.ones(9)}, "one guess a column"),
        ({"etol": -1}, "etol must be"),
        ({"rtol": np.nan}, "rtol must be"),
        ({"maxiter": 2.5}, "whole number"),
        ({"M": "ilu"}, "Choose from"),
        ({"A": sp.triu(grid(3)), "M": "ilu"}, "Choose from"),
        ({"A": matrix_free(grid(3)), "M": "jacobi"}, "needs the entries"),
        ({"callback": 3}, "callback must be"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        spcg.solve(**{"A": grid(3), "b": np.ones(9)} | options)


def test_a_stopped_solve_hands_over_its_x_and_resumes():
    A, truth = grid(30), noise(900)
    callback, seen = stop_after(40)
    stopped = failing(A, A @ truth, M="jacobi", callback=callback)
    assert (stopped.status, stopped.iterations) == ("stopped", 40)
    np.testing.assert_array_equal(stopped.x, seen[-1])
    assert not np.array_equal(seen[0], seen[-1])
    assert 1 / 10 < stopped.error_estimate / error(stopped.x, truth) < 100
    resumed = spcg.solve(A, A @ truth, stopped.x, M="jacobi")
    assert resumed.iterations < spcg.solve(A, A @ truth, M="jacobi").iterations


@pytest.mark.parametrize("shape", [(900,), (900, 4)])
def test_ctrl_c_ends_the_program_and_carries_the_result(shape):
    callback, seen = stop_after(5, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        spcg.solve(grid(30), noise(*shape), M="jacobi", callback=callback)
    assert caught.value.result.status == "stopped"
    np.testing.assert_array_equal(caught.value.result.x, seen[-1])


@every_preconditioner
def test_update_is_as_good_as_a_new_set_up(M):
    A, b = rough_grid(30), noise(900)
    scale = sp.diags_array(np.geomspace(1, 4, 900))
    later = sp.csr_array(scale @ A @ scale).sorted_indices()
    solver = spcg.Solver(A, M)
    solver.solve(b)
    solver.update(later)
    result = solver.solve(b)
    assert relative_residual(later, result.x, b) <= 1e-8
    assert result.iterations <= 1.2 * spcg.Solver(later, M).solve(b).iterations + 1


@every_preconditioner
def test_update_follows_a_change_of_pattern_sign_dtype_and_rank(M):
    solver, b = spcg.Solver(grid(12), M), noise(144)
    b -= b.mean()
    for A in (grid(12) @ grid(12), grid(12), -grid(12), neumann(12), rough_grid(12, complex)):
        solver.update(A)
        assert relative_residual(A, solver.solve(b).x, b) <= 1e-8


def test_update_rebuilds_our_preconditioner_and_leaves_the_users_object_alone():
    M = spcg.preconditioners.Jacobi(sp.eye_array(50))
    solver = spcg.Solver(sp.eye_array(50), M)
    solver.update(sp.diags_array(np.arange(1.0, 51)))
    assert solver.solve(np.ones(50)).iterations == 1
    np.testing.assert_array_equal(M @ np.ones(50), 1)


@pytest.mark.parametrize("kind", CLASSES.values())
def test_update_rebuilds_a_preconditioner_object_for_another_pattern(kind):
    first, later, b = shuffled(line(900) + sp.eye_array(900)), grid(30), noise(900)
    solver = spcg.Solver(first, kind(first))
    for A in (later, first):
        solver.update(A)
        assert solver.solve(b).iterations == spcg.solve(A, b, M=kind(A)).iterations


@pytest.mark.parametrize("option", ["coordinates", "near_nullspace"])
def test_update_keeps_the_vectors_that_amg_was_given(option):
    A, b = spcg.gallery.elasticity(4), noise(900)
    # Not the true ones, which AMG would find by itself.
    given = noise(300, 3) if option == "coordinates" else noise(900, 2)
    solver = spcg.Solver(A, spcg.preconditioners.AMG(A, **{option: given}))
    steps = solver.solve(b).iterations
    given[:] = np.nan
    solver.update(2 * A)
    assert solver.solve(b).iterations == steps != spcg.solve(A, b, M="amg").iterations


def test_a_refused_update_changes_nothing():
    A, b = grid(6), noise(36)
    solver = spcg.Solver(A)
    with pytest.raises(ValueError, match="same shape"):
        solver.update(grid(5))
    with pytest.raises(ValueError, match="finite"):
        solver.update(A * np.nan)
    assert relative_residual(A, solver.solve(b).x, b) <= 1e-8


def test_changes_to_A_reach_a_solver_only_by_update():
    A, b = grid(10), noise(100)
    solver = spcg.Solver(A)
    x = solver.solve(b).x
    A.data *= 2
    np.testing.assert_allclose(solver.solve(b).x, x, atol=1e-6)
    solver.update(A)
    np.testing.assert_allclose(solver.solve(b).x, x / 2, atol=1e-6)


@pytest.mark.parametrize("M", ["auto", "jacobi", "amg"])
def test_threads_may_share_a_solver(M):
    A, columns = grid(50), list(noise(6, 2500))
    solver = spcg.Solver(A, M)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solver.solve, columns))
    for result, b in zip(results, columns, strict=True):
        assert relative_residual(A, result.x, b) <= 1e-8


def test_a_solver_warns_its_caller_and_describes_itself():
    solver = spcg.Solver(grid(40), "jacobi")
    failing(np.ones(1600), maxiter=2, solve=solver.solve)
    assert repr(solver) == "<Solver: 1,600 unknowns, float64, preconditioner jacobi>"
