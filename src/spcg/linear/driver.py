"""The solve loop: meet the residual, estimate the error, and go on while x is in doubt.

Every global quantity here and in what it calls comes from the operator's `Space`, so the rows may
be spread over processes.
"""

import math
from collections.abc import Callable

from numpy.typing import NDArray

from spcg.linear.choice import Choice, FixedChoice
from spcg.linear.estimate import Estimate, Estimator
from spcg.linear.goal import AMPLE, Goal
from spcg.linear.indefinite import Rescue
from spcg.linear.inspected import Inspected
from spcg.linear.iteration import EPSILON, HeadStart, Iteration
from spcg.linear.outcome import NO_ESTIMATE, Outcome
from spcg.linear.probes import is_null_vector
from spcg.linear.result import Status
from spcg.linear.suspects import blame_preconditioner

Callback = Callable[[NDArray], object]

# The greatest fall of the residual between two estimates.
LONGEST_STAGE = 1e-4
# Unasked, it goes on for at most so many times the steps so far, or n steps, or the least patience.
PATIENCE, LEAST_PATIENCE = 3, 1000

# Endings after which CG's own record means something.
ORDERLY = (Status.CONVERGED, Status.MAX_ITERATIONS, Status.STAGNATED, Status.STOPPED)


class Driver:
    """Solves with one matrix and one choice of preconditioner, a right-hand side at a time."""

    def __init__(self, inspected: Inspected, choice: Choice) -> None:
        self.inspected, self.choice, self.operator = inspected, choice, inspected.operator
        self.nullspace, self.obstacle = inspected.nullspace, inspected.obstacle
        self.estimator = Estimator(inspected.diagonal, inspected.may_hide_eigenvalues)
        self._rescue = None if isinstance(choice, FixedChoice) else Rescue(choice, inspected.matrix)

    def solve(
        self,
        b: NDArray,
        x0: NDArray | None,
        goal: Goal,
        callback: Callback | None = None,
        *,
        earlier: HeadStart | None = None,
        is_stopped: bool = False,
    ) -> Outcome:
        """Solve for a checked b and x0.

        `earlier` is the run that led to x0, if there was one. With `is_stopped` it only reports.
        """
        reachable, project = b, None
        if self.nullspace is not None:
            space = self.operator.space(b.dtype)
            project = self.nullspace.projector(space)
            reachable, share, outside = self.nullspace.split(space, b)
        iteration = Iteration(
            self.operator,
            self.choice.preconditioning,
            reachable,
            x0,
            callback=callback,
            definite=True,
            project=project,
        )
        if earlier is not None:
            iteration.inherit(earlier)
        tolerance = goal.tolerance(iteration)
        if self.nullspace is None:
            return self._solve_consistent(iteration, goal, tolerance, is_stopped)

        # The part of b outside the range stays in the residual, at right angles to the rest.
        whole = goal.tolerance(Iteration(self.operator, iteration.preconditioning, b))
        noise = 8 * EPSILON[b.dtype.char]
        is_consistent = outside < max(noise, goal.default_rtol if whole == math.inf else whole)
        if outside < whole < math.inf and share:
            tolerance = whole * math.sqrt(1 - (outside / whole) ** 2) / share
        outcome = self._solve_consistent(iteration, goal, tolerance, is_stopped)
        self.nullspace.account(outcome, self.operator, b, share, outside, whole, is_consistent)
        return outcome

    def _solve_consistent(
        self, iteration: Iteration, goal: Goal, tolerance: float, is_stopped: bool
    ) -> Outcome:
        interrupt = None
        try:
            if not is_stopped:
                return self._reach(iteration, goal, tolerance)
        except StopIteration:
            pass
        except KeyboardInterrupt as caught:
            interrupt = caught
        iteration.confirm()
        estimate = NO_ESTIMATE
        if iteration.method is None and iteration.certificate is None and self.obstacle is None:
            estimate = self.estimator.estimate(iteration, hurried=True)
        outcome = self._outcome(iteration, Status.STOPPED, tolerance, estimate)
        outcome.interrupt = interrupt
        return outcome

    def _outcome(
        self, iteration: Iteration, status: Status, tolerance: float, estimate: Estimate
    ) -> Outcome:
        return Outcome.of(iteration, status, tolerance, estimate, self.estimator.condition)

    def _reach(self, iteration: Iteration, goal: Goal, tolerance: float) -> Outcome:
        estimate, cause = NO_ESTIMATE, ""
        if self.obstacle is not None and iteration.residual > min(tolerance, goal.default_rtol):
            status, cause, iteration.certificate = self.obstacle
        else:
            status, estimate = self._run_cg(iteration, goal, tolerance)
        is_singular = status == Status.INCONSISTENT or (
            status == Status.INDEFINITE and not cause and self._met_null_vector(iteration)
        )
        if is_singular:
            # Past the rounding floor, a consistent system runs into its null space too.
            is_close = iteration.residual <= goal.default_rtol
            status = Status.STAGNATED if is_close else Status.INCONSISTENT

        if self._rescue is not None and self._rescue.may_help(iteration, status, estimate):
            return self._rescue.finish(iteration, goal, tolerance, is_singular)
        outcome = self._outcome(iteration, status, tolerance, estimate)
        outcome.cause = cause
        if not cause:
            blame_preconditioner(outcome, iteration)
        return outcome

    def _met_null_vector(self, iteration: Iteration) -> bool:
        p, diagonal = iteration.certificate, self.inspected.diagonal
        return p is not None and is_null_vector(self.operator, iteration.space, p, diagonal)

    def _run_cg(
        self, iteration: Iteration, goal: Goal, tolerance: float
    ) -> tuple[Status, Estimate]:
        if goal.rtol is None and goal.etol is not None:
            iteration.is_pursuing = True
            first = max(min(goal.etol, 0.01), EPSILON[iteration.space.dtype.char] ** 0.5)
            status = self.choice.run(iteration, first, goal.limit)
            if status == Status.MAX_ITERATIONS:
                status = Status.CONVERGED  # there is no residual to meet
        else:
            status = self.choice.run(iteration, tolerance, goal.limit)
        if status not in ORDERLY:
            return status, NO_ESTIMATE
        promises_accuracy = tolerance <= goal.default_rtol or goal.etol is not None
        if status == Status.CONVERGED and promises_accuracy:
            self.estimator.search(iteration, has_etol=goal.etol is not None)
        estimate = self.estimator.estimate(iteration)
        enough = goal.enough(iteration.residual)
        if status != Status.CONVERGED or estimate.total <= enough:
            return status, estimate

        x, first_estimate, limit = iteration.x, estimate, goal.limit
        etol = math.inf if goal.etol is None else goal.etol
        if estimate.total <= etol:
            patience = max(PATIENCE * iteration.steps, self.operator.shape[0], LEAST_PATIENCE)
            limit = min(limit, iteration.steps + patience)
        aim = goal.aim(iteration.residual)
        status, estimate = self._pursue(iteration, estimate, aim, enough, limit)
        if iteration.residual > tolerance:
            if self.choice.run(iteration, tolerance, goal.limit) == Status.CONVERGED:
                estimate = self.estimator.estimate(iteration)
            else:
                iteration.accept(x, is_step=False)
                estimate = first_estimate
        return Status.CONVERGED if estimate.total <= etol else status, estimate

    def _pursue(
        self, iteration: Iteration, estimate: Estimate, aim: float, enough: float, limit: int
    ) -> tuple[Status, Estimate]:
        """Go on until the error meets `aim`, or `enough` if rounding is in the way.

        The status says what to blame if it does not.
        """
        iteration.is_pursuing, has_refined, status = True, False, Status.STAGNATED
        while estimate.total > aim and iteration.steps < limit:
            fall = AMPLE
            if estimate.remaining > estimate.floor / 2:
                fall = max(aim - estimate.floor, estimate.floor / 2) / estimate.remaining / 2
            elif estimate.total <= enough:
                break
            elif not self.choice.strengthen(iteration, "the error was still in doubt"):
                if has_refined:
                    break
                iteration.restart()  # from the true residual, which sheds the drift
                has_refined = True
            steps, fall = iteration.steps, min(max(fall, LONGEST_STAGE), 0.5)
            ending = self.choice.run(iteration, fall * iteration.updated_residual, limit)
            estimate = self.estimator.estimate(iteration)
            if ending not in ORDERLY or iteration.steps == steps:
                status = status if ending in ORDERLY else ending
                break
        iteration.is_pursuing = False
        return Status.MAX_ITERATIONS if iteration.steps >= limit else status, estimate
