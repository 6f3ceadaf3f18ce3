import numpy as np
from scipy.sparse import sparray

from spcg._kernels import Matrix
from spcg.preconditioners.amg._blocks import Blocks

HIGHEST_BLOCK: int

class BlockRows(Matrix):
    def __init__(self, source: Blocks, dtype: np.dtype, threads: int) -> None: ...
    def to_scipy(self) -> sparray: ...
