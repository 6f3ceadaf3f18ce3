import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel

class Inverse(Kernel):
    softest: float
    lost_modes: int
    nbytes: int
    def __init__(self, matrix: NDArray, mass: NDArray, noise: float, dtype: np.dtype) -> None: ...
