"""A Cholesky factorisation that leaves out most of its fill."""

import math
from typing import Any

import numpy as np

from spcg.operators.adapters import Action
from spcg.operators.checks import check_count, check_tolerance
from spcg.operators.operator import SparseOperator
from spcg.preconditioners._incomplete import factorise
from spcg.preconditioners._triangular import above_diagonal
from spcg.preconditioners.base import Preconditioner, in_order, positive_diagonal
from spcg.preconditioners.shifts import describe_shift, in_double, with_least_shift
from spcg.preconditioners.triangular import inverse_kernel

SHIFTS = (0, 1e-4, 1e-3, 4e-3, 0.016, 0.04, 0.1, 0.2, 0.5, 1, 4)


class IncompleteCholesky(Preconditioner):
    """A Cholesky factor with the pattern of A, or with the entries that pass a threshold.

    Entries are measured as if A had been scaled to a unit diagonal. If a pivot fails, as it may
    even for a positive definite A, the diagonal is raised by a growing share until none does.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.
    threshold : float, optional
        Keep the factor's entries that are larger than this, wherever they lie; 1e-3 is a good
        start. By default there is no fill: the factor has entries just where A has.
    fill : int, optional
        With a threshold, the most entries that a column of the factor may have beyond A's. The
        largest are kept. The default is twice the mean length of A's rows, and at least 20.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, b = spcg.gallery.poisson2d(50), np.ones(2500)
    >>> M = spcg.preconditioners.IncompleteCholesky(A, threshold=1e-3)
    >>> spcg.solve(A, b, M=M).iterations < spcg.solve(A, b, M="ichol").iterations / 2
    True

    References
    ----------
    Lin and Moré, SIAM Journal on Scientific Computing 21 (1999), 24–45.
    """

    name = "ichol"

    def __init__(self, A: Any, threshold: float | None = None, fill: int | None = None) -> None:
        if threshold is None and fill is not None:
            raise ValueError("fill limits what a threshold lets in. Give a threshold too, or 0.")
        self._threshold = None if threshold is None else check_tolerance(threshold, "threshold")
        self._fill = None if fill is None else check_count(fill, "fill", 1)
        super().__init__(A)

    def _build(self, operator: SparseOperator) -> Action:
        ordering = operator.ordering
        matrix, diagonal = in_order(operator, in_double(positive_diagonal(operator)), ordering)
        upper = above_diagonal(in_double(matrix.data), matrix.indices, matrix.indptr)
        least_pivot = math.sqrt(np.finfo(float).eps) + 16 * float(np.finfo(matrix.dtype).eps)
        extra = 0
        if self._threshold is not None:
            extra = self._fill or max(20, 2 * len(matrix.data) // max(matrix.rows, 1))
        rule = least_pivot, self._threshold or 0.0, min(extra, matrix.rows)
        (data, indices, indptr, pivots), self._shift = with_least_shift(
            lambda shift: factorise(*upper, (1 + shift) * diagonal, *rule), SHIFTS, matrix, diagonal
        )
        data = data.astype(matrix.dtype, copy=False)
        self._factor = inverse_kernel(data, indices, indptr, pivots, operator.threads)
        return Action(self._factor, ordering)

    def _options(self) -> dict[str, Any]:
        return {"threshold": self._threshold, "fill": self._fill}

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        return self._factor.nbytes

    def _details(self) -> str:
        rule = "zero fill" if self._threshold is None else f"threshold {self._threshold:g}"
        return f", {rule}, {self._factor.entries:,} entries{describe_shift(self._shift)}"
