"""A checked matrix as the solvers see it: kernels, a true residual, and perhaps its entries."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spcg._kernels import Csr, Space, power_of_two
from spcg._team import team_size
from spcg.operators import _passes
from spcg.operators._adapters import Callback
from spcg.operators._ordering import Ordering
from spcg.operators._row_statistics import RowStatistics
from spcg.operators.adapters import Action, real_dtype
from spcg.operators.checks import (
    check_sparse,
    check_square,
    check_threads,
    contiguous,
    largest_finite,
    numeric_array,
    working_dtype,
)
from spcg.operators.nodes import Nodes
from spcg.operators.storage import Tuner

# On a smaller matrix, pausing to weigh another storage costs as much as dozens of steps.
LEAST_REVIEWED_WORK = 2500
ASSUMED_ROW_WORK = 10  # of an operator that we cannot see into


def safe_scale(magnitude: float, dtype: np.dtype) -> float:
    """What to divide entries of this size by, so that sums of their squares stay in range."""
    limit = 2.0**30 if dtype.char in "fF" else 2.0**200
    return 1.0 if magnitude == 0 or 1 / limit < magnitude < limit else power_of_two(magnitude)


def copied_rows(rows: Csr) -> Csr:
    """The same matrix in memory of its own, which no later change to the user's can reach."""
    arrays = rows.data.copy(), rows.indices.copy(), rows.indptr.copy()
    return Csr(*arrays, (rows.rows, rows.columns), rows.bandwidth)


class Operator:
    """What the solvers need of A.

    Its kernels and `entries` are of A / `scale`, where `scale` is 1 unless A's entries are near
    the ends of their dtype's range. `residual` is of A itself. The rows may be spread over ranks:
    `total`, `greatest`, `first_of` and `extended` are then collective.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    threads: int
    work: int  # entries read by a product; it sets the threads and the pace of a solve
    has_entries = False  # whether this process holds them all
    is_distributed = False
    first_row = 0  # of those that this process holds
    recurrence: Any = None  # a `krylov.run.Method` that must replace the usual choice of CG

    @property
    def local(self) -> "SparseOperator | None":
        """The rows that this process holds, with its own columns first; None if matrix-free."""
        return self.entries("") if self.has_entries else None

    @property
    def scale(self) -> float:
        """The factor from the kernels to A."""
        raise NotImplementedError

    @property
    def may_improve(self) -> bool:
        """Whether `storage` might still change."""
        return False

    def storage(self, products: float = math.inf, span: int = 1) -> Action:
        """The best kernel if so many products are to come, on vectors with `span` reals a row."""
        raise NotImplementedError

    def residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        """The vector b − Ax, in the user's order."""
        raise NotImplementedError

    def exact_residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        """The same without the rounding of its sums, if A has entries."""
        if self.local is None:
            return self.residual(space, b, x)
        rows, out = self.local.given, space.empty()
        return _passes.residual(rows, b, self.extended(x), out, self.threads, is_exact=True)

    def repaired(self, rows: Csr, sign: int) -> Any:
        """The same matrix for `residual`, with kernels that are of sign × other local rows."""
        given = self.entries("A repair")
        return SparseOperator(rows, given.largest, self.threads, sign, given=given.given)

    def negated(self) -> "Operator":
        """The same matrix, with the kernels of its negative."""
        assert self.local is not None
        return self.repaired(self.local.original, -1)

    def total(self, values: ArrayLike) -> Any:
        """The sum over the ranks of a number, or of each of several."""
        return values

    def greatest(self, values: ArrayLike) -> Any:
        """The greatest over the ranks of a number, or of each of several."""
        return values

    def extended(self, x: NDArray) -> NDArray:
        """An array for the local rows, with its values at the other columns that they reach."""
        return x

    def first_of(self, rows: NDArray) -> tuple[float, NDArray]:
        """The first of every rank's sorted local rows, or infinity; and a local mask of it."""
        row = -self.greatest(-self.first_row - rows[0] if len(rows) else -math.inf)
        return row, np.arange(self.space(self.dtype).rows) == row - self.first_row

    def for_vectors(self, dtype: np.dtype) -> "Operator":
        """The same matrix, ready for vectors of a dtype that includes its own."""
        raise NotImplementedError

    def entries(self, purpose: str) -> "SparseOperator":
        """The matrix with its entries to hand, which `purpose` needs."""
        raise TypeError(
            f"{purpose} needs the entries of A, but A is a matrix-free operator. "
            "Pass A as a sparse matrix, or supply your own M."
        )

    def space(self, dtype: np.dtype, width: int = 1) -> Space:
        """The vectors that it acts on, with as many threads as a product can keep busy."""
        return Space(self.shape[0], dtype, width, team_size(self.work * width, self.threads))


class SparseOperator(Operator):
    """A matrix with compressed rows. `original` is A itself, and `csr` is A / `scale`.

    If `original` is a repaired copy, `given` is the matrix whose residual counts. `epsilon` is the
    precision of the entries, if that is worse than their dtype's.
    """

    has_entries = True

    def __init__(
        self,
        original: Csr,
        largest: float,
        threads: int,
        sign: int = 1,
        scale: float | None = None,
        given: Csr | None = None,
        epsilon: float = 0.0,
    ) -> None:
        self.original, self.largest, self.threads = original, largest, threads
        self.shape, self.dtype = (original.rows, original.columns), original.dtype
        self.work, self.given = original.work, given or original
        self._scale = sign * (scale or safe_scale(largest, self.dtype))
        self.csr = original
        if self._scale != 1:
            space = Space(len(original.data), self.dtype)
            self.csr = self._with_data(space.scaled(1 / self._scale, original.data))
        self._tuner, self.epsilon = Tuner(self.csr, threads), epsilon

    def _with_data(self, data: NDArray) -> Csr:
        pattern = self.original
        return Csr(data, pattern.indices, pattern.indptr, self.shape, pattern.bandwidth)

    @property
    def scale(self) -> float:
        return self._scale

    @property
    def may_improve(self) -> bool:
        return self.work >= LEAST_REVIEWED_WORK and not self._tuner.is_settled

    @property
    def ordering(self) -> Ordering | None:
        """The order that a long solve works in, and that a preconditioner does well to share."""
        return self._tuner.ordering

    @property
    def nodes(self) -> Nodes | None:
        """The nodes of a real system with several unknowns at each."""
        return self._tuner.nodes

    @nodes.setter
    def nodes(self, nodes: Nodes) -> None:
        self._tuner.nodes = nodes

    @cached_property
    def matrix(self) -> sp.csr_array:
        """A / `scale` with sorted, distinct indices. It may share the user's memory: only read."""
        matrix = sp.csr_array((self.csr.data, self.csr.indices, self.csr.indptr), shape=self.shape)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    @cached_property
    def diagonal(self) -> NDArray:
        """The real part of the diagonal of A / `scale`."""
        return _passes.diagonal(self.csr, self.threads)

    def statistics(self, rounding: float) -> RowStatistics:
        """One pass over the rows, which spares `diagonal` and the storages their own."""
        statistics = RowStatistics(self.csr, rounding, self.threads)
        self.diagonal, self._tuner.statistics = statistics.diagonal, statistics
        return statistics

    @cached_property
    def _in_double(self) -> "SparseOperator":
        data = self.original.data.astype(np.promote_types(self.dtype, np.float64))
        sign = 1 if self._scale > 0 else -1
        return SparseOperator(self._with_data(data), self.largest, self.threads, sign)

    def storage(self, products: float = math.inf, span: int = 1) -> Action:
        if span > (2 if self.dtype.kind == "c" else 1):
            return self._tuner.for_blocks(products)
        return self._tuner.storage(products)

    def residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        return _passes.residual(self.given, b, x, space.empty(), self.threads)

    def for_vectors(self, dtype: np.dtype) -> "SparseOperator":
        return self if real_dtype(dtype) == real_dtype(self.dtype) else self._in_double

    def entries(self, purpose: str) -> "SparseOperator":
        return self


class MatrixFreeOperator(Operator):
    """A matrix known through a Python function. `dense` holds its entries, if it is an array."""

    def __init__(
        self,
        matvec: Callable[[NDArray], Any],
        size: int,
        dtype: np.dtype,
        threads: int,
        dense: NDArray | None = None,
    ) -> None:
        self.matvec, self.dense, self.has_entries = matvec, dense, dense is not None
        self.shape, self.dtype, self.threads = (size, size), dtype, threads
        self.work = size * (ASSUMED_ROW_WORK if dense is None else size)
        self._kernel = Callback(matvec, size, dtype, self.work, partial(_gauge, dtype, dense))

    @property
    def scale(self) -> float:
        """The factor from the kernels to A, known after the first product."""
        return self._kernel.scale

    def storage(self, products: float = math.inf, span: int = 1) -> Action:
        return Action(self._kernel)

    def negated(self) -> Operator:
        return NegatedOperator(self) if self.dense is None else super().negated()

    def residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        if x.ndim == 2:
            single = self.space(b.dtype)
            pairs = zip(b.T.copy(), x.T.copy(), strict=True)
            return np.stack([self.residual(single, *pair) for pair in pairs], axis=1)
        if self.dense is not None and self.dtype.char in "fF":
            return (b - self.dense @ x.astype(np.promote_types(x.dtype, float))).astype(b.dtype)
        product = Callback(self.matvec, len(b), self.dtype, self.work)(x)
        return space.combine(1, b, -1, product)

    def for_vectors(self, dtype: np.dtype) -> "MatrixFreeOperator":
        if dtype == self.dtype:
            return self
        return MatrixFreeOperator(self.matvec, self.shape[0], dtype, self.threads, self.dense)

    @cached_property
    def _compressed(self) -> SparseOperator:
        matrix = sp.csr_array(self.dense, dtype=self.dtype)
        return SparseOperator(*check_sparse(matrix, "A", self.threads), self.threads)

    def entries(self, purpose: str) -> SparseOperator:
        return super().entries(purpose) if self.dense is None else self._compressed

    def space(self, dtype: np.dtype, width: int = 1) -> Space:
        """On one thread: ours would spin against those of the user's BLAS between vector steps."""
        return Space(self.shape[0], dtype, width)


class NegatedOperator(MatrixFreeOperator):
    """A function whose kernels are those of −A."""

    def __init__(self, operator: MatrixFreeOperator) -> None:
        size, matvec = operator.shape[0], operator.matvec
        super().__init__(lambda x: -np.asarray(matvec(x)), size, operator.dtype, operator.threads)
        self._positive = operator

    @property
    def scale(self) -> float:
        return -super().scale

    def residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        return self._positive.residual(space, b, x)

    def for_vectors(self, dtype: np.dtype) -> "NegatedOperator":
        return self if dtype == self.dtype else NegatedOperator(self._positive.for_vectors(dtype))


def _gauge(dtype: np.dtype, dense: NDArray | None, image: float, argument: float) -> float:
    """The scale of a function from the sizes in one product; of an array, from its entries."""
    scale = safe_scale(image / argument, dtype)
    return scale if dense is None or scale == 1 else safe_scale(float(abs(dense).max()), dtype)


def as_operator(A: Any, name: str = "A", threads: int | None = None) -> Operator:
    """Check a square matrix in any form that SciPy's solvers take."""
    if isinstance(A, Operator):
        return A
    most_threads = check_threads(threads)
    if sp.issparse(A):
        check_square(A.shape, name)
        return SparseOperator(*check_sparse(A, name, most_threads), most_threads)
    if hasattr(A, "shape") and hasattr(A, "matvec"):
        check_square(A.shape, name)
        if isinstance(held := getattr(A, "_operator", None), SparseOperator):
            if held.threads == most_threads:
                return held
            return SparseOperator(held.original, held.largest, most_threads)
        size, dtype = int(A.shape[0]), getattr(A, "dtype", None)
        if dtype is None:
            dtype = np.asarray(A.matvec(np.zeros(size, np.int8))).dtype
        return MatrixFreeOperator(A.matvec, size, working_dtype(dtype, name), most_threads)
    if callable(A) or isinstance(A, str | bytes) or A is None:
        raise TypeError(
            f"{name} must be a sparse matrix, an array or a LinearOperator, not "
            f"{type(A).__name__}. Wrap a function in spcg.LinearOperator; "
            "read a file with spcg.io.read_matrix."
        )
    dense = np.atleast_2d(numeric_array(A, name))
    check_square(dense.shape, name)
    dense = contiguous(dense, dense.dtype)
    largest_finite(dense, name)
    return MatrixFreeOperator(dense.dot, len(dense), dense.dtype, most_threads, dense)
