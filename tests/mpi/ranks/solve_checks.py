"""Answers, statuses and estimates: against dense algebra, and against the serial solver."""

import copy
import itertools
import os
import pickle
from unittest import mock

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import spsolve
from spreading import (
    LAST,
    LAYOUTS,
    RANK,
    SIZE,
    WORLD,
    distance,
    everyones,
    gathered,
    own,
    refusal,
    solve,
)
from systems import (
    DTYPES,
    floating_inclusions,
    grid,
    layers,
    line,
    neumann,
    noise,
    relative_residual,
    rough_grid,
    scaled_neumann,
    shuffled,
)

import spcg.mpi
from spcg import _team
from spcg.mpi import halo
from spcg.mpi.ranks import Ranks


def check_every_dtype_layout_and_preconditioner_agrees_with_dense_algebra():
    layouts = itertools.cycle(LAYOUTS)
    for dtype in DTYPES:
        A, b = rough_grid(9, dtype), noise(81, dtype=dtype)
        truth = np.linalg.solve(A.toarray().astype(complex), b)
        for M in ("none", "jacobi", "amg", "auto", "amg"):
            result = solve(A, b, next(layouts), M=M)
            assert result.converged, (dtype, M, result.message)
            assert result.x.dtype == dtype
            assert distance(result.x, truth) < (2e-4 if b.real.itemsize == 4 else 2e-7), (dtype, M)
            assert np.isclose(result.residual, relative_residual(A, result.x, b), rtol=0.01)


def check_each_recurrence_takes_the_steps_of_serial_cg():
    # A sweep needs few rows to be sent, so the shuffled matrix gets the other two recurrences.
    for dtype, M in ((float, "none"), (complex, "jacobi")):
        for A in (rough_grid(48, dtype), shuffled(rough_grid(12, dtype))):
            b = noise(A.shape[0], dtype=dtype)
            serial = spcg.solve(A, b, M=M, rtol=1e-5)
            for one_reduction in (False, True):
                result = solve(A, b, M=M, rtol=1e-5, one_reduction=one_reduction)
                assert result.iterations == serial.iterations
                assert np.allclose(result.residual_history, serial.residual_history, 1e-4, 0)
                assert distance(result.x, serial.x) < 1e-9
                assert np.isclose(result.error_estimate, serial.error_estimate, rtol=0.01)
                assert np.isclose(result.condition_estimate, serial.condition_estimate, rtol=0.01)


def check_the_reductions_of_a_step():
    def sums_a_step(A, **options):
        def count(ranks, values):
            counts[-1] += 1
            plain(ranks, values)

        def stop_after(steps):
            def callback(x):
                marks.append(counts[-1])
                if len(marks) == steps:
                    raise StopIteration

            return callback

        counts, marks, plain, Ranks.sum = [0], [], Ranks.sum, count
        try:
            solve(A, noise(A.shape[0]), rtol=0, callback=stop_after(4), **options)
        finally:
            Ranks.sum = plain
        return set(np.diff(marks))

    assert sums_a_step(grid(48), M="amg") == {2}
    assert sums_a_step(grid(48), M="amg", one_reduction=True) == {1}
    assert sums_a_step(grid(48), M="jacobi") == {1}
    assert sums_a_step(shuffled(grid(12)), M="jacobi", one_reduction=True) == {1}


def check_only_the_neighbours_entries_are_sent():
    solver = spcg.mpi.Solver(grid(24)[own(576, "even")], M="none")
    channel = solver._system.operator.storage().kernel.channel
    borders = [(rank > 0) + (rank < LAST) for rank in range(SIZE)]
    assert everyones((len(channel.outbox), len(channel.inbox))) == [(24 * k,) * 2 for k in borders]


def check_ranks_that_renumber_their_rows():
    A, generator = grid(400), np.random.default_rng(0)
    A = sp.csr_array(A + 30 * sp.eye_array(160_000))
    order = np.concatenate([generator.permutation(150_000), np.arange(150_000, 160_000)])
    A, b = A[order][:, order], noise(160_000)
    ends = [0, *np.linspace(150_000, 160_000, SIZE).astype(int)[:-1], 160_000]
    rows = slice(ends[RANK], ends[RANK + 1])
    for M in ("jacobi", "amg"):
        solver = spcg.mpi.Solver(A[rows], M=M)
        assert everyones(solver._system.operator.storage().ordering is not None)[0]
        assert relative_residual(A, gathered(solver.solve(b[rows])).x, b) < 1e-8


def check_threads_change_no_bit():
    A, b = grid(150), noise(22_500)
    _team.give_way(False)
    one, two = (solve(A, b, M="amg", threads=threads, maxiter=2).x for threads in (1, 2))
    _team.give_way(True)
    assert np.array_equal(one, two)


def check_mixed_precisions_and_kinds():
    A, b = rough_grid(7), noise(49, dtype=complex)
    for matrix, M in itertools.product((A, A.astype(np.float32)), ("jacobi", "amg")):
        result = solve(matrix, b, M=M)
        assert distance(result.x, np.linalg.solve(matrix.toarray().astype(float), b)) < 1e-6
    rows = own(49)
    local = line(49)[rows].astype([np.float64, np.int64, np.complex64, np.float32][RANK])
    result = gathered(spcg.mpi.solve(local.toarray(), np.ones(49)[rows].tolist()))
    assert result.x.dtype == (complex if SIZE > 2 else float)
    assert distance(result.x, np.linalg.solve(line(49).toarray(), np.ones(49))) < 1e-8


def check_extreme_scales_and_signs():
    A, x = grid(8), noise(64)
    for scale, size in ((1e-200, 1e50), (1e200, 1e-120), (-3.0, 1.0)):
        for M in ("jacobi", "amg"):
            result = solve(scale * A, scale * size * (A @ x), M=M)
            assert distance(result.x / size, x) < 1e-7, (scale, M)


def check_fewer_rows_than_ranks():
    for n, M in itertools.product((0, 1, 2), ("auto", "amg")):
        A = sp.csr_array(line(3).toarray()[:n, :n])
        result = solve(A, A @ np.ones(n), "even", M=M)
        assert result.converged
        assert np.allclose(result.x, np.ones(n))


def check_a_guess_or_a_load_that_is_zero_on_some_ranks():
    A, x = grid(8), np.zeros(64)
    x[-3:] = 1
    assert solve(A, A @ x, x0=x).iterations == 0
    assert distance(solve(A, A @ x, x0=x / 2).x, x) < 1e-7
    assert not solve(A, 0 * x, x0=x).x.any()


def check_several_columns():
    A, x = grid(7), noise(49, 3)
    x[:30, 1] = 0
    assert distance(solve(A, A @ x, "first empty", x0=x / 2).x, x) < 1e-7
    assert distance(solve(A, A @ x, M="amg", callback=lambda x: None).x, x) < 1e-7


def check_etol_and_the_error_estimate():
    A, x = spcg.gallery.jumping(16), noise(256)
    for M in ("jacobi", "amg"):
        result = solve(A, A @ x, M=M, etol=1e-6)
        assert result.converged
        assert distance(result.x, x) < 3 * result.error_estimate < 3e-6


def check_eigenvalues_that_b_hides_are_found():
    for A, layout in (
        (floating_inclusions(70, 1e9), "even"),
        (spcg.gallery.graph_laplacian(20_000, shift=1e-9), "uneven"),
        (spcg.gallery.with_spectrum(np.r_[[1e-11] * 5, np.linspace(1, 2, 995)]), "first empty"),
    ):
        x = noise(A.shape[0]) + (A.shape[0] == 20_000)
        result = solve(A, A @ x, layout, M="jacobi")
        assert distance(result.x, x) < min(1e-4, 30 * result.error_estimate), layout


def check_a_null_vector_is_not_taken_for_a_hidden_eigenvalue():
    A = scaled_neumann(20)
    x = A @ noise(400)
    result = solve(A, A @ x, M="none", etol=1e-5)
    assert result.converged
    assert distance(result.x, x) < 3e-5
    A = scaled_neumann(40)
    assert solve(A, A @ noise(1600), M="amg", etol=1e-5).converged


def check_statuses():
    A, b = grid(8), noise(64)
    assert solve(A, b, maxiter=3, M="none").status == "max_iterations"
    assert solve(A, b, rtol=1e-30, M="amg").status == "stagnated"
    lopsided = A.tolil()
    lopsided[0, 63] = 0.3
    assert solve(lopsided.tocsr(), b).status == "nonsymmetric"
    assert "only its lower triangle" in solve(sp.tril(A, format="csr"), b).message
    assert "not Hermitian" in solve(A + 1j * sp.eye_array(64, format="csr"), b).message


def check_an_indefinite_matrix_is_proved_so_or_solved():
    A, b = grid(6), noise(36)
    hidden, plain = A - 1.3 * sp.eye_array(36), A - sp.diags_array(9.0 * (np.arange(36) == 30))
    for matrix in (shuffled(sp.csr_array(hidden)), sp.csr_array(plain), sp.csr_array(-hidden)):
        for one_reduction in (False, True):
            result = solve(matrix, b, M="jacobi", one_reduction=one_reduction)
            assert result.status == "indefinite"
            assert result.certificate @ matrix @ result.certificate <= 0
        assert distance(solve(matrix, b).x, np.linalg.solve(matrix.toarray(), b)) < 1e-6


def check_singular_systems_get_the_solution_of_least_norm():
    A, x = neumann(14), noise(196)
    for M in ("jacobi", "amg"):
        assert distance(solve(A, A @ x, M=M).x, x - x.mean()) < 1e-6
    result = solve(A, A @ x + 1, M="amg")
    assert result.status == "inconsistent"
    assert distance(result.x, x - x.mean()) < 1e-6
    signs = np.sign(noise(196, seed=1))
    A = sp.csr_array(A * signs * signs[:, None])
    result = solve(A, A @ x, nullspace=signs, M="jacobi")
    assert distance(result.x, x - signs * (signs @ x) / 196) < 1e-6


def check_dirichlet_rows_whose_columns_were_left_in():
    A, x = grid(8).tolil(), noise(64)
    for row in (0, 19, 20, 63):
        A[row] = 0
        A[row, row] = 2
    for M in ("none", "amg"):
        result = solve(A.tocsr(), A @ x, M=M)
        assert distance(result.x, x) < 1e-7
        assert "Eliminated 4 unknowns" in result.notes[0]


def check_a_solver_keeps_its_matrix_until_it_is_updated():
    A, x, rows = grid(10), noise(100), own(100)
    for M in ("auto", "amg"):
        local = A[rows]
        solver = spcg.mpi.Solver(local, M=M)
        local.data *= 2
        assert distance(gathered(solver.solve((A @ x)[rows])).x, x) < 1e-7
        solver.update(local)
        assert distance(gathered(solver.solve((A @ x)[rows])).x, x / 2) < 1e-7
    assert f"100 unknowns on {SIZE} rank" in repr(solver)


def check_recycling_takes_the_steps_of_one_process():
    A, loads = layers(24, 6, 1e5), noise(4, 576)
    for M, layout in (("jacobi", "first empty"), ("amg", "uneven")):
        rows, serial = own(576, layout), spcg.Solver(A, M, recycle=12)
        solver = spcg.mpi.Solver(A[rows], M=M, recycle=12, one_reduction=True)
        for b in loads:
            result = gathered(solver.solve(b[rows]))
            assert distance(result.x, spsolve(A, b)) < 1e-7
            assert result.iterations <= 1.2 * serial.solve(b).iterations + 8
        solver.update(2 * A[rows])
        assert gathered(solver.solve(b[rows], rtol=1e-7)).iterations == 0
    error = refusal(lambda: spcg.mpi.Solver(A[rows], recycle=-1 if RANK == LAST else 4))
    assert "recycle must be at least 0" in str(error)


def check_a_solver_can_be_copied_and_pickled():
    A, b, rows = grid(12), noise(144), own(144, "uneven")
    solver = spcg.mpi.Solver(A[rows], M="amg")
    solver.update(2 * A[rows])
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        result = gathered(twin.solve(b[rows]))
        assert result.preconditioner == "amg"
        assert distance(result.x, spsolve(2 * A, b)) < 1e-7


def check_threads_default_to_the_share_of_the_cores():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = max(1, min(cores // SIZE, _team.available_threads()))
    solver = spcg.mpi.Solver(grid(4)[own(16)])
    assert everyones(solver._system.operator.threads) == [share] * SIZE


def check_long_messages_go_in_pieces():
    """With a limit of 100 bytes in place of a gibibyte."""
    A, B, sizes = grid(12), noise(144, 3), []

    class Measuring(MPI.Intracomm):
        def Isend(self, message, rank):
            sizes.append(message.nbytes)
            return super().Isend(message, rank)

    with mock.patch.object(halo, "MAX_MESSAGE_BYTES", 100):
        team = Measuring(WORLD.Dup())
        result = spcg.mpi.solve(A[own(144)], B[own(144)], team, M="amg", rtol=1e-11)
        team.Free()
    assert distance(gathered(result).x, np.linalg.solve(A.toarray(), B)) < 1e-9
    assert max(everyones(max(sizes))) in range(90, 101)


def check_communicators_and_the_users_own_messages():
    pending = WORLD.Irecv(inbox := np.zeros(1), MPI.ANY_SOURCE, MPI.ANY_TAG)
    team = WORLD.Split(RANK % 2)
    A = grid(5 + RANK % 2)
    rows = A[np.array_split(np.arange(A.shape[0]), team.size)[team.rank]]
    x = spcg.mpi.solve(rows, rows.sum(axis=1), team).x
    team.Free()
    solve(grid(5), np.ones(25))
    WORLD.Send(np.array([7.0]), RANK)
    pending.Wait()
    assert all(everyones(np.allclose(x, 1) and inbox[0] == 7))


def check_negative_definite_with_dirichlet_rows_is_treated_as_in_serial():
    is_fixed = np.arange(144) % 7 == 0
    A = sp.csr_array(sp.diags_array(is_fixed - 1.0) @ grid(12) + sp.diags_array(3.0 * is_fixed))
    x = noise(144)
    result = solve(A, A @ x, M="jacobi")
    assert distance(result.x, x) < 1e-7
    assert result.notes == spcg.solve(A, A @ x, M="jacobi").notes


def check_a_poor_contact_does_not_hide_half_of_x():
    ground = 2.0 * (np.arange(1800) < 30)
    links = sp.coo_array(
        (np.full(30, 2.0**-30), (np.arange(870, 900), np.arange(900, 930))), (1800,) * 2
    )
    links = links + links.T
    A = sp.block_diag([neumann(30)] * 2) - links + sp.diags_array(links.sum(axis=1) + ground)
    for M in ("auto", "none", "amg"):
        assert distance(solve(sp.csr_array(A), ground, M=M).x, np.ones(1800)) < 1e-4, M


def check_the_rounding_floor_is_success_unless_a_tolerance_was_given():
    A, b = grid(64).astype("f"), np.ones(64**2, "f")
    result = solve(A, b, M="jacobi")
    assert result.converged
    assert (
        distance(result.x, spsolve(grid(64), b.astype(float))) < 10 * result.error_estimate < 1e-3
    )
    assert solve(A, b, M="jacobi", rtol=1e-5).status == "stagnated"


def check_multipliers_in_si_units():
    C = sp.eye_array(10, 100)
    A = sp.block_array([[2e11 * neumann(10), C.T], [C, None]], format="csr")
    b = np.r_[noise(100), np.zeros(10)]
    unitless = spsolve(sp.block_array([[neumann(10), C.T], [C, None]], format="csc"), b)
    result = solve(A, b)
    assert result.converged
    assert distance(result.x[:100] * 2e11, unitless[:100]) < 1e-5
    assert distance(result.x[100:], unitless[100:]) < 1e-5


def check_a_mechanism_is_named_alike_on_every_rank():
    result = solve(scaled_neumann(12), noise(144) + 0.1, M="jacobi")
    assert result.status == "inconsistent"
    assert "largest in the unknowns" in result.message
