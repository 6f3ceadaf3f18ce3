import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr

class Blocks:
    rows: int
    columns: int
    count: int
    size: int
    height: int
    width: int
    data: NDArray
    indices: NDArray
    indptr: NDArray
    def __init__(self, data: NDArray, indices: NDArray, indptr: NDArray, columns: int) -> None: ...
    def narrow_indptr(self) -> NDArray: ...
    def to_scipy(self) -> sp.csr_array: ...

def transposed(matrix: Blocks, threads: int) -> Blocks: ...
def scaled_as(values: NDArray, factor: float, dtype: np.dtype, threads: int) -> NDArray: ...
def as_csr(matrix: Blocks, dtype: np.dtype, factor: float, threads: int) -> Csr: ...
def lower_triangle(
    matrix: Blocks, side: int, dtype: np.dtype, factor: float, threads: int
) -> tuple[NDArray, NDArray, NDArray]: ...
