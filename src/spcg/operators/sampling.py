"""Choosing a few rows or entries, or a random vector, by which to judge a whole matrix."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Space

GOLDEN_RATIO = (1 + 5**0.5) / 2


def sample_indices(count: int, extent: int) -> NDArray:
    """So many numbers below `extent`, one from each of as many equal stretches; none if it is 0.

    An even stride can keep step with a grid and meet only its edge. So the k-th number lies at the
    fractional part of k²φ in its stretch, a sequence whose differences are equidistributed (Weyl).
    """
    k = np.arange(count if extent else 0)
    return ((k + (k + 1) ** 2 * GOLDEN_RATIO % 1) * (extent / max(count, 1))).astype(np.int64)


def sample_entries(count: int, indptr: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """So many compressed rows; and for each of their entries, its row among those and its place."""
    rows = sample_indices(count, len(indptr) - 1)
    lengths, places = entries_of(indptr, rows)
    return rows, np.repeat(np.arange(len(rows)), lengths), places


def entries_of(indptr: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The lengths of some compressed rows, and the places of all their entries."""
    firsts = indptr[rows].astype(np.int64)
    lengths = indptr[rows + 1] - firsts
    return lengths, np.arange(lengths.sum()) + (firsts - lengths.cumsum() + lengths).repeat(lengths)


@cache
def _table(seed: int) -> NDArray:
    period = 16_381 + 2 * seed  # no grid is likely to share it
    values = np.random.default_rng(seed).uniform(-1, 1, period)
    return (values + np.copysign(0.5, values)).astype(np.float32)


def random_vector(space: Space, seed: int = 0, first_row: int = 0) -> NDArray:
    """Entries of either sign and a size near 1, the same every time but not on every process.

    Given each rank's `first_row`, the whole vector is that of a single process.
    """
    table = _table(seed)
    if shift := first_row or 6007 * getattr(space.reduction, "rank", 0):
        table = np.roll(table, -shift)
    vector, whole = np.empty(space.rows, space.dtype), space.rows - space.rows % len(table)
    vector[:whole].reshape(-1, len(table))[:] = table
    vector[whole:] = table[: space.rows - whole]
    return vector
