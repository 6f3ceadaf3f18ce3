"""Rules for the search direction: the base class, steepest descent, DFP and a user's rule."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.optimize._line import Point, SearchDirection, Step
from spcg.optimize._sweep import sweep
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.arguments import check_point
from spcg.optimize.objective import Objective
from spcg.optimize.step_rules import StepRule

Precondition = Callable[[NDArray], NDArray]  # returns an array of its own

FIRST_RELATIVE_STEP = 0.1  # relative to x
MAX_DENSE_UNKNOWNS = 5000


class DirectionRule:
    """Chooses where to search next. By itself it is steepest descent: d = −Mg.

    A subclass with a memory supplies `updated`, and sets it up in `restarted`.
    """

    default_step_rule: StepRule = ApproximateWolfe()

    def __init__(self, objective: Objective, M: Precondition | None) -> None:
        self.objective, self.space, self.M = objective, objective.space, M
        self.z: NDArray  # Mg at the latest point
        self.gz = math.nan
        self._z_is_of: NDArray | None = None

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        """A direction that uses no earlier ones. `last` serves only to guess the step length."""
        self.precondition(point)
        direction = self.combination(point, (-1,), (self.z,), last)
        direction.is_restart = True
        return direction

    def updated(self, last: Step) -> SearchDirection | None:
        """The direction from the end of a step, or None to restart."""
        return None

    def report(self, last: Step | None) -> dict[str, Any]:
        """Its own fields for the result, given the last step if `updated` has not seen it."""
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

    def combination(
        self,
        point: Point,
        weights: Any,
        terms: Any,
        last: Step | None = None,
        *,
        into: NDArray | None = None,
        is_scaled: bool = False,
    ) -> SearchDirection:
        """The direction Σ weights[i]·terms[i], with a guess at the step along it."""
        d = self.space.empty() if into is None else into
        largest, square, slope = sweep(self.space, weights, terms, (d,), (point.g,))
        direction = SearchDirection(d, slope, square, 1.0, is_scaled=is_scaled)
        if direction.descends and not is_scaled:
            guess = _guess_after(last, direction) if last else math.nan
            direction.guess = guess if 0 < guess < math.inf else self._guess(point, slope, largest)
        return direction

    def _guess(self, point: Point, slope: float, largest: float) -> float:
        """A step that is small relative to x; at x = 0, that of a parabola whose minimum is 0."""
        if size := self.space.largest(point.x):
            return max(FIRST_RELATIVE_STEP * size, 1e-8) / largest
        return min(max(2 * abs(point.f) / -slope, 1e-8 / largest) if point.f else 1, 1 / largest)


def _guess_after(last: Step, direction: SearchDirection) -> float:
    """The geometric mean of two guesses: the same decrease in f, and the same curvature."""
    same_decrease = last.t * last.direction.slope / direction.slope
    if last.dy <= 0:
        return 2 * same_decrease
    same_curvature = (
        -direction.slope / direction.square * (last.t * last.direction.square / last.dy)
    )
    return math.sqrt(same_decrease) * math.sqrt(same_curvature)


class DavidonFletcherPowell(DirectionRule):
    """d = −Bg, where the dense matrix B starts as M and approximates the inverse Hessian."""

    # Unlike BFGS, it recovers slowly from inexact line searches.
    default_step_rule = ApproximateWolfe(c2=0.1)

    def __init__(self, objective: Objective, M: Precondition | None) -> None:
        super().__init__(objective, M)
        size = self.space.rows
        if size > MAX_DENSE_UNKNOWNS:
            raise ValueError(
                f"DFP stores a dense matrix, so it takes at most {MAX_DENSE_UNKNOWNS:,} unknowns, "
                f"not {size:,}. Use method='auto'."
            )
        self._reset()

    def _reset(self) -> None:
        self.B = np.eye(self.space.rows)
        if self.M is not None:
            self.B = np.array([self.M(row) for row in self.B])

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        self._reset()
        return super().restarted(point, last)

    def updated(self, last: Step) -> SearchDirection | None:
        self._update(last)
        return self.combination(last.end, (-1,), (self._times(last.end.g),), is_scaled=True)

    def report(self, last: Step | None) -> dict[str, Any]:
        if last is not None:
            self._update(last)
        return {"hess_inv": self.B}

    def _times(self, v: NDArray) -> NDArray:
        return np.einsum("ij,j->i", self.B, v)  # matmul would wake the BLAS threads

    def _update(self, step: Step) -> None:
        """B += ssᵀ/sᵀy − ByyᵀB/yᵀBy, unless B would no longer be positive definite."""
        y = step.end.g - step.start.g
        By = self._times(y)
        sy, yBy = step.t * step.dy, self.space.dot(y, By)
        if sy > 0 and yBy > 0:
            s, By = step.direction.d * (step.t / math.sqrt(sy)), By / math.sqrt(yBy)
            self.B += np.multiply.outer(s, s)
            self.B -= np.multiply.outer(By, By)


class UserDirection(DirectionRule):
    """Any object with a method `direction(x, g)`."""

    def __init__(self, objective: Objective, M: Precondition | None, source: Any) -> None:
        super().__init__(objective, M)
        self.source = source
        self._asked_at: Point | None = None

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        direction = None if self._asked_at is point else self._ask(point, last)
        return direction if direction and direction.descends else super().restarted(point, last)

    def updated(self, last: Step) -> SearchDirection | None:
        return self._ask(last.end, last)

    def _ask(self, point: Point, last: Step | None) -> SearchDirection:
        self._asked_at = point
        d = self.source.direction(point.x.copy(), point.g.copy())
        return self.combination(
            point, (1,), (check_point(d, "The direction", self.space.rows),), last
        )
