from numpy.typing import NDArray

from spcg.preconditioners.amg._blocks import Blocks

def independent_nodes(matrix: Blocks, is_allowed: NDArray) -> NDArray: ...
def ideal_prolongator(
    matrix: Blocks, number: NDArray, kept: int, diagonal: NDArray, mass: NDArray, sizes: NDArray
) -> tuple[Blocks, NDArray]: ...
