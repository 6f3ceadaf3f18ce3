"""Newton's direction, from a truncated run of linear CG on Hd = −g."""

import math
from typing import Any

from spcg.krylov._recurrence import Halt
from spcg.krylov.run import KrylovRun
from spcg.optimize._line import Point, SearchDirection, Step
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.directions import DirectionRule
from spcg.optimize.objective import Objective
from spcg.preconditioners.resolve import resolve

MAX_FORCING, MIN_FORCING = 0.1, 1e-12  # relative residuals of the inner solve
MAX_UNKNOWNS_SOLVED_IN_FULL = (
    100  # with a stored Hessian so small, a full solve costs less than a step
)
STEPS_PER_SIGNAL_CHECK = 50


class Newton(DirectionRule):
    """Solves Hd = −g to a tolerance set by the error of the last quadratic model.

    CG stops where it meets curvature that is not positive. What it has by then descends, and so
    does the direction that stopped it, which leads away from a saddle; they alternate.
    A preconditioner's name is built anew for each Hessian. With `in_full`, no solve is cut short.
    """

    default_step_rule = ApproximateWolfe(c2=0.9)

    def __init__(self, objective: Objective, M: Any, gtol: float, in_full: bool) -> None:
        super().__init__(objective, None)
        self.preconditioner, self.gtol = M, gtol
        is_cheap = objective.hess is not None and self.space.rows <= MAX_UNKNOWNS_SOLVED_IN_FULL
        self.in_full = in_full or is_cheap
        self.first_norm = self.residual = math.nan
        self.inner_iterations, self.had_negative_curvature = 0, False
        self._solved_at: Point | None = None

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        direction = None if self._solved_at is point else self._solve(point, last, MAX_FORCING)
        return direction if direction and direction.descends else super().restarted(point, last)

    def updated(self, last: Step) -> SearchDirection | None:
        norm = math.sqrt(last.end.square)
        misfit = abs(norm - self.residual) / math.sqrt(last.start.square)  # Eisenstat and Walker
        return self._solve(last.end, last, min(MAX_FORCING, norm / self.first_norm, misfit))

    def report(self, last: Step | None) -> dict[str, Any]:
        return {"inner_iterations": self.inner_iterations}

    def _solve(self, point: Point, last: Step | None, forcing: float) -> SearchDirection | None:
        self._solved_at, norm = point, math.sqrt(point.square)
        if math.isnan(self.first_norm):
            self.first_norm = norm
        H = self.objective.hessian(point)
        space = H.space(point.g.dtype)
        r = space.scaled(-1, point.g)
        run = KrylovRun(H, resolve(self.preconditioner, H), space, None, r, norm, definite=True)
        cg = run.recurrence
        target = 0 if self.in_full else max(forcing * norm, min(self.gtol, norm) / 10)
        cg.aim(max(target, MIN_FORCING * norm) / run.unit)
        max_steps = 2 * space.rows + 20
        while cg.run(min(STEPS_PER_SIGNAL_CHECK, max_steps - cg.steps)) and cg.steps < max_steps:
            run.expect(cg.steps)
        self.inner_iterations += cg.steps
        self.residual = cg.norm() * run.unit
        if cg.steps == 0 and cg.halted() == Halt.PRECONDITIONER:
            raise ValueError("M is not positive definite. It must approximate the inverse of H.")
        met_negative_curvature = cg.halted() == Halt.CURVATURE
        if cg.steps == 0 or (met_negative_curvature and self.had_negative_curvature):
            self.had_negative_curvature, p = False, run.in_users_order(cg.p)
            direction = self.combination(point, (1,), (p,), last)
            return self.combination(point, (direction.guess,), (p,), is_scaled=True)
        self.had_negative_curvature = met_negative_curvature
        direction = self.combination(point, (1,), (run.x(),), is_scaled=True)
        direction.keeps_guess = True
        return direction
