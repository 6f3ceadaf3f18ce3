from collections.abc import Callable

from numpy.typing import NDArray
from scipy.sparse import sparray

from spcg._kernels import Csr, Kernel

class SymmetricBlocks(Kernel):
    nbytes: int
    @staticmethod
    def of_lower(
        values: NDArray, columns: NDArray, starts: NDArray, work: int, threads: int
    ) -> SymmetricBlocks: ...
    def converted(self, convert: Callable[[NDArray], NDArray]) -> SymmetricBlocks: ...
    def to_scipy(self) -> sparray: ...

def block_fill(source: Csr) -> float: ...
def as_symmetric_blocks(
    source: Csr, threads: int, most_fill: float = ...
) -> SymmetricBlocks | None: ...
