from numpy.typing import NDArray

from spcg._kernels import Kernel

class LevelSolves(Kernel):
    entries: int
    nbytes: int

def by_levels(
    data: NDArray, indices: NDArray, indptr: NDArray, pivots: NDArray
) -> LevelSolves | None: ...
