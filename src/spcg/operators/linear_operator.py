"""Our kernels as SciPy LinearOperators."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from spcg._kernels import WIDEST_SPAN
from spcg._team import available_threads
from spcg.operators.adapters import Action, adapt
from spcg.operators.checks import check_sparse, contiguous, working_dtype
from spcg.operators.operator import SparseOperator, copied_rows

# Between products the caller's BLAS runs, and our idle threads spin against its threads for
# milliseconds. Only a product with this many entries for each further thread makes up for that.
WORK_PER_THREAD = 3_000_000


class BlockOperator(LinearOperator):
    """A LinearOperator that takes a batch of vectors or blocks (SciPy 1.18) as one wide block."""

    def _times_vector(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    def _times_block(self, X: NDArray) -> NDArray:
        raise NotImplementedError

    def _matvec(self, x: NDArray) -> NDArray:
        x = np.asarray(x)
        if x.ndim == 1 or x.shape == (self.shape[1], 1):
            return self._times_vector(x.reshape(-1))
        return self._matmat(x[..., None])[..., 0]

    def _matmat(self, X: Any) -> NDArray:
        X = X.toarray() if sp.issparse(X) else np.asarray(X)
        if X.ndim == 2:
            return self._times_block(X)
        X = np.moveaxis(X, -2, 0)
        Y = self._times_block(X.reshape(len(X), math.prod(X.shape[1:])))
        return np.moveaxis(Y.reshape(len(Y), *X.shape[1:]), 0, -2)


class HermitianOperator(BlockOperator):
    """A Hermitian map, given by a function that takes a vector or a block."""

    def __init__(self, apply: Callable[[NDArray], NDArray], size: int, dtype: np.dtype) -> None:
        super().__init__(dtype, (size, size))
        self._function = apply

    def _times_vector(self, x: NDArray) -> NDArray:
        return self._function(x)

    def _times_block(self, X: NDArray) -> NDArray:
        return self._function(X)

    def _adjoint(self) -> "HermitianOperator":
        return self


class KernelOperator(BlockOperator):
    """A LinearOperator whose products run in a kernel, on vectors and blocks of any dtype."""

    _widest_span = WIDEST_SPAN

    def _action_for(self, dtype: np.dtype, span: int) -> tuple[Action, float]:
        """The kernel for such vectors, and the factor that its result still needs."""
        raise NotImplementedError

    def _apply(self, x: NDArray, dtype: np.dtype) -> NDArray:
        x = contiguous(x, dtype)
        span = (2 if dtype.kind == "c" else 1) * (x.shape[1] if x.ndim == 2 else 1)
        action, factor = self._action_for(dtype, span)
        threads = min(available_threads(), 1 + action.kernel.work * span // WORK_PER_THREAD)
        y = adapt(action, dtype, span, None)(x, threads)
        if factor != 1:
            y *= factor
        return y

    def _result_dtype(self, x: NDArray) -> np.dtype:
        return working_dtype(np.promote_types(self.dtype, x.dtype), "x")

    def _times_vector(self, x: NDArray) -> NDArray:
        return self._apply(x, self._result_dtype(x))

    def _times_block(self, X: NDArray) -> NDArray:
        dtype = self._result_dtype(X)
        widest = max(1, self._widest_span // (2 if dtype.kind == "c" else 1))
        pieces, first = [], 0
        while first < X.shape[1]:
            width = min(widest, 1 << (X.shape[1] - first).bit_length() - 1)
            pieces.append(self._apply(X[:, first : first + width], dtype))
            first += width
        if len(pieces) == 1:
            return pieces[0]
        return np.hstack([np.empty((self.shape[0], 0), dtype), *pieces])


class CompiledOperator(KernelOperator):
    """A sparse matrix, which moves to a better storage once it has been used enough to repay it."""

    def __init__(self, A: Any) -> None:
        threads = available_threads()
        rows, largest = check_sparse(A, "A", threads)
        # A copy, or later changes to A would show in some products and not in others.
        self._operator = SparseOperator(copied_rows(rows), largest, threads)
        self._products = 0
        super().__init__(rows.dtype, A.shape)

    @cached_property
    def A(self) -> sp.csr_array:
        """The matrix, under the name that SciPy's operator gives it."""
        rows = self._operator.original
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=self.shape, copy=True)

    def _action_for(self, dtype: np.dtype, span: int) -> tuple[Action, float]:
        # With no way to see ahead, expect as many products again as there have been.
        self._products += 1
        operator = self._operator.for_vectors(dtype)
        return operator.storage(self._products, span), operator.scale

    @cached_property
    def _hermitian_transpose(self) -> "CompiledOperator":
        rows = self._operator.original
        conjugate = sp.csr_array((rows.data.conj(), rows.indices, rows.indptr), shape=self.shape)
        return CompiledOperator(conjugate.T)

    def _adjoint(self) -> "CompiledOperator":
        return self._hermitian_transpose

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledOperator, (self.A,)


def aslinearoperator(A: Any) -> LinearOperator:
    """Return A as a LinearOperator whose products run on spcg's threaded, vectorised kernels.

    Parameters
    ----------
    A : sparse matrix, ndarray, LinearOperator, or an object with ``shape`` and ``matvec``
        A sparse matrix, of any shape and format, is checked and copied: later changes to it do
        not reach the operator. Anything else is passed to SciPy's function of this name.

    Returns
    -------
    LinearOperator
        Accepted by ``gmres``, ``minres``, ``eigsh``, ``lobpcg`` and SciPy's other solvers.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> operator = spcg.aslinearoperator(spcg.gallery.poisson2d(2))
    >>> operator @ np.ones(4)
    array([2., 2., 2., 2.])
    """
    if sp.issparse(A) and A.ndim == 2:
        return CompiledOperator(A)
    return scipy.sparse.linalg.aslinearoperator(A)
