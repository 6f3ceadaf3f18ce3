"""Checking each rank's arguments, and that the ranks agree on them. Every call is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Callback
from spcg.linear.selection import Builders, Request
from spcg.linear.system import System
from spcg.linear.tolerances import Tolerances, check_tolerances
from spcg.mpi.amg.preconditioner import DistributedAMG
from spcg.mpi.operator import DistributedOperator, check_rows, common_dtype
from spcg.mpi.ranks import Ranks
from spcg.operators.checks import (
    check_callback,
    check_start,
    check_threads,
    check_vector,
    numeric_array,
)
from spcg.preconditioners import Jacobi
from spcg.preconditioners.resolve import NAMES

BUILDERS: Builders = {
    "jacobi": lambda A, *_: Jacobi(A.block),
    "amg": lambda A, *_: DistributedAMG(A),
}
SUPPORTED = ("auto", "none", *BUILDERS)


def check_system(
    rows: Any, ranks: Ranks, M: Any, nullspace: Any, threads: Any, one_reduction: Any, solves: float
) -> System[DistributedOperator]:
    """A and M for about so many `solves`. For a single one, A's entries are used in place."""
    with ranks.together():
        M, one_reduction = check_preconditioner(M), bool(one_reduction)
        threads = ranks.threads if threads is None else check_threads(threads)
    require_agreement(ranks, M=M, one_reduction=one_reduction)
    operator = check_rows(rows, ranks, threads, solves > 1, one_reduction)
    vectors = _check_optional_part(nullspace, "nullspace", operator)
    if vectors is not None:
        vectors = (vectors if vectors.ndim == 2 else vectors[:, None]).copy()
    return System(operator, Request(M, solves, builders=BUILDERS), vectors)


def check_problem(
    operator: DistributedOperator,
    b: Any,
    x0: Any,
    tolerances: tuple[Any, Any, Any, Any],
    callback: Any,
) -> tuple[NDArray, NDArray | None, Tolerances, Callback | None]:
    """The arguments of `System.solve`. `tolerances` are the user's rtol, atol, etol and maxiter."""
    ranks, b = operator.ranks, _check_part(b, "b_rows", operator)
    b = b.astype(np.promote_types(operator.dtype, b.dtype), copy=False)
    x0, callback = _check_first_guess(x0, b, operator), _shared_callback(callback, ranks)
    with ranks.together():
        own = check_tolerances(*tolerances, b.dtype, operator.shape[0])
    require_agreement(ranks, rtol=own.rtol, atol=own.atol, etol=own.etol, maxiter=own.limit)
    return b, x0, own._replace(is_default=not ranks.any(not own.is_default)), callback


def check_preconditioner(M: Any) -> str:
    """The name of a preconditioner that works over ranks."""
    if M is None or (isinstance(M, str) and M in SUPPORTED):
        return M or "none"
    choices = f"Choose from {', '.join(SUPPORTED)}."
    if not isinstance(M, str):
        raise TypeError(
            f"M must be a name: a {type(M).__name__} object is not supported over MPI. {choices}"
        )
    if M in NAMES:
        raise ValueError(f"The preconditioner {M!r} is not supported over MPI. {choices}")
    raise ValueError(f"There is no preconditioner {M!r}. {choices}")


def require_agreement(ranks: Ranks, **settings: Any) -> None:
    """Refuse checked settings that differ between ranks, which would go their separate ways."""
    leading = ranks.broadcast(settings)
    with ranks.together():
        for name, value in settings.items():
            if value != leading[name]:
                raise ValueError(
                    f"The ranks disagree on {name}: it is {leading[name]!r} on rank 0, but "
                    f"{value!r} on rank {ranks.rank}. Give every rank the same."
                )


def _check_part(values: Any, name: str, operator: DistributedOperator) -> NDArray:
    """The local rows of a vector, or of several as columns, in a dtype that all ranks share."""
    ranks, rows = operator.ranks, operator.partition.count
    with ranks.together(name_rank=True):
        array = numeric_array(values, name)
        if array.ndim not in (1, 2) or len(array) != rows:
            raise ValueError(
                f"{name} has shape {array.shape}, but this rank has {rows} rows of A. "
                "Each rank passes only the entries of its own rows."
            )
        array = check_vector(array, rows, name, several=True)
    # A rank without rows may pass any empty array.
    holder = int(next(iter(operator.partition.holders), 0))
    columns = ranks.broadcast(array.shape[1:], holder)
    with ranks.together():
        if rows and array.shape[1:] != columns:
            raise ValueError(
                f"{name} has shape {array.shape} on rank {ranks.rank}, but "
                f"{f'{columns[0]} columns' if columns else 'is a vector'} on rank {holder}. "
                "Give every rank the same columns."
            )
    dtype = common_dtype(ranks, array.dtype, rows > 0)
    return array.astype(dtype, copy=False) if rows else np.empty((0, *columns), dtype)


def _check_optional_part(values: Any, name: str, operator: DistributedOperator) -> NDArray | None:
    """The same, or None if no rank has one. A rank without rows may always leave it out."""
    if not operator.ranks.any(values is not None):
        return None
    with operator.ranks.together(name_rank=True):
        if values is None and operator.partition.count:
            raise ValueError(f"{name} is None here, but other ranks give it. Give each its rows.")
    return _check_part(np.empty(0) if values is None else values, name, operator)


def _check_first_guess(x0: Any, b: NDArray, operator: DistributedOperator) -> NDArray | None:
    """A first guess like b; None if it is zero on every rank."""
    x = _check_optional_part(x0, "x0", operator)
    if x is None:
        return None
    with operator.ranks.together(name_rank=True):
        x = check_start(x, b) if len(b) else None
    if not operator.ranks.any(x is not None):
        return None
    return np.zeros_like(b) if x is None else x


def _shared_callback(callback: Callable[[NDArray], object] | None, ranks: Ranks) -> Callback | None:
    """A callback for every rank, if any has one. What it raises on one, it raises on all."""
    with ranks.together(name_rank=True):
        check_callback(callback)
    if not ranks.any(callback is not None):
        return None

    def call(x: NDArray) -> None:
        with ranks.together():
            if callback is not None:
                callback(x)

    return call
