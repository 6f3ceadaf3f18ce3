"""`cholesky`: the factorisation itself, for users."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike, NDArray

from spcg._display import memory
from spcg._kernels import Csr
from spcg.factor._layout import Layout
from spcg.factor.plan import Planner
from spcg.factor.supernodal import DOUBLE, FailedPivot, PivotLimits, SupernodalFactor
from spcg.operators.checks import check_threads, check_vector
from spcg.operators.operator import SparseOperator, as_operator
from spcg.operators.state import STATE_VERSION, check_version
from spcg.operators.symmetry import estimate_asymmetry, find_asymmetry

# What an order is chosen for: a factor that a user keeps is solved with, and updated, many times.
EXPECTED_SOLVES, EXPECTED_FACTORISATIONS = 10, 2
EPSILON = float(np.finfo(float).eps)
REMEDY = "Check how A was assembled, or use spcg.solve, which copes with such a matrix."


def cholesky(A: Any, *, threads: int | None = None) -> "CholeskyFactor":
    """Factorise a sparse positive definite matrix as ``L Lᴴ = A[p][:, p]``.

    Parameters
    ----------
    A : sparse matrix or ndarray
        Symmetric or Hermitian, with both triangles stored. The factor is worked out in double
        precision, whatever the dtype.
    threads : int, optional
        The most threads to use. By default, as many as the environment allows. The result has the
        same bits on any number.

    Returns
    -------
    CholeskyFactor
        With ``solve``, ``update``, ``logdet``, ``L`` and ``permutation``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is not symmetric, not positive definite, or singular to working precision. The message
        names the row.
    MemoryError
        If the factor would not fit. That is known, and the size given, before it is allocated.

    See Also
    --------
    solve : Chooses between this and an iteration, and estimates the error of x.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(30)
    >>> factor = spcg.cholesky(A)
    >>> np.allclose(factor.solve(A @ np.ones(900)), 1)
    True

    References
    ----------
    Ng and Peyton, SIAM Journal on Scientific Computing 14 (1993), 1034–1056.
    """
    return CholeskyFactor(A, threads=threads)


class _Factorised(NamedTuple):
    """The factor of A, with its dtype and its pattern."""

    factor: SupernodalFactor
    dtype: np.dtype
    indices: NDArray
    indptr: NDArray


class CholeskyFactor:
    """The factor that `cholesky` returns. It can be pickled, and threads may share it.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(5)
    >>> factor = spcg.cholesky(A)
    >>> L, p = factor.L, factor.permutation
    >>> np.allclose((L @ L.T).toarray(), A.toarray()[p][:, p])
    True
    """

    def __init__(self, A: Any, *, threads: int | None = None) -> None:
        self._threads = None if threads is None else check_threads(threads)
        self._hold(_factorise(_checked(A, self._threads), None))

    def _hold(self, factorised: _Factorised) -> None:
        self._factorised = factorised
        self._lower: tuple[_Factorised, sp.csc_array] | None = None

    def solve(self, b: ArrayLike) -> NDArray:
        """Solve Ax = b.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
            One right-hand side, or one in each column. Columns share each pass over the factor.

        Returns
        -------
        ndarray
            x, with the shape of b and the precision of A and b.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> spcg.cholesky(np.diag([4.0, 16.0])).solve([2.0, 2.0])
        array([0.5  , 0.125])
        """
        factor, dtype, *_ = self._factorised
        b = check_vector(b, factor.layout.size, "b", several=True)
        dtype = np.promote_types(dtype, b.dtype)
        x = factor.solve(b if b.ndim == 2 else b[:, None], check_threads(self._threads))
        return x.reshape(b.shape).astype(dtype, copy=False)

    def update(self, A: Any) -> None:
        """Factorise a new matrix of the same shape, reusing the order and the analysis.

        If the pattern has changed they are made afresh, and so `permutation` may change too.

        Parameters
        ----------
        A : sparse matrix or ndarray
            As for `cholesky`. If it is refused, the factor stays that of the old matrix.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> factor = spcg.cholesky(np.diag([4.0, 16.0]))
        >>> factor.update(np.diag([1.0, 4.0]))
        >>> factor.solve([2.0, 2.0])
        array([2. , 0.5])
        """
        operator, old = _checked(A, self._threads), self._factorised
        size = old.factor.layout.size
        if operator.shape != (size, size):
            raise ValueError(
                f"update needs a matrix of the same shape {(size, size)}, but this one has "
                f"{operator.shape}. Call spcg.cholesky for it."
            )
        is_alike = (
            operator.dtype.kind == old.dtype.kind
            and np.array_equal(operator.csr.indptr, old.indptr)
            and np.array_equal(operator.csr.indices, old.indices)
        )
        self._hold(_factorise(operator, old if is_alike else None))

    def logdet(self) -> float:
        """The natural logarithm of the determinant of A.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> round(spcg.cholesky(np.diag([np.e, np.e**2])).logdet(), 12)
        3.0
        """
        return self._factorised.factor.logdet()

    @property
    def L(self) -> sp.csc_array:
        """The lower triangular factor in the dtype of A, made once. `solve` does not read it."""
        held, lower = self._factorised, self._lower
        if lower is None or lower[0] is not held:
            self._lower = lower = held, held.factor.lower_triangle().astype(held.dtype, copy=False)
        return lower[1]

    @property
    def permutation(self) -> NDArray:
        """The order p of the rows and columns of A, as a copy: ``L Lᴴ = A[p][:, p]``."""
        return self._factorised.factor.order.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "threads": self._threads, **self._factorised._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        self._threads = state["threads"]
        self._hold(_Factorised(*(state[name] for name in _Factorised._fields)))

    def __repr__(self) -> str:
        factor, dtype, *_ = self._factorised
        layout = factor.layout
        return (
            f"<CholeskyFactor: {layout.size:,} unknowns, {dtype}, "
            f"{layout.size + layout.below:,} stored entries, {memory(factor.nbytes)}>"
        )


def _checked(A: Any, threads: int | None) -> SparseOperator:
    """A Hermitian matrix with a positive diagonal, unscaled: the factor scales each row."""
    given = as_operator(A, threads=threads)
    if not given.has_entries:
        raise TypeError(
            "cholesky needs the entries of A, but A is a matrix-free operator. "
            "Pass A as a sparse matrix, or use spcg.solve."
        )
    entries = given.entries("cholesky")
    operator = SparseOperator(entries.original, entries.largest, entries.threads, scale=1.0)
    diagonal = operator.diagonal
    if not (diagonal > 0).all():
        row = int(np.argmax(diagonal <= 0))
        raise LinAlgError(
            f"A is not positive definite: the diagonal entry in row {row}, counting from 0, is "
            f"{diagonal[row] + 0:.6g}. {REMEDY}"
        )
    # Two products clear nearly every matrix. Only the rest are compared entry by entry.
    if (
        len(diagonal)
        and not estimate_asymmetry(operator.for_vectors(DOUBLE)).relative < 32 * EPSILON
    ):
        allowed = math.sqrt(np.finfo(operator.dtype).eps)
        if (found := find_asymmetry(operator, allowed)) and found.relative > allowed:
            raise LinAlgError(
                f"A is not symmetric or Hermitian: A[{found.row}, {found.column}] is "
                f"{found.entry:.9g} and its mirror image {found.mirrored:.9g}, counting from 0. "
                "cholesky needs both triangles. Mirror the one that is stored, or if the "
                "difference is only rounding, pass (A + A.conj().T) / 2."
            )
    return operator


def _factorise(operator: SparseOperator, old: _Factorised | None) -> _Factorised:
    """With the analysis of `old`, which has the same pattern, or else with a new one."""
    matrix, diagonal, threads = operator.csr, operator.diagonal, operator.threads
    layout = old.factor.layout if old else _analysed(matrix, threads)
    limits = PivotLimits(4 * EPSILON, 4 * EPSILON)
    factor = SupernodalFactor.of(layout, matrix, diagonal, limits, threads)
    if not isinstance(factor, FailedPivot):
        singular = factor.singular_columns(diagonal, limits.zero, limits.zero**0.375, limits.zero)
        if not len(singular):
            pattern = (
                (old.indices, old.indptr) if old else (matrix.indices.copy(), matrix.indptr.copy())
            )
            return _Factorised(factor, operator.dtype, *pattern)
        factor = FailedPivot(int(factor.order[singular[0]]), 0.0)
    if abs(factor.value) < math.sqrt(np.finfo(operator.dtype).eps):
        fault = "vanishes to rounding, so A is singular. Look for a missing constraint there."
    else:
        fault = "is negative."
    raise LinAlgError(
        f"A is not positive definite: the pivot in row {factor.row}, counting from 0, {fault} "
        + REMEDY
    )


def _analysed(matrix: Csr, threads: int) -> Layout:
    planner = Planner(matrix, threads=threads, factorisations=EXPECTED_FACTORISATIONS)
    return planner.best(EXPECTED_SOLVES).layout(matrix.dtype)
