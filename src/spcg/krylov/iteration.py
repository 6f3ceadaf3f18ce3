"""Running a recurrence to a tolerance: confirm on the true residual, then go on or give up."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.krylov._recurrence import FlexibleConjugateGradient, Halt, Record
from spcg.krylov.breakdown import BreakdownMonitor, review_interval
from spcg.krylov.run import KrylovRun, Method
from spcg.krylov.seed import GalerkinProjection
from spcg.krylov.status import Status, monitor, progress
from spcg.krylov.system import LinearSystem
from spcg.operators.probes import EPSILON
from spcg.operators.storage import REPAYS_DIAGONALS, REPAYS_SLICES
from spcg.preconditioners.resolve import Preconditioning

Callback = Callable[[NDArray], object]

# Ratios of residual norms; all are empirical.
MAX_RESIDUAL_GAP = 2.0  # true over updated, above which CG restarts from the true residual
MIN_RESTART_GAIN = 0.75  # after a run over before it, above which restarts have stagnated
RESTART_FALL = 1e-3  # a restart's residual is mostly rounding error, so it is checked after this

STATUS_OF_HALT = {
    Halt.CURVATURE: Status.INDEFINITE,
    Halt.PRECONDITIONER: Status.BAD_PRECONDITIONER,
    Halt.NON_FINITE: Status.NON_FINITE,
    Halt.DIVERGED: Status.DIVERGED,
}


class InitialState(NamedTuple):
    """The steps that led to x0: their relative residuals, and CG's record if M is the same."""

    history: NDArray
    record: NDArray | None = None


class Iteration:
    """One right-hand side on its way to x, by one `KrylovRun` after another.

    `x` and `residual` always belong together: the residual is the true one, relative to ‖b‖.
    `method` replaces CG, and is not monitored for stalls. With `definite`, pᵀAp ≤ 0 ends a run
    and p becomes the `certificate`. A `projection` may follow the steps.
    """

    # These belong to the present run, and `_begin_run` sets them.
    _monitor: BreakdownMonitor
    _steps_at_start: int
    _residual_at_start: float
    _next_review: int  # the run's step at which to look for a stall, or a better storage

    def __init__(
        self,
        system: LinearSystem,
        preconditioning: Preconditioning,
        x0: NDArray | None = None,
        *,
        callback: Callback | None = None,
        definite: bool = False,
        method: Method | None = None,
        earlier: InitialState | None = None,
        projection: GalerkinProjection | None = None,
    ) -> None:
        self.system, self.preconditioning, self.method = system, preconditioning, method
        self._callback, self._definite, self.projection = callback, definite, projection
        self.run: KrylovRun | None = None
        self.certificate: NDArray | None = None
        self.null_vector: NDArray | None = None  # an iterate that has grown into one
        self._x = None if x0 is None or system.is_homogeneous else system.in_range(x0.copy())
        self.is_warm = x0 is not None
        self._r: NDArray | None = None
        self.residual = 0.0 if system.is_homogeneous else 1.0
        if self._x is not None:
            self._r, self.residual = system.residual(self._x)
        history, record = earlier or InitialState(np.array([self.residual]))
        self._history = [history]
        self.finished_records = [] if record is None else [record]  # of earlier runs with this M
        self.steps = len(history) - 1
        # The step at which CG took up each M.
        self.changes = [(self.steps if record is None else 0, preconditioning.name)]
        self._variant: Method | None = None  # of CG, if the usual one has failed
        self._has_restarted = False

    @property
    def x(self) -> NDArray:
        """The latest confirmed iterate."""
        return self.system.space.zeros() if self._x is None else self._x

    @property
    def first_step(self) -> int:
        """The step at which CG took up the present preconditioner."""
        return self.changes[-1][0]

    @property
    def history(self) -> NDArray:
        """The relative residual at the start, and as updated after each step."""
        return np.concatenate([*self._history, self._run_history()])

    @property
    def records(self) -> list[NDArray]:
        """The coefficients of every run with this preconditioner, the present one last."""
        return self.finished_records + ([self.run.recurrence.record()] if self.run else [])

    @property
    def updated_residual(self) -> float:
        """The relative residual as the recurrence has it."""
        run = self.run
        return run.recurrence.norm() * self.system.over_b(run.unit) if run else self.residual

    def steps_left(self, tolerance: float) -> float:
        """A forecast of the steps to a tolerance, from those with this preconditioner."""
        residuals = self.history[self.first_step :]
        left = steps_to_reach(tolerance, residuals)
        if self.run and 2 * self.run.recurrence.steps >= len(residuals) and residuals.all():
            # ‖r‖ may fall only in the rows with large entries. rᵀMr weighs all rows alike.
            rho = abs(self.run.recurrence.record()[:, Record.RHO])
            reduction = tolerance / residuals[-len(rho) - 1]
            left = max(left, steps_to_reach(rho[0] * reduction**2, rho))
        return left

    def take_residual(self) -> NDArray:
        """The true residual of x, in an array that the caller may change."""
        system, r, self._r = self.system, self._r, None
        if r is None:
            r = system.space.scaled(1, system.b) if self._x is None else system.residual(self._x)[0]
        return r

    def side_run(self, r: NDArray) -> KrylovRun:
        """CG for another right-hand side, with the same kernels. It takes over r."""
        operator, space = self.system.operator, self.system.space
        return KrylovRun(
            operator, self.preconditioning, space, None, r, space.norm(r), definite=True,
            method=self._variant, most_steps=0,
        )  # fmt: skip

    def restart(
        self, preconditioning: Preconditioning | None = None, method: Method | None = None
    ) -> None:
        """Have the next step begin a new run from x, with another M or method if given."""
        if self.run is not None:
            self.finished_records.append(self.run.recurrence.record())
            self._history.append(self._run_history())
            self.run = None
            del self._monitor  # the run's vectors are freed before the next one's are made
        if preconditioning is not None:
            self.preconditioning, self.finished_records = preconditioning, []
            self.method, self._has_restarted = method or self.method, False
            self.changes += [] if method else [(self.steps, preconditioning.name)]

    def refine(self) -> None:
        """Restart from the exact residual, as iterative refinement does (Wilkinson 1963)."""
        self.restart()
        self._r = self.system.exact_residual(self.x)

    def accept(self, x: NDArray, is_step: bool) -> None:
        """Go on from an x that was found elsewhere. It takes over x."""
        self.restart()
        r, residual = self.system.residual(self.system.in_range(x))
        self._x, self._r, self.residual = x, r, residual
        if is_step:
            self._history.append(np.array([residual]))
            self.steps += 1
            if observe := monitor.get():
                observe(self.steps, residual, self.preconditioning.name)
            if self._callback:
                self._callback(x.copy())

    def advance(self, tolerance: float, limit: int) -> Status:
        """Step until the true relative residual meets the tolerance, or `steps` is `limit`."""
        while not self.residual <= tolerance:
            if not math.isfinite(self.residual):
                return Status.NON_FINITE
            if self.steps >= limit:
                return Status.MAX_ITERATIONS
            self.run = self.run or self._begin_run(limit)
            x_before, residual_before = self._x, self.residual
            breakdown = self._step(self.run, self._target(self.run, tolerance), limit)
            if self.residual <= tolerance:
                break
            if breakdown == Status.INDEFINITE and self._has_drifted_out_of_range():
                self.restart()
                self.certificate, self._has_restarted = None, True
            elif breakdown is not None:
                may_recover = self._monitor.suggests_flexible
                self._keep_best(self.run)
                if residual_before < self.residual:  # the run had paused at a better x
                    self._x, self._r, self.residual = x_before, None, residual_before
                    self.finished_records.pop()  # its Ritz values are those of the breakdown
                if not may_recover:
                    return breakdown
                self._variant = FlexibleConjugateGradient
            elif self.residual > MAX_RESIDUAL_GAP * self.updated_residual:
                if self.steps < limit and self._has_stagnated(tolerance):
                    self._keep_best(self.run)
                    return Status.STAGNATED
                self.restart()
                self._has_restarted = True
        return Status.CONVERGED

    def advance_updated(self, tolerance: float, limit: int) -> Status:
        """As `advance`, but judged by the updated residual.

        That one keeps falling in rows of small entries, and along eigenvectors with small
        eigenvalues, after the rounding error of Ax has hidden them in the true residual.
        """
        if (self.run is None or self.updated_residual > tolerance) and self.steps < limit:
            run = self.run = self.run or self._begin_run(limit)
            norm, epsilon = run.recurrence.norm(), EPSILON[run.space.dtype.char]
            target = min(max(tolerance / self.system.over_b(run.unit), epsilon * norm), norm / 2)
            # Once the residual is this small, a rise comes from a tiny eigenvalue and is no fault.
            if breakdown := self._step(run, target, limit, may_rise=self.residual <= epsilon**0.5):
                self._keep_best(run)
                return breakdown
            if run.recurrence.halted() == Halt.REACHED:
                return Status.CONVERGED
        return Status.CONVERGED if self.updated_residual <= tolerance else Status.MAX_ITERATIONS

    def confirm(self) -> None:
        """Bring x and the true residual up to date with the run, as after an interruption."""
        if self.run is not None:
            self._x = self._r = None
            self._x = self.system.in_range(self.run.x())
            self._r, self.residual = self.system.residual(self._x)
            self.steps = self._steps_at_start + self.run.recurrence.steps
            self.run.project_residual(self.system.project)

    def _run_history(self, first: int = 0) -> NDArray:
        if self.run is None:
            return np.empty(0)
        norms = self.run.recurrence.record()[first:, Record.NORM]
        return norms * self.system.over_b(self.run.unit)

    def _begin_run(self, limit: int) -> KrylovRun:
        system, operator = self.system, self.system.operator
        self._steps_at_start, self._residual_at_start = self.steps, self.residual
        interval = review_interval(operator.shape[0])
        # A factor takes too few steps to repay a better storage for A.
        r, is_direct = self.take_residual(), self.preconditioning.name == "cholesky"
        self._next_review = REPAYS_DIAGONALS if operator.may_improve and not is_direct else interval
        run = system.new_run(
            operator, self.preconditioning, system.space, self._x, r,
            system.times_b(self.residual or system.relative(r)), definite=self._definite,
            method=self.method or self._variant, most_steps=0 if is_direct else limit - self.steps,
        )  # fmt: skip
        self._monitor = BreakdownMonitor(run, system.b)
        return run

    def _target(self, run: KrylovRun, tolerance: float) -> float:
        """The updated residual at which to look at the true one."""
        norm, reduction = run.recurrence.norm(), tolerance / self.residual
        epsilon = EPSILON[run.space.dtype.char]
        if self.system.project is not None:  # project again before rounding's null part dominates
            reduction = max(reduction, epsilon**0.5 / 2)
        if self._has_restarted:
            return norm * max(reduction / 2, RESTART_FALL)
        if run.recurrence.halted() == Halt.REACHED:
            reduction *= 0.9  # the two residuals differ a little, and may differ again
        return norm * max(reduction, epsilon)

    def _step(
        self, run: KrylovRun, target: float, limit: int, may_rise: bool = False
    ) -> Status | None:
        """Take the run to its target or the limit, and confirm x. Return any breakdown."""
        recurrence, operator = run.recurrence, self.system.operator
        last, breakdown = limit - self._steps_at_start, None
        is_opaque = self.preconditioning.is_user_supplied or not operator.has_entries
        # A product in Python may take any time, so progress is then shown at every step.
        burst = 1 if self._callback or (is_opaque and (progress.get() or monitor.get())) else last
        recurrence.aim(target)
        is_running = True
        while is_running and not breakdown and (before := recurrence.steps) < last:
            if self.projection and self.projection.follows(run):
                is_running = self.projection.take_step(run)
            else:
                is_running = run.take_steps(min(burst, last - before, self._next_review - before))
            self._report(run, before)
            if (steps := recurrence.steps) == self._next_review:
                interval = review_interval(operator.shape[0])
                self._next_review += max(min(max(steps, REPAYS_SLICES), interval), steps // 8)
                breakdown = self._review(run, target, last - steps) if is_running else None
                if may_rise and breakdown == Status.INCONSISTENT:
                    breakdown = None
        if recurrence.halted() == Halt.CURVATURE:
            self.certificate = run.in_users_order(recurrence.p).copy()
        self.confirm()
        if breakdown == Status.INCONSISTENT:
            self.null_vector = self._x
        breakdown = breakdown or STATUS_OF_HALT.get(recurrence.halted())
        return breakdown or (None if math.isfinite(self.residual) else Status.NON_FINITE)

    def _report(self, run: KrylovRun, before: int) -> None:
        """Tell the observers of the steps that the run has taken since it had `before`."""
        if observe := monitor.get():
            for step, residual in enumerate(self._run_history(before), before + 1):
                observe(self._steps_at_start + step, residual, self.preconditioning.name)
        if self._callback and run.recurrence.steps > before:
            self._callback(self.system.in_range(run.x()))
        if report := progress.get():
            report(self._steps_at_start + run.recurrence.steps, self.updated_residual)

    def _review(self, run: KrylovRun, target: float, steps_allowed: int) -> Status | None:
        norms = run.recurrence.record()[:, Record.NORM]
        if self.system.operator.may_improve:
            # The limit may be only a pause, so as many steps are expected as have been taken.
            run.expect(max(len(norms), min(steps_allowed, steps_to_reach(target, norms))))
        return None if self.method else self._monitor.review(norms, target)

    def _has_stagnated(self, tolerance: float) -> bool:
        """Whether the last restart gained little, or rounding x would undo what another gains."""
        if self.residual > MIN_RESTART_GAIN * self._residual_at_start:
            return True
        is_far = self.residual > 2 * MAX_RESIDUAL_GAP * tolerance
        return is_far and self.residual <= self.system.rounding_floor(self.x)

    def _has_drifted_out_of_range(self) -> bool:
        """Whether a run on a singular A broke down only once rounding was all that it had left."""
        is_far_down = self.residual < RESTART_FALL * self._residual_at_start
        return self.system.project is not None and is_far_down

    def _keep_best(self, run: KrylovRun) -> None:
        """After a failure, keep the best of the run's start, its best checkpoint and its end."""
        if (best := self._monitor.best_x) is not None:
            r, residual = self.system.residual(self.system.in_range(best))
            if not self.residual <= residual:
                self._x, self._r, self.residual = best, r, residual
        if not self.residual <= self._residual_at_start:
            self._x, self._r, self.residual = run.start, None, self._residual_at_start
        self.restart()


def steps_to_reach(target: float, norms: NDArray) -> float:
    """The further steps needed if the least norm keeps the rate of its history's later half."""
    middle = (len(norms) - 1) // 2
    earlier, latest = float(norms[: middle + 1].min()), float(norms.min())
    if not 0 < latest < earlier or target <= 0:
        return math.inf
    rate = math.log(earlier / latest) / (len(norms) - 1 - middle)
    return max(math.log(latest / target), 0) / rate
