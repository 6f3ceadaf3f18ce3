from enum import IntEnum

from numpy.typing import NDArray

from spcg._kernels import Csr

class Trait(IntEnum):
    BALANCED = ...
    ISOLATED = ...
    ROOT = ...

class RowStatistics:
    diagonal: NDArray
    traits: NDArray
    skew: float
    gershgorin: float
    has_positive_links: bool
    has_negative_sums: bool
    positive: int
    negative: int
    isolated: int
    may_float: bool
    def __init__(self, matrix: Csr, rounding: float, threads: int) -> None: ...

def floating_components(matrix: Csr, traits: NDArray, indptr: NDArray) -> NDArray: ...
