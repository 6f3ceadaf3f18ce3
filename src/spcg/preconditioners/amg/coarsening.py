"""From one level's problem to the next: aggregates, a prolongator and the coarse matrix."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.operators.sampling import sample_indices
from spcg.operators.storage import fastest_kernel
from spcg.preconditioners.amg._aggregation import LevelStatistics, aggregate, link_graph
from spcg.preconditioners.amg._block_rows import HIGHEST_BLOCK, BlockRows
from spcg.preconditioners.amg._blocks import Blocks, as_csr, transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg._plain import Prolongation, Restriction, contracted
from spcg.preconditioners.amg._prolongator import orthonormalise, smoothed_prolongator, total_mass
from spcg.preconditioners.amg.sharing import Sharing

DAMPING = 1.45  # of the prolongator's Jacobi step, over the largest eigenvalue
WEAK = 0.05  # a link under this share of a node's strongest does not spread the prolongator
CUT = 0.04  # nor does an aggregate that pulls with under this share of the diagonal
# A coarse matrix may have this many entries for each of the finer one's, and a few to spare.
MOST_FILL, SPARE_FILL = 1.5, 100_000
RIGID_THRESHOLD = 0.25  # an aggregate moves as one rigid body, so it must not span a soft joint
RIGID_CUT = 0.12  # its large blocks make each entry of the prolongator dear
HUB = 10  # times the mean length of a row
SAMPLED_ROWS = 100
MOST_APART = 0.5  # aggregates that a row reaches, for each of its entries
SAMPLED_LINKS = 2000
MOST_CHANGED = 0.02  # of the sampled links, for aggregates to be used again


class AmgLevel(NamedTuple):
    """A level as the set-up sees it."""

    A: Blocks
    candidates: NDArray | None  # the near-null vectors (nodes, unknowns, k); None for constants
    mass: NDArray  # of each unknown: the finest diagonal, summed over all that the unknown moves
    sharing: Sharing


class Links(NamedTuple):
    """The graph of a problem's nodes, and the strongest pull on each."""

    graph: Blocks
    strongest: NDArray

    def sample(self) -> NDArray:
        """Some links' pulls over their node's strongest; NaN for a node that needs no aggregate."""
        if self.graph.count == 0:
            return np.full(SAMPLED_LINKS, np.nan)
        at = sample_indices(SAMPLED_LINKS, self.graph.count)
        strongest = self.strongest[np.searchsorted(self.graph.indptr, at, "right") - 1]
        return -self.graph.data.reshape(-1)[at] / np.where(strongest > 0, strongest, np.nan)


class Aggregates(NamedTuple):
    """Each node's aggregate or −1, their number, and a sample of the links that decided them."""

    owners: NDArray
    number: int
    sampled_strengths: NDArray


class Transfer(NamedTuple):
    """The ways from and to the next level, and its problem."""

    P: Kernel
    R: Kernel
    coarse: AmgLevel


class CoarseNodes:
    """Each column of a level belongs to one of `count` coarse nodes, or has −1 in `owners`.

    The transfers are stored in `dtype`. `spcg.mpi` has the subclass for several processes, where
    the count includes the coarse nodes that others own.
    """

    def __init__(
        self, fine: AmgLevel, owners: NDArray, count: int, dtype: np.dtype, threads: int
    ) -> None:
        self.fine, self.owners, self.count = fine, owners, count
        self.dtype, self.threads, self.sharing = dtype, threads, Sharing(count)

    def summed(self, values: NDArray) -> NDArray:
        """From this process's share in each of the `count` nodes, the totals of its own."""
        return self.sharing.summed(values)

    def taken(self, values: NDArray) -> NDArray:
        """The rows of the nodes that are kept, where each coarse node is a single fine one."""
        owners = self.owners[: len(values)]
        rows = np.zeros((self.count, *values.shape[1:]))
        rows[owners[owners >= 0]] = values[owners >= 0]
        return self.summed(rows)

    def mass(self) -> NDArray:
        """That of the coarse unknowns, where they are interpolated as constants."""
        A, _, mass, _ = self.fine
        totals = total_mass(self.owners[: A.rows], self.count, mass.reshape(-1, A.height))
        return self.summed(totals.reshape(-1, A.height)).ravel()

    def orthonormalised(self, candidates: NDArray) -> tuple[NDArray, ...]:
        """See `orthonormalise`."""
        return orthonormalise(
            self.owners[: len(candidates)], self.count, candidates, self.fine.mass
        )

    def plain(self) -> Transfer:
        """Piecewise constants, for a real scalar problem."""
        P = Prolongation(self.owners, self.count, self.dtype)
        R = Restriction(self.owners, self.count, self.dtype)
        product = contracted(R, self.fine.A, P, self.threads)
        return Transfer(P, R, AmgLevel(product, None, self.mass(), self.sharing))

    def galerkin(
        self, P: Blocks, candidates: NDArray | None, mass: NDArray, most_fill: float = math.inf
    ) -> Transfer | None:
        """The way to PᵀAP; None if that has over `most_fill` entries for each of A's."""
        A, R = self.fine.A, transposed(P, self.threads)
        product = triple_product(R, A, P, self.threads, most_fill * max(A.size, 1) + SPARE_FILL)
        if product is None:
            return None
        restriction, coarse = self._stored(R), AmgLevel(product, candidates, mass, self.sharing)
        del R
        return Transfer(self._stored(P), restriction, coarse)

    def _stored(self, transfer: Blocks) -> Kernel:
        sides = transfer.height, transfer.width
        if self.dtype.kind != "c" and min(sides) >= 3 and max(sides) <= HIGHEST_BLOCK:
            return BlockRows(transfer, self.dtype, self.threads)
        return fastest_kernel(as_csr(transfer, self.dtype, 1.0, self.threads), self.threads)


def find_links(
    problem: AmgLevel, statistics: LevelStatistics, diagonal: NDArray, threads: int
) -> Links:
    """Links whose strength does not depend on the units of the unknowns."""
    A, candidates, _, sharing = problem
    if candidates is None and A.height == 1:
        return Links(A, statistics.strongest)
    if candidates is not None and candidates.shape[1:] == (1, 1):
        graph = link_graph(A, sharing.extended(candidates), threads, keep_signs=True)
    else:
        scale = sharing.extended(1 / np.sqrt(diagonal).reshape(-1, A.height))
        graph = link_graph(A, scale, threads)
    return Links(graph, LevelStatistics(graph, threads).strongest)


def _is_rigid(problem: AmgLevel) -> bool:
    """Whether its nodes have as many near-null vectors as a rigid body, or more."""
    return (
        problem.candidates is not None and problem.A.height > 1 and problem.candidates.shape[2] > 2
    )


def strength_threshold(problem: AmgLevel, usual: float) -> float:
    """The share of a node's strongest pull that makes a link strong."""
    vectors = 0 if problem.candidates is None else problem.candidates.shape[2]
    if vectors > 2 * problem.A.height:
        return usual / 8  # it takes large aggregates to have fewer unknowns than their nodes
    return max(usual, RIGID_THRESHOLD) if _is_rigid(problem) else usual


def find_aggregates(
    links: Links, threshold: float, earlier: Aggregates | None, threads: int
) -> Aggregates:
    """The earlier aggregates if the links that held them together still do, or else new ones."""
    now = links.sample()
    if earlier is not None and len(earlier.owners) == links.graph.rows:
        then = earlier.sampled_strengths
        changed = ((then >= threshold) & (now < threshold / 4)) | (np.isnan(then) > np.isnan(now))
        if changed.mean() <= MOST_CHANGED:
            return earlier
    return Aggregates(*aggregate(links.graph, links.strongest, threshold, threads), now)


def _is_small_world(problem: AmgLevel, owners: NDArray) -> bool:
    """Whether there are hubs, and a node's neighbours mostly lie in an aggregate each.

    Smoothing would then join nearly every aggregate to every other.
    """
    A, sharing = problem.A, problem.sharing
    longest = sharing.greatest(np.diff(A.indptr).max(initial=0))
    if longest <= HUB * sharing.total(A.count) / sharing.nodes:
        return False
    rows = sharing.sample(SAMPLED_ROWS, A.rows)
    met = [owners[A.indices[A.indptr[row] : A.indptr[row + 1]][:100]].tolist() for row in rows]
    return sharing.total(sum(len(set(row)) - MOST_APART * len(row) for row in met)) > 0


def smoothed_transfer(
    aggregates: CoarseNodes, links: Links, diagonal: NDArray, largest: float
) -> Transfer:
    """Smoothed pieces of the near-null vectors; unsmoothed, if the coarse matrix would fill in."""
    problem, owners = aggregates.fine, aggregates.owners
    A, candidates, _, sharing = problem
    if candidates is None:
        bases, coarse_candidates, mass = None, None, aggregates.mass()
    else:
        bases, coarse_candidates, mass = aggregates.orthonormalised(candidates)
        candidates = sharing.extended(candidates)
    attempts = [(RIGID_CUT if _is_rigid(problem) else CUT, MOST_FILL), (math.inf, math.inf)]
    for cut, most_fill in attempts[int(_is_small_world(problem, owners)) :]:
        P = smoothed_prolongator(
            A, links.graph, links.strongest, diagonal, owners, aggregates.count, candidates, bases,
            DAMPING / largest, WEAK, cut, aggregates.threads,
        )  # fmt: skip
        if transfer := aggregates.galerkin(P, coarse_candidates, mass, most_fill):
            break
    assert transfer is not None
    return transfer
