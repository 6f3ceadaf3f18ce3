from collections.abc import Callable

from numpy.typing import NDArray

from spcg._kernels import Space

class InverseHessian:
    space: Space
    uses_diagonal: bool
    def __init__(
        self, space: Space, M: Callable[[NDArray], NDArray] | None, capacity: int
    ) -> None: ...
    def update(self, s: NDArray, y: NDArray, curvature_ratio: float = ...) -> bool: ...
    def update_with_step(
        self, d: NDArray, t: float, g: NDArray, new_g: NDArray, curvature_ratio: float
    ) -> bool: ...
    def descent(self, g: NDArray) -> tuple[NDArray, float, float]: ...
