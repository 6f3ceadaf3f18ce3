"""From one shared level to the next: the prolongator, and the Galerkin product over all ranks."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.mpi._product import Distributed
from spcg.mpi.amg.aggregation import NONE, aggregates, gathered
from spcg.mpi.amg.rows import Rows, first_rows, summed_at_owners, with_ghost_rows
from spcg.mpi.halo import Halo, pointers
from spcg.mpi.splitting import Split, compressed
from spcg.preconditioners.amg._aggregation import LevelStatistics, link_graph
from spcg.preconditioners.amg._blocks import transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg._plain import Prolongation, Restriction, contracted
from spcg.preconditioners.amg._prolongator import orthonormalise, smoothed_prolongator, total_mass
from spcg.preconditioners.amg.coarsening import DAMPING, MOST_FILL, SPARE_FILL, WEAK


class Transfer(NamedTuple):
    """The ways from and to the next level, and its matrix."""

    P: Distributed
    R: Distributed
    coarse: Rows


class Coarsening:
    """The aggregates of a level. `owners` has one for each column of A, numbered as in `halo`."""

    def __init__(
        self,
        A: Rows,
        statistics: LevelStatistics,
        diagonal: NDArray,
        threshold: float,
        threads: int,
    ) -> None:
        self.A, self.graph, self.diagonal, self.threads = A, A.blocks, diagonal, threads
        if (side := A.blocks.height) > 1:
            scale = A.halo.extended(1 / np.sqrt(diagonal).reshape(-1, side))
            self.graph = link_graph(A.blocks, scale, threads)
            statistics = LevelStatistics(self.graph, threads)
        self.strongest = statistics.strongest
        labels, self.made = aggregates(self.graph, self.strongest, A.halo, threshold, threads)
        coarse, labels = gathered(self.made), A.halo.extended(labels)
        is_placed = labels != NONE
        self.owners = np.full(len(labels), NONE, np.int32)
        self.owners[is_placed], ghosts = coarse.localised(labels[is_placed])
        self.halo, self.count = Halo(coarse, ghosts), coarse.count + len(ghosts)

    @property
    def has_shrunk(self) -> bool:
        """Whether there is a next level, and it is smaller."""
        return 0 < self.made.total < self.A.partition.total

    def summed(self, mass: NDArray) -> NDArray:
        """The mass of the coarse unknowns that this rank owns."""
        side = self.A.blocks.height
        totals = total_mass(self.owners[: self.A.blocks.rows], self.count, mass)
        return self.halo.summed(totals.reshape(-1, side)).ravel()

    def orthonormalised(self, candidates: NDArray, mass: NDArray) -> tuple[NDArray, ...]:
        """As `orthonormalise`. Each rank's piece of an aggregate goes to its owner as k rows."""
        own, k = self.halo.partition.count, candidates.shape[2]
        pieces = orthonormalise(self.owners[: len(candidates)], self.count, candidates, mass)[1:]
        back = self.halo.traffic.reversed()
        factors, masses = (
            np.concatenate([part[:own], back.carry(part[own:])])
            for part in (pieces[0] * math.sqrt(k), pieces[1].reshape(-1, k) / k)
        )
        owners = np.append(np.arange(own), self.halo.shared).astype(np.int32)
        bases, coarse, mass = orthonormalise(owners, own, factors, masses)
        return self.halo.extended(bases), coarse, mass

    def plain(self, dtype: np.dtype) -> Transfer:
        """Piecewise constants, for a real scalar problem."""
        coarse, owners = self.halo.partition, self.owners[: self.A.blocks.rows]
        restriction = Restriction(owners, self.count, dtype)
        prolongation = Prolongation(self.owners, self.count, dtype)
        terms = contracted(restriction, self.A.blocks, prolongation, self.threads)
        del restriction
        product = summed_at_owners(terms, self.halo, self.threads)
        del terms
        is_away = owners >= coarse.count
        ones = np.ones(np.count_nonzero(is_away), dtype)
        away = compressed(ones, owners[is_away], pointers(is_away), self.count)
        split = Split(away, coarse, self.halo.ghosts, self.threads)
        at_home = np.where(is_away, NONE, owners)
        return Transfer(
            split.product(Prolongation(at_home, coarse.count, dtype)),
            split.adjoint_product(Restriction(at_home, coarse.count, dtype)),
            product,
        )

    def smoothed(
        self,
        dtype: np.dtype,
        largest: float,
        least_pull: float,
        candidates: NDArray | None,
        bases: NDArray | None,
    ) -> Transfer:
        """Smoothed across the ranks' borders too; unsmoothed, if PᵀAP would fill in."""
        A, coarse, threads = self.A, self.halo.partition, self.threads
        candidates = None if candidates is None else A.halo.extended(candidates)
        # A coarse row that several ranks have a part in is begun on each of them.
        room = MOST_FILL * A.blocks.size * max(1, self.count / (self.made.count + 1)) + SPARE_FILL
        for cut, most in ((least_pull, room), (math.inf, math.inf)):
            own = smoothed_prolongator(
                A.blocks, self.graph, self.strongest, self.diagonal, self.owners, self.count,
                candidates, bases, DAMPING / largest, WEAK, cut, threads,
            )  # fmt: skip
            P = with_ghost_rows(Rows(own, coarse, self.halo.ghosts), A.halo)
            own = first_rows(P.blocks, A.blocks.rows)
            terms = triple_product(transposed(own, threads), A.blocks, P.blocks, threads, most)
            if not coarse.ranks.any(terms is None):
                break
        assert terms is not None
        product = summed_at_owners(terms, P.halo, threads)
        split = Rows(own, coarse, P.ghosts).split(dtype, 1.0, threads)
        del terms, own, P
        return Transfer(split.product(), split.adjoint_product(), product)
