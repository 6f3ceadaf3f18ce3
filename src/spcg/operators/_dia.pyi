from collections.abc import Callable

from numpy.typing import NDArray
from scipy.sparse import sparray

from spcg._kernels import Csr, Matrix

SLICED_COST: float

class Dia(Matrix):
    is_mirrored: bool
    def converted(self, convert: Callable[[NDArray], NDArray]) -> Dia: ...
    def to_scipy(self) -> sparray: ...

def as_dia(
    source: Csr, threads: int, rival: float = ..., is_symmetric: Callable[[], bool] = ...
) -> Dia | None: ...
