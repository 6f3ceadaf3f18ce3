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
from spcg.linear.error import NO_ESTIMATE, estimate_error
from spcg.linear.faulty_preconditioner import with_preconditioner_checked
from spcg.linear.nullspace import moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.singular import SingularSystem
from spcg.linear.substitution import substitute_vector
from spcg.linear.tolerances import Tolerances
from spcg.linear.verdict import Verdict, first_stage, judge

NO_RECORD = np.empty((0, 4))  # of CG, for steps that had the same M but no recurrence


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
    system = LinearSystem(facts.operator, b, tolerances.rtol, tolerances.atol)
    singular = None if facts.nullspace is None else SingularSystem(system, facts.nullspace)
    system = singular.consistent if singular else system

    is_observed = callback or monitor.get() or is_stopped
    is_fresh = x0 is None and earlier is None and tolerances.limit > 0
    if is_fresh and not is_observed and (direct := substitute_vector(setup, system, tolerances)):
        if direct.status == Status.CONVERGED:
            return direct
        x0, earlier = direct.x, InitialState(direct.history, NO_RECORD)

    iteration = Iteration(
        system, setup.selection.preconditioning, x0, callback=callback, definite=True,
        earlier=earlier, projection=setup.projection(system),
    )  # fmt: skip
    try:
        if is_stopped:
            outcome = _stopped(setup, iteration)
        else:
            outcome = _finish(setup, iteration, tolerances)
    except StopIteration:
        outcome = _stopped(setup, iteration)
    except KeyboardInterrupt as interrupt:
        outcome = _stopped(setup, iteration)._replace(interrupt=interrupt)
    outcome = outcome._replace(events=(*_starts(setup, iteration, outcome), *outcome.events))

    if setup.facts is not facts and outcome.status != Status.STOPPED:
        # A factor has shown A to be singular. Begin again, with its null vectors projected away.
        again = solve_column(setup, b, x0, tolerances, callback, InitialState(outcome.history))
        return again._replace(events=(*outcome.starts[:-1], *again.events))
    return singular.judged(outcome, setup, tolerances) if singular else outcome


def iterate(setup: Setup, iteration: Iteration, tolerances: Tolerances) -> Verdict:
    """Run CG, judge it, and change what the next stage calls for, until there is a verdict."""
    selection, facts = setup.selection, setup.facts
    stage = first_stage(iteration, tolerances)
    while setup.facts is facts:
        pause = selection.next_review(iteration, stage.residual, stage.limit)
        advance = iteration.advance_updated if stage.is_updated else iteration.advance
        ending = advance(stage.residual, pause)
        following = judge(setup, iteration, ending, stage, tolerances)
        if isinstance(following, Verdict):
            return following
        stage = following
        if stage.trouble:
            selection.reconsider(iteration, stage.trouble, stage.residual)
            setup.adopt_null_vectors()
        if stage.refines:
            iteration.refine()
    return Verdict(Status.MAX_ITERATIONS)  # the facts have changed, so `solve_column` begins again


def _finish(setup: Setup, iteration: Iteration, tolerances: Tolerances) -> Outcome:
    """Take the iteration to its end: by CG, and by the fallback if A is not definite."""
    defect = setup.facts.defect
    if defect and iteration.residual > min(iteration.system.tolerance, tolerances.default_rtol):
        outcome = Outcome.of(iteration, defect.status)
        outcome = outcome._replace(cause=defect.cause, certificate=defect.certificate)
    else:
        outcome = _outcome(iteration, iterate(setup, iteration, tolerances))
    if setup.fallback is not None and setup.fallback.may_help(outcome):
        return setup.fallback.finish(iteration, outcome, tolerances)
    return outcome if outcome.cause else with_preconditioner_checked(outcome, iteration)


def _outcome(iteration: Iteration, verdict: Verdict) -> Outcome:
    """Where CG has ended, with any null vector or negative curvature that it met."""
    status, estimate, x = verdict
    if x is not None:
        iteration.accept(x, is_step=False)
    outcome = Outcome.of(iteration, status, estimate)
    if estimate.spectrum.certificate is not None:
        outcome = outcome._replace(certificate=estimate.spectrum.certificate)
    if estimate.spectrum.is_singular:
        outcome = outcome.noting(events.Finding.UNKNOWN_NULLSPACE)
    if status == Status.INCONSISTENT:
        found = iteration.certificate, iteration.null_vector, iteration.x
        null = next(vector for vector in found if vector is not None)
        moving = moving_unknowns(iteration.system.operator, null)
        outcome = outcome._replace(cause=events.Inconsistent(None, moving))
    return outcome


def _stopped(setup: Setup, iteration: Iteration) -> Outcome:
    """Where an interrupted iteration stands."""
    iteration.confirm()
    estimate = NO_ESTIMATE
    if iteration.method is None and iteration.certificate is None and not setup.facts.defect:
        known = setup.known_spectrum(iteration.preconditioning, iteration.system.b.dtype)
        estimate = estimate_error(iteration, setup.facts.scales, known, hurried=True)
    return Outcome.of(iteration, Status.STOPPED, estimate)


def _starts(setup: Setup, iteration: Iteration, outcome: Outcome) -> list[events.Started]:
    """Where CG took up each preconditioner. The fallback reports its own start."""
    choices = {choice.name: choice for choice in setup.selection.choices}
    end = min((start.step for start in outcome.starts), default=math.inf)
    changes = ((step, name) for step, name in iteration.changes if step < end)
    return [events.Started(step, "cg", name, choices.get(name)) for step, name in changes]
