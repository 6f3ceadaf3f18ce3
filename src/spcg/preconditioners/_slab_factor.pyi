from numpy.typing import NDArray

from spcg.preconditioners._slab_solves import SlabFactor
from spcg.preconditioners.amg._blocks import Blocks

def factorise(
    A: Blocks,
    order: NDArray,
    cuts: NDArray,
    scale: NDArray,
    large: float,
    small: float,
    longest: int,
    shift: float,
    threads: int,
) -> SlabFactor | None: ...
