import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel

class SlabFactor:
    nodes: int
    slabs: int
    copies: int
    side: int
    def __init__(self, cuts: NDArray, side: int) -> None: ...
    @property
    def blocks(self) -> int: ...

class SlabSolves(Kernel):
    def __init__(
        self, U: SlabFactor, places: NDArray, scale: NDArray, rows: int, dtype: np.dtype
    ) -> None: ...
