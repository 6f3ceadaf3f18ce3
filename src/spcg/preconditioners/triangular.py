"""The choice of kernel for a preconditioner of the form UᴴDU."""

from numpy.typing import NDArray

from spcg._team import team_size
from spcg.factor._level_solves import LevelSolves, by_levels
from spcg.preconditioners._triangular import Triangular


def inverse_kernel(
    data: NDArray, indices: NDArray, indptr: NDArray, pivots: NDArray, threads: int
) -> LevelSolves | Triangular:
    """By levels if threads would gain, which takes twice the memory. Both give the same bits."""
    may_gain = team_size(len(data) // 4, threads) > 1
    levels = by_levels(data, indices, indptr, pivots) if may_gain else None
    return levels or Triangular(data, indices, indptr, pivots)
