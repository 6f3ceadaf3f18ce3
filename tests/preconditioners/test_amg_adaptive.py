"""Near-null vectors that AMG finds from the errors that it leaves, against the true ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from frames import frame
from solids import renumbered
from systems import noise

import spcg
from spcg import gallery
from spcg.linear import selection
from spcg.operators.operator import as_operator
from spcg.preconditioners import AMG


def adapted(A, threads=None):
    operator = as_operator(A, threads=threads)
    return AMG(operator)._adapted(operator)


def steps(A, M):
    taken, b = [], np.ones(A.shape[0])
    assert spcg.cg(A, b, rtol=1e-7, M=M, callback=taken.append)[1] == 0
    return len(taken)


def matting(side):
    """The Laplacian that spares each 3 × 3 window's linear models of the colours; and those."""
    pixels, colours = np.arange(side**2).reshape(side, side), noise(side**2, 3)
    colours[:, 1:] *= [0.3, 0.1]
    models = np.column_stack([np.ones(side**2), colours])
    windows = np.lib.stride_tricks.sliding_window_view(pixels, (3, 3)).reshape(-1, 9)
    bases = np.linalg.qr(models[windows])[0]
    blocks = np.eye(9) - bases @ bases.swapaxes(1, 2)
    L = sp.csr_array((blocks.ravel(), (windows.repeat(9), np.tile(windows, 9).ravel())))
    return L + sp.diags_array(1.0 * (pixels.ravel() < side)), models


@pytest.mark.parametrize("numbering", ["by node", "by component"])
@pytest.mark.parametrize("shape", [(50, 5, 5), (50, 30, 1)])
def test_frames_take_about_the_steps_of_their_rigid_motions(shape, numbering):
    whole, points = frame(shape)
    A = renumbered(whole, numbering, size=6)[0]
    found, given = steps(A, adapted(A)), steps(whole, AMG(whole, coordinates=points))
    assert found <= min(1.5 * given, 0.5 * steps(A, AMG(A)))


def test_matting_takes_a_third_of_the_steps():
    A, models = matting(99)
    found = steps(A, adapted(A))
    assert found <= min(4 * steps(A, AMG(A, models)), steps(A, AMG(A)) / 3)


def test_the_wide_stencil_of_matting_is_not_taken_for_nodes():
    assert as_operator(matting(40)[0]).nodes is None


@pytest.mark.usefixtures("full_teams")
def test_it_has_the_same_bits_on_any_threads():
    A = frame((40, 20, 1))[0]
    assert len({(adapted(A, threads) @ noise(A.shape[0])).tobytes() for threads in (1, 3)}) == 1


def test_it_declines_where_the_slow_modes_are_as_many_as_the_nodes():
    step, one = sp.eye_array(60, 61, k=1) - sp.eye_array(60, 61), sp.eye_array(60)
    curl = sp.hstack([sp.kron(step, one), -sp.kron(one, step)])
    assert adapted(sp.csr_array(curl.T @ curl + 1e-7 * sp.eye_array(curl.shape[1]))) is None


def test_it_is_not_tried_with_vectors_that_are_given_or_rotations_that_are_found():
    A, points = frame((20, 3, 3))
    assert AMG(A)._may_adapt
    assert not AMG(A, coordinates=points)._may_adapt
    assert not AMG(gallery.elasticity(12))._may_adapt


def test_auto_searches_only_once_multigrid_has_proved_slow(monkeypatch):
    monkeypatch.delitem(selection.BUILDERS, "cholesky")  # as if the factor did not fit
    A = frame((60, 40, 1))[0]
    solver, truth = spcg.Solver(A), noise(A.shape[0])
    first = solver.solve(np.ones(A.shape[0]), rtol=1e-7)
    assert "amg with near-null vectors of its own" in first.notes[0]
    later = solver.solve(A @ truth, rtol=1e-12)
    assert later.preconditioner == "amg"
    assert later.iterations < 120
    assert np.linalg.norm(later.x - truth) < 1e-4 * np.linalg.norm(truth)
    for factor in 2, 3:
        solver.update(factor * A)
        again = solver.solve(factor * A @ truth, rtol=1e-12)
        assert again.iterations <= later.iterations + 3
        assert again.notes[0] == first.notes[0]
    assert "of its own" not in spcg.solve(gallery.poisson2d(250), np.ones(62_500)).notes[0]
