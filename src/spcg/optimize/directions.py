"""What a direction is, and the simplest: steepest descent, DFP, and the user's own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.optimize._sweep import sweep
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.arguments import check_point
from spcg.optimize.line import Heading, Point, Step
from spcg.optimize.objective import Objective
from spcg.optimize.step_rules import StepRule

Precondition = Callable[[NDArray], NDArray]  # returns an array of its own

FIRST_MOVE = 0.1  # relative to x
MOST_DENSE_UNKNOWNS = 5000


class Direction:
    """Chooses where to search next. By itself it is steepest descent: d = −Mg.

    A subclass with a memory supplies `onward`, and sets it up in `fresh`.
    """

    usual_rule: StepRule = ApproximateWolfe()

    def __init__(self, objective: Objective, M: Precondition | None) -> None:
        self.objective, self.space, self.M = objective, objective.space, M
        self.z: NDArray  # Mg at the latest point
        self.gz = math.nan
        self._z_is_of: NDArray | None = None

    def fresh(self, point: Point, last: Step | None) -> Heading:
        """A direction that owes nothing to earlier ones. The last step can still size it."""
        self.precondition(point)
        heading = self.aim(point, (-1,), (self.z,), last)
        heading.is_fresh = True
        return heading

    def onward(self, last: Step) -> Heading | None:
        """The direction from the end of a step, or None to start afresh."""
        return None

    def report(self, last: Step | None) -> dict[str, Any]:
        """Its own fields for the result, given the last step if `onward` has not seen it."""
        return {}

    def precondition(self, point: Point) -> None:
        """Set z = Mg and gᵀz."""
        if self.M is None:
            self.z, self.gz = point.g, point.square
        elif self._z_is_of is not point.g:
            self.z, self._z_is_of = self.M(point.g), point.g
            self.gz = self.space.dot(point.g, self.z)
        if not self.gz > 0 and point.square > 1e-200:
            raise ValueError(
                f"M is not positive definite: gᵀMg is {self.gz:.3g}. "
                "It must approximate the inverse of a positive definite Hessian."
            )

    def overlap(self, step: Step) -> float:
        """g⁺ᵀMg, once the end of the step has been preconditioned."""
        return step.overlap if self.M is None else self.space.dot(self.z, step.start.g)

    def aim(
        self,
        point: Point,
        weights: Any,
        terms: Any,
        last: Step | None = None,
        *,
        into: NDArray | None = None,
        is_scaled: bool = False,
    ) -> Heading:
        """The direction Σ weights[i]·terms[i], with a guess at the step along it."""
        d = self.space.empty() if into is None else into
        largest, square, slope = sweep(self.space, weights, terms, (d,), (point.g,))
        heading = Heading(d, slope, square, 1.0, is_scaled=is_scaled)
        if heading.descends and not is_scaled:
            guess = _guess_after(last, heading) if last else math.nan
            heading.guess = guess if 0 < guess < math.inf else self._guess(point, slope, largest)
        return heading

    def _guess(self, point: Point, slope: float, largest: float) -> float:
        """A step that is modest beside x or, from the origin, that could bring f to zero."""
        if size := self.space.largest(point.x):
            return max(FIRST_MOVE * size, 1e-8) / largest
        return min(max(2 * abs(point.f) / -slope, 1e-8 / largest) if point.f else 1, 1 / largest)


def _guess_after(last: Step, heading: Heading) -> float:
    """Between the steps that would repeat the last fall in f, and meet the last curvature."""
    same_fall = last.t * last.heading.slope / heading.slope
    if last.dy <= 0:
        return 2 * same_fall
    same_curvature = -heading.slope / heading.square * (last.t * last.heading.square / last.dy)
    return math.sqrt(same_fall) * math.sqrt(same_curvature)


class DavidonFletcherPowell(Direction):
    """d = −Bg, where the dense matrix B starts as M and learns the inverse of the Hessian."""

    # Unlike BFGS, it is slow to mend the errors of rough steps.
    usual_rule = ApproximateWolfe(c2=0.1)

    def __init__(self, objective: Objective, M: Precondition | None) -> None:
        super().__init__(objective, M)
        size = self.space.rows
        if size > MOST_DENSE_UNKNOWNS:
            raise ValueError(
                f"DFP stores a dense matrix, so it takes at most {MOST_DENSE_UNKNOWNS:,} unknowns, "
                f"not {size:,}. Use method='auto'."
            )
        self._forget()

    def _forget(self) -> None:
        self.B = np.eye(self.space.rows)
        if self.M is not None:
            self.B = np.array([self.M(row) for row in self.B])

    def fresh(self, point: Point, last: Step | None) -> Heading:
        self._forget()
        return super().fresh(point, last)

    def onward(self, last: Step) -> Heading | None:
        self._learn(last)
        return self.aim(last.end, (-1,), (self._times(last.end.g),), is_scaled=True)

    def report(self, last: Step | None) -> dict[str, Any]:
        if last is not None:
            self._learn(last)
        return {"hess_inv": self.B}

    def _times(self, v: NDArray) -> NDArray:
        return np.einsum("ij,j->i", self.B, v)  # matmul would wake the BLAS threads

    def _learn(self, step: Step) -> None:
        """B += ssᵀ/sᵀy − ByyᵀB/yᵀBy, unless B would no longer be positive definite."""
        y = step.end.g - step.start.g
        By = self._times(y)
        sy, yBy = step.t * step.dy, self.space.dot(y, By)
        if sy > 0 and yBy > 0:
            s, By = step.heading.d * (step.t / math.sqrt(sy)), By / math.sqrt(yBy)
            self.B += np.multiply.outer(s, s)
            self.B -= np.multiply.outer(By, By)


class UsersDirection(Direction):
    """Any object with a method `direction(x, g)`."""

    def __init__(self, objective: Objective, M: Precondition | None, source: Any) -> None:
        super().__init__(objective, M)
        self.source = source
        self._asked_at: Point | None = None

    def fresh(self, point: Point, last: Step | None) -> Heading:
        heading = None if self._asked_at is point else self._ask(point, last)
        return heading if heading and heading.descends else super().fresh(point, last)

    def onward(self, last: Step) -> Heading | None:
        return self._ask(last.end, last)

    def _ask(self, point: Point, last: Step | None) -> Heading:
        self._asked_at = point
        d = self.source.direction(point.x.copy(), point.g.copy())
        return self.aim(point, (1,), (check_point(d, "The direction", self.space.rows),), last)
