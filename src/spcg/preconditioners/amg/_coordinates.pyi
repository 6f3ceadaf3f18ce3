from numpy.typing import NDArray

from spcg.preconditioners.amg._blocks import Blocks

class RowSums:
    sums: NDArray
    is_linked: NDArray
    diagonal: NDArray
    laplacian: Blocks
    def __init__(self, matrix: Blocks, shift: float, threads: int) -> None: ...

def link_forces(
    matrix: Blocks, values: NDArray, x: NDArray, threads: int
) -> tuple[NDArray, NDArray]: ...
