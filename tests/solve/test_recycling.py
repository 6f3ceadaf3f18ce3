"""Sequences of solves with `recycle`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from solving import (
    error,
    every_preconditioner,
    failing,
    matrix_free,
    stop_after,
    with_identity_rows,
)
from systems import DTYPES, grid, layers, neumann, noise, relative_residual, rough_grid, shuffled

import spcg


def steps(solver, loads, **options):
    return [solver.solve(b, **options).iterations for b in loads]


def moving_loads(n, count):
    return [np.exp(-30 * (np.linspace(0, 1, n) - 0.2 - 0.01 * k) ** 2) for k in range(count)]


def refined_solution(A, b):
    factor, A = splu(sp.csc_array(A)), A.astype(np.longdouble)
    x = factor.solve(b).astype(np.longdouble)
    for _ in range(3):
        x += factor.solve((b - A @ x).astype(float))
    return x.astype(float)


def test_by_default_a_solve_does_not_depend_on_earlier_ones():
    solver, loads = spcg.Solver(grid(20), "jacobi"), noise(3, 400)
    assert steps(solver, [*loads, *loads]) == 2 * steps(solver, loads)


@pytest.mark.parametrize("given", [None, noise(144, seed=5)])
def test_the_first_guess_is_the_best_combination_in_the_energy_norm(given):
    A, loads = rough_grid(12), noise(4, 144)
    solver = spcg.Solver(A, "amg", recycle=8)
    X = np.array([solver.solve(b).x for b in loads[:3]]).T
    x0 = np.zeros(144) if given is None else 1e-3 * given
    b = loads.T @ [1, 2, -1, 0.1]
    best = x0 + X @ np.linalg.solve(X.T @ A @ X, X.T @ (b - A @ x0))
    assert error(failing(b, x0, solve=solver.solve, maxiter=0).x, best) < 1e-12


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("recycle", [1, 2, 3, 8])
def test_every_dtype_and_capacity(dtype, recycle):
    A = rough_grid(16, dtype)
    solver = spcg.Solver(A, "jacobi", recycle=recycle)
    for b in np.array(moving_loads(256, 12), dtype):
        result = solver.solve(b, rtol=1e-4)
        assert result.x.dtype == dtype
        assert relative_residual(A, result.x, b) <= 1.01e-4
        (kept,) = solver.__getstate__()["recycled"]
        assert 0 < len(kept["vectors"]) + len(kept["modes"]) <= recycle
    assert solver.solve(2 * b, rtol=1e-3).iterations == 0


@every_preconditioner
def test_a_moving_load_takes_half_the_steps_of_warm_starts(M):
    A, loads = grid(24), moving_loads(576, 40)
    solver, plain, x, warm = spcg.Solver(A, M, recycle=20), spcg.Solver(A, M), None, 0
    for b in loads:
        result = plain.solve(b, x)
        x, warm = result.x, warm + result.iterations
    assert sum(steps(solver, loads)) <= max(warm / 2, len(loads))


@pytest.mark.parametrize("scale", [-1, 1e-250, 1e250])
def test_any_sign_and_scale(scale):
    A, loads = layers(24, 6, 1e4), noise(4, 576)
    expected = steps(spcg.Solver(A, "jacobi", recycle=12), loads)
    solver = spcg.Solver(scale * A, "jacobi", recycle=12)
    assert steps(solver, scale * loads) == pytest.approx(expected, rel=0.3)
    assert solver.solve(scale * loads[-1], rtol=1e-7).iterations == 0


@pytest.mark.parametrize("form", [sp.csr_array, shuffled])
@pytest.mark.parametrize("M", ["jacobi", "ssor"])
def test_deflation_halves_the_steps_on_layers_and_the_estimate_holds(form, M):
    A, loads = form(layers(48, 10, 1e6)), noise(8, 2304)
    solver = spcg.Solver(A, M, recycle=20)
    results = [solver.solve(b) for b in loads]
    assert 2 * sum(each.iterations for each in results) <= sum(steps(spcg.Solver(A, M), loads))
    for b, result in zip(loads, results, strict=True):
        assert result.preconditioner == M
        assert 1 / 10 < result.error_estimate / error(result.x, refined_solution(A, b)) < 300


def test_a_slow_mode_that_was_not_deflated_is_still_seen():
    # Two modes fit, of five; and b = Ax hardly excites the others, so the residual hides them.
    A = layers(48, 12, 1e8)
    solver = spcg.Solver(A, "jacobi", recycle=3)
    steps(solver, noise(1, 2304) * np.sqrt(A.diagonal()), rtol=1e-4)
    assert len(solver.__getstate__()["recycled"][0]["modes"]) == 2
    truth = 1 + noise(2304, seed=3)
    result = solver.solve(A @ truth)
    assert error(result.x, truth) < min(10 * result.error_estimate, 1e-4)


def test_nothing_is_deflated_where_it_would_not_pay():
    solver = spcg.Solver(grid(48), "jacobi", recycle=20)
    steps(solver, noise(4, 2304))
    assert not solver.__getstate__()["recycled"][0]["modes"]


def test_an_update_keeps_the_solutions_and_the_modes():
    A, loads = layers(32, 8, 1e5), noise(4, 1024)
    solver = spcg.Solver(A, "jacobi", recycle=20)
    first = steps(solver, loads[:3])[0]
    solver.update(3 * A)
    assert solver.solve(loads[2], rtol=1e-7).iterations == 0
    solver.update(B := layers(32, 8, 3e5))
    result = solver.solve(loads[3])
    assert result.iterations < first / 2
    assert error(result.x, refined_solution(B, loads[3])) < 1e-7


def test_modes_that_an_update_has_spoilt_are_found_afresh():
    solver, loads = spcg.Solver(layers(32, 8, 1e5), "jacobi", recycle=20), noise(5, 1024)
    steps(solver, loads)
    solver.update(B := shuffled(layers(32, 8, 1e5)))
    assert steps(solver, loads)[-1] < spcg.solve(B, loads[-1], M="jacobi").iterations / 2


def test_an_update_to_an_indefinite_matrix_and_back():
    A, loads = grid(80), noise(3, 6400)
    solver = spcg.Solver(matrix_free(A), recycle=20)
    for B in (A, A - 0.01 * sp.eye_array(6400), A):
        solver.update(matrix_free(B))
        for b in loads:
            assert relative_residual(B, solver.solve(b).x, b) <= 1.01e-8


@pytest.mark.parametrize("copied", [lambda each: pickle.loads(pickle.dumps(each)), copy.deepcopy])
def test_a_copy_has_what_was_learnt(copied):
    solver, loads = spcg.Solver(layers(32, 8, 1e5), "jacobi", recycle=20), noise(5, 1024)
    steps(solver, loads[:4])
    twin = copied(solver)
    assert twin.solve(loads[3], rtol=1e-7).iterations == 0
    assert steps(twin, loads[4:]) == pytest.approx(steps(solver, loads[4:]), rel=0.1)
    assert b"spcg.linear.recycling" not in pickle.dumps(solver)


def test_a_state_without_recycling_loads():
    state = spcg.Solver(grid(3)).__getstate__()
    del state["recycle"], state["recycled"]
    solver = object.__new__(spcg.Solver)
    solver.__setstate__(state)
    assert solver.solve(np.ones(9)).converged


@pytest.mark.parametrize(
    "A", [neumann(20), with_identity_rows(grid(20), np.arange(20)), grid(20).toarray()]
)
def test_singular_repaired_and_dense_matrices(A):
    solver, loads = spcg.Solver(A, "jacobi", recycle=20), [A @ x for x in noise(4, 400)]
    steps(solver, loads, rtol=1e-10)
    result = solver.solve(loads[0] - 2 * loads[3])
    assert result.iterations == 0
    assert relative_residual(A, result.x, loads[0] - 2 * loads[3]) <= 1e-8


@pytest.mark.parametrize("count", [1, 3, 7, 12])
def test_several_columns(count):
    A, solver = grid(12), spcg.Solver(grid(12), "jacobi", recycle=8)
    for seed in range(4):
        B = noise(144, count, seed=seed)
        assert error(solver.solve(B, rtol=1e-10).x, np.linalg.solve(A.toarray(), B)) < 1e-8
        assert solver.solve(B[:, :8] * 2).iterations == 0


def test_zero_and_complex_loads_between_real_ones():
    solver, b = spcg.Solver(grid(12), "jacobi", recycle=8), noise(144)
    solver.solve(b, rtol=1e-10)
    assert not solver.solve(0 * b).x.any()
    assert relative_residual(grid(12), solver.solve(1j * b).x, 1j * b) <= 1e-8
    assert solver.solve(np.c_[b, 0 * b]).iterations == 0


def test_the_callers_arrays_are_not_kept():
    solver, b = spcg.Solver(layers(32, 8, 1e5), "jacobi", recycle=20), noise(1024)
    first = solver.solve(b, callback=lambda x: x.fill(np.nan))
    first.x.fill(np.nan)
    assert solver.solve(b, rtol=1e-7).iterations == 0
    assert solver.solve(noise(1024, seed=1)).iterations < first.iterations / 2


def test_a_stopped_solve_leaves_the_solver_sound():
    solver, (callback, seen) = spcg.Solver(grid(20), "jacobi", recycle=8), stop_after(5)
    stopped = failing(noise(400), solve=solver.solve, callback=callback)
    np.testing.assert_array_equal(stopped.x, seen[-1])
    assert solver.solve(noise(400)).converged


def test_threads_may_share_it():
    A, loads = layers(32, 8, 1e5), noise(24, 1024)
    solver = spcg.Solver(A, "jacobi", recycle=10)
    with ThreadPoolExecutor(4) as pool:
        for b, result in zip(loads, pool.map(solver.solve, loads), strict=True):
            assert error(result.x, refined_solution(A, b)) < 1e-6


def test_the_same_bits_on_any_number_of_threads(full_teams):
    A, loads = layers(90, 4, 1e4), noise(3, 8100)
    one, three = (spcg.Solver(A, "jacobi", threads=count, recycle=8) for count in (1, 3))
    for b in loads:
        np.testing.assert_array_equal(one.solve(b).x, three.solve(b).x)


@pytest.mark.parametrize(
    ("recycle", "kind"), [(-1, ValueError), (2.5, TypeError), (np.nan, TypeError)]
)
def test_a_bad_capacity_is_refused(recycle, kind):
    with pytest.raises(kind, match="recycle must be"):
        spcg.Solver(grid(3), recycle=recycle)
