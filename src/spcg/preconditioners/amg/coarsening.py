"""From one level's problem to the next: aggregates, a prolongator and the coarse matrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.operators.sampling import sample_indices
from spcg.preconditioners.amg._aggregation import LevelStatistics, aggregate, link_graph
from spcg.preconditioners.amg._blocks import Blocks, transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg._plain import Prolongation, Restriction, contracted
from spcg.preconditioners.amg._prolongator import orthonormalise, smoothed_prolongator, total_mass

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


def find_links(
    problem: AmgLevel, statistics: LevelStatistics, diagonal: NDArray, threads: int
) -> Links:
    """Links whose strength does not depend on the units of the unknowns."""
    A, candidates, _ = problem
    if candidates is None and A.height == 1:
        return Links(A, statistics.strongest)
    if candidates is not None and candidates.size == A.rows:
        graph = link_graph(A, candidates.ravel(), threads, keep_signs=True)
    else:
        graph = link_graph(A, 1 / np.sqrt(diagonal), threads)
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


def prolongator_cut(problem: AmgLevel) -> float:
    """The share of a node's diagonal with which an aggregate must pull, to be interpolated from."""
    return RIGID_CUT if _is_rigid(problem) else CUT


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


def _is_small_world(A: Blocks, owners: NDArray) -> bool:
    """Whether there are hubs, and a node's neighbours mostly lie in an aggregate each.

    Smoothing would then join nearly every aggregate to every other.
    """
    lengths = np.diff(A.indptr)
    if lengths.max() <= HUB * A.count / A.rows:
        return False
    rows = sample_indices(SAMPLED_ROWS, A.rows)
    met = [owners[A.indices[A.indptr[row] : A.indptr[row + 1]][:100]].tolist() for row in rows]
    return sum(len(set(row)) for row in met) > MOST_APART * sum(map(len, met))


def plain_transfer(
    problem: AmgLevel, aggregates: Aggregates, dtype: np.dtype, threads: int
) -> Transfer:
    """Piecewise constants, for a real scalar problem."""
    owners, count, _ = aggregates
    P, R = Prolongation(owners, count, dtype), Restriction(owners, count, dtype)
    mass = total_mass(owners, count, problem.mass)
    return Transfer(P, R, AmgLevel(contracted(R, problem.A, P, threads), None, mass))


def smoothed_transfer(
    problem: AmgLevel,
    links: Links,
    aggregates: Aggregates,
    diagonal: NDArray,
    largest: float,
    store: Callable[[Blocks], Kernel],
    threads: int,
) -> Transfer:
    """Smoothed pieces of the near-null vectors; unsmoothed, if the coarse matrix would fill in."""
    (A, candidates, mass), (owners, count, _) = problem, aggregates
    if candidates is None:
        bases, coarse_candidates, mass = None, None, total_mass(owners, count, mass)
    else:
        bases, coarse_candidates, mass = orthonormalise(owners, count, candidates, mass)
    attempts = [
        (prolongator_cut(problem), MOST_FILL * A.size + SPARE_FILL),
        (math.inf, math.inf),
    ]
    for cut, most in attempts[_is_small_world(A, owners) :]:
        P = smoothed_prolongator(
            A, links.graph, links.strongest, diagonal, owners, count, candidates, bases,
            DAMPING / largest, WEAK, cut, threads,
        )  # fmt: skip
        R = transposed(P, threads)
        if (coarse := triple_product(R, A, P, threads, most)) is not None:
            break
    assert coarse is not None
    restriction = store(R)
    del R
    return Transfer(store(P), restriction, AmgLevel(coarse, coarse_candidates, mass))
