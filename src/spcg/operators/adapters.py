"""A kernel with the order of unknowns that it works in, and fitting it to a caller's vectors."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr, Diagonal, Kernel, Space
from spcg.operators._adapters import Adapted, take_rows
from spcg.operators._ordering import Ordering

# Fewer vectors than this go quicker one by one through a tuned storage than as a block through CSR.
MIN_BLOCK_WIDTH = 4


class Action(NamedTuple):
    """A kernel, and the ordering of its vectors; None is the user's own."""

    kernel: Kernel
    ordering: Ordering | None = None


class AnyWidth(Kernel):
    """A matrix in a tuned storage, and in compressed rows once a block of vectors needs them."""

    def __init__(self, tuned: Kernel, in_rows: Callable[[], Csr] | None = None) -> None:
        super().__init__(tuned.rows, tuned.columns, tuned.dtype, tuned.work)
        self._tuned, self._in_rows = tuned, cache(in_rows or (lambda: as_rows(tuned)))

    def bind(self, span: int) -> Any:
        """The storage for vectors of this span."""
        is_block = span >= MIN_BLOCK_WIDTH * (2 if self.dtype.kind == "c" else 1)
        return self._in_rows() if is_block else self._tuned.bind(span)


def as_rows(storage: Any) -> Csr:
    """A stored matrix in compressed rows, the one storage that takes blocks of vectors."""
    if isinstance(storage, Csr):
        return storage
    matrix = storage.to_scipy().tocsr()
    return Csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape)


def real_dtype(dtype: np.dtype) -> np.dtype:
    """The real dtype of the same precision."""
    return dtype if dtype.kind == "f" else np.dtype(dtype.char.lower())


def permutation(source: Ordering | None, target: Ordering | None) -> NDArray | None:
    """For each row in the target's order, its number in the source's; None if they agree."""
    if source is target:
        return None
    if source is None or target is None:
        return target.order if target else source.position  # type: ignore[union-attr]
    return source.position[target.order]


def reorder(
    space: Space, vector: NDArray, source: Ordering | None, target: Ordering | None
) -> NDArray:
    """A vector in another order: the same array if the orders agree, else a new one."""
    rows = permutation(source, target)
    return vector if rows is None else take_rows(vector, rows, space.empty(), space.threads)


def adapt(action: Action, dtype: np.dtype, span: int, ordering: Ordering | None) -> Kernel:
    """The action as a kernel for one caller, whose vectors have this dtype, span and order."""
    kernel, reals = action.kernel, real_dtype(dtype)
    if kernel.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("M is complex, but A and b are real. Give A or b a complex dtype.")
    outward = permutation(action.ordering, ordering)
    if isinstance(kernel, Diagonal):
        entries = kernel.entries if outward is None else kernel.entries[outward]
        return Diagonal(entries.astype(reals, copy=False))

    bound, bound_span = kernel.bind(span), span
    if bound is None:
        bound_span = 2 if kernel.dtype.kind == "c" else 1
        bound = kernel.bind(bound_span)
        assert bound is not None
    if bound_span == span and outward is None and real_dtype(kernel.dtype) == reals:
        return bound
    return Adapted(bound, bound_span, dtype, permutation(ordering, action.ordering), outward)
