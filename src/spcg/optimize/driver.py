"""The one loop that runs every method."""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from spcg.optimize import termination
from spcg.optimize._line import Point, UnboundedError
from spcg.optimize.arguments import Box
from spcg.optimize.descent import Method, Move
from spcg.optimize.history import Recorder
from spcg.optimize.objective import UNBOUNDED_DECREASE, Objective
from spcg.optimize.termination import Termination

MAX_REFINEMENTS = 8


@dataclass
class Run:
    """A method at work on an objective. `observe(point, iterations)` may raise StopIteration."""

    objective: Objective
    method: Method
    point: Point
    box: Box | None
    gtol: float
    norm: float
    maxiter: int
    observe: Callable[[Point, int], object] | None
    recorder: Recorder | None
    iterations: int = 0
    move: Move | None = None

    def result(self) -> OptimizeResult:
        """Run to the end."""
        objective = self.objective
        self.values = array("d", [self.point.f])
        if self.recorder:
            self.recorder.record(self._stationarity(), objective.nfev + objective.njev)
        try:
            outcome = self._iterate() if self.point.is_finite else termination.BAD_START
        except UnboundedError:
            outcome = termination.UNBOUNDED
        fields = self.method.report()
        self.method.restart()  # which frees vectors for the checks that follow
        if outcome is None:
            outcome = (
                self._verify_convergence() if self._meets_gtol() else self._out_of_iterations()
            )
        if outcome not in (termination.CONVERGED, termination.STOPPED):
            self.point = objective.best()
            if outcome.reason in ("max_iterations", "stagnated") and self._is_converged_after_all():
                outcome = termination.CONVERGED

        result = OptimizeResult(
            message=outcome.message,
            success=outcome is termination.CONVERGED,
            status=termination.STATUS[outcome.reason],
            reason=outcome.reason,
            fun=self.point.f,
            x=self.point.x,
            nit=self.iterations,
            jac=self.point.g,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=objective.nhev,
            **fields,
        )
        if self.recorder:
            result.history = self.recorder.history()
        return result

    def _iterate(self) -> Termination | None:
        """Go on until gtol or maxiter is met, or return the reason for stopping earlier."""
        objective, refinements = self.objective, 0
        monitor = StagnationMonitor(len(self.point.x))
        while True:
            stationarity = self.method.stationarity(self.point)
            is_stationary = self._meets_gtol(stationarity)
            if not is_stationary:
                if self.iterations >= self.maxiter:
                    return None
                if not monitor.has_stalled(stationarity) and self._advance():
                    if self.observe and self._is_stopped(self.observe):
                        return termination.STOPPED
                    if self.point.f > self.values[0] + UNBOUNDED_DECREASE * objective.scale:
                        return termination.DIVERGED
                    continue

            # Success and failure alike may be an artefact of differences, or of a recurrence.
            refined = objective.refine(self.point, self.gtol)
            if refined is None and is_stationary:
                return None
            if refined is None or refinements == MAX_REFINEMENTS:
                if self.point.f - min(self.values) > 1e-4 * objective.scale:
                    return termination.DIVERGED
                return termination.stalled(objective, self._stationarity(), self.box)
            self.point, refinements = refined, refinements + 1
            objective.record_iterate(refined)
            if not self._meets_gtol():
                self.method.restart()
                monitor = StagnationMonitor(len(refined.x))

    def _advance(self) -> bool:
        self.move = move = self.method.advance(self.point, self.iterations)
        if move is None:
            return False
        self.point = move.point
        self.iterations += 1
        self.values.append(move.point.f)
        self.objective.record_iterate(move.point)
        if self.recorder:
            evaluations = self.objective.nfev + self.objective.njev
            self.recorder.record(self._stationarity(), evaluations, move)
        return True

    def _is_stopped(self, observe: Callable[[Point, int], object]) -> bool:
        try:
            observe(self.point, self.iterations)
        except StopIteration:
            return True
        return False

    def _stationarity(self) -> Point:
        return self.method.stationarity(self.point)

    def _meets_gtol(self, stationarity: Point | None = None) -> bool:
        point = stationarity or self._stationarity()
        if self.norm == math.inf:
            return point.largest <= self.gtol
        if self.norm == 2 and point.square > 1e-200:
            return math.sqrt(point.square) <= self.gtol
        scale = point.largest or 1
        return bool(scale * np.linalg.norm(point.g / scale, self.norm) <= self.gtol)

    def _verify_convergence(self) -> Termination:
        """The gradient meets gtol. That is success, unless the gradient is wrong or unresolved."""
        if self.move and (d := self.move.mismatch_direction) is not None:
            found = termination.false_minimum(self.objective, self.point, d, self.move.t, self.gtol)
            if found:
                return found
        differences = self.objective.differences
        resolution = differences.resolution(self.point.x, self.point.f) if differences else 0
        return (
            termination.CONVERGED if resolution <= self.gtol else termination.unresolved(resolution)
        )

    def _is_converged_after_all(self) -> bool:
        """The best point may be a rejected trial, whose gradient has only now been evaluated."""
        return self.objective.differences is None and self._meets_gtol()

    def _out_of_iterations(self) -> Termination:
        count = self.iterations
        if count and (
            found := termination.wrong_gradient(self.objective, self._stationarity(), self.box)
        ):
            return found
        early, middle, late = (self.values[count * part // 3] for part in (1, 2, 3))
        is_falling = count >= 1000 and middle - late > 0.99 * (early - middle) > abs(self.values[0])
        return termination.out_of_iterations(count, is_falling)


class StagnationMonitor:
    """Counts the steps since f or ‖g‖ last reached a new minimum."""

    def __init__(self, size: int) -> None:
        self.max_idle_steps = 100 + 2 * min(size, 1000)
        self.f = self.square = math.inf
        self.idle = 0

    def has_stalled(self, point: Point) -> bool:
        """Record an iterate, and say whether the count has passed its limit."""
        self.idle += 1
        if point.f < self.f:
            self.f, self.idle = point.f, 0
        if point.square < self.square:
            self.square, self.idle = point.square, 0
        return self.idle > self.max_idle_steps
