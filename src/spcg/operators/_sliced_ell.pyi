from collections.abc import Callable

from numpy.typing import NDArray
from scipy.sparse import sparray

from spcg._kernels import Csr, Matrix
from spcg.operators._ordering import Ordering

class SlicedEll(Matrix):
    def converted(self, convert: Callable[[NDArray], NDArray]) -> SlicedEll: ...
    def to_scipy(self) -> sparray: ...

def as_sliced_ell(
    source: Csr, threads: int, ordering: Ordering | None = None
) -> SlicedEll | None: ...
