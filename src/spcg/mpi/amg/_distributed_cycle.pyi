from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.mpi._product import Distributed

class Correction(Kernel):
    def __init__(self, P: Distributed, inner: Kernel, R: Distributed) -> None: ...

class Elimination(Kernel):
    def __init__(self, weights: NDArray, correction: Correction) -> None: ...

class Stage(Kernel):
    def __init__(
        self,
        A: Distributed,
        weights: NDArray,
        steps: NDArray,
        correction: Correction | None,
        boost: float,
    ) -> None: ...
