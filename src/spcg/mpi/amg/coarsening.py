"""From one shared level to the next: the Galerkin product over all ranks."""

import math

import numpy as np
from numpy.typing import NDArray

from spcg.mpi.amg.aggregation import NONE, gathered
from spcg.mpi.amg.rows import (
    Rows,
    SharedNodes,
    first_rows,
    shared,
    summed_at_owners,
    with_ghost_rows,
)
from spcg.mpi.halo import Halo, Partition, pointers
from spcg.mpi.splitting import Split, compressed
from spcg.preconditioners.amg._blocks import Blocks, transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg._plain import Prolongation, Restriction, contracted
from spcg.preconditioners.amg._prolongator import orthonormalise
from spcg.preconditioners.amg.coarsening import SPARE_FILL, AmgLevel, CoarseNodes, Transfer


class SharedCoarseNodes(CoarseNodes):
    """From each node's global coarse number or NONE, and the ranks that `made` the coarse nodes."""

    def __init__(
        self, fine: AmgLevel, labels: NDArray, made: Partition, dtype: np.dtype, threads: int
    ) -> None:
        coarse, labels = gathered(made), fine.sharing.extended(labels)
        owners, is_placed = np.full(len(labels), NONE, np.int32), labels != NONE
        owners[is_placed], ghosts = coarse.localised(labels[is_placed])
        super().__init__(fine, owners, coarse.count + len(ghosts), dtype, threads)
        self._made, self._halo = made, Halo(coarse, ghosts)
        self.sharing = SharedNodes(self._halo)

    def orthonormalised(self, candidates: NDArray) -> tuple[NDArray, ...]:
        """Each rank's piece of an aggregate goes to its owner as k rows."""
        own, k, halo = self._halo.partition.count, candidates.shape[2], self._halo
        _, pieces, mass = super().orthonormalised(candidates)
        factors, masses = (
            np.concatenate([part[:own], halo.traffic.reversed().carry(part[own:])])
            for part in (pieces * math.sqrt(k), mass.reshape(-1, k) / k)
        )
        owners = np.append(np.arange(own), halo.shared).astype(np.int32)
        bases, coarse, mass = orthonormalise(owners, own, factors, masses)
        return halo.extended(bases), coarse, mass

    def plain(self) -> Transfer:
        """Piecewise constants, for a real scalar problem."""
        A, coarse, dtype = self.fine.A, self._halo.partition, self.dtype
        owners = self.owners[: A.rows]
        R, P = Restriction(owners, self.count, dtype), Prolongation(self.owners, self.count, dtype)
        terms = contracted(R, A, P, self.threads)
        del R, P
        product = summed_at_owners(terms, self._halo, self.threads)
        del terms
        is_away = owners >= coarse.count
        ones = np.ones(np.count_nonzero(is_away), dtype)
        away = compressed(ones, owners[is_away], pointers(is_away), self.count)
        split = Split(away, coarse, self._halo.ghosts, self.threads)
        at_home = np.where(is_away, NONE, owners)
        return Transfer(
            split.product(Prolongation(at_home, coarse.count, dtype)),
            split.adjoint_product(Restriction(at_home, coarse.count, dtype)),
            AmgLevel(product.blocks, None, self.mass(), SharedNodes(product.halo)),
        )

    def galerkin(
        self, P: Blocks, candidates: NDArray | None, mass: NDArray, most_fill: float = math.inf
    ) -> Transfer | None:
        """A coarse row that several ranks have a part in is begun on each of them."""
        A, coarse, threads = self.fine.A, self._halo.partition, self.threads
        room = most_fill * max(A.size, 1) * max(1, self.count / (self._made.count + 1)) + SPARE_FILL
        whole = with_ghost_rows(Rows(P, coarse, self._halo.ghosts), shared(self.fine.sharing).halo)
        P = first_rows(whole.blocks, A.rows)
        terms = triple_product(transposed(P, threads), A, whole.blocks, threads, room)
        if coarse.ranks.any(terms is None) or terms is None:
            return None
        product = summed_at_owners(terms, whole.halo, threads)
        split = Rows(P, coarse, whole.ghosts).split(self.dtype, 1.0, threads)
        del terms, P, whole
        level = AmgLevel(product.blocks, candidates, mass, SharedNodes(product.halo))
        return Transfer(split.product(), split.adjoint_product(), level)
