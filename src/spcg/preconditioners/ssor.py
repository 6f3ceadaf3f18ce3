"""Symmetric successive over-relaxation."""

from numbers import Real
from typing import Any

import numpy as np

from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.preconditioners._triangular import above_diagonal
from spcg.preconditioners.base import Preconditioner, in_order, positive_diagonal
from spcg.preconditioners.triangular import inverse_kernel


class SSOR(Preconditioner):
    """A forward and a backward sweep of over-relaxed Gauss-Seidel.

    It applies the inverse of (D + ωL) D⁻¹ (D + ωLᴴ) / (ω(2 − ω)), where A = L + D + Lᴴ.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.
    omega : float, optional
        The relaxation factor ω, between 0 and 2. The default, 1, is safe; a problem on a fine grid
        of spacing h does best near 2 / (1 + πh).

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, b = spcg.gallery.poisson2d(50), np.ones(2500)
    >>> spcg.solve(A, b, M=spcg.preconditioners.SSOR(A, omega=1.8)).iterations < 35
    True
    """

    name = "ssor"

    def __init__(self, A: Any, omega: float = 1.0) -> None:
        if not (isinstance(omega, Real) and 0 < omega < 2):
            raise ValueError(
                f"omega must lie strictly between 0 and 2, not {omega!r}: "
                "outside that range SSOR is not positive definite."
            )
        self._omega: float = float(omega)
        super().__init__(A)

    def _build(self, operator: SparseOperator) -> Action:
        ordering = operator.ordering
        matrix, diagonal = in_order(operator, positive_diagonal(operator), ordering)
        data, indices, indptr = above_diagonal(matrix.data, matrix.indices, matrix.indptr)
        data *= np.repeat(self._omega / diagonal, np.diff(indptr))
        pivots = diagonal / (self._omega * (2 - self._omega))
        self._factor = inverse_kernel(data, indices, indptr, pivots, operator.threads)
        return Action(self._factor, ordering)

    def _options(self) -> dict[str, Any]:
        return {"omega": self._omega}

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        return self._factor.nbytes

    def _details(self) -> str:
        return f", omega {self._omega:g}"
