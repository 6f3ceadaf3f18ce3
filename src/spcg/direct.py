"""`spsolve` and `factorized`: SciPy's functions, by Cholesky's method wherever A allows it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_linalg
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dposv

from spcg.factor.api import cholesky
from spcg.operators.checks import check_sparse, check_threads

EPSILON = float(np.finfo(float).eps)
MIN_ENTRIES = 1500  # with fewer, SuperLU has finished before our analysis has
MAX_DENSE_ROWS = 127  # up to here LAPACK is faster still, and OpenBLAS uses no threads
MIN_DENSE_PIVOT = 1e-10  # relative to its diagonal entry; SciPy decides whether less is singular
# The backward error, of A scaled to a unit diagonal, that refinement aims at and that it accepts.
TARGET_ERROR, MAX_ERROR = 8 * EPSILON, 1000 * EPSILON
MAX_REFINEMENTS = 5
COLUMNS_AT_ONCE = 64  # of a sparse b
ORDERINGS = (None, "NATURAL", "MMD_ATA", "MMD_AT_PLUS_A", "COLAMD")
# What SciPy converts an A of another format to, which is then the type of a sparse x.
CONVERTED = sp.csc_array if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else sp.csc_matrix


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve Ax = b, as `scipy.sparse.linalg.spsolve` does.

    A symmetric or Hermitian A that is definite, of either sign, is solved by `cholesky`. Any other
    goes to SciPy, so the shapes, dtypes, warnings and errors are SciPy's throughout.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        Best in CSR or CSC format.
    b : ndarray or sparse matrix, shape (n,) or (n, k)
    permc_spec, use_umfpack
        They apply only if A goes to SciPy.

    Returns
    -------
    ndarray or sparse matrix
        Of shape (n,) if b has a single column; otherwise of b's shape, and sparse if b is.

    See Also
    --------
    solve : Far faster on large three-dimensional problems, and estimates the error of x.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(30)
    >>> np.allclose(spcg.spsolve(A, A @ np.ones(900)), 1)
    True
    """
    x = _by_cholesky(A, b) if _is_square(A) and permc_spec in ORDERINGS else None
    return scipy_linalg.spsolve(A, b, permc_spec, use_umfpack) if x is None else x


def factorized(A: Any) -> Callable[..., NDArray]:
    """Factorise A and return a function that solves with it, as SciPy's `factorized` does.

    A symmetric or Hermitian A that is definite, of either sign, is factorised by `cholesky`. Any
    other goes to SciPy.

    Parameters
    ----------
    A : sparse matrix, shape (n, n)
        Best in CSC format. Later changes to it do not reach the function.

    Returns
    -------
    callable
        ``solve(rhs, trans="N")``, for an array of shape (n,) or (n, k).

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(30).tocsc()
    >>> solve = spcg.factorized(A)
    >>> np.allclose(solve(A @ np.ones(900)), 1)
    True
    """
    factor = _RefinedFactor.of(A, copy=True) if _is_square(A) else None
    if factor is None:
        return scipy_linalg.factorized(A)
    if A.format != "csc":
        warnings.warn("splu converted its input to CSC format", sp.SparseEfficiencyWarning, 2)
    size, dtype = A.shape[0], np.promote_types(A.dtype, np.float32)

    def solve(rhs: ArrayLike, trans: str = "N") -> NDArray:
        if trans not in ("N", "T", "H"):
            raise ValueError(f"trans must be N, T, or H, not {trans!r}.")
        b = np.asarray(rhs).astype(dtype, casting="safe", copy=False)
        if b.ndim not in (1, 2) or len(b) != size:
            raise ValueError(f"b is of incompatible size: A has {size} rows, and b is {b.shape}.")
        return factor.solve(b, trans).astype(dtype, copy=False)

    return solve


def _is_square(A: Any) -> bool:
    return sp.issparse(A) and A.ndim == 2 and A.shape[0] == A.shape[1] and _is_supported(A.dtype)


def _is_supported(dtype: np.dtype) -> bool:
    return dtype.kind in "biu" or dtype.char in "fdFD"


def _by_cholesky(A: Any, b: Any) -> Any:
    """The result of `spsolve`, or None if that is left to SciPy."""
    is_sparse, size = sp.issparse(b), A.shape[0]
    if not is_sparse and not isinstance(b, np.ndarray | list | tuple):
        return None
    b = b if is_sparse else np.asarray(b)
    if b.ndim not in (1, 2) or b.shape[0] != size or 0 in b.shape or not _is_supported(b.dtype):
        return None
    dtype = np.result_type(np.promote_types(A.dtype, np.float32), b.dtype)
    is_vector, is_compressed = b.shape[1:] in ((), (1,)), A.format in ("csc", "csr")
    if size <= MAX_DENSE_ROWS and dtype == np.float64 and is_compressed and not is_sparse:
        x = _solve_dense(A, b)
        return x.ravel() if is_vector and x is not None else x
    factor = _RefinedFactor.of(A, copy=False)
    if factor is None:
        return None
    if not is_compressed:
        warnings.warn(
            "spsolve requires A be CSC or CSR matrix format", sp.SparseEfficiencyWarning, 3
        )
    if is_vector or not is_sparse:
        x = factor.solve(b.toarray() if is_sparse else b).astype(dtype, copy=False)
        return x.ravel() if is_vector else x

    if b.format != "csc":
        message = "spsolve is more efficient when sparse b is in the CSC matrix format"
        warnings.warn(message, sp.SparseEfficiencyWarning, 3)
    b, starts = sp.csc_array(b), range(0, b.shape[1], COLUMNS_AT_ONCE)
    blocks = (factor.solve(b[:, j : j + COLUMNS_AT_ONCE].toarray()) for j in starts)
    x = sp.hstack([sp.csc_array(block, dtype=dtype) for block in blocks], format="csc")
    return type(A)(x) if is_compressed else CONVERTED(x)


def _solve_dense(A: Any, b: NDArray) -> NDArray | None:
    """By LAPACK, if A is symmetric to rounding and clearly positive definite."""
    dense = A.toarray().astype(float, copy=False)
    diagonal = dense.diagonal().copy()
    if not np.array_equal(dense, dense.T):
        with np.errstate(all="ignore"):
            if not abs(dense - dense.T).max() <= 4 * EPSILON * diagonal.min():
                return None
    L, x, failure = dposv(dense if dense.flags.f_contiguous else dense.T, b, 1, True)
    return x if not failure and (L.diagonal() ** 2 > MIN_DENSE_PIVOT * diagonal).all() else None


class _RefinedFactor:
    """The factor of ±A, and iterative refinement with A itself.

    `cholesky` reads one triangle of an A that is symmetric only to half the digits, so its solves
    alone would not be as accurate as SciPy's.
    """

    def __init__(self, A: sp.csr_array) -> None:
        diagonal = A.diagonal().real
        self.A, self.sign = A, -1 if diagonal[0] < 0 else 1
        self.roots = np.sqrt(abs(diagonal))[:, None]
        self.factor = cholesky(A if self.sign > 0 else -A)

    @classmethod
    def of(cls, A: Any, copy: bool) -> "_RefinedFactor | None":
        """None if A is tiny, or not finite, symmetric and definite."""
        if A.nnz < MIN_ENTRIES:
            return None
        try:
            rows = check_sparse(A, "A", check_threads(None))[0]
        except ValueError:
            if np.isfinite(A.tocoo().data if A.format in ("lil", "dok") else A.data).all():
                raise  # its indices are damaged, and SciPy would not check them
            return None
        data = rows.data.astype(np.promote_types(rows.dtype, float), copy=False)
        try:
            return cls(sp.csr_array((data, rows.indices, rows.indptr), shape=A.shape, copy=copy))
        except LinAlgError:
            return None

    def solve(self, b: NDArray, trans: str = "N") -> NDArray:
        """In double precision. By SciPy if refinement fails, or b is not finite."""
        if trans == "T":
            return self.solve(b.conj(), "H").conj()
        B = b.astype(np.promote_types(b.dtype, self.A.dtype), copy=False).reshape(len(b), -1)
        with np.errstate(all="ignore"):
            X = self._refined(self.A if trans == "N" else self._adjoint, B) if B.size else B
        if X is None:
            X = scipy_linalg.splu(sp.csc_array(self.A, dtype=B.dtype)).solve(B, trans)
        return X.reshape(b.shape)

    def _refined(self, A: sp.csr_array, B: NDArray) -> NDArray | None:
        X, R, previous = np.zeros_like(B), B, np.inf
        for _ in range(1 + MAX_REFINEMENTS):
            if not np.isfinite(R).all():
                return None
            X += self.sign * self.factor.solve(R)
            R = B - A @ X
            scale = abs(X * self.roots).max(axis=0)
            error = (abs(R / self.roots).max(axis=0) / np.where(scale, scale, 1)).max()
            if error <= TARGET_ERROR or error > previous / 2:
                break
            previous = error
        return X if error <= MAX_ERROR else None

    @cached_property
    def _adjoint(self) -> sp.csr_array:
        return self.A.conj().T
