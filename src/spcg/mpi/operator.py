"""A matrix whose rows are spread over ranks, as the solvers see it."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spcg._kernels import Csr, Diagonal, Kernel, Space
from spcg._team import team_size
from spcg.krylov._one_reduction import OneReduction
from spcg.krylov._recurrence import ConjugateGradient, Recurrence
from spcg.mpi._distributed_pass import DistributedPass
from spcg.mpi._product import Distributed
from spcg.mpi.halo import Halo, Partition
from spcg.mpi.ranks import Ranks
from spcg.mpi.splitting import Split, compressed
from spcg.operators.adapters import Action, adapt, real_dtype
from spcg.operators.checks import check_sparse, numeric_array
from spcg.operators.operator import Operator, SparseOperator, safe_scale
from spcg.operators.storage import Tuner

# Single-pass CG packs three vectors for its neighbours, which pays up to this share of rows sent.
MAX_SINGLE_PASS_HALO = 0.2


class DistributedOperator(Operator):
    """`block` is this rank's rows, with its own columns first and the halo's ghosts after them.

    The `shape` is that of the whole matrix, and `work` is the busiest rank's.
    """

    is_distributed = True

    def __init__(
        self,
        block: SparseOperator,
        halo: Halo,
        one_reduction: bool = False,
        tuned: Action | None = None,
    ) -> None:
        self.block, self.halo, self.one_reduction = block, halo, one_reduction
        self._storage = tuned
        self.partition, self.ranks = halo.partition, halo.partition.ranks
        self.shape, self.first_row = (self.partition.total,) * 2, self.partition.first
        self.dtype, self.threads = block.dtype, block.threads
        self.work = int(self.ranks.greatest(block.work))
        sent, received = self.ranks.total([len(halo.shared), len(halo.ghosts)])
        self.halo_share = received / max(self.shape[0], 1)
        is_compact = sent <= MAX_SINGLE_PASS_HALO * self.shape[0]
        self.recurrence = partial(_recurrence, is_compact, one_reduction)

    @property
    def local(self) -> SparseOperator:
        """The rows of this rank."""
        return self.block

    def total(self, values: ArrayLike) -> Any:
        """The sum over the ranks."""
        return self.ranks.total(values)

    def greatest(self, values: ArrayLike) -> Any:
        """The greatest over the ranks."""
        return self.ranks.greatest(values)

    def extended(self, x: NDArray) -> NDArray:
        """The local rows of an array, and then its ghosts."""
        return self.halo.extended(x)

    def repaired(self, rows: Csr, sign: int) -> "DistributedOperator":
        """The same matrix for `residual`, with kernels that are of sign × other local rows."""
        return DistributedOperator(self.block.repaired(rows, sign), self.halo, self.one_reduction)

    @property
    def scale(self) -> float:
        """The factor from the kernels to A, the same on every rank."""
        return self.block.scale

    def storage(self, products: float = math.inf, span: int = 1) -> Action:
        """The tuned kernel. It is made at once, as the rows must be copied apart in any case."""
        if self._storage is None:
            split = Split(self.block.csr, self.partition, self.halo.ghosts, self.threads)
            self._storage = _tuned(split, self.block.storage() if self.ranks.size == 1 else None)
        return self._storage

    def residual(self, space: Space, b: NDArray, x: NDArray) -> NDArray:
        """The local rows of b − Ax, rounded exactly as in a single process."""
        return self.block.residual(space, b, self.halo.extended(x))

    @cached_property
    def _in_double(self) -> "DistributedOperator":
        block = self.block.for_vectors(np.dtype(np.float64))
        return DistributedOperator(block, self.halo, self.one_reduction)

    def for_vectors(self, dtype: np.dtype) -> "DistributedOperator":
        """The same matrix, as it was given, in the precision of these vectors."""
        return self if real_dtype(dtype) == real_dtype(self.dtype) else self._in_double

    def space(self, dtype: np.dtype, width: int = 1) -> Space:
        """The local part of the vectors."""
        threads = team_size(self.block.work * width, self.threads)
        return Space(self.partition.count, dtype, width, threads, self.ranks)


def _recurrence(
    is_compact: bool, one_reduction: bool, space: Space, A: Kernel, M: Kernel | None, *rest: Any
) -> Recurrence:
    """A run of CG. All ranks must choose the same kind, for their sums to match."""
    if is_compact and isinstance(A, Distributed) and isinstance(M, Diagonal | None):
        return DistributedPass(space, A, M, *rest)  # it has one reduction too, and fewer passes
    return (OneReduction if one_reduction else ConjugateGradient)(space, A, M, *rest)


def _tuned(split: Split, local: Action | None = None) -> Action:
    """The fastest product, which may renumber the rows within each rank."""
    local = local or Tuner(split.inner, split.threads).storage()
    kernel = adapt(local, split.inner.dtype, 1 + (split.inner.dtype.kind == "c"), local.ordering)
    return Action(split.product(kernel, local.ordering), local.ordering)


def common_dtype(ranks: Ranks, dtype: np.dtype, has_rows: bool) -> np.dtype:
    """The dtype that holds every rank's. One without rows has no say."""
    is_complex, is_double, anyone = ranks.greatest(
        [has_rows and dtype.kind == "c", has_rows and dtype.char in "dD", has_rows]
    )
    return np.dtype(("fd", "FD")[int(is_complex)][bool(is_double or not anyone)])


def _check_block(rows: Any, threads: int) -> tuple[Csr, float]:
    if not sp.issparse(rows):
        if rows is None or isinstance(rows, str) or callable(rows) or hasattr(rows, "matvec"):
            raise TypeError(
                f"A_rows must be a sparse matrix or an array, not {type(rows).__name__}: a "
                "matrix-free operator is not supported over MPI. A rank without rows passes a "
                "matrix of shape (0, n)."
            )
        rows = numeric_array(rows, "A_rows")
    if rows.ndim != 2:
        raise ValueError(f"A_rows must be a matrix of whole rows, but its shape is {rows.shape}.")
    return check_sparse(rows if sp.issparse(rows) else sp.csr_array(rows), "A_rows", threads)


def check_rows(
    rows: Any, ranks: Ranks, threads: int, copy: bool, one_reduction: bool = False
) -> DistributedOperator:
    """Check each rank's rows, and that together they make a square matrix."""
    with ranks.together(name_rank=True):
        block, largest = _check_block(rows, threads)
    partition = Partition(ranks, ranks.offsets(block.rows))
    with ranks.together(name_rank=True):
        if block.columns != partition.total:
            raise ValueError(
                f"A_rows has {block.columns} columns, but the ranks' rows add up to "
                f"{partition.total}, so the matrix is not square. Each rank passes only its own "
                "rows, with all their columns: A[first:last], in the order of the ranks."
            )
    dtype = common_dtype(ranks, block.dtype, block.rows > 0)
    data, largest = block.data.astype(dtype, copy=copy), ranks.greatest(largest)
    block = Csr(data, block.indices, block.indptr.copy(), (block.rows, block.columns))
    # Tuning is the peak of memory, so it comes before the local column numbers are held.
    is_unscaled = ranks.size > 1 and safe_scale(largest, dtype) == 1
    storage = _tuned(Split(block, partition, None, threads)) if is_unscaled else None
    indices, ghosts = partition.localised(block.indices)
    local = compressed(data, indices, block.indptr, block.rows + len(ghosts))
    own = SparseOperator(local, largest, threads)
    return DistributedOperator(own, Halo(partition, ghosts), one_reduction, storage)
