"""A complete factorisation, by LAPACK for a band and by SuperLU otherwise."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from spcg._kernels import Csr, Diagonal, Kernel
from spcg.operators._adapters import Callback
from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.preconditioners._dense_parts import lower_band
from spcg.preconditioners._triangular import Triangular, above_diagonal
from spcg.preconditioners.base import Preconditioner, in_order, positive_diagonal
from spcg.preconditioners.fill import APPLICATIONS, Plan, Planner
from spcg.preconditioners.shifts import describe_shift, in_double, with_least_shift

_blas_setting = threading.Lock()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas(is_needed: bool) -> Iterator[None]:
    """Keep the BLAS to one thread: more would change the bits, and then spin against ours."""
    if not is_needed:
        yield
        return
    with _blas_setting, _blas().limit(limits=1):
        yield


class Cholesky(Preconditioner):
    """The inverse of A, to rounding: CG only refines its answer, in a step or two.

    It suits small matrices, thin or flat domains, and conditioning that defeats everything else.
    In three dimensions its time and memory grow fast. A singular or indefinite A has its diagonal
    raised until it is positive definite. The factor is always in double precision.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(30)
    >>> M = spcg.preconditioners.Cholesky(A)
    >>> bool(np.allclose(M @ (A @ np.ones(900)), 1))
    True
    """

    name = "cholesky"
    _plan: Plan

    @classmethod
    def _planned(cls, operator: SparseOperator, plan: Plan) -> Self:
        """The factorisation by a plan that is already made."""
        cholesky = cls.__new__(cls)
        cholesky._plan = plan
        cholesky._set_up(operator, cholesky._rebuild)
        return cholesky

    def _build(self, operator: SparseOperator) -> Action:
        plan = Planner(operator.csr).within(math.inf, APPLICATIONS)
        assert plan is not None
        self._plan = plan
        return self._rebuild(operator)

    def _rebuild(self, operator: SparseOperator) -> Action:
        plan, diagonal = self._plan, in_double(positive_diagonal(operator))
        if operator.csr.bandwidth == 0:
            self._nbytes, self._shift = diagonal.nbytes, 0.0
            return Action(Diagonal(1 / diagonal))
        matrix, diagonal = in_order(operator, diagonal, plan.ordering)
        epsilon = float(np.finfo(matrix.dtype).eps)
        # The last pivot of a singular matrix is the sum of the rounding errors in all its rows.
        least_pivots = min(4 * epsilon * math.sqrt(matrix.rows), epsilon**0.75) * diagonal
        shifts = [2 * epsilon**0.75, epsilon**0.375]
        if operator.diagonal.min() > 0:
            shifts.insert(0, 0.0)
        factorise = _as_band if plan.is_banded else _by_superlu
        with serial_blas(plan.wakes_threads):
            (kernel, self._nbytes), self._shift = with_least_shift(
                lambda shift: factorise(matrix, shift * diagonal, least_pivots),
                shifts,
                matrix,
                diagonal,
            )
        return Action(kernel, plan.ordering)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        return self._nbytes

    def _details(self) -> str:
        return f", {'banded' if self._plan.is_banded else 'sparse'}{describe_shift(self._shift)}"


def _as_band(matrix: Csr, added: NDArray, least_pivots: NDArray) -> tuple[Kernel, int] | None:
    """The inverse of A + diag(added) and its bytes, or None if a pivot fails."""
    band = lower_band(in_double(matrix.data), matrix.indices, matrix.indptr, matrix.bandwidth)
    band[0] += added
    is_real = band.dtype.kind == "f"
    band, failed_at = (lapack.dpbtrf if is_real else lapack.zpbtrf)(band, lower=1, overwrite_ab=1)
    if failed_at or not (band[0].real ** 2 > least_pivots).all():
        return None
    substitute = lapack.dpbtrs if is_real else lapack.zpbtrs

    def solve(r: NDArray) -> NDArray:
        return substitute(band, r, lower=1, overwrite_b=1)[0]

    return Callback(solve, matrix.rows, band.dtype, 2 * band.size), band.nbytes


def _by_superlu(matrix: Csr, added: NDArray, least_pivots: NDArray) -> tuple[Kernel, int] | None:
    """The same. Only one triangle is kept, which halves the memory and is exactly Hermitian."""
    # The columns of conj(A)'s L are the rows of A's U. Converting sorts a renumbered matrix's
    # indices in one pass, which SuperLU's wrapper would do row by row.
    arrays = in_double(matrix.data).conj(), matrix.indices, matrix.indptr
    columns = sp.csr_array(arrays, shape=(matrix.rows, matrix.rows)).tocsc()
    if added.any():
        columns.sum_duplicates()
        columns = sp.csc_array(columns + sp.diags_array(added))
    columns.indices = columns.indices.astype(np.int32, copy=False)
    columns.indptr = columns.indptr.astype(np.int32, copy=False)
    try:
        factors = splu(
            columns,
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(f"SuperLU failed: {error}. Choose amg or ichol.") from error
    del columns
    natural = np.arange(matrix.rows)
    if (factors.perm_r != natural).any() or (factors.perm_c != natural).any():
        return None
    pivots, lower = factors.U.diagonal().real, factors.L
    del factors
    if not (pivots > least_pivots).all():
        return None
    factor = Triangular(*above_diagonal(lower.data, lower.indices, lower.indptr), pivots)
    return factor, factor.nbytes
