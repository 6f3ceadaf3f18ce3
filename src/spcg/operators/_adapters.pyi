from collections.abc import Callable
from typing import Any

from numpy.typing import DTypeLike, NDArray

from spcg._kernels import Kernel, Space

class Callback(Kernel):
    scale: float
    def __init__(
        self,
        function: Callable[[NDArray], Any],
        size: int,
        dtype: DTypeLike,
        work: int,
        gauge: Callable[[float, float], float] | None = None,
    ) -> None: ...

class Adapted(Kernel):
    def __init__(
        self,
        inner: Kernel,
        inner_span: int,
        dtype: DTypeLike,
        inward: NDArray | None,
        outward: NDArray | None,
    ) -> None: ...

def scaled_columns(space: Space, factors: NDArray, block: NDArray, out: NDArray) -> NDArray: ...
def take_rows(vector: NDArray, rows: NDArray, out: NDArray, threads: int) -> NDArray: ...
