"""A matrix that is ready to be solved with, in one process or over MPI."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Callback
from spcg.krylov.status import ORDERLY, Status
from spcg.krylov.system import LinearSystem
from spcg.linear import events
from spcg.linear.error import Estimate
from spcg.linear.multi_rhs import Columns
from spcg.linear.outcome import Outcome
from spcg.linear.selection import BUILDERS, Builders
from spcg.linear.setup import Setup, set_up
from spcg.linear.solve import solve_column
from spcg.linear.suspects import with_rounding_checked
from spcg.linear.tolerances import DOUBTFUL_ERROR, Tolerances
from spcg.operators.operator import Operator
from spcg.operators.probes import EPSILON
from spcg.preconditioners.base import Preconditioner

EXPECTED_SOLVES = 10  # that a Solver's set-up serves


class System:
    """A checked A and M, with a `Setup` for each precision in which it is solved."""

    def __init__(
        self,
        operator: Operator,
        M: Any,
        null_vectors: NDArray | None,
        solves: float,
        builders: Builders = BUILDERS,
        earlier: Setup | None = None,
        are_columns: bool = False,
    ) -> None:
        self.operator, self.M, self.null_vectors = operator, M, null_vectors
        self._solves, self._builders, self._are_columns = solves, builders, are_columns
        self._setups: dict[np.dtype, Setup] = {}
        self._lock = threading.Lock()
        if earlier is not None:
            setup = self.setup(operator.dtype, earlier)
            if isinstance(M, Preconditioner):
                self.M = setup.selection.preconditioning.source

    @property
    def preconditioner(self) -> str:
        """The name of the one in use."""
        return self.setup(self.operator.dtype).selection.preconditioning.name

    def setup(self, dtype: np.dtype, earlier: Setup | None = None) -> Setup:
        """The set-up for vectors of a dtype that includes A's own, made when first needed."""
        with self._lock:
            operator = self.operator.for_vectors(dtype)
            if operator.dtype not in self._setups:
                epsilon = EPSILON[self.operator.dtype.char]
                self._setups[operator.dtype] = set_up(
                    operator,
                    self.M,
                    self.null_vectors,
                    epsilon,
                    self._solves,
                    self._builders,
                    earlier,
                    self._are_columns,
                )
            return self._setups[operator.dtype]

    def updated(self, operator: Operator) -> "System":
        """The same for new values of A, with as much of the set-up as still holds."""
        earlier = self.setup(self.operator.dtype)
        return System(operator, self.M, self.null_vectors, self._solves, self._builders, earlier)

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
        outcome = _solve(setup, b, x0, tolerances, callback)
        if self._needs_double(setup, outcome, tolerances):
            setup = self.setup(np.promote_types(b.dtype, np.float64))
            outcome = self._in_double(setup, outcome, b, tolerances, callback)

        facts = setup.facts
        if self.operator.dtype.char in "fF" and outcome.status == Status.CONVERGED:
            outcome = with_rounding_checked(outcome, b, facts, self.operator)
        notes = [*facts.notes, *([facts.nullspace.summary()] if facts.nullspace else [])]
        if facts.is_negative and outcome.certificate is None:
            notes.insert(0, events.Negated())
        elif facts.is_negative:  # that p had positive curvature, so A is indefinite after all
            outcome = outcome._replace(certificate=facts.negative_direction(b.dtype))
        return outcome._replace(events=(*notes, *setup.selection.choices, *outcome.events))

    def _needs_double(self, setup: Setup, outcome: Outcome, tolerances: Tolerances) -> bool:
        """Whether single precision, and not A or the step limit, has left x in doubt."""
        if outcome.x.dtype.char not in "fF" or self.operator.local is None or setup.facts.defect:
            return False
        if outcome.status == Status.INCONSISTENT:
            return setup.facts.nullspace is None
        if outcome.status == Status.STAGNATED:
            return outcome.estimate.total > min(DOUBTFUL_ERROR, tolerances.etol or 1)
        has_broken_down = outcome.status not in ORDERLY
        return has_broken_down or outcome.is_doubtful(tolerances)

    def _in_double(
        self,
        setup: Setup,
        first: Outcome,
        b: NDArray,
        tolerances: Tolerances,
        callback: Callback | None,
    ) -> Outcome:
        """Go on from an outcome in double precision, and round x at the end."""
        single, double = b.dtype, np.promote_types(b.dtype, np.float64)
        # A quarter of the tolerance leaves room for the residual that rounding x adds.
        tighter = tolerances._replace(
            rtol=tolerances.rtol and tolerances.rtol / 4,
            atol=tolerances.atol / 4,
            limit=tolerances.limit - first.steps,
        )
        report = callback and (lambda x: callback(x.astype(single)))
        second = _solve(setup, b.astype(double), first.x.astype(double), tighter, report)
        with np.errstate(over="ignore"):
            x, status, residual = second.x.astype(single), second.status, 0.0
        operator = self.setup(single).facts.operator
        for column, solution in zip(np.atleast_2d(b.T), np.atleast_2d(x.T), strict=True):
            system = LinearSystem(operator, np.ascontiguousarray(column))
            own = 0.0 if system.is_homogeneous else system.residual(solution.copy())[1]
            is_met = own <= tolerances.residual(system) or tolerances.is_default
            status = Status.STAGNATED if status == Status.CONVERGED and not is_met else status
            residual = max(own, residual)
        if not np.isfinite(residual):
            return first
        remaining, floor, spectrum = second.estimate
        estimate = Estimate(remaining, max(floor, EPSILON[single.char] / 2), spectrum)
        if status == Status.CONVERGED and estimate.total > (tolerances.etol or np.inf):
            status = Status.STAGNATED
        stages = (e for e in first.events if isinstance(e, events.Started))
        later = (
            replace(e, step=e.step + first.steps) if isinstance(e, events.Started) else e
            for e in second.events
        )
        p = second.certificate
        return second._replace(
            x=x,
            status=status,
            steps=first.steps + second.steps,
            residual=residual,
            history=np.concatenate([first.history, second.history[1:]]),
            tolerance=first.tolerance,
            estimate=estimate,
            certificate=None if p is None else p.astype(single),
            events=(*stages, events.Promoted(), *later),
        )


def _solve(
    setup: Setup, b: NDArray, x0: NDArray | None, tolerances: Tolerances, callback: Callback | None
) -> Outcome:
    x0 = setup.facts.start(b, x0)
    if b.ndim == 2:
        return Columns(setup, b, x0, tolerances, callback).solve()
    return solve_column(setup, b, x0, tolerances, callback)
