"""A rectangular matrix as the iteration sees it: its products and the norms of its columns."""
# ruff: noqa: D102  (the overrides are described in their base class)

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr, Space
from spcg.least_squares._products import GradientKernel, NormalKernel
from spcg.least_squares._transpose import transposed
from spcg.operators.checks import (
    DOUBLE,
    check_as_stored,
    check_sparse,
    contiguous,
    largest_finite,
    numeric_array,
    working_dtype,
)
from spcg.operators.linear_operator import CompiledOperator
from spcg.operators.operator import ASSUMED_ROW_WORK, safe_scale

# Products with Gaussian vectors that estimate the column norms of a matrix-free A. Among 10⁵ equal
# norms, the estimates then differ by a factor of up to SAMPLING_SPREAD.
SAMPLES, SAMPLING_SPREAD = 16, 6.0


def norm(v: NDArray) -> float:
    """‖v‖, safe from overflow and free of BLAS, whose idle threads would spin against ours."""
    return Space(len(v), v.dtype).norm(v)


class DesignMatrix:
    """The user's matrix divided by `scale`, on contiguous vectors of `dtype`, which is double."""

    shape: tuple[int, int]
    dtype: np.dtype
    scale: float
    work: int  # entries read by `gradient`
    threads = 1
    norm_uncertainty = 1.0  # the spread that the estimates of equal column norms can show
    column_norms: NDArray

    def times(self, x: NDArray) -> NDArray:
        """Ax."""
        raise NotImplementedError

    def adjoint_times(self, y: NDArray) -> NDArray:
        """Aᴴy."""
        raise NotImplementedError

    def gradient(self, x: NDArray, b: NDArray | None = None) -> tuple[NDArray, float]:
        """Aᴴ(Ax − b), in a new array, and ‖Ax − b‖. None stands for b = 0."""
        misfit = self.times(x) if b is None else self.times(x) - b
        return self.adjoint_times(misfit), norm(misfit)

    def adjoint(self) -> "DesignMatrix":
        """Aᴴ."""
        raise NotImplementedError


class SparseDesign(DesignMatrix):
    """A matrix with compressed rows, and no more columns than rows."""

    def __init__(self, csr: Csr, scale: float, threads: int) -> None:
        self.csr, self.scale, self.threads = csr, scale, threads
        self.shape, self.dtype, self.work = (csr.rows, csr.columns), csr.dtype, 2 * csr.work
        self._gradient = GradientKernel(csr, threads)
        self.column_norms = np.sqrt(self._gradient.column_squares())

    def times(self, x: NDArray) -> NDArray:
        return self.csr(x, self.threads)

    def adjoint_times(self, y: NDArray) -> NDArray:
        return -self._gradient(np.zeros(self.shape[1], self.dtype), y)[0]

    def gradient(self, x: NDArray, b: NDArray | None = None) -> tuple[NDArray, float]:
        gradient, square = self._gradient(x, b)
        return gradient, math.sqrt(square)

    def adjoint(self) -> "WideDesign":
        return WideDesign(self)

    def normal_kernel(self, D: NDArray, damping: NDArray) -> NormalKernel:
        """DAᴴAD + diag(damping), with no Python in a product."""
        return NormalKernel(self._gradient, D, damping)


class WideDesign(DesignMatrix):
    """The adjoint of a `SparseDesign`: its products read or write at random the shorter vector."""

    def __init__(self, tall: SparseDesign) -> None:
        self._tall, self.shape, self.dtype = tall, tall.shape[::-1], tall.dtype
        self.scale, self.work, self.threads = tall.scale, tall.work, tall.threads

    @cached_property
    def column_norms(self) -> NDArray:  # type: ignore[override]
        csr = self._tall.csr
        squares = Csr(abs(csr.data) ** 2, csr.indices, csr.indptr, self._tall.shape)
        return np.sqrt(squares(np.ones(csr.columns), self.threads))

    def times(self, x: NDArray) -> NDArray:
        return self._tall.adjoint_times(x)

    def adjoint_times(self, y: NDArray) -> NDArray:
        return self._tall.times(y)

    def adjoint(self) -> SparseDesign:
        return self._tall


class MatrixFreeDesign(DesignMatrix):
    """A matrix known through its products. Each gets an array of its own."""

    norm_uncertainty = SAMPLING_SPREAD

    def __init__(
        self,
        products: tuple[Callable, Callable],
        shape: tuple[int, int],
        dtype: np.dtype,
        least_magnitude: float = 0.0,
        scale: float | None = None,
    ) -> None:
        self._matvec, self._rmatvec = products
        self.shape, self.dtype, self.scale = shape, dtype, scale or 1.0
        self.work = 2 * ASSUMED_ROW_WORK * max(shape)
        rng, norms = np.random.default_rng(1952), np.zeros(shape[1])
        for _ in range(SAMPLES):
            sample = rng.standard_normal(shape[0]).astype(dtype)
            norms = np.hypot(norms, abs(self.adjoint_times(sample)))
        if scale is None:
            self.scale = safe_scale(max(norms.max(initial=0), least_magnitude), dtype)
            norms /= self.scale
        self.column_norms = norms / math.sqrt(SAMPLES)

    def _apply(self, product: Callable, v: NDArray, size: int) -> NDArray:
        result = np.asarray(product(v.copy()))
        if result.size != size:
            raise ValueError(
                f"A product with A or its adjoint has shape {result.shape}, but needs {size} "
                "entries. Check A's matvec and rmatvec against its shape."
            )
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("A returned complex values. Give it a complex dtype.")
        if not np.isfinite(result).all():
            raise ValueError("A product with A gave NaN or infinity. Check its matvec and rmatvec.")
        return contiguous(result.reshape(size), self.dtype) / self.scale

    def times(self, x: NDArray) -> NDArray:
        return self._apply(self._matvec, x, self.shape[0])

    def adjoint_times(self, y: NDArray) -> NDArray:
        return self._apply(self._rmatvec, y, self.shape[1])

    def adjoint(self) -> "MatrixFreeDesign":
        products = self._rmatvec, self._matvec
        return MatrixFreeDesign(products, self.shape[::-1], self.dtype, scale=self.scale)

    def check_adjoint(self, tolerance: float) -> None:
        """Refuse an `rmatvec` that is not the adjoint of `matvec`: xᴴAᴴAx must be ‖Ax‖²."""
        x = np.random.default_rng(1953).standard_normal(self.shape[1]).astype(self.dtype)
        gradient, length = self.gradient(x)
        if abs((x * gradient).sum() - length**2) > tolerance * length**2:
            raise ValueError("A's rmatvec is not the adjoint of its matvec. It must return Aᴴy.")


def check_matrix(A: Any) -> tuple[Any, np.dtype]:
    """A as a sparse matrix or a matrix-free operator, and the nearest dtype that spcg has."""
    if isinstance(A, CompiledOperator):
        A = A.A
    if hasattr(A, "shape") and hasattr(A, "matvec"):
        shape = tuple(A.shape)
    elif sp.issparse(A):
        shape = A.shape
    elif callable(A) or isinstance(A, str | bytes) or A is None:
        raise TypeError(
            f"A must be a sparse matrix, an array or a LinearOperator, not {type(A).__name__}."
        )
    else:
        A = numeric_array(A, "A")
        shape = A.shape
    if len(shape) != 2:
        raise ValueError(f"A must be a matrix, but its shape is {shape}. Reshape it to (m, n).")
    if isinstance(A, np.ndarray):
        largest_finite(contiguous(A, A.dtype), "A")
        A = sp.csr_array(A)
    return A, working_dtype(getattr(A, "dtype", None) or DOUBLE, "A")


def design_matrix(A: Any, precision: np.dtype, damp: float, threads: int) -> DesignMatrix:
    """The checked matrix, for a problem of this dtype. Its scale brings `damp` into range too."""
    dtype = np.promote_types(precision, DOUBLE)
    if sp.issparse(A):
        return _sparse_design(A, dtype, damp, threads)
    try:
        products = A.matvec, getattr(A, "rmatvec", None) or _missing
        matrix = MatrixFreeDesign(products, (int(A.shape[0]), int(A.shape[1])), dtype, damp)
    except NotImplementedError:
        raise TypeError(
            "Least squares needs products with the adjoint of A. Give the LinearOperator an "
            "rmatvec."
        ) from None
    matrix.check_adjoint(1e-3)
    return matrix


def _sparse_design(A: Any, dtype: np.dtype, damp: float, threads: int) -> DesignMatrix:
    """A by rows if it is tall, and by columns if it is wide: in place, if it came so."""
    is_by_columns, is_wide = A.format == "csc", A.shape[0] < A.shape[1]
    csr, largest = (check_as_stored if is_by_columns else check_sparse)(A, "A", threads)
    scale, data = safe_scale(max(largest, damp), dtype), csr.data.astype(dtype, copy=False)
    data = data if scale == 1 else data / scale
    data = data.conj() if is_wide and dtype.kind == "c" else data
    csr = Csr(data, csr.indices, csr.indptr, (csr.rows, csr.columns))
    csr = csr if is_by_columns == is_wide else transposed(csr, threads)
    tall = SparseDesign(csr, scale, threads)
    return tall.adjoint() if is_wide else tall


def _missing(y: NDArray) -> NDArray:
    raise NotImplementedError
