"""A distributed matrix that is ready to be solved with: checked, inspected and preconditioned."""

import time
from typing import Any

import numpy as np

from spcg.linear.choice import Choice
from spcg.linear.driver import Driver
from spcg.linear.goal import Goal, check_goal
from spcg.linear.iteration import EPSILON
from spcg.linear.outcome import Outcome
from spcg.linear.result import Status
from spcg.linear.system import solve_system
from spcg.mpi import arguments
from spcg.mpi.choice import JacobiOrMultigrid, NamedChoice, check_preconditioner
from spcg.mpi.inspection import Inspection
from spcg.mpi.operator import DistributedOperator, check_rows
from spcg.mpi.ranks import Ranks
from spcg.operators.checks import check_threads


class System:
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
    ) -> None:
        started = time.perf_counter()
        self.ranks, self._solves = ranks, solves
        with ranks.together():
            self._M, self._one_reduction = check_preconditioner(M), bool(one_reduction)
            self._threads = ranks.threads if threads is None else check_threads(threads)
        arguments.require_agreement(ranks, M=self._M, one_reduction=self._one_reduction)
        self.operator = check_rows(rows, ranks, self._threads, copy=solves > 1)
        vectors = arguments.check_optional_part(nullspace, "nullspace", self.operator)
        if vectors is not None:
            vectors = (vectors if vectors.ndim == 2 else vectors[:, None]).copy()
        self._null_vectors = vectors
        self._drivers: dict[np.dtype, Driver] = {}  # by the operator's dtype, which b can raise
        if solves > 1:
            self._drivers[self.operator.dtype] = self._set_up(self.operator, self.operator)
        self._setup_seconds = time.perf_counter() - started

    @property
    def preconditioner(self) -> str:
        """The name of the one in use."""
        return self._drivers[self.operator.dtype].choice.preconditioning.name

    def _set_up(
        self, given: DistributedOperator, operator: DistributedOperator, kept: Choice | None = None
    ) -> Driver:
        inspection = Inspection(operator, self._null_vectors, EPSILON[given.dtype.char])
        if kept is not None and inspection.obstacle is None:
            choice = kept
            choice.update(inspection.operator)
        else:
            choice = self._choose(inspection)
        inspection.operator.storage()  # made now, so that its time counts as set-up
        return Driver(inspection, choice)

    def _choose(self, inspection: Inspection) -> Choice:
        operator, obstacle = inspection.operator, inspection.obstacle
        if self._M != "auto" or (obstacle and obstacle.status == Status.NONSYMMETRIC):
            return NamedChoice("none" if obstacle else self._M, operator, self._one_reduction)
        choice = JacobiOrMultigrid(operator, self._one_reduction, self._solves)
        if obstacle is None:
            choice.begin()
        return choice

    def update(self, rows: Any) -> None:
        """Take a new matrix with the same partition."""
        started, old = time.perf_counter(), self.operator
        operator = check_rows(rows, self.ranks, self._threads, copy=True)
        with self.ranks.together(name_rank=True):
            if operator.partition.count != old.partition.count:
                raise ValueError(
                    f"update needs the same {old.partition.count} rows as before, but A_rows has "
                    f"{operator.partition.count}. Make a new Solver for another partition."
                )
        driver = self._drivers[old.dtype]
        driver = self._set_up(operator, operator, None if driver.obstacle else driver.choice)
        self.operator, self._drivers = operator, {operator.dtype: driver}
        self._setup_seconds = time.perf_counter() - started

    def solve(
        self, b: Any, x0: Any, rtol: Any, atol: Any, etol: Any, maxiter: Any, callback: Any
    ) -> tuple[Outcome, Goal, float, float]:
        """Check the arguments and solve. Return the arguments of `outcome.conclude`."""
        started, given, ranks = time.perf_counter(), self.operator, self.ranks
        b = arguments.check_part(b, "b_rows", given)
        b = b.astype(np.promote_types(given.dtype, b.dtype), copy=False)
        x0 = arguments.check_first_guess(x0, b, given)
        callback = arguments.shared_callback(callback, ranks)
        with ranks.together():
            goal = check_goal(rtol, atol, etol, maxiter, b.dtype, given.shape[0])
        arguments.require_agreement(
            ranks, rtol=goal.rtol, atol=goal.atol, etol=goal.etol, maxiter=goal.limit
        )

        operator = given.for_vectors(b.dtype)
        if operator.dtype not in self._drivers:
            self._drivers[operator.dtype] = self._set_up(given, operator)
            self._setup_seconds += time.perf_counter() - started
            started = time.perf_counter()
        outcome = solve_system(self._drivers[operator.dtype], b, x0, goal, callback)
        return outcome, goal, self._setup_seconds, time.perf_counter() - started
