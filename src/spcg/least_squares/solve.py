"""From the equations to the solution of least norm: refinement, the rank, and the fallback."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from spcg.krylov._recurrence import Halt
from spcg.krylov.status import monitor, progress
from spcg.least_squares.equations import FirstKind, Iterate, Objective, Residual, SecondKind
from spcg.least_squares.matrix import DesignMatrix, norm
from spcg.least_squares.normal import NormalMatrix
from spcg.least_squares.nullspace import Nullspace, find_nullspace, probe, spare_steps
from spcg.linear.events import Started
from spcg.linear.result import Status
from spcg.linear.tolerances import DOUBTFUL_ERROR

MARGIN = 0.9  # a run aims at this fraction of the residual that would do
MAX_REDUCTION = 0.1  # of the residual in one run
MIN_PROGRESS = 2  # the factor by which a run must lower √(sᴴMs), or the solve has stagnated
SAFE_RTOL = 1e-8  # the least rtol for a preconditioned solve if null vectors may be missing
SEARCH_STEPS_PER_STEP, MIN_SEARCH_STEPS = 3, 50  # the search for them may take 3(maxiter + 50)
# The entries read by a solve without a preconditioner, some 25 ms, up to which a probe follows it.
MAX_PROBED_WORK = 2.5e7


class Tolerances(NamedTuple):
    """If `is_default`, the run also goes on to `etol`, and the rounding floor counts as success."""

    rtol: float
    etol: float
    maxiter: int
    is_default: bool


@dataclass
class Record:
    """The steps taken for one right-hand side. `callback(x)` may raise StopIteration."""

    callback: Callable[[NDArray], object] | None
    history: list[float] = field(default_factory=list)
    stages: list[Started] = field(default_factory=list)
    is_stopped: bool = False

    @property
    def steps(self) -> int:
        """Their number."""
        return max(len(self.history) - 1, 0)

    def add(self, residual: float, preconditioner: str, x: Callable[[], NDArray]) -> bool:
        """Record a step, and say whether to go on."""
        if not self.stages or self.stages[-1].preconditioner != preconditioner:
            self.stages.append(Started(self.steps, "cgls", preconditioner))
        self.history.append(residual)
        if show_step := monitor.get():
            show_step(self.steps, residual, preconditioner)
        if show_progress := progress.get():
            show_progress(self.steps, residual)
        try:
            if self.callback:
                self.callback(x())
        except StopIteration:
            self.is_stopped = True
        return not self.is_stopped


class Outcome(NamedTuple):
    """Where a solve ended. `nullity` is None if the rank was not examined, or not settled."""

    x: NDArray
    status: Status
    error: float
    N: NormalMatrix
    nullity: int | None = None
    is_least_norm: bool = True
    may_be_truncated: bool = False  # a tiny singular value could have been taken for zero, unseen


class LeastSquares:
    """A matrix with its preconditioner and null space, which the right-hand sides share."""

    def __init__(self, A: DesignMatrix, damp: float, M: Any, is_single: bool) -> None:
        self.A, self.damp, self.is_single = A, damp, is_single
        self.is_second_kind = A.shape[0] < A.shape[1] and isinstance(M, str) and M != "none"
        if self.is_second_kind:  # the rank is examined in any case, so exact scales cost nothing
            self.N = NormalMatrix(A.adjoint(), damp, M, always_scale=A.norm_uncertainty == 1)
        else:
            self.N = NormalMatrix(A, damp, M)
        self._nullspace: Nullspace | None = None
        self._is_resolved: bool | None = None  # what a probe has found, if one was made

    def solve(
        self, objective: Objective, x0: NDArray | None, tolerances: Tolerances, record: Record
    ) -> Outcome:
        """The solution of least norm, or else a solution that is marked as not being it."""
        N, start = self.N, objective.zero if x0 is None else x0
        if not objective.norm_of_right:
            return Outcome(objective.zero, Status.CONVERGED, 0.0, N)
        if N.keeps_least_norm and x0 is None and not self.is_second_kind:
            outcome = self._probed(FirstKind(objective, N, Nullspace(N)), tolerances, record)
            if N.keeps_least_norm or outcome.status == Status.STOPPED:
                return outcome
            start = outcome.x

        if self._nullspace is None:
            max_steps = SEARCH_STEPS_PER_STEP * (tolerances.maxiter + MIN_SEARCH_STEPS)
            self._nullspace = find_nullspace(N, self.is_single, max_steps)
        kind = SecondKind if self.is_second_kind else FirstKind
        equations = kind(objective, N, self._nullspace)
        if self._nullspace.is_complete:
            outcome = refine(equations, start, tolerances, record)
            return outcome._replace(nullity=self._nullspace.dimension)
        # If not even one vector was settled, a singular value is too small to resolve, but not 0.
        is_unresolved = not len(self._nullspace.Z)
        if self.is_second_kind:
            plain = self._without_preconditioner(objective, tolerances, record)
            return plain._replace(error=math.inf) if is_unresolved else plain

        # Near the rounding floor, M would amplify the errors along the unknown null vectors.
        loose = tolerances._replace(rtol=max(tolerances.rtol, SAFE_RTOL), etol=math.inf)
        outcome = refine(equations, start, loose, record)
        if outcome.status != Status.CONVERGED:
            return outcome._replace(error=math.inf)
        if is_unresolved:
            return outcome._replace(error=math.inf, is_least_norm=False)
        maxiter = min(tolerances.maxiter, record.steps + spare_steps(record.steps))
        plain = self._without_preconditioner(
            objective, tolerances._replace(maxiter=maxiter), record
        )
        if plain.status in (Status.CONVERGED, Status.STOPPED):
            return plain
        return outcome._replace(error=math.inf, is_least_norm=False)

    def _probed(self, equations: FirstKind, tolerances: Tolerances, record: Record) -> Outcome:
        """A solve from zero with no preconditioner. It needs no null vectors for the least norm.

        But b may hardly excite a tiny singular value, and the estimate then misses it. Damping
        bounds that; otherwise a probe looks for it, if the solve was quick.
        """
        N = self.N
        outcome = refine(equations, equations.objective.zero, tolerances, record)
        if outcome.status != Status.CONVERGED or not N.keeps_least_norm or self._is_resolved:
            return outcome
        if outcome.error * N.least < DOUBTFUL_ERROR * (self.damp * N.D.min()) ** 2:
            return outcome
        if self._is_resolved is None:
            if record.steps * self.A.work > MAX_PROBED_WORK:
                return outcome._replace(may_be_truncated=True)
            self._is_resolved = probe(N, self.is_single, spare_steps(record.steps))
            if self._is_resolved and N.keeps_least_norm:
                return refine(equations, outcome.x, tolerances, record)
        return outcome._replace(error=math.inf)

    @cached_property
    def _plain(self) -> NormalMatrix:
        return NormalMatrix(self.A, self.damp, "none")

    def _without_preconditioner(
        self, objective: Objective, tolerances: Tolerances, record: Record
    ) -> Outcome:
        """From zero, these iterates stay in the range of Aᴴ, whatever the shape and the rank."""
        equations = FirstKind(objective, self._plain, Nullspace(self._plain))
        return refine(equations, objective.zero, tolerances, record)


class _State(NamedTuple):
    iterate: Iterate
    residual: Residual
    energy: float  # √(sᴴMs), which unlike ‖s‖ shows the errors along small singular vectors
    error: float


def refine(
    equations: FirstKind | SecondKind, x: NDArray, tolerances: Tolerances, record: Record
) -> Outcome:
    """Correct x by runs of CG, each from the true residual, until it is good or stops improving.

    It also returns when N first gets a preconditioner, which calls for the null space.
    """
    N, status = equations.N, None
    kept_least_norm = N.keeps_least_norm
    state = _measure(equations, equations.start(x))
    record.history = record.history or [state.residual.relative]
    while not (status or _meets(state, tolerances)):
        preconditioning = N.preconditioning
        if record.steps >= tolerances.maxiter or N.keeps_least_norm != kept_least_norm:
            status = Status.MAX_ITERATIONS
        elif norm(state.residual.s) <= state.residual.noise:
            status = Status.STAGNATED
        else:
            iterate, halt = _run(equations, state, tolerances, record)
            previous, state = state, _measure(equations, iterate)
            if record.is_stopped:
                status = Status.STOPPED
            elif halt == Halt.PRECONDITIONER and preconditioning.is_user_supplied:
                status = Status.BAD_PRECONDITIONER
            elif halt != Halt.RUNNING and not _has_progressed(previous, state):
                status = Status.STAGNATED
            if status and not record.is_stopped and not state.energy <= previous.energy:
                state = _measure(equations, previous.iterate)

    residual = state.residual
    is_at_floor = tolerances.is_default and norm(residual.s) <= residual.floor
    if status != Status.STOPPED and (residual.worst <= tolerances.rtol or is_at_floor):
        status = Status.CONVERGED
    return Outcome(state.iterate.x, status or Status.CONVERGED, state.error, N)


def _measure(equations: FirstKind | SecondKind, iterate: Iterate) -> _State:
    N, residual = equations.N, equations.residual(iterate)
    z = N.precondition(residual.s)
    energy, length = math.sqrt(abs(N.space.dot(residual.s, z))), norm(iterate.x)
    is_known = N.least < math.inf and length > 0
    error = equations.error(iterate, residual.s, z) / length if is_known else math.inf
    return _State(iterate, residual, energy, error if residual.s.any() else 0.0)


def _meets(state: _State, tolerances: Tolerances) -> bool:
    is_accurate = state.error <= tolerances.etol or not tolerances.is_default
    return state.residual.worst <= tolerances.rtol and is_accurate


def _has_progressed(previous: _State, state: _State) -> bool:
    return MIN_PROGRESS * state.energy <= previous.energy or (
        MIN_PROGRESS * state.residual.worst <= previous.residual.worst
        and state.energy <= previous.energy
    )


def _run(
    equations: FirstKind | SecondKind, state: _State, tolerances: Tolerances, record: Record
) -> tuple[Iterate, Halt]:
    """One run of CG, aimed at whichever tolerance is further off."""
    residual = state.residual
    reduction = MARGIN * tolerances.rtol / residual.worst if residual.worst else 1
    if tolerances.is_default and 0 < state.error < math.inf:
        reduction = min(reduction, MARGIN * tolerances.etol / state.error)
    least = max(equations.N.min_reduction, residual.noise / norm(residual.s))
    reduction = min(max(reduction, least), MAX_REDUCTION)

    def observe(u: Callable[[], NDArray], fraction: float) -> bool:
        return record.add(
            fraction * residual.relative,
            equations.N.preconditioning.name,
            lambda: equations.corrected(state.iterate, u()).x,
        )

    run = equations.N.solve(residual.s, reduction, tolerances.maxiter - record.steps, observe)
    return equations.corrected(state.iterate, run.u), run.halt
