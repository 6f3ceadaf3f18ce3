"""The distributed cycle is symmetric and positive, and needs no more steps as ranks are added."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from solids import clamped, mesh, stiffness
from spreading import RANK, SIZE, everyones, own, solve, whole
from systems import grid, line, neumann, noise, rough_grid, shuffled

import spcg.mpi
from spcg import gallery
from spcg.mpi.amg import aggregation, nodes
from spcg.mpi.amg.hierarchy import build_cycle
from spcg.mpi.amg.rows import Rows, first_rows, summed_at_owners, with_ghost_rows
from spcg.mpi.halo import Partition
from spcg.mpi.operator import check_rows
from spcg.mpi.ranks import ranks_of
from spcg.preconditioners.amg._blocks import transposed
from spcg.preconditioners.amg._galerkin import triple_product


def distributed(A, layout="uneven"):
    return check_rows(A[own(A.shape[0], layout)], ranks_of(None), 1, copy=False)


def keeps_pace(A, layout="even", most=1.5):
    b = A @ np.random.default_rng(0).random(A.shape[0])
    serial = spcg.mpi.solve(A, b, MPI.COMM_SELF, M="amg") if RANK == 0 else None
    result, steps = solve(A, b, layout, M="amg"), everyones(serial and serial.iterations)[0]
    assert result.converged
    assert result.iterations <= most * steps + 1, (result.iterations, steps)


def check_steps_on_grids():
    keeps_pace(grid(150))
    keeps_pace(gallery.poisson3d(20), "uneven")
    keeps_pace(gallery.jumping(60), "first empty")
    keeps_pace(neumann(60), "last empty")
    keeps_pace(sp.csr_array(grid(60), dtype=np.complex64))


def check_steps_when_strong_links_cross_the_ranks():
    keeps_pace(shuffled(grid(100)), most=2)
    # Each rank has one layer of a grid whose strong direction runs through the layers.
    keeps_pace(sp.csr_array(sp.kronsum(1e-3 * line(1000), neumann_line(max(SIZE, 2)))), most=2)


def check_steps_when_the_unknowns_are_scaled():
    scales = 10 ** noise(6400)
    keeps_pace(sp.csr_array(grid(80) * scales * scales[:, None]), "first empty")
    keeps_pace(sp.csr_array(grid(80) * scales * scales[:, None]))


def neumann_line(n):
    return line(n) - sp.diags_array(line(n).sum(axis=1))


def check_steps_when_the_partition_cuts_through_nodes():
    A = gallery.elasticity(4)
    assert nodes.unknowns_per_node(operator := distributed(A)) == 3
    assert SIZE == 1 or (operator.partition.offsets % 3).any()
    keeps_pace(A, "uneven")


def check_steps_with_the_rotations_of_a_solid():
    for shape, jitter, layout in (
        ((40, 5, 5), 0.2, "uneven"),
        ((40, 5, 5), 0, "first empty"),
        ((100, 10), 0.2, "last empty"),
    ):
        points, cells = mesh(shape, jitter=jitter)
        is_free = points[:, 0] > 0.5
        keeps_pace(clamped(stiffness(points, cells), points, is_free)[0], layout)


def check_steps_when_levels_move_to_fewer_ranks():
    before = aggregation.FEWEST_NODES, aggregation.GATHERED_NODES
    aggregation.FEWEST_NODES, aggregation.GATHERED_NODES = 60, 70
    try:
        ranks = ranks_of(None)
        made = Partition(ranks, ranks.offsets(40))
        holders = aggregation.gathered(made).holders.tolist()
        assert holders == ([0, 2] if SIZE == 4 else [0])
        keeps_pace(grid(100))
    finally:
        aggregation.FEWEST_NODES, aggregation.GATHERED_NODES = before


def check_the_cycle_is_hermitian_and_positive():
    for A in (shuffled(grid(7)), rough_grid(6, complex)):
        cycle, n = build_cycle(distributed(A))[0], A.shape[0]
        columns = [cycle(np.eye(n, dtype=cycle.dtype)[k, own(n)].copy()) for k in range(n)]
        M = whole(np.array(columns).T)
        assert abs(M - M.conj().T).max() < 1e-5 * abs(M).max()
        spectrum = np.linalg.eigvals(M @ A.toarray()).real
        assert 0.1 * spectrum.max() < spectrum.min()


def check_the_galerkin_product_is_that_of_the_whole_matrices():
    A, ranks = shuffled(grid(9)), ranks_of(None)
    P = sp.csr_array(noise(81, 17) * (noise(81, 17, seed=1) > 1))
    coarse = Partition(ranks, ranks.offsets(len(range(17)[own(17, "first empty")])))
    rows, local = nodes.in_nodes(distributed(A), 1, None), P[own(81)]
    extended = with_ghost_rows(Rows.of(local.data, local.indices, local.indptr, coarse), rows.halo)
    restriction = transposed(first_rows(extended.blocks, rows.blocks.rows), 1)
    terms = triple_product(restriction, rows.blocks, extended.blocks, 1)
    product = summed_at_owners(terms, extended.halo, 1)
    blocks = product.blocks
    arrays = blocks.data.ravel(), coarse.globalised(blocks.indices, product.ghosts), blocks.indptr
    found = whole(sp.csr_array(arrays, shape=(coarse.count, 17)).toarray())
    assert np.allclose(found, (P.T @ A @ P).toarray())


def check_auto_takes_amg_only_where_it_pays():
    A = grid(300)
    assert solve(A, np.ones(90_000)).preconditioner == "amg"
    assert solve(A + 4 * sp.eye_array(90_000), np.ones(90_000)).preconditioner == "jacobi"
