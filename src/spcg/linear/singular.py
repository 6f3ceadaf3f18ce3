"""Ax = b where null vectors of A are known: CG solves for the part of b in the range of A."""

import math

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import InitialState, Iteration
from spcg.krylov.status import Status
from spcg.krylov.system import LinearSystem
from spcg.linear import events
from spcg.linear.nullspace import Nullspace, moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.tolerances import FLOOR_MARGIN, Tolerances
from spcg.operators.probes import EPSILON, NULL_EPSILONS, normalised

MAX_IMBALANCE = 1e-3  # |vᵀb| / |v|ᵀ|b| along a null vector v, for loads that count as balanced
# CG without the projection takes at most so many times the steps before it, or the least.
UNPROJECTED_STEPS_RATIO, MIN_UNPROJECTED_STEPS = 3, 30


class SingularSystem:
    """The system as `given`, and the `consistent` one whose b is projected on the range of A."""

    def __init__(self, given: LinearSystem, nullspace: Nullspace) -> None:
        self.given, self._nullspace = given, nullspace
        b, inside, outside = nullspace.split(given.space, given.b)
        self._inside, self._outside = inside, outside  # the norms of b's two parts, over ‖b‖
        # The part outside the range stays in the residual, at right angles to the rest.
        tolerance = given.tolerance
        if outside < tolerance < math.inf and inside:
            tolerance *= math.sqrt(1 - (outside / tolerance) ** 2) / inside
        project = nullspace.projector(given.space)
        self.consistent = LinearSystem(given.operator, b, tolerance, project=project)

    def judged(self, outcome: Outcome, setup: Setup, tolerances: Tolerances) -> Outcome:
        """The outcome for the given system, from that for the consistent one."""
        given, outside, noise = self.given, self._outside, self._nullspace.noise
        if given.is_homogeneous:
            return outcome
        residual, tolerance = given.residual(outcome.x)[1], given.tolerance
        history = np.hypot(self._inside * outcome.history, outside)
        outcome = outcome._replace(residual=residual, history=history, tolerance=tolerance)

        rest = given.space.combine(1, given.b, -1, self.consistent.b)
        allowed = max(tolerances.default_rtol if tolerance == math.inf else tolerance, noise)
        if self._is_inconsistent(rest, outcome.x, setup.facts.scales, allowed):
            if outcome.status not in (Status.CONVERGED, Status.STAGNATED):
                return outcome.noting(events.OutsideRange(outside))
            kind = "vectors" if self._nullspace.vectors else "components"
            cause = events.Inconsistent(outside, moving_unknowns(given.operator, rest), kind)
            return outcome._replace(status=Status.INCONSISTENT, cause=cause)

        if outcome.status != Status.CONVERGED or residual <= tolerance:
            return outcome
        floor = max(FLOOR_MARGIN * given.rounding_floor(outcome.x), noise)
        if tolerances.is_default and residual <= floor:
            return outcome
        return _unprojected(given, outcome, setup, tolerances.limit)

    def _is_inconsistent(self, rest: NDArray, x: NDArray, scales: NDArray, allowed: float) -> bool:
        """Whether b's `rest` outside the range matters, at an `allowed` relative residual.

        Penalty rows may dwarf it in ‖b‖. It then matters if it is a fair share of the loads where
        it lies, and if D⁻¹ times it, for the row `scales` D, is not small beside x.
        """
        space, b = self.given.space, self.given.b
        if self._outside >= max(NULL_EPSILONS * EPSILON[b.dtype.char], allowed):
            return True
        if not self._outside:
            return False
        with np.errstate(all="ignore"):
            scales = scales * abs(self.given.operator.scale)
            displacement = space.norm((rest / scales).astype(space.dtype, copy=False))
        if not displacement > allowed * space.norm(x):
            return False
        direction, loads = (abs(v).astype(space.dtype) for v in (normalised(space, rest), b))
        return space.norm(rest) > max(MAX_IMBALANCE, allowed) * space.dot(direction, loads)


def _unprojected(given: LinearSystem, outcome: Outcome, setup: Setup, limit: int) -> Outcome:
    """Remove the residual that is left because the null vectors are null only to A's precision."""
    earlier = InitialState(outcome.history)
    iteration = Iteration(given, setup.selection.preconditioning, outcome.x, earlier=earlier)
    more = max(UNPROJECTED_STEPS_RATIO * outcome.steps, MIN_UNPROJECTED_STEPS)
    if iteration.advance(given.tolerance, min(limit, outcome.steps + more)) != Status.CONVERGED:
        return outcome._replace(status=Status.STAGNATED)
    x, residual, history = iteration.x, iteration.residual, iteration.history
    return outcome._replace(x=x, steps=iteration.steps, residual=residual, history=history)
