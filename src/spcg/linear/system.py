"""A matrix that is ready to be solved with, in one process or over MPI."""

import threading
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Callback
from spcg.krylov.status import Status
from spcg.linear import events
from spcg.linear.analysis import analyse
from spcg.linear.multi_rhs import Columns
from spcg.linear.outcome import Outcome
from spcg.linear.selection import Request
from spcg.linear.setup import Setup, set_up
from spcg.linear.single_precision import finished_in_double, needs_double, with_rounding_checked
from spcg.linear.solve import solve_column
from spcg.linear.tolerances import Tolerances
from spcg.operators.operator import Operator
from spcg.operators.probes import EPSILON
from spcg.preconditioners.base import Preconditioner

EXPECTED_SOLVES = 10  # that a Solver's set-up is assumed to serve

OperatorT = TypeVar("OperatorT", bound=Operator)


class System(Generic[OperatorT]):
    """A checked A and M, with a `Setup` for each precision in which it is solved."""

    def __init__(self, operator: OperatorT, request: Request, null_vectors: NDArray | None) -> None:
        self.operator, self.request, self.null_vectors = operator, request, null_vectors
        self._setups: dict[np.dtype, Setup] = {}
        self._lock = threading.Lock()

    @property
    def preconditioner(self) -> str:
        """The name of the one in use."""
        return self.setup(self.operator.dtype).selection.preconditioning.name

    def setup(self, dtype: np.dtype, earlier: Setup | None = None) -> Setup:
        """The set-up for vectors of a dtype that includes A's own, made when first needed."""
        with self._lock:
            operator = self.operator.for_vectors(dtype)
            if operator.dtype not in self._setups:
                facts = analyse(operator, self.null_vectors, EPSILON[self.operator.dtype.char])
                self._setups[operator.dtype] = set_up(facts, self.request, earlier)
            return self._setups[operator.dtype]

    def updated(self, operator: OperatorT) -> "System[OperatorT]":
        """The same for new values of A, with as much of the set-up as still holds."""
        system = System(operator, self.request, self.null_vectors)
        setup = system.setup(operator.dtype, earlier=self.setup(self.operator.dtype))
        if isinstance(self.request.M, Preconditioner):  # it has been rebuilt for the new values
            system.request = self.request._replace(M=setup.selection.preconditioning.source)
        return system

    def solve(
        self,
        b: NDArray,
        x0: NDArray | None,
        tolerances: Tolerances,
        callback: Callback | None,
        setup: Setup | None = None,
    ) -> Outcome:
        """Solve for a checked b and x0, of one column or several; by default with its set-up."""
        setup = setup or self.setup(b.dtype)
        outcome = _solve_columns(setup, b, x0, tolerances, callback)
        if needs_double(setup, outcome, tolerances):
            operator, setup = setup.facts.operator, self.setup(np.promote_types(b.dtype, float))
            solve = partial(_solve_columns, setup)
            outcome = finished_in_double(solve, operator, outcome, b, tolerances, callback)

        facts = setup.facts
        if self.operator.dtype.char in "fF" and outcome.status == Status.CONVERGED:
            outcome = with_rounding_checked(outcome, b, facts, self.operator)
        notes = [*facts.notes, *([facts.nullspace.summary()] if facts.nullspace else [])]
        if facts.is_negative and outcome.certificate is None:
            notes.insert(0, events.Finding.NEGATED)
        elif facts.is_negative:  # that p had positive curvature, so A is indefinite after all
            outcome = outcome._replace(certificate=facts.negative_direction(b.dtype))
        return outcome._replace(events=(*notes, *setup.selection.choices, *outcome.events))


def _solve_columns(
    setup: Setup, b: NDArray, x0: NDArray | None, tolerances: Tolerances, callback: Callback | None
) -> Outcome:
    x0 = setup.facts.start(b, x0)
    if b.ndim == 2:
        return Columns(setup, b, x0, tolerances, callback).solve()
    return solve_column(setup, b, x0, tolerances, callback)
