"""A near-null vector for a scalar problem whose unknowns have been scaled or turned.

Multigrid interpolates constants, which suits a Laplacian L. But SᴴLS, for a diagonal S, calls for
the vector S⁻¹1. Its phases can be read off the links, and its sizes nearly so off the diagonal.
"""

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._aggregation import LevelStatistics, aligned_phases
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.sharing import Sharing

SAMPLED_ROWS = 300
SAMPLED_ENTRIES = 200  # of a row; a longer one is not sampled
MOST_OPPOSED = 0.15  # of the links' weight, in a matrix whose phases are left alone
LEAST_TURNED = 1e-6  # the same for complex links, whose small turns add up along a path
# No row of a Laplacian has a negative sum. Nor, by much, do most rows of a finite element matrix.
NEGATIVE_SUM, MOST_NEGATIVE_ROWS = -1e-4, 0.05
SWEEPS, DAMPING = 8, 0.7
MOST_ROUNDS = 200  # of messages, in each of which an agreement on phases crosses one border


class Sample:
    """The entries of some rows of a matrix."""

    def __init__(self, matrix: Csr, sharing: Sharing) -> None:
        rows = np.unique(sharing.sample(SAMPLED_ROWS, matrix.rows))
        rows = rows[matrix.indptr[rows + 1] - matrix.indptr[rows] <= SAMPLED_ENTRIES]
        lengths, at = entries_of(matrix.indptr, rows)
        self.sharing, self.place = sharing, np.arange(len(rows)).repeat(lengths)
        self.rows, self.columns = rows[self.place], matrix.indices[at]
        self.values = matrix.data[at].astype(np.promote_types(matrix.dtype, np.float64))

    def under(self, vector: NDArray | None) -> NDArray:
        """The entries of VᴴAV, where V = diag(vector), over each row's sum of magnitudes."""
        values = self.values
        if vector is not None:
            values = vector[self.rows].conj() * values * self.sharing.extended(vector)[self.columns]
        sizes = np.bincount(self.place, np.abs(values))[self.place]
        return values / np.where(sizes > 0, sizes, 1)

    def opposed(self, vector: NDArray | None) -> float:
        """The share of the links' weight that pushes neighbours apart."""
        links = self.under(vector)[self.rows != self.columns]
        pushing, size = self.sharing.total([(abs(links) + links.real).sum(), abs(links).sum()])
        return pushing / (2 * size or 1)

    def sums(self, vector: NDArray | None) -> NDArray:
        """The rows' sums, which are zero for a null vector."""
        sums = np.bincount(self.place, self.under(vector).real).astype(float)
        sums = self.sharing.gathered(sums)
        return sums if len(sums) else np.zeros(1)


def _aligned(matrix: Csr, blocks: Blocks, sharing: Sharing) -> NDArray:
    """Phases under which most links pull.

    Each process aligns its connected pieces. These draw lots, and a piece turns as a whole to agree
    with its neighbours of the highest lot, which then becomes its own.
    """
    phases, pieces = aligned_phases(blocks)
    if not sharing.ranks:
        return phases
    places = np.flatnonzero((matrix.indices >= matrix.rows) & (matrix.data != 0))
    rows, columns = np.searchsorted(matrix.indptr, places, "right") - 1, matrix.indices[places]
    lots = sharing.lots(np.arange(matrix.rows))
    for _ in range(MOST_ROUNDS):
        theirs, best = sharing.extended(lots[pieces])[columns], lots.copy()
        np.maximum.at(best, pieces[rows], theirs)
        if not sharing.total(np.count_nonzero(best > lots)):
            break
        pulls = -phases[rows].conj() * matrix.data[places] * sharing.extended(phases)[columns]
        turns = np.zeros_like(phases)
        np.add.at(turns, pieces[rows], pulls * (theirs == best[pieces[rows]]))
        turns[(best == lots) | (turns == 0)] = 1
        phases, lots = phases * (turns / abs(turns))[pieces], best
    return phases


def guessed_vector(matrix: Csr, blocks: Blocks, sharing: Sharing, threads: int) -> NDArray | None:
    """A column to interpolate instead of constants; None if they do as well. `blocks` is A too."""
    sample, phases = Sample(matrix, sharing), None
    opposed = sample.opposed(None)
    if opposed > (LEAST_TURNED if matrix.dtype.kind == "c" else MOST_OPPOSED):
        aligned = _aligned(matrix, blocks, sharing)
        if (remaining := sample.opposed(aligned)) < opposed / 2:
            phases, opposed = aligned, remaining
    if opposed > MOST_OPPOSED:
        return None  # no Laplacian in disguise
    sums = sample.sums(phases)
    if (sums < NEGATIVE_SUM).mean() <= MOST_NEGATIVE_ROWS:
        return None if phases is None else phases[:, None]

    diagonal = LevelStatistics(blocks, threads).diagonal[:: blocks.height]
    diagonal = np.where(diagonal > 0, diagonal, np.inf)
    vector = np.ones(matrix.rows) if phases is None else phases
    with np.errstate(all="ignore"):
        scaled = vector / np.sqrt(diagonal)
        if np.abs(sample.sums(scaled)).mean() < np.abs(sums).mean():
            vector = scaled
        vector = vector.astype(matrix.dtype)
        for _ in range(SWEEPS):
            vector -= DAMPING * matrix(sharing.extended(vector), threads) / diagonal
        vector = vector.astype(np.promote_types(matrix.dtype, float))
        vector /= sharing.greatest(np.abs(vector).max(initial=0))
    return None if sharing.total(np.count_nonzero(~np.isfinite(vector))) else vector[:, None]
