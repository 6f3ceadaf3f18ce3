"""How a solve ended, as values, before it is put into words."""

from typing import NamedTuple, Self

from numpy.typing import NDArray

from spcg.krylov.iteration import Iteration
from spcg.krylov.status import Status
from spcg.linear.error import NO_ESTIMATE, Estimate
from spcg.linear.events import Event, SingularInSingle
from spcg.linear.tolerances import DOUBTFUL_ERROR, Tolerances


class Outcome(NamedTuple):
    """A solve's end. `cause`, if set, replaces the status's usual explanation."""

    x: NDArray
    status: Status
    steps: int
    residual: float
    history: NDArray
    tolerance: float
    preconditioner: str
    estimate: Estimate = NO_ESTIMATE
    certificate: NDArray | None = None
    cause: Event | None = None
    events: tuple[Event, ...] = ()
    interrupt: KeyboardInterrupt | None = None

    @classmethod
    def of(
        cls,
        iteration: Iteration,
        status: Status,
        tolerance: float,
        estimate: Estimate = NO_ESTIMATE,
    ) -> Self:
        """Where an iteration stands."""
        return cls(
            iteration.x,
            status,
            iteration.steps,
            iteration.residual,
            iteration.history,
            tolerance,
            iteration.preconditioning.name,
            estimate,
            iteration.certificate,
        )

    def noting(self, *events: Event) -> Self:
        """The same, with more events."""
        return self._replace(events=(*self.events, *events))

    def is_doubtful(self, tolerances: Tolerances) -> bool:
        """Whether it met a tolerance that promises accuracy, and may be inaccurate even so."""
        if self.status != Status.CONVERGED:
            return False
        if not self.estimate.spectrum.is_complete or isinstance(self.cause, SingularInSingle):
            return tolerances.promise_accuracy(self.tolerance)
        return self.estimate.total > DOUBTFUL_ERROR and self.tolerance <= tolerances.default_rtol
