"""Singular systems, against the pseudo-inverse."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from solving import error, every_preconditioner, failing, matrix_free
from systems import (
    DTYPES,
    floating_inclusions,
    grid,
    line,
    neumann,
    noise,
    relative_residual,
    shuffled,
)

import spcg
from spcg import gallery


def least_squares(A, b):
    inverse = np.linalg.pinv(A.toarray(), 1e-10, hermitian=True)
    x = inverse @ b
    return x + inverse @ (b - A @ x)


def in_range(A, dtype=float):
    return (A @ noise(A.shape[0], dtype=dtype)).astype(dtype)


def free_beam(n):
    """Its null vectors are the constants and the straight lines."""
    second_difference = line(n)[1:-1]
    return sp.csr_array(second_difference.T @ second_difference)


def with_null_vector(A, dtype=float):
    """Neumann's matrix in a basis where no constant is null."""
    scale = np.linspace(1, 3, A.shape[0]) * (
        np.exp(1j * noise(A.shape[0])) if dtype is complex else 1
    )
    return sp.csr_array(sp.diags_array(scale.conj()) @ A @ sp.diags_array(scale)), 1 / scale


PARTS = [neumann(9), grid(5), sp.csr_array((3, 3)), 1e4 * gallery.graph_laplacian(90, shift=0)]
SINGULAR = {"neumann": neumann(16), "parts": shuffled(sp.block_diag(PARTS, format="csr"))}


@every_preconditioner
@pytest.mark.parametrize("name", SINGULAR)
def test_consistent(name, M):
    A = SINGULAR[name]
    b = in_range(A)
    result = spcg.solve(A, b, np.ones(len(b)), M=M, rtol=1e-12)
    assert error(result.x, least_squares(A, b)) < min(1e-7, 30 * result.error_estimate + 1e-10)
    assert relative_residual(A, result.x, b) <= 1e-12
    assert any("singular" in note for note in result.notes)


@every_preconditioner
@pytest.mark.parametrize("name", SINGULAR)
def test_inconsistent(name, M):
    A = SINGULAR[name]
    b = noise(A.shape[0]) + 0.1
    best = least_squares(A, b)
    outside = relative_residual(A, best, b)
    result = failing(A, b, M=M)
    assert result.status == "inconsistent"
    assert error(result.x, best) < 1e-5
    assert result.residual == pytest.approx(outside)
    assert f"{outside:.1e} of b" in result.message


def test_the_note_counts_components_and_empty_rows():
    A = SINGULAR["parts"]
    notes = " ".join(spcg.solve(A, in_range(A)).notes)
    assert "5 null vectors (constant on 2 connected components; 3 empty rows)" in notes


def test_stored_zeros_do_not_connect():
    A = sp.block_diag([neumann(4), grid(4)]).tocoo()
    A = sp.csr_array((np.r_[A.data, 0, 0], (np.r_[A.row, 0, 20], np.r_[A.col, 20, 0])))
    assert failing(A, np.ones(32)).status == "inconsistent"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sign", [1, -1])
def test_row_sums_that_are_zero_but_for_rounding(dtype, sign):
    A = (sign * gallery.graph_laplacian(300, shift=0) / 3).astype(dtype)
    result = spcg.solve(A, in_range(A, dtype))
    assert result.x.dtype == dtype
    assert abs(result.x.mean()) < 1e-6


@pytest.mark.parametrize(("dtype", "shift"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_a_small_shift_is_not_taken_for_singular(dtype, shift):
    A = sp.csr_array(neumann(20) + shift * sp.eye_array(400), dtype=dtype)
    assert spcg.Solver(A, "jacobi").solve(np.zeros(400, dtype)).notes == ()


def test_b_outside_the_range_by_less_than_the_tolerance_converges():
    A, b = neumann(16), noise(256)
    b += 9e-7 * np.linalg.norm(b) / 16 - b.mean()
    assert relative_residual(A, spcg.solve(A, b, rtol=1e-6, M="jacobi").x, b) <= 1e-6
    assert failing(A, b, rtol=8e-7).status == "inconsistent"


@pytest.mark.parametrize("A", [neumann(5), sp.csr_array((25, 25))])
def test_b_wholly_outside_the_range(A):
    result = failing(A, np.full(25, 0.1))
    assert (result.status, result.residual) == ("inconsistent", 1)
    assert not result.x.any()


@pytest.mark.parametrize("M", ["none", "jacobi", "amg", "auto"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tolerance_below_the_floor_does_not_run_into_the_null_space(dtype, M):
    A = neumann(30).astype(dtype)
    result = failing(A, in_range(A, dtype), rtol=0, M=M)
    assert result.status == "stagnated"
    assert result.residual < 30 * np.finfo(dtype).eps


@every_preconditioner
def test_null_vectors_from_the_user_join_those_found(M):
    A, b = free_beam(30), noise(30)
    ramp = np.arange(30.0)
    result = failing(A, b, M=M, nullspace=np.c_[ramp, 2 * ramp + 5, 0 * ramp])
    assert error(result.x, least_squares(A, b)) < 1e-5
    assert "2 null vectors" in result.notes[0]


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_null_vector_that_is_not_constant(dtype, form):
    A, null = with_null_vector(neumann(10), dtype)
    b = noise(100, dtype=complex)
    assert error(failing(form(A), b, nullspace=null).x, least_squares(A, b)) < 1e-6


def test_constants_are_found_without_the_entries():
    A, b = neumann(12), noise(144)
    assert error(failing(matrix_free(A), b).x, least_squares(A, b)) < 1e-6


@pytest.mark.parametrize("M", ["auto", "none", "jacobi"])
def test_an_unknown_null_vector_is_suspected(M):
    A, _ = with_null_vector(neumann(12))
    b = noise(144) + 0.1
    result = failing(A, b, M=M)
    assert result.status == "inconsistent"
    assert "nullspace" in result.message
    assert result.iterations < 600
    if M == "auto":
        assert result.residual == pytest.approx(relative_residual(A, least_squares(A, b), b), 1e-3)


def test_a_preconditioner_that_the_user_built_from_the_singular_matrix():
    A = neumann(40)
    b = in_range(A)
    assert spcg.solve(A, b, M=spcg.preconditioners.AMG(A)).iterations < 30


def test_vectors_that_are_not_null_are_refused():
    with pytest.raises(
        ValueError, match="Column 1 of the null space, counting from 0, is not a null vector"
    ):
        spcg.solve(neumann(4), np.zeros(16), nullspace=[np.ones(16), np.arange(16)])
    with pytest.raises(ValueError, match="nullspace needs one entry for each"):
        spcg.solve(neumann(4), np.zeros(16), nullspace=np.ones(15))


@pytest.mark.parametrize("seed", [*range(6), 26])
def test_a_rounding_floor_above_the_default_tolerance_is_reached(seed):
    links = sp.triu(floating_inclusions(49, 1e6), 1) * np.random.default_rng(seed).uniform(1, 2)
    A = sp.csr_array(links + links.T - sp.diags_array((links + links.T).sum(axis=1)))
    b = np.sin(np.linspace(0, 2 * np.pi + seed, 49**2))
    result = spcg.solve(A, b - b.mean(), M="cholesky")
    assert result.converged
    assert result.residual < 1e-6


@pytest.mark.parametrize("M", ["auto", "amg", "jacobi", "ichol"])
def test_a_hinge_is_called_singular_and_its_far_end_is_named(M):
    """A plane truss that is pinned at one corner turns about it."""
    points = np.indices((40, 12)).reshape(2, -1).T.astype(float)
    i, j = np.nonzero(np.triu(np.linalg.norm(points[:, None] - points, axis=2) < 1.5, 1))
    along, bars = points[j] - points[i], np.repeat(np.arange(len(i)), 4)
    columns = np.column_stack([2 * i, 2 * i + 1, 2 * j, 2 * j + 1]).ravel()
    strains = sp.csr_array((np.hstack([-along, along]).ravel() / 3, (bars, columns)))[:, 2:]
    result = failing(sp.csr_array(strains.T @ strains), noise(strains.shape[1]), M=M)
    assert result.status == "inconsistent"
    named = re.search(r"unknowns (\d+), (\d+), (\d+)", result.message).groups()
    assert [points[(int(row) + 2) // 2, 0] for row in named] == [39] * 3


@pytest.mark.parametrize("name", ["AMG", "IncompleteCholesky", "Cholesky", "SSOR"])
def test_a_preconditioner_of_a_negative_matrix_is_that_of_its_negative(name):
    A, b, kind = grid(40), noise(1600), getattr(spcg.preconditioners, name)
    positive, negative = (spcg.solve(sign * A, b, M=kind(sign * A)) for sign in (1, -1))
    assert negative.iterations == positive.iterations
    assert error(-negative.x, positive.x) < 1e-10
    held = sp.block_diag([-A, sp.eye_array(3)], "csr")
    with_identity_rows = spcg.solve(held, np.append(b, [0] * 3), M=kind(held))
    assert with_identity_rows.iterations <= positive.iterations + 2
