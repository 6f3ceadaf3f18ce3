from numpy.typing import NDArray

from spcg.preconditioners.amg._blocks import Blocks

class LevelStatistics:
    diagonal: NDArray
    strongest: NDArray
    safe_diagonal: NDArray
    bound: float
    nondominant: int
    def __init__(self, matrix: Blocks, threads: int) -> None: ...

def link_graph(
    matrix: Blocks, scale: NDArray, threads: int, keep_signs: bool = False
) -> Blocks: ...
def aggregate(
    graph: Blocks, strongest: NDArray, threshold: float, threads: int
) -> tuple[NDArray, int]: ...
def aligned_phases(matrix: Blocks) -> tuple[NDArray, NDArray]: ...
