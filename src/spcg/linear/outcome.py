"""How a solve ended, as values, before it is put into words."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Iteration
from spcg.krylov.status import Status
from spcg.linear.error import NO_ESTIMATE, Estimate
from spcg.linear.events import Event, SingularInSingle, Started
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
    def of(cls, iteration: Iteration, status: Status, estimate: Estimate = NO_ESTIMATE) -> Self:
        """Where an iteration stands."""
        return cls(
            iteration.x,
            status,
            iteration.steps,
            iteration.residual,
            iteration.history,
            iteration.system.tolerance,
            iteration.preconditioning.name,
            estimate,
            iteration.certificate,
        )

    @property
    def starts(self) -> list[Started]:
        """The events that begin a method or a preconditioner."""
        return [event for event in self.events if isinstance(event, Started)]

    def after(self, first: Self) -> Self:
        """The same, with the steps of the solve that gave its first guess counted before it."""
        later = (
            replace(event, step=event.step + first.steps) if isinstance(event, Started) else event
            for event in self.events
        )
        return self._replace(
            steps=first.steps + self.steps,
            history=np.concatenate([first.history, self.history[1:]]),
            events=(*first.starts, *later),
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
