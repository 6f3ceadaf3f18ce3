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
from spcg.linear.tolerances import DOUBTFUL_ERROR, Tolerances, is_at_floor, is_unresolved
from spcg.operators.probes import EPSILON, is_null_vector

MIN_STAGE_FALL = 1e-4  # of the residual, between two estimates of the error
# Work that was not asked for takes at most so many times the steps so far, or n, or the least.
EXTRA_STEPS_RATIO, MIN_EXTRA_STEPS = 3, 1000
MIN_QUICK_PROBE = 16  # steps; at a loose tolerance the probe takes no more than the solve, or these
# Unless `etol` asks for more, no estimate is below an effect of b's last digit that exceeds this.
COUNTED_FLOOR = 3e-5
MAX_CHEAP_WORK = 5e6  # entries of A read in a solve that takes some milliseconds


class Improvement(NamedTuple):
    """The work on an x that has met its residual, with that first x to return to."""

    first_x: NDArray
    first_estimate: Estimate
    acceptable_error: float
    target_error: float
    limit: int
    steps: int = -1  # at the start of the present stage
    refined_at: float = math.inf  # the estimate before the latest refinement


class Stage(NamedTuple):
    """What to run to next: a relative residual, true or as updated, within a limit on the steps."""

    residual: float
    limit: int
    is_updated: bool = False
    improvement: Improvement | None = None


class Verdict(NamedTuple):
    """A final `status`; or else the next `stage`, and what to change before it.

    `trouble` is a cause to ask the policy for another preconditioner. `x` replaces the iterate.
    """

    status: Status | None
    estimate: Estimate = NO_ESTIMATE
    stage: Stage = Stage(0.0, 0)
    trouble: Reason | None = None
    refines: bool = False
    x: NDArray | None = None


def first_stage(iteration: Iteration, tolerance: float, tolerances: Tolerances) -> Stage:
    """The residual to meet; or with `etol` alone, one from which the error can be estimated."""
    if tolerances.rtol is not None or tolerances.etol is None:
        return Stage(tolerance, tolerances.limit)
    residual = max(min(tolerances.etol, 0.01), EPSILON[iteration.system.b.dtype.char] ** 0.5)
    return Stage(residual, tolerances.limit, is_updated=iteration.residual > residual)


def judge(
    setup: Setup,
    iteration: Iteration,
    ending: Status,
    stage: Stage,
    tolerance: float,
    tolerances: Tolerances,
) -> Verdict:
    """What follows a stage that came to this ending. `tolerance` is the residual to meet."""
    if trouble := setup.selection.trouble(iteration, ending, stage.limit):
        return Verdict(None, stage=stage, trouble=trouble)
    facts, improvement = setup.facts, stage.improvement
    if improvement is None and ending not in ORDERLY:
        ending = _cause_of_breakdown(setup, iteration, ending, tolerances)
        if ending != Status.STAGNATED:
            return Verdict(ending)

    is_met = iteration.residual <= tolerance or (
        tolerances.is_default
        and (ending == Status.STAGNATED or improvement is not None)
        and is_at_floor(iteration)
    )
    if improvement is None and not is_met:
        known = setup.known_spectrum(iteration.preconditioning, iteration.system.b.dtype)
        return Verdict(ending, estimate_error(iteration, facts.scales, known))

    improvement = improvement or _improvement(iteration, tolerances)
    may_go_on = ending in ORDERLY and improvement.steps < iteration.steps < improvement.limit
    wanted = improvement.target_error if stage.improvement else improvement.acceptable_error
    known = _evidence(setup, iteration, improvement, tolerances.promise_accuracy(tolerance))
    if known.is_singular and iteration.residual > max(tolerance, tolerances.default_rtol):
        known = known._replace(is_complete=False)  # b drives what looked like a null vector
    if known.certificate is not None and setup.fallback is not None:
        return Verdict(Status.INDEFINITE, Estimate(math.inf, spectrum=known))
    estimate = estimate_error(
        iteration,
        facts.scales,
        known,
        wanted if may_go_on else math.inf,
        counted_floor=COUNTED_FLOOR if tolerances.etol is None else DOUBTFUL_ERROR,
        was_large=improvement.refined_at < math.inf,
    )
    if stage.improvement is None:
        improvement = improvement._replace(first_estimate=estimate)

    needs_evidence = not known.is_complete and tolerances.promise_accuracy(tolerance)
    is_short = estimate.total > wanted or (needs_evidence and setup.selection.may_change)
    if (
        may_go_on
        and is_short
        and (more := _next_stage(iteration, estimate, improvement, needs_evidence))
    ):
        return more
    x = None
    if not is_met:  # the residual has risen on the way
        if stage.is_updated and ending in ORDERLY:
            again = Stage(tolerance, tolerances.limit, False, improvement._replace(limit=0))
            return Verdict(None, stage=again)
        x, estimate = improvement.first_x, improvement.first_estimate
    if _has_grown_along_null_vector(setup, iteration, estimate, tolerance):
        return Verdict(Status.INCONSISTENT)
    return Verdict(_final_status(iteration, estimate, tolerance, tolerances), estimate, x=x)


def _improvement(iteration: Iteration, tolerances: Tolerances) -> Improvement:
    residual, limit = iteration.residual, tolerances.limit
    if tolerances.etol is None:
        limit = min(limit, iteration.steps + _extra_steps(iteration))
    errors = tolerances.acceptable_error(residual), tolerances.target_error(residual)
    return Improvement(iteration.x, NO_ESTIMATE, *errors, limit)


def _extra_steps(iteration: Iteration) -> int:
    size = iteration.system.operator.shape[0]
    return max(EXTRA_STEPS_RATIO * iteration.steps, size, MIN_EXTRA_STEPS)


def _evidence(
    setup: Setup, iteration: Iteration, improvement: Improvement, is_thorough: bool
) -> Spectrum:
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
        if iteration.residual <= improvement.acceptable_error * size:
            return dominant_spectrum(setup.facts)
    # The probe is the surer, so it is made wherever it takes little time or serves many solves.
    is_dear = setup.solves == 1 and iteration.steps * system.operator.work > MAX_CHEAP_WORK
    is_multigrid = setup.is_own and iteration.preconditioning.name == "amg"
    if is_dear and is_multigrid and (spectrum := multigrid_spectrum(setup.facts, iteration)):
        return spectrum
    if not is_thorough:
        limit = max(iteration.steps, MIN_QUICK_PROBE)
    elif selection.may_change and iteration.preconditioning.name == "jacobi":
        limit = max(EXTRA_STEPS_RATIO * iteration.steps, MIN_EXTRA_STEPS)
    else:
        limit = EXTRA_STEPS_RATIO * _extra_steps(iteration)  # a random f can be harder than b
    return setup.probed_spectrum(iteration, limit)


def _next_stage(
    iteration: Iteration, estimate: Estimate, improvement: Improvement, needs_evidence: bool
) -> Verdict | None:
    """More steps while they would help, then a refinement; None if neither would."""
    remaining, floor, _ = estimate
    target, trouble, refines = improvement.target_error, None, False
    if estimate.total > target and remaining > floor:
        fall = max(target - floor, floor / 2) / remaining / 2
        improvement = improvement._replace(steps=iteration.steps)
    elif estimate.total <= improvement.acceptable_error and not needs_evidence:
        return None
    elif 4 * EPSILON[iteration.x.dtype.char] < estimate.total < improvement.refined_at / 2:
        fall, trouble, refines = target / estimate.total / 2, Reason.DOUBT, True
        improvement = improvement._replace(steps=iteration.steps, refined_at=estimate.total)
    else:
        return None
    residual = min(max(fall, MIN_STAGE_FALL), 0.5) * iteration.updated_residual
    return Verdict(
        None, estimate, Stage(residual, improvement.limit, True, improvement), trouble, refines
    )


def _has_grown_along_null_vector(
    setup: Setup, iteration: Iteration, estimate: Estimate, tolerance: float
) -> bool:
    """Whether a large residual is at its rounding floor only because x has become a null vector."""
    system, facts = iteration.system, setup.facts
    error = estimate.total if estimate.spectrum.is_complete else math.inf
    if iteration.residual <= tolerance or not is_unresolved(iteration.residual, error):
        return False
    is_possible = system.b.dtype.char in "dD" and not facts.is_nullspace_known
    return is_possible and is_null_vector(
        facts.operator, system.space, iteration.x, facts.scales, 1
    )


def _final_status(
    iteration: Iteration, estimate: Estimate, tolerance: float, tolerances: Tolerances
) -> Status:
    """The status of an x that has met its residual, or the rounding floor."""
    if iteration.residual > tolerance and is_unresolved(iteration.residual, estimate.total):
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
