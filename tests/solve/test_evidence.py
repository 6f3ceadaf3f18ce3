"""When an exact factor, or the coarse levels of AMG, stand in for the probe."""

import numpy as np
import pytest
import scipy.sparse as sp
from solving import error, quietly
from systems import line, neumann, noise

from spcg import gallery
from spcg.linear import setup, solve
from spcg.preconditioners import AMG

SIDE = 300


def with_an_island(contact):
    """A square held at one edge, whose middle touches the rest only through weak links."""
    cell = np.arange(SIDE**2).reshape(SIDE, SIDE)
    i, j = np.r_[cell[1:].flat, cell[:, 1:].flat], np.r_[cell[:-1].flat, cell[:, :-1].flat]
    is_inside = np.isin(cell, cell[100:200, 100:200]).ravel()
    weights = np.where(is_inside[i] == is_inside[j], 1, contact)
    links = sp.csr_array((weights, (i, j)), shape=(SIDE**2,) * 2)
    links += links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + (cell < SIDE).ravel()) - links)


@pytest.fixture
def probes(monkeypatch):
    made, probe = [], setup.probe
    monkeypatch.setattr(setup, "probe", lambda *given: made.append(1) or probe(*given))
    return made


def test_a_weak_contact_that_the_coarse_levels_resolve_needs_no_probe(probes):
    A = with_an_island(1e-10)
    result = quietly(A, np.arange(SIDE**2) < SIDE, M="amg")
    assert not probes
    assert error(result.x, np.ones(SIDE**2)) < 1e-3


@pytest.mark.parametrize("frustrated", [0, 1])
def test_the_coarse_levels_are_evidence_only_if_a_change_of_signs_undoes_all(probes, frustrated):
    signs = np.sign(noise(SIDE**2))
    A = sp.csr_array(sp.diags_array(signs) @ with_an_island(1e-10) @ sp.diags_array(signs))
    if frustrated:
        A[0, 1] = A[1, 0] = -A[0, 1]
    result = quietly(A, A @ signs, M="amg")
    assert len(probes) == frustrated
    assert error(result.x, signs) < 1e-3


def test_a_contact_that_is_lost_in_rounding_is_probed_for(probes):
    quietly(with_an_island(1e-15), np.arange(SIDE**2) < SIDE, M="amg")
    assert probes


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_exact_factor_needs_no_recurrence_and_knows_its_error(monkeypatch, dtype):
    monkeypatch.setattr(solve, "Iteration", None)
    A = sp.csr_array(line(3000), dtype=dtype)
    truth = np.random.default_rng(0).integers(1, 2**30, 3000) / 2**30  # so that b is exact
    result = quietly(A, A @ truth)
    assert (result.converged, result.iterations, result.preconditioner) == (True, 1, "cholesky")
    assert result.residual_history.tolist() == [1, result.residual]
    assert result.error_estimate == pytest.approx(error(result.x, truth), rel=0.01)


def probed(monkeypatch, A, b, **options):
    found, probe = [], setup.probe
    with monkeypatch.context() as patch:
        patch.setattr(setup, "probe", lambda *given: found.append(probe(*given)) or found[-1])
        quietly(A, b, **options)
    assert found[0].is_complete
    return found[0]


def test_the_probe_gains_from_the_directions_of_the_solve(monkeypatch):
    A = gallery.elasticity(16)
    b, translations = noise(A.shape[0]), np.tile(np.eye(3), (A.shape[0] // 3, 1))
    M = AMG(A, translations)  # which leaves slow modes to be found
    seeded = probed(monkeypatch, A, b, M=M)
    monkeypatch.setattr(setup, "MIN_PROJECTED_WORK", {"amg": np.inf})
    alone = probed(monkeypatch, A, b, M=M)
    assert seeded.steps < 0.8 * alone.steps
    assert seeded.least == pytest.approx(alone.least, rel=0.2)
    assert seeded.noise_gain == pytest.approx(alone.noise_gain, rel=0.01)


def test_a_positive_probe_gains_from_the_directions_of_jacobi(monkeypatch):
    A = sp.csr_array(gallery.graph_laplacian(10_000))
    A = sp.csr_array((A - sp.diags_array(A.sum(axis=1)))[:-1, :-1])
    b = noise(A.shape[0])
    monkeypatch.setattr(setup, "MIN_PROJECTED_WORK", {"jacobi": 0})
    seeded = probed(monkeypatch, A, b)
    monkeypatch.setattr(setup, "MIN_PROJECTED_WORK", {"jacobi": np.inf})
    alone = probed(monkeypatch, A, b)
    assert seeded.steps < 0.5 * alone.steps
    assert seeded.least == pytest.approx(alone.least, rel=0.1)


def test_a_nearly_constant_mode_is_found_without_steps(monkeypatch):
    A = neumann(20) + 1e-9 * sp.eye_array(400)
    found = probed(monkeypatch, A, A @ noise(400), M="jacobi")
    scaled = A.toarray() / np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    assert found.steps < 5
    assert found.least == pytest.approx(np.linalg.eigvalsh(scaled)[0], rel=0.01)


@pytest.mark.parametrize("columns", [(), (8,)])
def test_the_error_of_a_guess_along_the_lowest_mode_is_estimated(columns):
    A, truth = neumann(24) + 1e-3 * sp.eye_array(576), noise(576, *columns)
    rough = noise(576, *columns, seed=1)
    guess = truth + 4e-6 + 1e-6 * (rough - rough.mean(axis=0))
    result = quietly(A, A @ truth, guess, M="jacobi")
    assert 0.2 < result.error_estimate / error(result.x, truth) < 5
