"""A near-null vector for a scalar problem whose unknowns have been scaled or turned.

Multigrid interpolates constants, which suits a Laplacian L. But SᴴLS, for a diagonal S, calls for
the vector S⁻¹1. Its phases can be read off the links, and its sizes nearly so off the diagonal.
"""

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.sampling import sample_indices
from spcg.preconditioners.amg._aggregation import LevelStatistics, aligned_phases
from spcg.preconditioners.amg._blocks import Blocks

SAMPLED_ROWS = 300
SAMPLED_ENTRIES = 200  # of a row; a longer one is not sampled
MOST_OPPOSED = 0.15  # of the links' weight, in a matrix whose phases are left alone
LEAST_TURNED = 1e-6  # the same for complex links, whose small turns add up along a path
# No row of a Laplacian has a negative sum. Nor, by much, do most rows of a finite element matrix.
NEGATIVE_SUM, MOST_NEGATIVE_ROWS = -1e-4, 0.05
SWEEPS, DAMPING = 8, 0.7


class Sample:
    """The entries of some rows of a matrix."""

    def __init__(self, matrix: Csr) -> None:
        rows = np.unique(sample_indices(SAMPLED_ROWS, matrix.rows))
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        self.place, offset = np.nonzero(
            np.arange(SAMPLED_ENTRIES) < np.where(lengths > SAMPLED_ENTRIES, 0, lengths)[:, None]
        )
        self.rows = rows[self.place]
        at = matrix.indptr[self.rows] + offset
        self.columns = matrix.indices[at]
        self.values = matrix.data[at].astype(np.promote_types(matrix.dtype, np.float64))

    def under(self, vector: NDArray | None) -> NDArray:
        """The entries of VᴴAV, where V = diag(vector), over each row's sum of magnitudes."""
        values = self.values
        if vector is not None:
            values = vector[self.rows].conj() * values * vector[self.columns]
        sizes = np.bincount(self.place, np.abs(values))[self.place]
        return values / np.where(sizes > 0, sizes, 1)

    def opposed(self, vector: NDArray | None) -> float:
        """The share of the links' weight that pushes neighbours apart."""
        links = self.under(vector)[self.rows != self.columns]
        return (np.abs(links) + links.real).sum() / (2 * np.abs(links).sum() or 1)

    def sums(self, vector: NDArray | None) -> NDArray:
        """The rows' sums, which are zero for a null vector."""
        return np.bincount(self.place, self.under(vector).real, 1)


def guessed_vector(matrix: Csr, blocks: Blocks, threads: int) -> NDArray | None:
    """A column to interpolate instead of constants; None if they do as well. `blocks` is A too."""
    sample, phases = Sample(matrix), None
    opposed = sample.opposed(None)
    if opposed > (LEAST_TURNED if matrix.dtype.kind == "c" else MOST_OPPOSED):
        aligned = aligned_phases(blocks)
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
            vector -= DAMPING * matrix(vector, threads) / diagonal
        vector = vector.astype(np.promote_types(matrix.dtype, float)) / np.abs(vector).max()
    return vector[:, None] if np.isfinite(vector).all() else None
