"""The default method: L-BFGS, with products of the Hessian if the user supplies them."""

import math

from numpy.typing import NDArray

from spcg.optimize._inverse_hessian import InverseHessian
from spcg.optimize._line import Point, SearchDirection, Step
from spcg.optimize._sweep import sweep
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.directions import DirectionRule, Precondition
from spcg.optimize.objective import Objective

MEMORY = 10  # pairs of vectors
SMALL_MEMORY = 25  # with no more unknowns than MEMORY, where older pairs cost next to nothing
MAX_CURVATURE_RATIO = 5

QUADRATIC_TOLERANCE = 3e-3  # the relative error of a parabola below which inner steps begin
MAX_MODEL_ERROR = 0.2  # the relative error in the predicted gradient below which they double


class LimitedMemory(DirectionRule):
    """d = −Pg, with P an `InverseHessian`. The step t = 1 is nearly always accepted."""

    default_step_rule = ApproximateWolfe(c2=0.9)

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        capacity = SMALL_MEMORY if self.space.rows <= MEMORY else MEMORY
        self.P = InverseHessian(self.space, self.M, capacity)
        return super().restarted(point, last)

    def updated(self, last: Step) -> SearchDirection | None:
        return self._quasi_newton(last.end) if self._store(last) else None

    def _store(self, step: Step) -> bool:
        """Update P with a step, whose d becomes s."""
        is_measurable = step.is_above_rounding(self.objective.rounding_scale) and step.dy > 0
        ratio = _curvature_ratio(step) if is_measurable else 1
        return self.P.update_with_step(step.direction.d, step.t, step.start.g, step.end.g, ratio)

    def _quasi_newton(self, point: Point) -> SearchDirection:
        return SearchDirection(*self.P.descent(point.g), 1.0, is_scaled=True, keeps_guess=True)


def _curvature_ratio(step: Step) -> float:
    """φ″ at the end of a step over its mean, by the cubic through both ends (Biggs 1971)."""
    excess = 2 * (step.start.f - step.end.f) / step.t + step.direction.slope + step.slope
    return min(max(1 + 3 * excess / step.dy, 1 / MAX_CURVATURE_RATIO), MAX_CURVATURE_RATIO)


class LimitedMemoryNewton(LimitedMemory):
    """Where f is nearly quadratic, the same iteration runs on its model gᵀd + ½dᵀHd.

    These inner steps cost a product with H in place of a call of f. They are the steps of linear
    CG on Hd = −g, and update P like any others, so the two kinds of step precondition each other
    (Morales and Nocedal 2002). Their number doubles if the model predicted the new gradient well,
    and halves if not.
    """

    def __init__(self, objective: Objective, M: Precondition | None, gtol: float) -> None:
        super().__init__(objective, M)
        self.gtol = gtol

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        self.inner_steps = 0
        self.predicted: NDArray | None = None  # g + Hd, if the last d came from the model
        return super().restarted(point, last)

    def updated(self, last: Step) -> SearchDirection | None:
        if self.predicted is None:
            if not self._store(last):
                return None
            is_measurable = last.is_above_rounding(self.objective.rounding_scale)
            is_quadratic = not is_measurable or last.is_quadratic(QUADRATIC_TOLERANCE)
            self.inner_steps = 2 if is_quadratic else 0
        else:
            error = math.sqrt(sweep(self.space, (1, -1), (last.end.g, self.predicted))[1])
            is_accurate = last.t == 1 and error <= MAX_MODEL_ERROR * math.sqrt(last.end.square)
            self.inner_steps = 2 * self.inner_steps if is_accurate else self.inner_steps // 2
        self.predicted = None
        return self._newton(last.end) if self.inner_steps > 1 else self._quasi_newton(last.end)

    def _newton(self, point: Point) -> SearchDirection | None:
        space = self.space
        d, r = space.zeros(), space.scaled(1, point.g)
        target = self.gtol / 2 if point.largest > self.gtol else 0  # gtol may be in another norm
        for _ in range(self.inner_steps):
            p, slope, _ = self.P.descent(r)
            Hp = self.objective.hessian_times(point, p)
            curvature = space.dot(p, Hp)
            if not 0 < curvature < math.inf:
                return self._unit_step(point, [1, 1], [d, p])
            s, y = space.scaled(-slope / curvature, p, p), space.scaled(-slope / curvature, Hp)
            space.combine(1, d, 1, s, d)
            largest = sweep(space, (1, 1), (r, y), (r,))[0]
            if not self.P.update(s, y):
                return None
            if largest <= target:
                break
        self.predicted = r
        return self._unit_step(point, [1], [d])

    def _unit_step(self, point: Point, weights: list, terms: list[NDArray]) -> SearchDirection:
        direction = self.combination(point, weights, terms, into=terms[0], is_scaled=True)
        direction.keeps_guess = True
        return direction
