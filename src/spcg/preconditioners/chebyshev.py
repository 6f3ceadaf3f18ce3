"""A Chebyshev polynomial in the Jacobi-scaled matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.adapters import Action, AnyWidth
from spcg.operators.checks import check_count
from spcg.operators.operator import SparseOperator
from spcg.preconditioners._polynomial import Polynomial
from spcg.preconditioners.amg.smoother import largest_eigenvalue
from spcg.preconditioners.base import Preconditioner, in_order, positive_diagonal


def gershgorin_bound(matrix: Csr, weights: NDArray) -> float:
    """A bound on the eigenvalues of diag(weights)·A."""
    magnitudes = Csr(np.abs(matrix.data), matrix.indices, matrix.indptr, (matrix.rows,) * 2)
    roots = np.sqrt(weights)
    with np.errstate(over="ignore"):
        return float((roots * magnitudes(roots)).max(initial=1))


def chebyshev_recurrence(low: float, high: float, count: int) -> NDArray:
    """The momentum and gain of so many steps of the Chebyshev iteration on [low, high]."""
    centre, radius = (high + low) / 2, (high - low) / 2
    rho, steps = radius / centre, [(0.0, 1 / centre)]
    for _ in range(count - 1):
        earlier, rho = rho, 1 / (2 * centre / radius - rho)
        steps.append((rho * earlier, 2 * rho / radius))
    return np.array(steps)


class Chebyshev(Preconditioner):
    """A polynomial in D⁻¹A that approximates its inverse, where D is the diagonal of A.

    It needs products alone, so it is fully threaded, and it saves inner products: CG takes about
    `degree` times fewer steps than with Jacobi.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.
    degree : int, optional
        The products with A in each application. An even degree does better: it is positive on
        the whole real line, so it can be fitted to an estimate of the spectrum, not to a bound.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, b = spcg.gallery.poisson2d(50), np.ones(2500)
    >>> M = spcg.preconditioners.Chebyshev(A, degree=6)
    >>> spcg.solve(A, b, M=M).iterations < spcg.solve(A, b, M="jacobi").iterations / 4
    True
    """

    name = "chebyshev"

    def __init__(self, A: Any, degree: int = 4) -> None:
        self._degree = check_count(degree, "degree", 1)
        super().__init__(A)

    def _build(self, operator: SparseOperator) -> Action:
        kernel, ordering = operator.storage()
        weights = 1 / positive_diagonal(operator)
        high = gershgorin_bound(operator.csr, weights)
        self._weights = weights = weights if ordering is None else weights[ordering.order]
        if self._degree % 2 == 0 and len(weights):
            high = max(largest_eigenvalue(kernel, weights, high, operator.threads), 1.0)
        # Eigenvalues below the interval are left to CG. A wider one would leave ripples within it.
        count = self._degree + 1
        steps = chebyshev_recurrence(high / count**2, 1.02 * high, count)
        A = AnyWidth(kernel, lambda: in_order(operator, weights, ordering)[0])
        return Action(Polynomial(A, weights, steps), ordering)

    def _options(self) -> dict[str, Any]:
        return {"degree": self._degree}

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        return self._weights.nbytes

    def _details(self) -> str:
        return f", degree {self._degree}"
