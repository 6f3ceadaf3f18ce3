"""Endings that few systems reach, each of which would otherwise be a wrong x or a wrong cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from solving import error, failing, matrix_free
from systems import grid, line, neumann, noise, relative_residual, scaled_neumann

import spcg
from spcg import gallery
from spcg.linear import messages
from spcg.preconditioners import Cholesky, Jacobi


def porous_and_free(m):
    """Too hard for Jacobi, with a null vector that only a factor finds; and that vector."""
    links = sp.triu(gallery.poisson3d(m), 1, format="csr")
    links.data = np.random.default_rng(0).lognormal(0, 3, links.nnz)
    links = links + links.T
    units = np.random.default_rng(0).uniform(0.5, 2, m**3) * np.sign(noise(m**3))
    U = sp.diags_array(units)
    A = sp.csr_array(U @ (sp.diags_array(links.sum(axis=1)) - links) @ U)
    return A, 1 / units / np.linalg.norm(1 / units)


@pytest.mark.parametrize("outside", [0, 100])
def test_null_vectors_that_a_later_factor_finds_give_the_solution_of_least_norm(outside):
    A, null = porous_and_free(21)
    truth = noise(len(null), seed=4)
    truth -= null * (null @ truth)
    result = (failing if outside else spcg.solve)(A, A @ truth + outside * null)
    assert result.status == ("inconsistent" if outside else "converged")
    assert error(result.x, truth) < 1e-8
    stages = messages.stages(result)
    assert (stages[0].preconditioner, stages[-1].preconditioner) == ("jacobi", "cholesky")
    assert sum(stage.steps for stage in stages) == result.iterations


def test_a_tolerance_is_met_though_the_null_vectors_are_only_nearly_null():
    A = neumann(12) + 1e-9 * sp.diags_array(noise(144) ** 2)
    b = A @ (noise(144) - noise(144).mean())
    b -= b.mean()
    result = spcg.solve(A, b, nullspace=np.ones(144), rtol=1e-12, M="jacobi")
    assert relative_residual(A, result.x, b) <= 1e-12
    assert error(result.x, np.linalg.solve(A.toarray(), b)) < 1e-5


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_an_x_that_has_grown_along_a_null_vector_has_not_converged_at_its_rounding_floor(form):
    A = scaled_neumann(20)
    result = failing(form(A), A @ noise(400) + 1e-3 * noise(400), M=Cholesky(A))
    assert result.status == "inconsistent"


def test_a_solve_that_runs_out_still_says_that_b_is_outside_the_range():
    b = noise(100) + 1
    result = failing(neumann(10), b, M="jacobi", maxiter=3)
    share = abs(b.sum()) / 10 / np.linalg.norm(b)
    assert result.status == "max_iterations"
    assert f"{share:.1e} of b (by norm) lies outside the range of A." in result.notes


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_a_singular_indefinite_system_gets_a_least_squares_solution(form):
    A, b = sp.csr_array(grid(9) - 4 * sp.eye_array(81)), noise(81)
    result = failing(form(A), b)
    least = np.linalg.lstsq(A.toarray(), b, rcond=1e-10)[0]
    assert result.status == "inconsistent"
    assert result.residual == pytest.approx(relative_residual(A, least, b), rel=0.02)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_the_fallback_does_not_claim_an_etol_that_rounding_forbids(form):
    A = sp.csr_array(grid(10) - 1.3 * sp.eye_array(100))
    assert failing(form(A), noise(100), etol=1e-17).status == "stagnated"


def test_the_limit_on_steps_holds_for_an_lu_factorisation():
    A = sp.csr_array(grid(9) - 4.1 * sp.diags_array(1.0 * (np.arange(81) < 40)))
    result = failing(A, noise(81), maxiter=0)
    assert (result.status, result.iterations) == ("max_iterations", 0)


def test_the_certificate_of_an_indefinite_function_that_was_negated_is_for_a_itself():
    A = grid(10) - 7.5 * sp.eye_array(100)
    p = failing(matrix_free(A), noise(100), M="none").certificate
    assert p @ A @ p < 0


def test_an_etol_that_only_double_precision_meets_is_not_claimed_for_the_rounded_x():
    result = failing(grid(12).astype(np.float32), noise(144, dtype=np.float32), etol=1e-9)
    assert result.status == "stagnated"
    assert result.error_estimate > 1e-8


def test_a_solution_too_large_for_single_precision_is_not_rounded_to_infinity():
    A, b = (1e-30 * grid(8)).astype(np.float32), np.full(64, 1e10, np.float32)
    assert failing(A, b, M="jacobi").status == "non_finite"


def test_a_first_guess_whose_residual_overflows_ends_the_solve():
    result = failing(1e300 * grid(5), noise(25), x0=1e300 * noise(25, seed=1))
    assert (result.status, result.iterations) == ("non_finite", 0)


def test_one_of_our_preconditioners_that_is_indefinite_is_named():
    M = Jacobi(grid(10))
    M._reciprocals[::2] *= -1
    result = failing(grid(10), noise(100), M=M)
    assert result.status == "bad_preconditioner"
    assert "The jacobi preconditioner came out indefinite" in result.message


def test_a_deflated_solve_in_trouble_goes_on_without_deflation():
    A, solver = line(150), spcg.Solver(line(150), "none", recycle=8)
    solver.solve(noise(150))
    result = failing(noise(150, seed=1), rtol=1e-17, solve=solver.solve)
    assert error(result.x, np.linalg.solve(A.toarray(), noise(150, seed=1))) < 1e-10
    deflated, plain = messages.stages(result)
    assert deflated.steps + plain.steps == result.iterations
