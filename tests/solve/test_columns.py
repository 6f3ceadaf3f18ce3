"""Several right-hand sides."""

import numpy as np
import pytest
import scipy.sparse as sp
from solving import error, every_preconditioner, failing, matrix_free, stop_after
from systems import (
    DTYPES,
    grid,
    layers,
    line,
    neumann,
    noise,
    relative_residual,
    rough_grid,
    shuffled,
)

import spcg
from spcg.linear import multi_rhs
from spcg.linear.block import is_quicker_together
from spcg.preconditioners.resolve import CLASSES


def residuals(A, x, b):
    return [relative_residual(A, x[:, k], b[:, k]) for k in range(b.shape[1]) if b[:, k].any()]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 2, 5, 16, 19])
def test_every_column_meets_the_tolerance(count, dtype):
    A, b = rough_grid(12, dtype), noise(144, count, dtype=dtype)
    result = spcg.solve(A, b, M="jacobi", rtol=1e-5)
    assert (result.x.shape, result.x.dtype) == (b.shape, dtype)
    assert result.residual == pytest.approx(max(residuals(A, result.x, b)), rel=1e-2)
    assert result.residual <= 1e-5


@every_preconditioner
def test_zero_repeated_tiny_and_huge_columns(M):
    A, v = grid(14), noise(196)
    b = np.c_[0 * v, v, v, 1e-200 * v, 1e200 * v, A @ np.ones(196), 0 * v]
    result = spcg.solve(A, np.asfortranarray(b), M=M)
    assert max(residuals(A, result.x, b)) <= 1e-8
    assert not result.x[:, [0, -1]].any()
    assert error(result.x[:, 3] * 1e200, result.x[:, 4] / 1e200) < 1e-6


MATRICES = {
    "uniform diagonals": lambda: grid(80),
    "varying diagonals": lambda: rough_grid(80),
    "single precision": lambda: rough_grid(80, np.float32),
    "complex": lambda: rough_grid(50, complex),
    "a tree": lambda: shuffled(line(6000)),
    "scattered": lambda: shuffled(rough_grid(80)),
    "solid": lambda: spcg.gallery.elasticity(9),
    "scattered solid": lambda: shuffled(spcg.gallery.elasticity(10)),
    "solid with unknowns held": lambda: spcg.gallery.elasticity(10)[1:, 1:][:-1, :-1],
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("M", ["amg", "chebyshev", "block-jacobi"])
def test_a_preconditioner_treats_a_block_as_it_does_each_column(M, name):
    A = MATRICES[name]()
    M, R = CLASSES[M](A), noise(A.shape[0], 8, dtype=A.dtype)
    assert M._action.kernel.bind(16) is not None
    together = M._apply(R, R.dtype)
    assert error(together, np.transpose([M @ r for r in R.T])) < 1e-4


@every_preconditioner
def test_all_but_a_few_columns_share_their_passes(M, monkeypatch):
    alone, solve_column = [], multi_rhs.solve_column
    monkeypatch.setattr(multi_rhs, "solve_column", lambda *a: alone.append(a) or solve_column(*a))
    A, truth = rough_grid(70), noise(4900, 32)
    assert error(spcg.solve(A, A @ truth, M=M).x, truth) < 1e-6
    assert len(alone) <= 4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("scale", "count"), [(1, 1), (1, 17), (-1, 35), (1e-30, 35)])
def test_a_factor_solves_many_columns(dtype, scale, count):
    A, truth = rough_grid(20, dtype) * scale, noise(400, count, dtype=dtype)
    result = spcg.solve(A, A @ truth, M="cholesky")
    assert result.x.dtype == dtype
    assert error(result.x, truth) < 1000 * np.finfo(dtype).eps
    assert len(result.residual_history) == result.iterations + 1 == 2


@pytest.mark.parametrize("contrast", [1, 1e3, 1e6, 1e9])
def test_the_estimate_with_a_factor(contrast):
    A = sp.csr_array(layers(24, 6, contrast) * 2**40).rint()  # so that b is exact
    truth = np.rint(100 * noise(576, 20)) + 1000
    result = spcg.solve(A, A @ truth, M="cholesky")
    worst = max(error(x, column) for x, column in zip(result.x.T, truth.T, strict=True))
    assert 1 / 30 < result.error_estimate / max(worst, 1e-16) < 300


@pytest.mark.parametrize(("M", "is_shared"), [("jacobi", False), ("amg", True), ("ssor", True)])
def test_a_large_stencil_shares_its_passes_only_where_M_gains(M, is_shared):
    setup = spcg.Solver(grid(150), M)._system.setup(np.dtype(float))
    assert is_quicker_together(setup, np.dtype(float), 16) == is_shared


def test_the_figures_are_those_of_the_worst_column():
    A = grid(30)
    wave = np.sin(np.pi * np.arange(1, 31) / 31)
    b = np.c_[np.kron(wave, wave), noise(900, 7)]
    together = spcg.solve(A, b, M="jacobi")
    alone = [spcg.solve(A, column, M="jacobi") for column in b.T]
    assert alone[0].iterations == 1
    assert together.iterations == max(each.iterations for each in alone)
    assert len(together.residual_history) == together.iterations + 1
    truth = np.linalg.solve(A.toarray(), b)
    worst = max(error(x, column) for x, column in zip(together.x.T, truth.T, strict=True))
    assert 1 / 10 < together.error_estimate / worst < 300


def test_one_bad_column_does_not_spoil_the_others():
    A = neumann(12)
    b = A @ noise(144, 6)
    b[:, 4] += 1
    result = failing(A, b, M="jacobi")
    assert result.status == "inconsistent"
    assert sorted(residuals(A, result.x, b))[-2] <= 1e-8
    assert result.notes[-1].endswith("counting from 0: 4.")


def test_columns_go_on_when_their_residual_misleads():
    A, truth = grid(16) + sp.diags_array(1e14 * (np.arange(256) < 16)), noise(256, 8)
    assert error(spcg.solve(A, A @ truth, M="jacobi").x, truth) < 1e-5


def test_etol_holds_for_every_column():
    A, truth = grid(20), noise(400, 8)
    result = spcg.solve(A, A @ truth, etol=1e-6, M="jacobi")
    assert error(result.x, truth) < 3e-6
    assert result.error_estimate <= 1e-6


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_indefinite(form):
    A, b = sp.csr_array(grid(10) - 1.3 * sp.eye_array(100)), noise(100, 6)
    assert max(residuals(A, spcg.solve(form(A), b).x, b)) <= 1e-8
    p = failing(form(A), b, M="none").certificate
    assert p @ A @ p <= 0


@pytest.mark.parametrize("M", ["jacobi", "amg"])
def test_the_callback_sees_all_columns_once_a_step(M):
    seen = []
    result = spcg.solve(grid(30), noise(900, 20), M=M, callback=seen.append)
    assert len(seen) == result.iterations
    np.testing.assert_array_equal(seen[-1], result.x)
    assert not np.array_equal(seen[0], seen[-1])


def test_stopping_and_resuming():
    A, b = grid(20), noise(400, 5)
    callback, seen = stop_after(30)
    stopped = failing(A, b, M="jacobi", callback=callback)
    assert (stopped.status, stopped.iterations) == ("stopped", 30)
    np.testing.assert_array_equal(stopped.x, seen[-1])
    resumed = spcg.solve(A, b, stopped.x, M="jacobi")
    assert resumed.residual_history[0] == pytest.approx(stopped.residual)
    assert max(residuals(A, resumed.x, b)) <= 1e-8


def test_the_limit_is_for_each_column():
    result = failing(grid(20), noise(400, 8), M="jacobi", maxiter=7)
    assert (result.status, result.iterations) == ("max_iterations", 7)


def test_no_columns():
    assert spcg.solve(grid(3), np.zeros((9, 0))).x.shape == (9, 0)


def test_the_same_bits_on_any_number_of_threads(full_teams):
    A, b = grid(70), noise(4900, 8)
    one, three = (spcg.solve(A, b, M="jacobi", rtol=1e-3, threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.x, three.x)
    assert one.error_estimate == three.error_estimate


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_block_goes_on_until_its_errors_are_acceptable(is_warm, monkeypatch):
    A, x = shuffled(rough_grid(150)), 1 + noise(150**2, 8)
    solver = spcg.Solver(A, "amg")
    solver.solve(A @ x[:, :4])
    monkeypatch.setattr(multi_rhs, "solve_column", lambda *_: pytest.fail("A column was left."))
    result = solver.solve(A @ x, x / 2 if is_warm else None, etol=1e-7, rtol=1e-4)
    assert max(error(result.x[:, at], x[:, at]) for at in range(8)) <= 3e-7
