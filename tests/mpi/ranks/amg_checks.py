"""The distributed cycle is symmetric and positive, and needs no more steps as ranks are added."""

import numpy as np
import scipy.sparse as sp
from frames import frame
from graphs import branching, quadratic_triangles
from mpi4py import MPI
from solids import NUMBERINGS, clamped, mesh, renumbered, stiffness, whole_blocks
from spreading import RANK, SIZE, distance, everyones, own, solve, whole
from systems import grid, line, neumann, noise, rough_grid, shuffled

import spcg.mpi
from spcg import gallery
from spcg.mpi.amg import aggregation, nodes
from spcg.mpi.amg.hierarchy import build_cycle
from spcg.mpi.amg.rows import Rows, SharedNodes, first_rows, summed_at_owners, with_ghost_rows
from spcg.mpi.halo import Partition
from spcg.mpi.operator import check_rows
from spcg.mpi.ranks import ranks_of
from spcg.operators._nodes import Padded
from spcg.preconditioners import AMG
from spcg.preconditioners.amg._blocks import transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg.high_order import find_vertices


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


def check_steps_when_the_unknowns_are_turned():
    for phases in (np.sign(noise(6400)), np.exp(3j * noise(6400))):
        A = sp.csr_array(grid(80) * phases * phases.conj()[:, None])
        keeps_pace(A, "uneven")
        keeps_pace(shuffled(A), most=2)


def neumann_line(n):
    return line(n) - sp.diags_array(line(n).sum(axis=1))


def check_steps_when_the_partition_cuts_through_nodes():
    A = gallery.elasticity(4)
    assert nodes.find_slots(operator := distributed(A)).unknowns == 3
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


def beam():
    points, cells = mesh((20, 7, 7))
    return whole_blocks(clamped(stiffness(points, cells), points)[0])


def check_structure_the_nodes_and_their_components_are_found():
    solid = beam()
    for numbering in NUMBERINGS[:3]:
        for rollers, layout in ((False, "uneven"), (True, "even"), (True, "first empty")):
            A, old = renumbered(solid, numbering, rollers)
            blocks, unknowns, move = nodes.in_nodes(distributed(A, layout))
            rows = whole(move.sources) if move else np.arange(len(old))
            found = np.ma.masked_array(old[rows], rows < 0).reshape(-1, 3)
            assert (unknowns, len(found)) == (3, solid.shape[0] // 3)
            assert (found.max(axis=1) // 3 == found.min(axis=1) // 3).all()
            assert (found % 3 == np.arange(3)).all()
            x = np.append(noise(len(old)), 0)
            own_slots = x[rows].reshape(-1, 3)[blocks.partition.first :][: blocks.partition.count]
            product = whole(blocks.blocks.to_scipy() @ blocks.halo.extended(own_slots).ravel())
            assert np.allclose(product, np.append(A @ x[:-1], 0)[rows])


def check_structure_of_a_solid_gives_the_serial_steps_in_any_numbering():
    for numbering in NUMBERINGS[:3]:
        keeps_pace(renumbered(beam(), numbering, rollers=True)[0], "uneven")
    keeps_pace(renumbered(beam(), "by component")[0])
    upper = sp.triu(solid := beam(), 1, format="csr")
    upper.data[np.random.default_rng(0).random(upper.nnz) < 0.1] = 0
    dropped = renumbered(upper + upper.T + sp.diags_array(solid.diagonal()), "by component")[0]
    assert nodes.find_slots(distributed(dropped)).unknowns == 3


def check_structure_with_empty_slots_can_be_the_storage_of_a_ranks_rows():
    solid = renumbered(whole_blocks(gallery.elasticity(9)), "by component", rollers=True)[0]
    A = sp.csr_array(sp.block_diag([solid] * SIZE))
    assert isinstance(distributed(A, "even").storage().kernel.local, Padded)
    truth = noise(A.shape[0])
    for M in ("jacobi", "amg"):
        assert distance(solve(A, A @ truth, "even", M=M, rtol=1e-12).x, truth) < 1e-6


def check_structure_of_high_order_gives_the_serial_steps():
    A, count = quadratic_triangles(50, is_hierarchical=True)
    order = np.random.default_rng(0).permutation(A.shape[0])
    rows = nodes.in_nodes(distributed(A[order][:, order]))[0]
    assert np.array_equal(whole(find_vertices(rows.blocks, SharedNodes(rows.halo))), order < count)
    keeps_pace(A, most=1.25)
    keeps_pace(A[order][:, order], "last empty", most=1.25)
    keeps_pace(sp.csr_array(sp.kron([[2.0, 1.0], [1.0, 2.0]], A)), "uneven", most=1.25)


def check_structure_of_low_degree_gives_the_serial_steps():
    tree = branching(20_000, 0)[1:, 1:]
    assert solve(tree, tree @ noise(19_999), M="amg").iterations <= 3  # it is exact, in single
    keeps_pace(branching(20_000, 2000)[1:, 1:], "first empty", most=1.25)
    scales = 10 ** noise(19_999)
    keeps_pace(sp.csr_array(tree * scales * scales[:, None]))


def check_structure_of_a_frame_is_found_adaptively():
    A, points = frame((60, 40, 1))
    rows, b = own(A.shape[0]), np.ones(A.shape[0])
    solver = spcg.mpi.Solver(A[rows])
    assert "near-null vectors" in solver.solve(b[rows], rtol=1e-7).notes[0]
    given = spcg.solve(A, b, M=AMG(A, coordinates=points), rtol=1e-7).iterations
    assert solver.solve(b[rows], rtol=1e-7).iterations <= 2 * given
    solver.update(2 * A[rows])
    assert solver.solve(b[rows], rtol=1e-7).iterations <= 2 * given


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
    rows, local = nodes.in_nodes(distributed(A))[0], P[own(81)]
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
