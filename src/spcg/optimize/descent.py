"""A direction and a step rule, joined into a method."""

from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from spcg.optimize._line import Point, Ray, SearchDirection, Step
from spcg.optimize.directions import DirectionRule
from spcg.optimize.objective import Objective
from spcg.optimize.restarts import Restart
from spcg.optimize.step_rules import StepRule

MAX_PARTIAL_STEPS = 5


class Move(NamedTuple):
    """An iteration's result, and what the history records of it."""

    point: Point
    t: float
    beta: float
    slope: float  # gᵀd at its start
    square: float  # dᵀd
    mismatch_direction: NDArray | None = None  # d, if the change in f disagreed with the slopes


class Method(Protocol):
    """What the driver runs."""

    def advance(self, point: Point, iteration: int) -> Move | None:
        """One iteration, or None if no step can be found."""

    def restart(self) -> None:
        """Forget the earlier steps."""

    def stationarity(self, point: Point) -> Point:
        """The point, with the part of its gradient that must vanish."""

    def report(self) -> dict[str, Any]:
        """Its own fields for the result."""


class Descent:
    """Choose a direction and search along it; restart if either fails."""

    def __init__(
        self, objective: Objective, direction_rule: DirectionRule, rule: StepRule, restarts: Restart
    ) -> None:
        self.objective, self.direction_rule = objective, direction_rule
        self.rule, self.restarts = rule, restarts
        self.last: Step | None = None
        self.age = self.partial_steps = 0

    def advance(self, point: Point, iteration: int) -> Move | None:
        direction = self._next_direction(point)
        step = self._search(point, direction, iteration)
        if step is None and not direction.is_restart:
            direction, self.age = self.direction_rule.restarted(point, None), 0
            step = self._search(point, direction, iteration)
        if step is None:
            return None
        self.age += 1
        self.last = None if self.partial_steps else step
        has_mismatch = step.is_above_rounding(
            self.objective.rounding_scale
        ) and not step.is_quadratic(0.01)
        mismatch_direction = direction.d if has_mismatch else None
        return Move(
            step.end, step.t, direction.beta, direction.slope, direction.square, mismatch_direction
        )

    def restart(self) -> None:
        self.last, self.partial_steps = None, 0

    def stationarity(self, point: Point) -> Point:
        return point

    def report(self) -> dict[str, Any]:
        return self.direction_rule.report(self.last)

    def _next_direction(self, point: Point) -> SearchDirection:
        last, self.last = self.last, None  # so that its vectors are freed before the search
        if last is not None and not self.restarts.is_due(last, self.age, self.direction_rule):
            direction = self.direction_rule.updated(last)
            if direction is not None and direction.descends:
                return direction
        self.age = 0
        return self.direction_rule.restarted(point, last)

    def _search(self, point: Point, direction: SearchDirection, iteration: int) -> Step | None:
        if not direction.descends:
            return None
        line = self.objective.line(point, direction, iteration)
        t = self.rule.step(line)
        if t is None:
            step = self._partial_step(line)
        else:
            step, self.partial_steps = line.finite_step(t), 0
        self.objective.met_domain_boundary = (
            t is None or step is None
        ) and line.ends_at_domain_boundary()
        line.record_lowest(step.t if step else 0)
        return step

    def _partial_step(self, line: Ray) -> Step | None:
        """The lowest trial of a failed search, if it decreases f, as near a boundary or a kink."""
        t = line.lowest()
        if self.partial_steps == MAX_PARTIAL_STEPS or not line.decreases(t, 0.01):
            return None
        if line.value(0) - line.value(t) <= 1e-10 * line.magnitude:
            return None
        self.partial_steps += 1
        return line.step(t)
