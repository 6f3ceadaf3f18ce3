"""The preconditioner of one matrix: the user's, or the one that the policy decides on."""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spcg.krylov.iteration import Iteration
from spcg.krylov.status import Status
from spcg.linear import policy
from spcg.linear.analysis import Facts, looks_negative
from spcg.linear.events import Chose, Reason, Started
from spcg.linear.forecast import Forecast, factor_applications
from spcg.operators.operator import Operator
from spcg.operators.probes import row_scales
from spcg.preconditioners import AMG, Cholesky, Jacobi
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import NAMES, NONE, Preconditioning, resolve
from spcg.preconditioners.slab_cholesky import SlabCholesky

# How to build each preconditioner that "auto" may take, from an operator, a factor's plan and the
# number of solves.
Builders = Mapping[str, Callable[[Any, Any, float], Preconditioner]]
BUILDERS: Builders = {
    "jacobi": lambda A, *_: Jacobi(A),
    "amg": lambda A, *_: AMG(A),
    "ichol": lambda A, *_: SlabCholesky(A),
    "cholesky": lambda A, plan, solves: Cholesky._planned(A, plan, solves),
}
# How a run ends if rounding has spoilt the preconditioner.
BREAKDOWNS = (Status.BAD_PRECONDITIONER, Status.NON_FINITE)
SCALING_SAMPLES = 12  # random products that estimate a matrix-free A's row norms; empirical


class Request(NamedTuple):
    """M as the user gave it, and what it is for."""

    M: Any
    solves: float = 1  # about how many it will serve
    are_columns: bool = False  # whether those are the columns of one b
    builders: Builders = BUILDERS  # MPI has its own


class Selection:
    """A preconditioner that stays. Unless it `is_automatic`, the solve also keeps to CG."""

    def __init__(
        self, M: Preconditioning, is_automatic: bool = False, choices: tuple[Chose, ...] = ()
    ) -> None:
        self.preconditioning, self.is_automatic, self.choices = M, is_automatic, choices

    @property
    def may_change(self) -> bool:
        """Whether a solve could still move to another preconditioner."""
        return False

    def started(self, name: str) -> Started:
        """The event of a solve that ran from its first step with the latest choice."""
        return Started(0, "cg", name, next(reversed(self.choices), None))

    def next_review(self, iteration: Iteration, tolerance: float, limit: int) -> int:
        """The step, at most `limit`, at which to ask whether another would be quicker."""
        return limit

    def trouble(self, iteration: Iteration, ending: Status, limit: int) -> Reason | None:
        """What another preconditioner might mend, in a run that ended short of its tolerance."""
        return None

    def reconsider(self, iteration: Iteration, trouble: Reason, tolerance: float) -> None:
        """Restart the iteration with another preconditioner, if the policy names one."""

    def updated(self, matrix: Operator, builders: Builders) -> "Selection":
        """The same for new values in the old pattern. One of ours is rebuilt; any other is kept."""
        name, source = self.preconditioning
        if isinstance(source, Preconditioner) and matrix.is_distributed:
            source = source._updated(matrix) if name == "amg" else builders[name](matrix, None, 1)
        elif isinstance(source, Preconditioner):
            source = source._updated(matrix.entries(name))
        return Selection(Preconditioning(name, source), choices=self.choices)


class AutomaticSelection(Selection):
    """``M="auto"``, for about so many `solves`. They may run on several threads at once."""

    def __init__(
        self,
        matrix: Operator,
        solves: float = 1,
        builders: Builders = BUILDERS,
        inherited: Selection | None = None,
        are_columns: bool = False,
    ) -> None:
        inherited = inherited or Selection(NONE)
        super().__init__(inherited.preconditioning, True, inherited.choices)
        self._matrix, self._builders = matrix, builders
        self.costs = Forecast(matrix, solves, builders, are_columns)
        self._tried, self._has_adapted = dict[str, float](), False
        self._lock = threading.Lock()
        while self.preconditioning is NONE:
            self._build(policy.first(self.costs, self._tried))

    @property
    def may_change(self) -> bool:
        return not policy.is_final(self.costs, self.preconditioning.name)

    def next_review(self, iteration: Iteration, tolerance: float, limit: int) -> int:
        if policy.is_final(self.costs, iteration.preconditioning.name):
            return limit
        progress = self._progress(iteration, tolerance)
        with self._lock:
            steps = policy.next_review(self.costs, self._tried, progress)
            if self._may_adapt:
                soonest = policy.adaptation_steps(self.costs)
                steps = min(steps, 1 + max(soonest, policy.REVIEW_GROWTH * progress.steps))
        return int(min(limit, iteration.first_step + steps))

    def trouble(self, iteration: Iteration, ending: Status, limit: int) -> Reason | None:
        if ending in BREAKDOWNS and iteration.preconditioning.name in ("amg", "ichol"):
            return Reason.BREAKDOWN
        return Reason.SLOW if ending == Status.MAX_ITERATIONS and iteration.steps < limit else None

    def reconsider(self, iteration: Iteration, trouble: Reason, tolerance: float) -> None:
        progress = self._progress(iteration, tolerance)
        with self._lock:
            self._tried[progress.name] = policy.observed_cost(self.costs, progress, trouble)
            while iteration.preconditioning is self.preconditioning:  # else a solve has moved on
                decision = policy.following(self.costs, self._tried, progress, trouble)
                is_due = trouble == Reason.SLOW and policy.repays_adaptation(self.costs, progress)
                if is_due and self._may_adapt and not (decision and decision.plan):
                    self._adapt(progress.steps)
                elif decision is None:
                    return
                else:
                    self._build(decision)
        iteration.restart(self.preconditioning)

    def updated(self, matrix: Operator, builders: Builders) -> Selection:
        rebuilt = super().updated(matrix, builders)
        twin = AutomaticSelection(matrix, self.costs.solves, builders, rebuilt)
        twin._has_adapted = self._has_adapted  # a search that failed would fail again
        return twin

    def _progress(self, iteration: Iteration, tolerance: float) -> policy.Progress:
        M, steps = iteration.preconditioning, iteration.steps - iteration.first_step
        left = iteration.steps_left(tolerance) if steps else math.inf
        return policy.Progress(M.name, self.costs.step(M), steps, left)

    @property
    def _may_adapt(self) -> bool:
        source = self.preconditioning.source
        return isinstance(source, Preconditioner) and source._may_adapt and not self._has_adapted

    def _adapt(self, steps: int) -> None:
        """Take a stronger preconditioner of the same kind, if the one in use can find it."""
        (name, source), self._has_adapted = self.preconditioning, True
        assert isinstance(source, Preconditioner)
        try:
            stronger = source._adapted(self._matrix)
        except MemoryError:
            if self._matrix.is_distributed:
                raise
            return
        if stronger is not None:
            self.choices += (Chose(name, Reason.SLOW, name, steps),)
            self.preconditioning = Preconditioning(name, stronger)

    def _build(self, decision: policy.Decision) -> None:
        """Take the preconditioner, or rule it out if it cannot be built."""
        name, reason, steps, plan = decision
        try:
            source = self._builders[name](self._matrix, plan, self.costs.solves)
        except (MemoryError, ValueError):
            if name == "jacobi" or self._matrix.is_distributed:  # where the ranks would part ways
                raise
            self._tried[name] = math.inf
            return
        self.choices += (Chose(name, reason, self.preconditioning.name, steps),)
        self.preconditioning = Preconditioning(name, source)


def select(facts: Facts, request: Request) -> Selection:
    """Build the preconditioner that is asked for, or check the user's own."""
    matrix, (M, solves, are_columns, builders) = facts.matrix, request
    name = M if isinstance(M, str) else ""
    if facts.defect and name in NAMES:  # CG will not start, and M might not be possible to build
        may_fall_back = name == "auto" and facts.defect.status != Status.NONSYMMETRIC
        return Selection(NONE, is_automatic=may_fall_back)
    if name == "auto":
        return automatic(matrix, facts.scales, request)
    if matrix.is_distributed and name in builders:
        return Selection(Preconditioning(name, builders[name](matrix, None, solves)))
    if name == "cholesky":
        entries = matrix.entries("The cholesky preconditioner")
        factor = Cholesky._planned(entries, None, solves, factor_applications(solves, are_columns))
        return Selection(Preconditioning(name, factor))
    name, source = resolve(M, matrix)
    if facts.is_negative and isinstance(source, Operator) and looks_negative(source):
        source = source.negated()
    return Selection(Preconditioning(name, source))


def automatic(matrix: Operator, scales: np.ndarray | None, request: Request) -> Selection:
    """The selection that ``M="auto"`` asks for, given A's row `scales` if they are known."""
    _, solves, are_columns, builders = request
    if matrix.local is None:
        return _without_entries(matrix, scales)
    if matrix.shape[0] == 0:
        return Selection(Preconditioning("jacobi", builders["jacobi"](matrix, None, 1)))
    matrix = matrix.local if matrix.has_entries else matrix
    return AutomaticSelection(matrix, solves, builders, are_columns=are_columns)


def _without_entries(A: Operator, scales: np.ndarray | None) -> Selection:
    """No preconditioner; or Jacobi's from estimated row norms, if they differ widely."""
    contrast = 1.0
    if scales is not None and len(scales):
        contrast = float(scales.max()) / float(scales.min())
    if policy.MAX_UNSCALED_CONTRAST < contrast < math.inf:
        M = Preconditioning("jacobi", Jacobi(sp.diags_array(row_scales(A, SCALING_SAMPLES))))
        return Selection(M, True, (Chose("jacobi", Reason.BADLY_SCALED),))
    return Selection(NONE, True, (Chose("none", Reason.MATRIX_FREE),))
