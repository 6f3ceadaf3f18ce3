"""Which route ``M="auto"`` takes, and that it gets there."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import spcg
from spcg import gallery
from spcg.factor import plan
from spcg.krylov.iteration import Iteration, steps_to_reach
from spcg.krylov.system import LinearSystem
from spcg.linear import forecast, selection
from spcg.linear.equilibration import lu_order
from spcg.linear.events import Reason
from spcg.linear.forecast import Forecast
from spcg.linear.selection import AutomaticSelection
from spcg.operators.operator import as_operator
from spcg.preconditioners import Cholesky, Jacobi


def truth(A):
    return np.random.default_rng(0).random(A.shape[0])


def solved(A, **options):
    result = spcg.solve(A, A @ truth(A), **options)
    assert result.converged
    assert abs(result.x - truth(A)).max() < 1e-3
    return result


def in_mixed_units(A):
    """The same problem, but its rows no longer sum to zero, so only steps show how hard it is."""
    units = sp.diags_array(np.random.default_rng(0).choice([-2, -1, 1, 2.0], A.shape[0]))
    return sp.csr_array(units @ A @ units)


def strengthened(operator):
    """The selections that `auto` goes through if x stays in doubt, each with its iteration."""
    choice = AutomaticSelection(operator)
    iteration = Iteration(
        LinearSystem(operator, np.ones(operator.shape[0])), choice.preconditioning
    )
    while True:
        before = iteration.preconditioning
        choice.reconsider(iteration, Reason.DOUBT, 1e-8)
        if iteration.preconditioning is before:
            return
        yield choice, iteration


def porous(m):
    """A hard problem in three dimensions, where a factorisation is dear."""
    links = sp.triu(gallery.poisson3d(m), 1, format="csr")
    links.data = np.random.default_rng(0).lognormal(0, 3, links.nnz)
    links = links + links.T
    return in_mixed_units(sp.diags_array(links.sum(axis=1) + 0.01) - links)


@pytest.mark.parametrize(
    ("matrix", "route", "reason"),
    [
        (lambda: sp.diags_array(np.arange(1.0, 50)), "jacobi", "is diagonal"),
        (lambda: gallery.poisson2d(8), "cholesky", "small or narrow"),
        (lambda: gallery.poisson2d(8).toarray(), "cholesky", "small or narrow"),
        (lambda: gallery.poisson3d(20) + 9 * sp.eye_array(8000), "jacobi", "dominates"),
        (lambda: gallery.poisson2d(250), "amg", "like a Laplacian"),
        (lambda: gallery.graph_laplacian(30_000), "jacobi", "nothing stronger"),
        (lambda: porous(21), "cholesky", "slow progress"),
        (lambda: porous(30), "amg", "slow progress"),
    ],
)
def test_the_route_and_its_reason(matrix, route, reason):
    result = solved(matrix())
    assert result.preconditioner == route
    (note,) = (note for note in result.notes if note.startswith("Chose"))
    assert f"{route} because" in note
    assert reason in note


def test_ichol_is_left_for_a_matrix_that_multigrid_fails_on_and_no_factor_fits(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setitem(selection.BUILDERS, "amg", fail)
    monkeypatch.setattr(forecast, "available_bytes", lambda: 1e6)
    assert solved(porous(30)).preconditioner == "ichol"


def test_a_matrix_free_operator_gets_none():
    result = solved(sla.aslinearoperator(gallery.poisson2d(8)))
    assert result.preconditioner == "none"
    assert "matrix-free" in result.notes[0]


def test_moving_up_keeps_x_and_counts_every_step():
    A, iterates = porous(22), []
    result = solved(A, callback=iterates.append)
    assert "then" in result.notes[0]
    assert len(iterates) == result.iterations == len(result.residual_history) - 1
    energies = [(x - truth(A)) @ (A @ (x - truth(A))) for x in iterates]
    assert (np.diff(energies) < 0).all()


def test_cg_moves_up_too():
    A = in_mixed_units(gallery.jumping(70))
    b = A @ truth(A)
    assert spcg.cg(A, b, rtol=1e-10, M="jacobi", maxiter=200)[1] == 200
    assert spcg.cg(A, b, rtol=1e-10, M="auto", maxiter=200)[1] == 0


@pytest.mark.parametrize("limit", [0, 1, 13, 14, 20, 21, 23])
def test_the_limit_on_steps_holds(limit):
    A, iterates = porous(30), []
    spcg.cg(A, A @ truth(A), rtol=1e-12, M="auto", maxiter=limit, callback=iterates.append)
    assert len(iterates) == limit


@pytest.mark.usefixtures("full_teams")
def test_the_route_and_the_bits_do_not_depend_on_the_threads():
    A = porous(22)
    results = [solved(A, threads=threads) for threads in (1, 2, 3)]
    assert len({(result.x.tobytes(), result.notes) for result in results}) == 1


def test_a_solver_remembers_its_move_and_keeps_the_order_on_update(monkeypatch):
    A = in_mixed_units(gallery.graph_laplacian(5000, links=1, shift=1e-6))
    solver = spcg.Solver(A)
    assert solver.solve(A @ truth(A)).preconditioner == "cholesky"
    assert solver.solve(A @ truth(A)).iterations <= 2
    monkeypatch.setattr(plan, "by_minimum_degree", None)
    changed = sp.csr_array(A + sp.diags_array(A.diagonal()))
    solver.update(changed)
    result = solver.solve(changed @ truth(A))
    assert (result.preconditioner, result.iterations) == ("cholesky", 1)


def test_many_solves_justify_a_dearer_set_up():
    operator = as_operator(gallery.poisson3d(22))
    assert AutomaticSelection(operator, 1).preconditioning.name == "jacobi"
    assert AutomaticSelection(operator, 100).preconditioning.name != "jacobi"


def test_columns_favour_a_factor_more_than_separate_solves_do():
    operator = as_operator(gallery.poisson3d(40))
    assert AutomaticSelection(operator, 64).preconditioning.name == "amg"
    assert AutomaticSelection(operator, 64, are_columns=True).preconditioning.name == "cholesky"


def test_solves_on_several_threads_share_one_move():
    A = porous(22)
    solver = spcg.Solver(A)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solver.solve, [A @ truth(A)] * 3))
    assert all(abs(result.x - truth(A)).max() < 1e-3 for result in results)


@pytest.mark.parametrize(
    "matrix", [lambda: gallery.poisson3d(64), lambda: gallery.graph_laplacian(40_000)]
)
def test_a_factorisation_that_would_swamp_is_never_started(matrix):
    operator = as_operator(matrix())
    assert lu_order(operator) is None
    for choice, _ in strengthened(operator):
        assert choice.preconditioning.name != "cholesky"


def test_strengthening_ends_at_the_complete_factor():
    operator = as_operator(gallery.poisson3d(22))
    assert lu_order(operator) is not None
    for choice, iteration in strengthened(operator):
        assert iteration.preconditioning is choice.preconditioning
    assert (choice.choices[-1].name, choice.choices[-1].reason) == ("cholesky", Reason.DOUBT)


def test_running_out_of_memory_leaves_a_weaker_route(monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(Cholesky, "_planned", fail)
    assert solved(gallery.poisson2d(20)).preconditioner != "cholesky"


def test_a_preconditioner_that_breaks_down_is_left(monkeypatch):
    def spoilt(operator, *_):
        M = Jacobi(operator)
        M.name, M._reciprocals[0] = "amg", np.nan
        return M

    monkeypatch.setitem(selection.BUILDERS, "amg", spoilt)
    assert "amg broke down" in solved(gallery.poisson2d(300)).notes[0]


def test_the_forecast_of_a_steady_fall_is_exact():
    assert steps_to_reach(0.5**50, 0.5 ** np.arange(21)) == pytest.approx(30)
    assert steps_to_reach(0.1, np.ones(21)) == np.inf


def test_the_free_memory_is_not_asked_for_where_any_factor_would_be_small(monkeypatch):
    monkeypatch.setattr(forecast, "available_bytes", lambda: pytest.fail("it takes 1 ms"))
    assert solved(gallery.poisson2d(70)).preconditioner == "cholesky"


def test_rows_that_are_all_but_fixed_do_not_hide_the_kind_of_the_others():
    plate = gallery.poisson2d(150) @ gallery.poisson2d(150)
    is_free = np.arange(22_500) // 150 % 50 < 20
    held = sp.csr_array(plate + sp.diags_array(np.where(is_free, 0, 1e4)))
    first, second = (AutomaticSelection(as_operator(A)).costs for A in (plate, held))
    assert second.routes == first.routes
    assert second.has_zero_row_sums


def test_multigrid_is_priced_lower_on_a_stencil_than_on_the_same_matrix_shuffled():
    A = gallery.poisson3d(40)
    order = np.random.default_rng(0).permutation(A.shape[0])
    stencil, shuffled = (
        Forecast(as_operator(B), 1, ["amg"]).routes["amg"] for B in (A, A[order][:, order])
    )
    assert stencil < 0.7 * shuffled
