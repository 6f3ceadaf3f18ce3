"""What all of our preconditioners share."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators._ordering import Ordering, renumbered
from spcg.operators._row_statistics import Trait
from spcg.operators.adapters import Action
from spcg.operators.linear_operator import KernelOperator
from spcg.operators.operator import SparseOperator, as_operator, copied_rows
from spcg.operators.state import STATE_VERSION, check_version, matrix_from_state


def positive_diagonal(operator: SparseOperator) -> NDArray:
    """The diagonal's magnitudes, with the largest entry's size standing in for any zero."""
    diagonal = np.abs(operator.diagonal)
    if diagonal.min(initial=1) < (tiny := np.finfo(diagonal.dtype).tiny):
        diagonal[diagonal < tiny] = diagonal.max() or 1
    return diagonal


def _positive(operator: SparseOperator) -> SparseOperator:
    """The operator; negated, as in a solve, if no coupled row has a positive diagonal."""
    diagonal, rows = operator.diagonal, operator.original
    if not diagonal.min(initial=0) < 0:
        return operator
    is_isolated = operator.statistics(0).traits & Trait.ISOLATED != 0
    if (diagonal[~is_isolated] > 0).any():
        return operator
    data = np.where(np.repeat(diagonal > 0, np.diff(rows.indptr)), -rows.data, rows.data)
    negative = Csr(data, rows.indices, rows.indptr, operator.shape, rows.bandwidth)
    return operator.repaired(negative, -1)


def in_order(
    operator: SparseOperator, diagonal: NDArray, ordering: Ordering | None
) -> tuple[Csr, NDArray]:
    """The operator's rows and a diagonal, renumbered if there is an ordering."""
    if ordering is None:
        return operator.csr, diagonal
    return renumbered(operator.csr, ordering, operator.threads), diagonal[ordering.order]


class Preconditioner(KernelOperator):
    """An approximate inverse of A that is Hermitian positive definite; of −A, if A is negative.

    A subclass stores its options, calls this constructor, and supplies `_build`. It is pickled as
    A's arrays and its `_options`, and built again from those.
    """

    name: ClassVar[str]
    _rows: Csr | None  # of A, for a pickle
    _may_keep_rows = True  # whether its kernel may read the arrays that it was built from

    def __init__(self, A: Any) -> None:
        operator = as_operator(A).entries(f"The {self.name} preconditioner")
        # Later changes to the user's matrix must reach neither its kernel nor a pickle.
        is_shared = self._is_pickled_as_matrix and operator is not A
        if is_shared and self._may_keep_rows:
            rows = copied_rows(operator.original)
            operator = SparseOperator(rows, operator.largest, operator.threads)
        self._set_up(_positive(operator), self._build)
        if is_shared and self._rows and not self._may_keep_rows:
            self._rows = copied_rows(self._rows)  # now that the set-up has freed its memory

    def _set_up(self, operator: SparseOperator, build: Callable[[SparseOperator], Action]) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._scale, self._action = abs(operator.scale), build(operator)
        self._rows = operator.original if self._is_pickled_as_matrix else None

    @property
    def _is_pickled_as_matrix(self) -> bool:
        """Whether it keeps A's rows. A subclass with a pickle of its own need not."""
        return type(self).__reduce__ is Preconditioner.__reduce__

    def _options(self) -> dict[str, Any]:
        """The keywords of its constructor, as plain values."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced(
            {key: getattr(self._rows, key) for key in ("data", "indices", "indptr")}
        )

    def _reduced(self, matrix: dict[str, NDArray]) -> tuple[Any, ...]:
        state = {"version": STATE_VERSION, "matrix": matrix, "options": self._options()}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        type(self).__init__(self, matrix_from_state(state["matrix"]), **state["options"])

    def _build(self, operator: SparseOperator) -> Action:
        """Make the kernel that approximates the inverse of the operator's A / scale.

        It may be called again for another pattern, so it reads nothing but the options.
        """
        raise NotImplementedError

    def _rebuild(self, operator: SparseOperator) -> Action:
        """The same for new values in the old pattern. It must not change the old kernel."""
        return self._build(operator)

    def _updated(self, operator: Any, is_same_pattern: bool = True) -> Self:
        """A preconditioner with the same options, for another matrix of the same shape."""
        return self._twin(operator, type(self)._rebuild if is_same_pattern else type(self)._build)

    def _twin(self, operator: SparseOperator, build: Callable[..., Action]) -> Self:
        """A copy that has been set up again by `build`, which takes the copy and the operator."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        twin._set_up(operator, partial(build, twin))
        return twin

    @property
    def _may_adapt(self) -> bool:
        """Whether `_adapted` is worth a try, if this one proves slow."""
        return False

    def _adapted(self, operator: Any) -> Self | None:
        """A stronger one of its kind for the same matrix, at some expense, if one is found."""
        return None

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond that of A's entries."""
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
