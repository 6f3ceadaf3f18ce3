"""Coordinate relaxation, the one method that takes bounds."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import power_of_two
from spcg.descent import _descents
from spcg.optimize._line import Line, Point, UnboundedError
from spcg.optimize.arguments import Box
from spcg.optimize.descent import Move
from spcg.optimize.exact import Exact
from spcg.optimize.objective import Objective
from spcg.optimize.quadratic import QuadraticObjective
from spcg.optimize.step_rules import MAX_TRIALS, StepRule


class Relaxation:
    """An iteration minimises f along each coordinate in turn, within its bounds."""

    default_step_rule: StepRule = Exact(tolerance=1e-6)

    def __init__(self, objective: Objective, rule: StepRule, box: Box | None) -> None:
        size = objective.space.rows
        self.objective, self.rule = objective, rule
        self.lower, self.upper = box or (np.full(size, -np.inf), np.full(size, np.inf))
        self.steps = np.full(size, math.nan)  # the last t along each coordinate

    def advance(self, point: Point, iteration: int) -> Move | None:
        end = self._relax(point, iteration)
        space = self.objective.space
        s = space.combine(1, end.x, -1, point.x)
        if not (s.any() and end.is_finite):
            return None
        return Move(end, 1.0, 0.0, space.dot(point.g, s), space.dot(s, s))

    def restart(self) -> None:
        pass

    def stationarity(self, point: Point) -> Point:
        """The gradient, less the entries that only press against a bound."""
        is_held = point.x == np.where(point.g > 0, self.lower, self.upper)
        g, space = np.where(is_held, 0, point.g), self.objective.space
        return Point(point.x, point.f, g, space.largest(g), space.dot(g, g))

    def report(self) -> dict[str, Any]:
        return {}

    def _relax(self, point: Point, iteration: int) -> Point:
        objective, x, f = self.objective, point.x.copy(), point.f
        objective.met_domain_boundary = False
        for i in range(len(x)):
            partial = objective.partial(x, f, i) if i else float(point.g[0])
            bound = self.lower[i] if partial > 0 else self.upper[i]
            if x[i] == bound or not 0 < partial * partial < math.inf:
                continue
            guess = self.steps[i] if self.steps[i] > 0 else max(1, abs(x[i])) / abs(partial)
            line = Coordinate(objective, x, f, i, partial, bound, float(guess), iteration)
            t = self.rule.step(line)
            if t is None:
                t = line.lowest()
                objective.met_domain_boundary |= line.ends_at_domain_boundary()
            for _ in range(MAX_TRIALS):
                if line.value(t) < math.inf:
                    break
                t /= 2
            else:
                t = 0
            if line.value(lowest := line.lowest()) < min(objective.lowest, line.value(t)):
                objective.record_trial(line.x(lowest), line.value(lowest))
            x, f, self.steps[i] = line.x(t), line.value(t), min(t, line.reach)
        return objective.point(x, f)


class GaussSeidel(Relaxation):
    """The same on a quadratic with entries and a positive diagonal, in one compiled sweep."""

    objective: QuadraticObjective

    def _relax(self, point: Point, iteration: int) -> Point:
        objective, Q = self.objective, self.objective.Q.entries("Relaxation")
        r = objective.space.scaled(-1 / Q.scale, point.g)
        # The sweep reports divergence if ‖r‖ is large, so r is scaled to about 1.
        unit = max(1.0, power_of_two(objective.space.largest(r)))
        r /= unit
        correction = _descents.Relaxation(objective.space, Q.csr, None, r, True, Q.diagonal)
        least, most = (self.lower - point.x) / unit, (self.upper - point.x) / unit
        correction.confine(least, most)
        correction.run(1)
        s = correction.x
        x = np.select([s == least, s == most], [self.lower, self.upper], point.x + unit * s)
        end = objective.point(x.clip(self.lower, self.upper))
        if end.f < objective.floor:
            objective.record_iterate(end)
            raise UnboundedError
        return end


class Coordinate(Line):
    """f as one unknown moves downhill. It stops at its bound, and φ is level from there on."""

    def __init__(
        self,
        objective: Objective,
        x: NDArray,
        f: float,
        i: int,
        partial: float,
        bound: float,
        guess: float,
        iteration: int,
    ) -> None:
        self.reach = float((x[i] - bound) / partial)
        super().__init__(f, -partial * partial, min(guess, self.reach), iteration)
        self.objective, self.start = objective, x
        self.i, self.partial, self.bound = i, partial, bound
        self.magnitude = objective.rounding_scale

    def x(self, t: float) -> NDArray:
        """The point after a step, in a new array."""
        x = self.start.copy()
        moved = x[self.i] - t * self.partial
        is_past = t >= self.reach or (moved - self.bound) * self.partial < 0
        x[self.i] = self.bound if is_past else moved
        return x

    def curvature(self) -> float:
        d = np.zeros(len(self.start))
        d[self.i] = self.partial
        product = self.objective.hessian_times(self.objective.point(self.start), d)
        return self.partial * float(product[self.i])

    def _value(self, t: float) -> float:
        return self.objective.trial(self.x, t)

    def _slope(self, t: float) -> float:
        slope = -self.partial * self.objective.partial(self.x(t), self.value(t), self.i)
        return 0.0 if t >= self.reach and slope < 0 else slope
