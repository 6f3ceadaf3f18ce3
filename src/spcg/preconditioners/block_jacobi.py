"""The inverse of the diagonal blocks."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.adapters import Action, AnyWidth
from spcg.operators.checks import check_count
from spcg.operators.nodes import MOST_UNKNOWNS, unknowns_per_node
from spcg.operators.operator import SparseOperator
from spcg.operators.storage import fastest_kernel
from spcg.preconditioners._dense_parts import inverse_blocks, likeness_to_previous
from spcg.preconditioners.base import Preconditioner, positive_diagonal
from spcg.preconditioners.shifts import in_double

# Rows of one node have nearly the same columns; those of neighbouring nodes share half at most.
LEAST_LIKENESS = 0.7


def block_edges(matrix: Csr, size: int | None) -> NDArray:
    """Where each block begins, and where the last ends."""
    rows = np.arange(matrix.rows, dtype=np.int64)
    if size is None and (size := unknowns_per_node(matrix)) == 1:
        # Nodes of varying size, as where supports have removed some of their unknowns.
        is_first = likeness_to_previous(matrix.indices, matrix.indptr) < LEAST_LIKENESS
        place_in_run = rows - np.maximum.accumulate(np.where(is_first, rows, 0))
        return np.append(rows[place_in_run % MOST_UNKNOWNS == 0], matrix.rows)
    return np.append(rows[::size], matrix.rows)


class BlockJacobi(Preconditioner):
    """Solve with the small blocks on the diagonal of A, one for the unknowns of each node.

    It undoes any mixing of a node's unknowns, as Jacobi undoes their scaling.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.
    block_size : int, optional
        The rows in each block; the last may have fewer. By default the blocks are runs of up to
        six rows that reach the same columns. Where there are none, this is `Jacobi`.

    Examples
    --------
    >>> import spcg
    >>> spcg.preconditioners.BlockJacobi(spcg.gallery.elasticity(2))  # doctest: +ELLIPSIS
    <BlockJacobi preconditioner: 162 unknowns, float64, 54 blocks of up to 3 rows, ...>
    """

    name = "block-jacobi"

    def __init__(self, A: Any, block_size: int | None = None) -> None:
        self._size = None if block_size is None else check_count(block_size, "block_size", 1)
        super().__init__(A)

    def _build(self, operator: SparseOperator) -> Action:
        self._edges = block_edges(operator.csr, self._size)
        return self._rebuild(operator)

    def _rebuild(self, operator: SparseOperator) -> Action:
        matrix, sizes = operator.csr, np.diff(self._edges)
        data, indices = inverse_blocks(
            in_double(matrix.data),
            matrix.indices,
            matrix.indptr,
            self._edges,
            in_double(positive_diagonal(operator)),
            math.pow(np.finfo(matrix.dtype).eps, 0.75),  # so that rounding leaves it definite
        )
        indptr = np.append(0, np.cumsum(np.repeat(sizes, sizes)))
        index_type = np.int32 if len(data) < 2**31 else np.int64
        inverse = Csr(
            data.astype(matrix.dtype, copy=False),
            indices.astype(index_type),
            indptr.astype(index_type),
            operator.shape,
            sizes.max(initial=1) - 1,
        )
        self._inverse: Any = fastest_kernel(inverse, operator.threads)
        return Action(AnyWidth(self._inverse))

    def _options(self) -> dict[str, Any]:
        return {"block_size": self._size}

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        return self._inverse.nbytes + self._edges.nbytes

    def _details(self) -> str:
        sizes = np.diff(self._edges)
        return f", {len(sizes):,} blocks of up to {sizes.max(initial=0)} rows"
