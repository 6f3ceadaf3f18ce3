"""Checking a distributed system's arguments on every rank, for the serial `System` to solve."""

import time
from typing import Any

import numpy as np

from spcg.linear import events
from spcg.linear.outcome import Outcome
from spcg.linear.recycling import Recycler
from spcg.linear.selection import Builders
from spcg.linear.system import System
from spcg.linear.tolerances import Tolerances, check_tolerances
from spcg.mpi import arguments
from spcg.mpi.amg.preconditioner import DistributedAMG
from spcg.mpi.operator import check_rows
from spcg.mpi.ranks import Ranks
from spcg.operators.checks import check_count, check_threads
from spcg.preconditioners import Jacobi
from spcg.preconditioners.resolve import NAMES

BUILDERS: Builders = {
    "jacobi": lambda A, *_: Jacobi(A.block),
    "amg": lambda A, *_: DistributedAMG(A),
}
SUPPORTED = ("auto", "none", *BUILDERS)
# Below so many unknowns, a halo as large as the rows themselves costs too little to mention.
MIN_NOTED_SIZE = 100_000


class DistributedSystem:
    """All that is done once for A, for about so many `solves`. Every method is collective.

    For a single solve, A's entries are used in place, and the set-up waits for b's precision.
    """

    def __init__(
        self,
        rows: Any,
        ranks: Ranks,
        M: Any,
        nullspace: Any,
        threads: Any,
        one_reduction: Any,
        solves: float,
        recycle: Any = 0,
    ) -> None:
        started, self.ranks = time.perf_counter(), ranks
        self._threads = threads
        with ranks.together():
            M, one_reduction = check_preconditioner(M), bool(one_reduction)
            threads = ranks.threads if threads is None else check_threads(threads)
            recycle = check_count(recycle, "recycle")
        arguments.require_agreement(ranks, M=M, one_reduction=one_reduction, recycle=recycle)
        self._recycler = Recycler(recycle)
        self.operator = check_rows(rows, ranks, threads, solves > 1, one_reduction)
        vectors = arguments.check_optional_part(nullspace, "nullspace", self.operator)
        if vectors is not None:
            vectors = (vectors if vectors.ndim == 2 else vectors[:, None]).copy()
        self.shared = System(self.operator, M, vectors, solves, BUILDERS)
        self._setup_seconds = time.perf_counter() - started
        if solves > 1:
            self._prepare(self.operator.dtype)

    def state(self) -> dict[str, Any]:
        """The local rows, with global column numbers, and the options, as plain values."""
        operator, rows = self.operator, self.operator.block.original
        options = {"M": self.shared.M, "nullspace": self.shared.null_vectors}
        options |= {"one_reduction": operator.one_reduction, "recycle": self._recycler.capacity}
        return {
            "data": rows.data,
            "indices": operator.partition.globalised(rows.indices, operator.halo.ghosts),
            "indptr": rows.indptr,
            "shape": (rows.rows, operator.shape[0]),
            "options": options | {"threads": self._threads},
        }

    def _prepare(self, dtype: np.dtype) -> None:
        """Make the set-up and the tuned storage, so that their time counts as set-up."""
        started = time.perf_counter()
        self.shared.setup(dtype).facts.operator.storage()
        self._setup_seconds += time.perf_counter() - started

    def update(self, rows: Any) -> None:
        """Take a new matrix with the same partition."""
        started, old = time.perf_counter(), self.operator
        operator = check_rows(rows, self.ranks, old.threads, True, old.one_reduction)
        with self.ranks.together(name_rank=True):
            if operator.partition.count != old.partition.count:
                raise ValueError(
                    f"update needs the same {old.partition.count} rows as before, but A_rows has "
                    f"{operator.partition.count}. Make a new Solver for another partition."
                )
        self.shared, self.operator = self.shared.updated(operator), operator
        self._setup_seconds = time.perf_counter() - started
        self._prepare(operator.dtype)

    def solve(
        self, b: Any, x0: Any, rtol: Any, atol: Any, etol: Any, maxiter: Any, callback: Any
    ) -> tuple[Outcome, Tolerances, float, float]:
        """Check the arguments and solve. Return the arguments of `messages.conclude`."""
        operator, ranks = self.operator, self.ranks
        b = arguments.check_part(b, "b_rows", operator)
        b = b.astype(np.promote_types(operator.dtype, b.dtype), copy=False)
        x0 = arguments.check_first_guess(x0, b, operator)
        callback = arguments.shared_callback(callback, ranks)
        with ranks.together():
            wanted = check_tolerances(rtol, atol, etol, maxiter, b.dtype, operator.shape[0])
        arguments.require_agreement(
            ranks, rtol=wanted.rtol, atol=wanted.atol, etol=wanted.etol, maxiter=wanted.limit
        )
        wanted = wanted._replace(is_default=not ranks.any(not wanted.is_default))
        self._prepare(b.dtype)
        started = time.perf_counter()
        outcome = self._recycler.solve(self.shared, b, x0, wanted, callback)
        if operator.shape[0] > MIN_NOTED_SIZE and operator.halo_share > 0.5:
            outcome = outcome.noting(events.WideHalo(operator.halo_share))
        return outcome, wanted, self._setup_seconds, time.perf_counter() - started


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
