"""Exact elimination of the nodes of low degree, ahead of any aggregation (Livne and Brandt 2012).

Aggregates suit leaves and chains badly, and eliminating a node with up to three neighbours adds no
more links than it removes. For such nodes F with no link among them, and the ideal prolongator P,
A⁻¹ = diag(1 / A_FF, 0) + P (PᵀAP)⁻¹ Pᵀ. So the level needs no smoother, and A is not stored.
"""

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg._elimination import ideal_prolongator, independent_nodes
from spcg.preconditioners.amg.coarsening import AmgLevel, CoarseNodes, Transfer
from spcg.preconditioners.amg.sharing import Sharing

LONGEST_ROW = 4  # entries: the diagonal and three links
LEAST_SHARE = 0.15  # of the nodes; removing fewer does not repay the level's two transfers


class Unstored(Kernel):
    """The shape and dtype of a level that is never multiplied by."""

    nbytes = 0


def low_degree_nodes(A: Blocks, sharing: Sharing) -> NDArray | None:
    """A mask of the nodes to eliminate; None if they are too few."""
    if A.height > 1:
        return None
    lengths, least = np.diff(A.indptr), LEAST_SHARE * sharing.nodes
    is_linked, is_allowed = lengths > 1, lengths <= LONGEST_ROW  # the smoother solves a lone row
    if sharing.total(np.count_nonzero(is_linked & is_allowed)) < least:
        return None
    if sharing.ranks:
        is_allowed[_outranked(A, sharing.extended(is_allowed), sharing)] = False
    is_eliminated = independent_nodes(A, is_allowed)
    count = sharing.total(np.count_nonzero(is_linked & is_eliminated))
    return is_eliminated if count >= least else None


def _outranked(A: Blocks, is_allowed: NDArray, sharing: Sharing) -> NDArray:
    """The nodes that give way, by lot, to an allowed neighbour on another process."""
    places = np.flatnonzero((A.indices >= A.rows) & is_allowed[A.indices])
    nodes = np.searchsorted(A.indptr, places, "right") - 1
    return nodes[sharing.lots(nodes) < sharing.lots(A.indices[places])]


def schur_complement(level: AmgLevel, kept: CoarseNodes, diagonal: NDArray) -> Transfer:
    """The transfers to the nodes that are kept, and their problem."""
    candidates, sizes = None, np.ones(level.A.columns)
    if level.candidates is not None:
        candidates = kept.taken(level.candidates)
        sizes = level.sharing.extended(abs(level.candidates[:, 0]).max(axis=1))
        sizes[sizes == 0] = 1
    P, mass = ideal_prolongator(level.A, kept.owners, kept.count, diagonal, level.mass, sizes)
    transfer = kept.galerkin(P, candidates, kept.summed(mass))
    assert transfer is not None
    return transfer
