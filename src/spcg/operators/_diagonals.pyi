from collections.abc import Callable

from numpy.typing import NDArray

from spcg._kernels import Csr, Matrix

class Diagonals(Matrix):
    def converted(self, convert: Callable[[NDArray], NDArray]) -> Diagonals: ...

def as_diagonals(source: Csr, threads: int, rival: float = ...) -> Diagonals | None: ...
