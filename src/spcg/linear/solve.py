"""The one loop of a solve, for one right-hand side.

Every global quantity here and in what it calls comes from the operator, so the rows may be spread
over processes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Callback, InitialState, Iteration
from spcg.krylov.status import Status, monitor
from spcg.krylov.system import LinearSystem
from spcg.linear import events
from spcg.linear.direct_step import direct_step
from spcg.linear.error import NO_ESTIMATE, estimate_error
from spcg.linear.faulty_preconditioner import with_preconditioner_checked
from spcg.linear.nullspace import is_unbalanced, moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.tolerances import FLOOR_MARGIN, Tolerances
from spcg.linear.verdict import Verdict, first_stage, judge
from spcg.operators.probes import EPSILON

NO_RECORD = np.empty((0, 4))  # of CG, for steps that had the same M but no recurrence


def iterate(
    setup: Setup, iteration: Iteration, tolerance: float, tolerances: Tolerances
) -> Verdict:
    """Run CG, judge it, and change what the verdict calls for, until the verdict is final."""
    selection, facts = setup.selection, setup.facts
    stage = first_stage(iteration, tolerance, tolerances)
    while setup.facts is facts:
        advance = iteration.advance_updated if stage.is_updated else iteration.advance
        ending = advance(
            stage.residual, selection.next_review(iteration, stage.residual, stage.limit)
        )
        verdict = judge(setup, iteration, ending, stage, tolerance, tolerances)
        if verdict.status is not None:
            return verdict
        stage = verdict.stage
        if verdict.trouble:
            selection.reconsider(iteration, verdict.trouble, stage.residual)
            setup.adopt_null_vectors()
        if verdict.refines:
            iteration.refine()
    return Verdict(Status.MAX_ITERATIONS)  # a factor has shown A to be singular: begin again


def solve_column(
    setup: Setup,
    b: NDArray,
    x0: NDArray | None,
    tolerances: Tolerances,
    callback: Callback | None = None,
    earlier: InitialState | None = None,
    is_stopped: bool = False,
) -> Outcome:
    """Solve for a checked b and x0, to which `earlier` led. With `is_stopped` it only reports."""
    facts = setup.facts
    operator, nullspace = facts.operator, facts.nullspace
    system = whole = LinearSystem(operator, b)
    tolerance = tolerances.residual(whole)
    if nullspace is not None:
        # The part of b outside the range stays in the residual, at right angles to the rest.
        reachable, inside, outside = nullspace.split(whole.space, b)
        system = LinearSystem(operator, reachable, nullspace.projector(whole.space))
        if outside < tolerance < math.inf and inside:
            tolerance *= math.sqrt(1 - (outside / tolerance) ** 2) / inside

    M = setup.selection.preconditioning
    is_unwatched = not (callback or monitor.get() or is_stopped)
    is_fresh = x0 is None and earlier is None and tolerances.limit > 0
    if is_fresh and is_unwatched and (step := direct_step(setup, system, tolerance, tolerances)):
        x0, residual, estimate = step
        earlier = InitialState(np.array([1, residual]), NO_RECORD)
        if estimate is not None:
            started = setup.selection.started(M.name)
            figures = 1, residual, earlier.history, tolerance, M.name, estimate
            return Outcome(x0, Status.CONVERGED, *figures, events=(started,))
    iteration = Iteration(
        system, M, x0, callback=callback, definite=True, earlier=earlier,
        projection=setup.projection(system),
    )  # fmt: skip
    try:
        solve = _stopped if is_stopped else _solve
        outcome = solve(setup, iteration, tolerance, tolerances)
    except StopIteration:
        outcome = _stopped(setup, iteration, tolerance, tolerances)
    except KeyboardInterrupt as interrupt:
        outcome = _stopped(setup, iteration, tolerance, tolerances)._replace(interrupt=interrupt)
    outcome = outcome._replace(events=(*_stages(setup, iteration, outcome), *outcome.events))
    if setup.facts is not facts and outcome.status != Status.STOPPED:
        again = solve_column(setup, b, x0, tolerances, callback, InitialState(outcome.history))
        stages = (event for event in outcome.events[:-1] if isinstance(event, events.Started))
        return again._replace(events=(*stages, *again.events))
    if nullspace is not None:
        outcome = _for_the_whole_of_b(setup, outcome, whole, system.b, inside, outside, tolerances)
    return outcome


def _solve(setup: Setup, iteration: Iteration, tolerance: float, tolerances: Tolerances) -> Outcome:
    """By CG; and by the fallback, if A is not definite."""
    defect = setup.facts.defect
    if defect is not None and iteration.residual > min(tolerance, tolerances.default_rtol):
        outcome = Outcome.of(iteration, defect.status, tolerance)
        outcome = outcome._replace(cause=defect.cause, certificate=defect.certificate)
    else:
        status, estimate, *_, x = iterate(setup, iteration, tolerance, tolerances)
        if x is not None:
            iteration.accept(x, is_step=False)
        outcome = Outcome.of(iteration, status or Status.CONVERGED, tolerance, estimate)
        if estimate.spectrum.certificate is not None:
            outcome = outcome._replace(certificate=estimate.spectrum.certificate)
        if estimate.spectrum.is_singular:
            outcome = outcome.noting(events.UnknownNullspace())
        if status == Status.INCONSISTENT:
            found = iteration.certificate, iteration.null_vector, iteration.x
            null = next(vector for vector in found if vector is not None)
            moving = moving_unknowns(setup.facts.operator, null)
            outcome = outcome._replace(cause=events.Inconsistent(None, moving))
    if setup.fallback is not None and setup.fallback.may_help(outcome):
        return setup.fallback.finish(iteration, outcome, tolerances)
    return outcome if outcome.cause else with_preconditioner_checked(outcome, iteration)


def _stopped(setup: Setup, iteration: Iteration, tolerance: float, _: Tolerances) -> Outcome:
    """Where an interrupted iteration stands."""
    iteration.confirm()
    estimate = NO_ESTIMATE
    if iteration.method is None and iteration.certificate is None and not setup.facts.defect:
        known = setup.known_spectrum(iteration.preconditioning, iteration.system.b.dtype)
        estimate = estimate_error(iteration, setup.facts.scales, known, hurried=True)
    return Outcome.of(iteration, Status.STOPPED, tolerance, estimate)


def _stages(setup: Setup, iteration: Iteration, outcome: Outcome) -> list[events.Started]:
    """The runs of CG, by preconditioner. The fallback reports its own."""
    choices = {choice.name: choice for choice in setup.selection.choices}
    end = min((e.step for e in outcome.events if isinstance(e, events.Started)), default=math.inf)
    changes = ((step, name) for step, name in iteration.changes if step < end)
    return [events.Started(step, "cg", name, choices.get(name)) for step, name in changes]


def _for_the_whole_of_b(
    setup: Setup,
    outcome: Outcome,
    whole: LinearSystem,
    reachable: NDArray,
    inside: float,
    outside: float,
    tolerances: Tolerances,
) -> Outcome:
    """From the outcome for b's `reachable` part. `inside` and `outside` are the parts' norms."""
    nullspace, tolerance = setup.facts.nullspace, tolerances.residual(whole)
    scales = setup.facts.scales * abs(whole.operator.scale)
    assert nullspace is not None
    if whole.is_homogeneous:
        return outcome
    r, residual = whole.residual(outcome.x)
    history = np.hypot(inside * outcome.history, outside)
    outcome = outcome._replace(residual=residual, history=history, tolerance=tolerance)
    allowed = tolerances.default_rtol if tolerance == math.inf else tolerance
    allowed = max(allowed, nullspace.noise)
    rest = whole.space.combine(1, whole.b, -1, reachable)
    if outside >= max(8 * EPSILON[r.dtype.char], allowed) or (
        outside and is_unbalanced(whole.space, whole.b, rest, outcome.x, scales, allowed)
    ):
        if outcome.status not in (Status.CONVERGED, Status.STAGNATED):
            return outcome.noting(events.OutsideRange(outside))
        kind = "vectors" if nullspace.vectors else "components"
        cause = events.Inconsistent(outside, moving_unknowns(whole.operator, rest), kind)
        return outcome._replace(status=Status.INCONSISTENT, cause=cause)
    if outcome.status != Status.CONVERGED or residual <= tolerance:
        return outcome
    floor = max(FLOOR_MARGIN * whole.rounding_floor(outcome.x), nullspace.noise)
    if tolerances.is_default and residual <= floor:
        return outcome
    return _without_projection(setup, outcome, whole, tolerances.limit)


def _without_projection(setup: Setup, outcome: Outcome, whole: LinearSystem, limit: int) -> Outcome:
    """Remove the residual that is left because the null vectors are null only to A's precision."""
    earlier = InitialState(outcome.history)
    iteration = Iteration(whole, setup.selection.preconditioning, outcome.x, earlier=earlier)
    limit = min(limit, outcome.steps + max(3 * outcome.steps, 30))
    if iteration.advance(outcome.tolerance, limit) != Status.CONVERGED:
        return outcome._replace(status=Status.STAGNATED)
    x, residual, history = iteration.x, iteration.residual, iteration.history
    return outcome._replace(x=x, steps=iteration.steps, residual=residual, history=history)
