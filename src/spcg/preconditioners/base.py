"""What all of our preconditioners share."""

from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators._ordering import Ordering, renumbered
from spcg.operators.adapters import Action
from spcg.operators.linear_operator import KernelOperator
from spcg.operators.operator import SparseOperator, as_operator


def positive_diagonal(operator: SparseOperator) -> NDArray:
    """The diagonal's magnitudes, with the largest entry's size standing in for any zero."""
    diagonal = np.abs(operator.diagonal)
    diagonal[diagonal < np.finfo(diagonal.dtype).tiny] = diagonal.max(initial=0) or 1
    return diagonal


def in_order(
    operator: SparseOperator, diagonal: NDArray, ordering: Ordering | None
) -> tuple[Csr, NDArray]:
    """The operator's rows and a diagonal, renumbered if there is an ordering."""
    if ordering is None:
        return operator.csr, diagonal
    return renumbered(operator.csr, ordering, operator.threads), diagonal[ordering.order]


class Preconditioner(KernelOperator):
    """An approximate inverse of A that is Hermitian positive definite.

    A subclass stores its options, calls this constructor, and supplies `_build`.
    """

    name: ClassVar[str]

    def __init__(self, A: Any) -> None:
        self._set_up(as_operator(A).entries(f"The {self.name} preconditioner"), self._build)

    def _set_up(self, operator: SparseOperator, build: Callable[[SparseOperator], Action]) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._scale, self._action = operator.scale, build(operator)

    def _build(self, operator: SparseOperator) -> Action:
        """Make the kernel that approximates the inverse of the operator's A / scale.

        It may be called again for another pattern, so it reads nothing but the options.
        """
        raise NotImplementedError

    def _rebuild(self, operator: SparseOperator) -> Action:
        """The same for new values in the old pattern. It must not change the old kernel."""
        return self._build(operator)

    def _updated(self, operator: SparseOperator, is_same_pattern: bool = True) -> Self:
        """A preconditioner with the same options, for another matrix of the same shape."""
        twin = copy(self)
        twin._set_up(operator, twin._rebuild if is_same_pattern else twin._build)
        return twin

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        raise NotImplementedError

    def _details(self) -> str:
        """What its repr says between the size and the memory, starting with a comma."""
        return ""

    def _action_for(self, dtype: np.dtype, span: int) -> tuple[Action, float]:
        return self._action, 1 / self._scale

    def _adjoint(self) -> Self:
        return self

    def __repr__(self) -> str:
        size, unit = float(self.nbytes), "B"
        for larger in ("kB", "MB", "GB"):
            if size >= 999.5:
                size, unit = size / 1000, larger
        return (
            f"<{type(self).__name__} preconditioner: {self.shape[0]:,} unknowns, {self.dtype}"
            f"{self._details()}, {size:.3g} {unit}>"
        )
