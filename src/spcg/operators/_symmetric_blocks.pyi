from collections.abc import Callable

from numpy.typing import NDArray
from scipy.sparse import sparray

from spcg._kernels import Kernel

class SymmetricBlocks(Kernel):
    nbytes: int
    size: int
    def converted(self, convert: Callable[[NDArray], NDArray]) -> SymmetricBlocks: ...
    def to_scipy(self) -> sparray: ...

def as_symmetric_blocks(
    values: NDArray, columns: NDArray, starts: NDArray, size: int, work: int, threads: int
) -> SymmetricBlocks: ...
