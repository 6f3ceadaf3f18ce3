import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr, Kernel

def maximum_adjacency_order(
    matrix: Csr, rows: NDArray, node_of: NDArray, start: int
) -> NDArray: ...
def label(matrix: Csr, rows: NDArray, components: NDArray, nodes: NDArray) -> None: ...
def block_rows(
    matrix: Csr, rows: NDArray, slots: NDArray, dtype: np.dtype, is_lower: bool, threads: int
) -> tuple[NDArray, NDArray, NDArray]: ...

class Padded(Kernel):
    inner: Kernel
    nbytes: int
    def __init__(self, inner: Kernel, empty: NDArray) -> None: ...
