from numpy.typing import NDArray

from spcg.preconditioners.amg._blocks import Blocks

def independent_nodes(matrix: Blocks, longest: int) -> NDArray: ...
def ideal_prolongator(
    matrix: Blocks, is_eliminated: NDArray, diagonal: NDArray, mass: NDArray
) -> tuple[Blocks, NDArray]: ...
