"""Exact elimination of the nodes of low degree, ahead of any aggregation (Livne and Brandt 2012).

Aggregates suit leaves and chains badly, and eliminating a node with up to three neighbours adds no
more links than it removes. For such nodes F with no link among them, and the ideal prolongator P,
A⁻¹ = diag(1 / A_FF, 0) + P (PᵀAP)⁻¹ Pᵀ. So the level needs no smoother, and A is not stored.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.preconditioners.amg._blocks import Blocks, transposed
from spcg.preconditioners.amg._elimination import ideal_prolongator, independent_nodes
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg.coarsening import AmgLevel, Transfer

LONGEST_ROW = 4  # entries: the diagonal and three links
LEAST_SHARE = 0.15  # of the nodes; removing fewer does not repay the level's two transfers


class Unstored(Kernel):
    """The shape and dtype of a level that is never multiplied by."""

    nbytes = 0


def low_degree_nodes(A: Blocks) -> NDArray | None:
    """A mask of the nodes to eliminate; None if they are too few."""
    if A.height > 1:
        return None
    lengths, least = np.diff(A.indptr), LEAST_SHARE * A.rows
    is_linked = lengths > 1  # the smoother solves any other row as well
    if np.count_nonzero(is_linked & (lengths <= LONGEST_ROW)) < least:
        return None
    is_eliminated = independent_nodes(A, LONGEST_ROW)
    return is_eliminated if np.count_nonzero(is_linked & is_eliminated) >= least else None


def schur_complement(
    level: AmgLevel,
    is_eliminated: NDArray,
    diagonal: NDArray,
    store: Callable[[Blocks], Kernel],
    threads: int,
) -> Transfer:
    """The transfers to the other nodes, and their problem."""
    P, mass = ideal_prolongator(level.A, is_eliminated, diagonal, level.mass)
    R = transposed(P, threads)
    coarse = triple_product(R, level.A, P, threads)
    assert coarse is not None
    candidates = None if level.candidates is None else level.candidates[~is_eliminated]
    return Transfer(store(P), store(R), AmgLevel(coarse, candidates, mass))
