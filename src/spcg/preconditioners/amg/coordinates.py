"""The coordinates of a solid's nodes, and so its rotations, from its stiffness matrix K alone.

The rotations of the nodes x are Sₖx, for the antisymmetric generators Sₖ, and they strain nothing.
So x is a null vector of B = Σₖ SₖᵀKSₖ, whose blocks are tr Kᵢⱼ − Kᵢⱼᵀ. Its only others are the
translations. The Laplacian L of the blocks' traces has those too, and xᵀBx / xᵀLx is the square of
the rotations' strain over their angle. LOBPCG (Knyazev 2001) minimises that with cycles for the
scalar L, which cost a fraction of K's. A strain of a few percent is as good as none.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from spcg._kernels import Kernel, Space, power_of_two
from spcg._team import team_size
from spcg.operators.adapters import Action, adapt
from spcg.operators.operator import as_operator
from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._blocks import Blocks, scaled_as
from spcg.preconditioners.amg._coordinates import RowSums, link_forces
from spcg.preconditioners.amg.lattice import lattice_coordinates
from spcg.preconditioners.amg.levels import TINY
from spcg.preconditioners.amg.nodes import rigid_motions
from spcg.preconditioners.amg.sharing import Sharing
from spcg.preconditioners.cholesky import Cholesky

LEAST_NODES = 200
SHIFT = 1e-6  # of L's diagonal, which makes it definite
# A node is held if its blocks sum to more than the first share of its trace, as next to a support;
# or their antisymmetric parts, to which no mass contributes, to more than the second.
HELD_SUM, HELD_SKEW = 3e-3, 1e-4
SURFACE_ROW = 0.9  # of the longer rows' length, below which a node is taken to be on the surface
# Rotations matter only if much of the surface is free: at least this many nodes for each held one.
LEAST_FREE_SURFACE = 0.5
# A link between held nodes is stiffened, so that B stays semidefinite, by these shares of its own
# size and of the flow through it, which is only an estimate.
SUPPORT_STIFFNESS, FLOW_STIFFNESS = 0.15, 1.5
MOST_CONTRAST = 1e6  # of the stiffness, beyond which inexact rotations are of no use
SAMPLED_NODES = 500
MOST_HELD = 200_000  # nodes, whose graph every process factorises
START_CYCLES, MOST_STEPS = 5, 40
# The supports keep the least quotient above zero, by about the first figure times their share of
# the nodes. The search ends there, within these bounds; a slender body has false modes just above.
QUOTIENT_OF_HELD, GOOD_QUOTIENTS = 0.12, (1e-4, 2e-3)
FALL_STEPS, LEAST_FALL = 4, 0.05  # or once it falls by less than this share in so many steps
MOST_QUOTIENT = 0.05  # above which the vector found is no set of coordinates
# Nor is it if its components have one gradient: of XᵀLX, the least eigenvalue over the greatest.
LEAST_RANK_RATIO = 1e-3

# A vector with its products by B and by L.
Products = tuple[NDArray, NDArray, NDArray]


def found_motions(
    K: Blocks, cycle_of: Callable[[Blocks], Kernel], sharing: Sharing, threads: int
) -> NDArray | None:
    """The rigid motions (nodes, unknowns, k); None if K is no solid's, or they would not pay.

    `cycle_of` makes the multigrid cycle of a scalar matrix.
    """
    if K.height not in (2, 3) or sharing.nodes < LEAST_NODES:
        return None
    rows = RowSums(K, SHIFT, threads)
    is_whole = sharing.extended(np.asarray(rows.is_linked.all(axis=1)))
    is_held = _held_nodes(K, rows, is_whole)
    held = sharing.total(np.count_nonzero(is_held))
    if not _free_surface(K, is_held, sharing) > LEAST_FREE_SURFACE * held / sharing.nodes:
        return None
    points = lattice_coordinates(K, ~is_held, sharing)
    if points is None:
        if held > MOST_HELD or not _contrast(rows.diagonal[~is_held], sharing) < MOST_CONTRAST:
            return None
        release = _release(K, is_held, is_whole, sharing, threads)
        target = float(np.clip(QUOTIENT_OF_HELD * held / sharing.nodes, *GOOD_QUOTIENTS))
        cycle = cycle_of(rows.laplacian)
        if (points := _least_strained(K, release, cycle, rows, target, sharing, threads)) is None:
            return None
    points = points - sharing.total(np.einsum("ni->i", points)) / sharing.nodes
    return rigid_motions(points, K.height) * rows.is_linked[..., None]


def _skew(blocks: NDArray) -> NDArray:
    return (blocks - blocks.swapaxes(1, 2)) / 2


def _size(blocks: NDArray) -> NDArray:
    return np.einsum("nij->n", abs(blocks)) / blocks.shape[1]


def _held_nodes(K: Blocks, rows: RowSums, is_whole: NDArray) -> NDArray:
    """The nodes next to a support, and those on or next to a roller."""
    is_held = ~(K.height * _size(rows.sums) < HELD_SUM * rows.diagonal) | ~is_whole[: K.rows]
    is_held |= K.height * _size(_skew(rows.sums)) > HELD_SKEW * rows.diagonal
    is_held[np.searchsorted(K.indptr, np.flatnonzero(~is_whole[K.indices]), "right") - 1] = True
    return is_held


def _free_surface(K: Blocks, is_held: NDArray, sharing: Sharing) -> float:
    """The share of the nodes on it. They have few neighbours, or links with antisymmetric parts."""
    rows = sharing.sample(sharing.meeting_the_surface(K.height), K.rows)
    lengths, places = entries_of(K.indptr, rows)
    owners, blocks = np.arange(len(rows)).repeat(lengths), K.data[places]
    skew, size = (np.bincount(owners, _size(part), len(rows)) for part in (_skew(blocks), blocks))
    facts = lengths, skew > HELD_SKEW * size, is_held[rows]
    lengths, is_skew, is_held = map(sharing.gathered, facts)
    return float(
        np.mean(((lengths < SURFACE_ROW * np.quantile(lengths, 0.75)) | is_skew) & ~is_held)
    )


def _contrast(diagonal: NDArray, sharing: Sharing) -> float:
    sample = sharing.gathered(diagonal[sharing.sample(SAMPLED_NODES, len(diagonal))])
    least, most = np.quantile(sample, [0.02, 0.98])
    return float(most / least) if least > 0 else np.inf


def _release(
    K: Blocks, is_held: NDArray, is_whole: NDArray, sharing: Sharing, threads: int
) -> sp.csr_array:
    """What must be added to B, summed link by link, for it to be that of a free body.

    The blocks' antisymmetric parts flow along the surface and cancel at every node, except where a
    support has cut them off. The least flow through the held nodes closes the gap. Links to nodes
    that lack an unknown say nothing of their direction, and are taken out.
    """
    side, held = K.height, np.flatnonzero(is_held)
    lengths, places = entries_of(K.indptr, held)
    i, j = held.repeat(lengths), K.indices[places]
    i, j, blocks = i[i != j], j[i != j], K.data[places[i != j]]
    links = np.einsum("nii->n", blocks)[:, None, None] * np.eye(side) - blocks.swapaxes(1, 2)
    is_kept = is_whole[i] & is_whole[j]
    weights = _size(blocks) * sharing.extended(is_held)[j]
    terms = -links * ~is_kept[:, None, None]
    terms -= SUPPORT_STIFFNESS * weights[:, None, None] * np.eye(side)

    sources = np.zeros((len(held), side, side))
    np.add.at(sources, np.searchsorted(held, i), _skew(links) * is_kept[:, None, None])
    is_open, everyone = is_kept & (weights > 0), sharing.gathered(sharing.numbers(held))
    ends = [np.searchsorted(everyone, sharing.numbers(end[is_open])) for end in (i, j)]
    first, second, sizes, sources = map(sharing.gathered, (*ends, weights[is_open], sources))
    potential = _potential(first, second, sizes, sources, threads)
    flows = weights[is_open, None, None] * (potential[ends[0]] - potential[ends[1]])
    terms[is_open] -= flows + FLOW_STIFFNESS * _size(flows)[:, None, None] * np.eye(side)

    is_used = terms.any(axis=(1, 2))
    i, j, terms = i[is_used], j[is_used], terms[is_used]
    down, across = np.indices((side, side))
    rows, columns = (side * np.r_[i, i][:, None, None] + down), side * np.r_[j, i][:, None, None]
    values = np.concatenate([terms, -terms]).ravel()
    shape = side * K.rows, side * K.columns
    return sp.csr_array((values, (rows.ravel(), (columns + across).ravel())), shape)


def _potential(i: NDArray, j: NDArray, weights: NDArray, sources: NDArray, threads: int) -> NDArray:
    """That of the least flow from the sources along the links of a graph."""
    if not len(weights):
        return sources
    graph = sp.csr_array((weights, (i, j)), (len(sources),) * 2)
    graph = (graph + graph.T) / 2
    degrees = graph.sum(axis=1)
    laplacian = sp.diags_array(np.where(degrees > 0, (1 + 1e-8) * degrees, degrees.max())) - graph
    inverse = Cholesky(as_operator(laplacian, threads=threads))
    return (inverse @ sources.reshape(len(sources), -1)).reshape(sources.shape)


def _least_strained(
    K: Blocks,
    release: sp.csr_array,
    cycle: Kernel,
    rows: RowSums,
    target: float,
    sharing: Sharing,
    threads: int,
) -> NDArray | None:
    """The points whose rotations strain least, if they strain little."""
    side = K.height
    space = Space(K.rows * side, np.dtype(float), 1, team_size(K.size, threads), sharing.ranks)
    cycle = adapt(Action(cycle), space.dtype, 1, None)
    factor = 1 / power_of_two(sharing.greatest(rows.diagonal.max(initial=0)))  # on both B and L
    values = scaled_as(K.data.ravel(), factor, np.dtype(np.float32), threads)
    released = np.flatnonzero(np.diff(release.indptr))
    release = factor * release[released]

    def precondition(residual: NDArray) -> NDArray:
        parts = [cycle(part.copy(), threads) for part in residual.reshape(-1, side).T]
        return np.stack(parts, axis=1).ravel()

    def products(x: NDArray) -> Products:
        reaching = sharing.extended(x.reshape(-1, side)).ravel()
        strain, gradient = link_forces(K, values, reaching, threads)
        strain[released] += release @ reaching
        return x, strain, gradient

    smooth = _smooth_function(rows, lambda load: cycle(load, threads), sharing)
    # A stretch along the function's gradient strains least. It has the most in common with x.
    trials = [products(np.outer(smooth, axis).ravel()) for axis in np.eye(side)]
    energies = [[space.dot(u[0], v[1]) for u in trials] for v in trials]
    if not np.isfinite(energies).all():
        return None
    x = np.outer(smooth, np.linalg.eigh(energies)[1][:, 0]).ravel()
    (found, _, gradients), quotient = _lowest_mode(products, precondition, x, target, space)
    if not abs(quotient) < MOST_QUOTIENT:
        return None
    points, gradients = found.reshape(-1, side), gradients.reshape(-1, side)
    squares = np.linalg.eigvalsh(sharing.total(np.einsum("ni,nj->ij", points, gradients)))
    return points if squares[0] > LEAST_RANK_RATIO * squares[-1] else None


def _smooth_function(
    rows: RowSums, solve: Callable[[NDArray], NDArray], sharing: Sharing
) -> NDArray:
    """Inverse iteration for the least eigenvector of L beyond the constant, on each body."""
    L, mass = rows.laplacian, rows.diagonal
    bodies = np.zeros(L.rows, int)  # several ranks take them all for one
    if not sharing.ranks:
        graph = sp.csr_array((L.data, L.indices, L.indptr), (L.rows, L.rows), copy=True)
        graph.eliminate_zeros()
        bodies = connected_components(graph, connection="strong")[1]

    def summed(values: NDArray) -> NDArray:
        return sharing.total(np.bincount(bodies, values, 1))[bodies]

    shares = mass / np.maximum(summed(mass), TINY)
    smooth = np.random.default_rng(sharing.ranks.rank if sharing.ranks else 0).random(L.rows)
    for turn in range(START_CYCLES + 1):
        smooth = solve(mass * smooth) if turn else smooth
        smooth -= summed(shares * smooth)
        smooth /= np.maximum(summed(shares * abs(smooth)), TINY)
    return smooth


def _lowest_mode(
    products: Callable[[NDArray], Products],
    precondition: Callable[[NDArray], NDArray],
    x: NDArray,
    target: float,
    space: Space,
) -> tuple[Products, float]:
    """LOBPCG for the least xᵀBx / xᵀLx. Return x and that quotient, which is NaN on failure."""

    def combined(a: float, first: Products, b: float, second: Products) -> Products:
        u, v, w = (space.combine(a, p, b, q, p) for p, q in zip(first, second, strict=True))
        return u, v, w

    best = products(x)
    earlier: list[Products] = []
    if not (square := space.dot(x, best[2])) > 0:
        return best, np.nan
    quotients = [space.dot(x, best[1]) / square]
    for _ in range(MOST_STEPS):
        step = products(precondition(space.combine(1, best[1], -quotients[-1], best[2])))
        basis = [best, step, *earlier]
        grams = np.zeros((2, len(basis), len(basis)))
        for k, i, j in np.argwhere(np.tril(grams == 0)):
            grams[k, i, j] = grams[k, j, i] = space.dot(basis[i][0], basis[j][k + 1])
        if not (np.isfinite(grams).all() and grams[1].diagonal().min() > 0):
            break
        quotient, weights = _least_ritz_pair(*grams)
        step = combined(weights[1], step, weights[2] if earlier else 0, basis[-1])
        best, earlier = combined(weights[0], best, 1, step), [step]
        quotients.append(quotient)
        fall = quotients[-1 - FALL_STEPS] - quotient if len(quotients) > FALL_STEPS else np.inf
        if quotient < target or fall < LEAST_FALL * quotient:
            break
    return best, quotients[-1]


def _least_ritz_pair(B: NDArray, L: NDArray) -> tuple[float, NDArray]:
    """Of a small pencil, leaving out the directions in which its basis is nearly dependent."""
    scale = L.diagonal() ** -0.5
    squares, vectors = np.linalg.eigh(scale[:, None] * L * scale)
    basis = scale[:, None] * vectors[:, squares > 1e-10] / np.sqrt(squares[squares > 1e-10])
    values, vectors = np.linalg.eigh(basis.T @ B @ basis)
    return float(values[0]), basis @ vectors[:, 0]
