"""Judging where an iteration stands: its residual, its error, and the cause of a breakdown.

A solve first works towards its residual. If the estimated error is then too large, it goes on in
stages: by more steps while they help, and then by iterative refinement from the exact residual.
"""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from spcg.krylov.iteration import Iteration
from spcg.krylov.status import ORDERLY, Status
from spcg.linear.error import NO_ESTIMATE, Estimate, estimate_error
from spcg.linear.events import Reason
from spcg.linear.setup import Setup
from spcg.linear.spectrum import Spectrum, dominant_spectrum, multigrid_spectrum
from spcg.linear.tolerances import (
    DOUBTFUL_ERROR,
    EXTRA_STEPS_RATIO,
    MIN_EXTRA_STEPS,
    Tolerances,
    extra_steps,
    is_unresolved,
)
from spcg.operators.probes import EPSILON, is_null_vector

# These are empirical. bench/trust_sweep.py checks their effect on x, and bench/test_checking.py on
# the time.
MIN_STAGE_FALL, MAX_STAGE_FALL = 1e-4, 0.5  # factors on ‖r‖, between two estimates of the error
MIN_QUICK_PROBE = 16  # steps; at a loose tolerance the probe takes no more than the solve, or these
COUNTED_FLOOR = 3e-5  # relative error from rounding b, above which the estimate includes it
MAX_CHEAP_WORK = 5e6  # entries of A read in a solve that takes some milliseconds


class ErrorControl(NamedTuple):
    """The work on the error of an x that has met its residual."""

    first_x: NDArray  # to return to, if the residual rises on the way
    first_estimate: Estimate
    acceptable: float  # the estimate at which no such work is begun
    target: float  # the estimate at which it ends
    limit: int  # on the steps
    steps: int = -1  # at the start of the present stage
    refined_at: float = math.inf  # the estimate before the latest refinement


class Stage(NamedTuple):
    """What to run to next, and what to change first."""

    residual: float  # relative
    limit: int  # on the steps
    is_updated: bool = False  # whether the recurrence's residual counts, and not the true one
    control: ErrorControl | None = None  # None until the residual has been met
    trouble: Reason | None = None  # a cause to ask the policy for another preconditioner
    refines: bool = False  # whether to restart from the exact residual


class Verdict(NamedTuple):
    """How CG has ended. `x`, if given, replaces the iterate."""

    status: Status
    estimate: Estimate = NO_ESTIMATE
    x: NDArray | None = None


def first_stage(iteration: Iteration, tolerances: Tolerances) -> Stage:
    """The residual to meet; or with `etol` alone, one from which the error can be estimated."""
    if tolerances.rtol is not None or tolerances.etol is None:
        return Stage(iteration.system.tolerance, tolerances.limit)
    residual = max(min(tolerances.etol, 0.01), EPSILON[iteration.system.b.dtype.char] ** 0.5)
    return Stage(residual, tolerances.limit, is_updated=iteration.residual > residual)


def judge(
    setup: Setup, iteration: Iteration, ending: Status, stage: Stage, tolerances: Tolerances
) -> Stage | Verdict:
    """What follows a stage that came to this ending."""
    if trouble := setup.selection.trouble(iteration, ending, stage.limit):
        return stage._replace(trouble=trouble, refines=False)
    if stage.control is None:
        if ending not in ORDERLY:
            ending = _cause_of_breakdown(setup, iteration, ending, tolerances)
            if ending != Status.STAGNATED:
                return Verdict(ending)
        if not tolerances.is_residual_met(iteration, has_stalled=ending == Status.STAGNATED):
            known = setup.known_spectrum(iteration.preconditioning, iteration.system.b.dtype)
            return Verdict(ending, estimate_error(iteration, setup.facts.scales, known))
    return _judge_error(setup, iteration, ending in ORDERLY, stage, tolerances)


def _judge_error(
    setup: Setup, iteration: Iteration, is_orderly: bool, stage: Stage, tolerances: Tolerances
) -> Stage | Verdict:
    """Estimate the error of an x that has met its residual, and go on while that is too large."""
    tolerance, control = iteration.system.tolerance, stage.control
    control = control or _begin_control(iteration, tolerances)
    is_thorough = tolerances.promise_accuracy(tolerance)
    known = _evidence(setup, iteration, control.acceptable, is_thorough)
    if known.is_singular and iteration.residual > max(tolerance, tolerances.default_rtol):
        known = known._replace(is_complete=False)  # b has a part along the supposed null vector
    if known.certificate is not None and setup.fallback is not None:
        return Verdict(Status.INDEFINITE, Estimate(math.inf, spectrum=known))

    may_go_on = is_orderly and control.steps < iteration.steps < control.limit
    wanted = control.target if stage.control else control.acceptable
    estimate = estimate_error(
        iteration,
        setup.facts.scales,
        known,
        wanted if may_go_on else math.inf,
        counted_floor=COUNTED_FLOOR if tolerances.etol is None else DOUBTFUL_ERROR,
        was_large=control.refined_at < math.inf,
    )
    if stage.control is None:
        control = control._replace(first_estimate=estimate)
    # A stronger preconditioner may give the evidence that the probe of this one could not.
    needs_evidence = is_thorough and not known.is_complete
    needs_more = estimate.total > wanted or (needs_evidence and setup.selection.may_change)
    if may_go_on and needs_more:
        following = _next_stage(iteration, estimate, control, needs_evidence)
        if following is not None:
            return following

    x = None
    if stage.control and not tolerances.is_residual_met(iteration, has_stalled=True):
        # The residual has risen on the way. Meet it once more, or else return to the first x.
        if stage.is_updated and is_orderly:
            return Stage(tolerance, tolerances.limit, control=control._replace(limit=0))
        x, estimate = control.first_x, control.first_estimate
    if _has_grown_along_null_vector(setup, iteration, estimate):
        return Verdict(Status.INCONSISTENT)
    return Verdict(_final_status(iteration, estimate, tolerances), estimate, x)


def _begin_control(iteration: Iteration, tolerances: Tolerances) -> ErrorControl:
    residual, limit = iteration.residual, tolerances.limit
    if tolerances.etol is None:
        limit = min(limit, iteration.steps + extra_steps(iteration))
    errors = tolerances.acceptable_error(residual), tolerances.target_error(residual)
    return ErrorControl(iteration.x, NO_ESTIMATE, *errors, limit)


def _evidence(setup: Setup, iteration: Iteration, acceptable: float, is_thorough: bool) -> Spectrum:
    """The low end of the spectrum, by the cheapest means that covers it."""
    system, selection = iteration.system, setup.selection
    known = setup.known_spectrum(iteration.preconditioning, system.b.dtype)
    if known.is_complete or system.is_homogeneous:
        return known._replace(is_complete=True)
    # ‖e‖ ≤ ‖r‖ / λmin, and Gershgorin's theorem may bound λmin well enough. But the error of a
    # guess can lie along the lowest mode alone, which the estimate must then know.
    least = setup.facts.gershgorin * abs(system.operator.scale)
    if least and iteration.steps and (not iteration.is_warm or setup.facts.is_dominant):
        size = system.over_b(least * system.space.norm(iteration.x))
        if iteration.residual <= acceptable * size:
            return dominant_spectrum(setup.facts)
    # The probe is surer than AMG's levels, so they replace it only in a single, long solve.
    is_long = setup.solves == 1 and iteration.steps * system.operator.work > MAX_CHEAP_WORK
    is_multigrid = setup.is_own and iteration.preconditioning.name == "amg"
    if is_long and is_multigrid and (spectrum := multigrid_spectrum(setup.facts, iteration)):
        return spectrum
    if not is_thorough:
        limit = max(iteration.steps, MIN_QUICK_PROBE)
    elif selection.may_change and iteration.preconditioning.name == "jacobi":
        limit = max(EXTRA_STEPS_RATIO * iteration.steps, MIN_EXTRA_STEPS)
    else:
        limit = EXTRA_STEPS_RATIO * extra_steps(iteration)  # a random f can be harder than b
    return setup.probed_spectrum(iteration, limit)


def _next_stage(
    iteration: Iteration, estimate: Estimate, control: ErrorControl, needs_evidence: bool
) -> Stage | None:
    """More steps while they would help, then a refinement; None if neither would.

    The error is taken to fall as the residual does, which is aimed a factor of 2 lower for safety.
    """
    (remaining, floor, _), error, trouble = estimate, estimate.total, None
    if error > control.target and remaining > floor:
        fall = max(control.target - floor, floor / 2) / remaining / 2
    elif error <= control.acceptable and not needs_evidence:
        return None
    elif 4 * EPSILON[iteration.x.dtype.char] < error < control.refined_at / 2:
        fall, trouble = control.target / error / 2, Reason.DOUBT
        control = control._replace(refined_at=error)
    else:  # x is right to rounding, or the last refinement did not halve its error
        return None
    residual = min(max(fall, MIN_STAGE_FALL), MAX_STAGE_FALL) * iteration.updated_residual
    control = control._replace(steps=iteration.steps)
    return Stage(residual, control.limit, True, control, trouble, refines=trouble is not None)


def _has_grown_along_null_vector(setup: Setup, iteration: Iteration, estimate: Estimate) -> bool:
    """Whether a large residual is at its rounding floor only because x has become a null vector."""
    system, facts = iteration.system, setup.facts
    error = estimate.total if estimate.spectrum.is_complete else math.inf
    if iteration.residual <= system.tolerance or not is_unresolved(iteration.residual, error):
        return False
    if system.b.dtype.char in "fF" or facts.is_nullspace_known:
        return False
    return is_null_vector(facts.operator, system.space, iteration.x, facts.scales, epsilons=1)


def _final_status(iteration: Iteration, estimate: Estimate, tolerances: Tolerances) -> Status:
    """The status of an x that has met its residual, or the rounding floor."""
    residual = iteration.residual
    if residual > iteration.system.tolerance and is_unresolved(residual, estimate.total):
        return Status.STAGNATED
    if tolerances.etol is None or estimate.total <= tolerances.etol:
        return Status.CONVERGED
    return Status.MAX_ITERATIONS if iteration.steps >= tolerances.limit else Status.STAGNATED


def _cause_of_breakdown(
    setup: Setup, iteration: Iteration, ending: Status, tolerances: Tolerances
) -> Status:
    """Tell a singular A from an indefinite one."""
    system, p = iteration.system, iteration.certificate
    is_singular = ending == Status.INCONSISTENT or (
        ending == Status.INDEFINITE
        and p is not None
        and is_null_vector(system.operator, system.space, p, setup.facts.scales)
    )
    if not is_singular:
        return ending
    # Past the rounding floor, a consistent system runs into its null space too.
    is_consistent = setup.facts.is_nullspace_known or iteration.residual <= tolerances.default_rtol
    return Status.STAGNATED if is_consistent else Status.INCONSISTENT
