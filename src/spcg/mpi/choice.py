"""The preconditioners that work over ranks, and the automatic choice between them."""

import math
from typing import Any

from spcg.linear.automatic import BREAKDOWNS, LEAST_STEPS, REVIEW_GROWTH
from spcg.linear.choice import FixedChoice
from spcg.linear.forecast import STEPS_PER_LAYER, Forecast, steps_left
from spcg.linear.iteration import Iteration
from spcg.linear.result import Status
from spcg.mpi.amg.preconditioner import DistributedAMG
from spcg.mpi.methods import Methods
from spcg.mpi.operator import DistributedOperator
from spcg.operators.operator import Operator
from spcg.preconditioners import Jacobi
from spcg.preconditioners.resolve import NAMES, NONE, Preconditioning

SUPPORTED = ("auto", "none", "jacobi", "amg")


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


def build(name: str, operator: DistributedOperator) -> Preconditioning:
    """A preconditioner, by its checked name."""
    if name == "none":
        return NONE
    return Preconditioning(
        name, DistributedAMG(operator) if name == "amg" else Jacobi(operator.block)
    )


class NamedChoice(FixedChoice):
    """The preconditioner that the user asked for."""

    def __init__(self, name: str, operator: DistributedOperator, one_reduction: bool) -> None:
        super().__init__(build(name, operator))
        self._methods = Methods(operator, one_reduction)

    def run(self, iteration: Iteration, tolerance: float, limit: int) -> Status:
        """As `Iteration.run`."""
        iteration.new_leg = self._methods.new_leg
        return iteration.run(tolerance, limit)

    def update(self, operator: Operator) -> None:
        """Build the same kind for another matrix."""
        assert isinstance(operator, DistributedOperator)
        self.preconditioning = build(self.preconditioning.name, operator)
        self._methods = Methods(operator, self._methods.one_reduction)


class JacobiOrMultigrid:
    """Jacobi, unless the steps that it needs would cost more than AMG, for so many `solves`.

    Costs are counted, not timed, so that every rank comes to the same conclusion.
    """

    can_factorise = False
    preconditioning: Preconditioning

    def __init__(self, operator: DistributedOperator, one_reduction: bool, solves: float) -> None:
        self._operator, self._has_tried = operator, False
        self._methods = Methods(operator, one_reduction)
        self._take("jacobi", "it is free to set up, and amg did not promise to repay its cost")
        # Each rank forecasts from its own rows, and has a say in proportion to them.
        cost = least = 0.0
        if share := operator.partition.count / max(operator.shape[0], 1):
            forecast = Forecast(operator.block)
            cost = share * forecast.multigrid.cost(solves) / forecast.jacobi_step / solves
            if forecast.is_balanced:  # a mesh has at least the layers of a cube to cross
                crossing = STEPS_PER_LAYER * operator.shape[0] ** (1 / 3)
                least = share * min(crossing, forecast.most_jacobi_steps)
        self._worth, self._least = operator.ranks.total([cost, least])

    def begin(self) -> None:
        """Start with AMG if the facts about A already show that it pays."""
        if self._least > self._worth:
            self.strengthen(None, f"jacobi would need over {self._least:,.0f} steps")

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence on what was chosen, and why."""
        return (self._story,)

    def run(self, iteration: Iteration, tolerance: float, limit: int) -> Status:
        """As `Iteration.run`, but moving up to AMG if progress is poor."""
        iteration.new_leg = self._methods.new_leg
        while True:
            review = max(LEAST_STEPS, math.ceil(REVIEW_GROWTH * iteration.steps))
            status = iteration.run(tolerance, limit if self._has_tried else min(limit, review))
            if status in BREAKDOWNS and self.preconditioning.name == "amg":
                self._take("jacobi", "amg broke down")
                iteration.restart(self.preconditioning)
            elif status != Status.MAX_ITERATIONS or iteration.steps >= limit:
                return status
            elif steps_left(iteration.history, tolerance) > self._worth:
                self.strengthen(iteration, f"jacobi was slow for {iteration.steps:,} steps")

    def strengthen(self, iteration: Iteration | None, reason: str) -> bool:
        """Move up to AMG, since `reason`, and restart the iteration. False if that was tried."""
        if self._has_tried:
            return False
        self._has_tried = True
        self._take("amg", reason)
        if iteration is not None:
            iteration.restart(self.preconditioning)
        return True

    def update(self, operator: Operator) -> None:
        """Keep the choice, for another matrix."""
        assert isinstance(operator, DistributedOperator)
        self._operator, self._methods = operator, Methods(operator, self._methods.one_reduction)
        self.preconditioning = build(self.preconditioning.name, operator)

    def _take(self, name: str, reason: str) -> None:
        self.preconditioning = build(name, self._operator)
        self._story = f"Chose {name} because {reason}."
