"""Telling a run that cannot converge from one that is only slow.

CG's residual may stand still or rise for a long time on a system that it goes on to solve, so a
stall alone proves nothing. It prompts a look for a cause, and only a cause ends the run.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.run import KrylovRun
from spcg.krylov.status import Status
from spcg.operators.probes import NULL_EPSILONS, is_null_vector, looks_symmetric, row_scales

# On a nonsymmetric A, plain CG fails by locking onto one direction, and its residual then rises at
# every step. Runs that recover were seen to rise for some 40 steps on end.
MAX_RISING_STEPS = 90
# Ratios of ‖r‖ to its first value, and to its least; all are empirical.
NEARLY_SYMMETRIC_FALL = 1e-2  # a fall that plain CG reaches only if A ≈ Aᵀ
MAX_FLEXIBLE_RISE = 1e4  # a rise from which flexible CG does not return
SINGULAR_RISE = 1e3  # a rise that, with a large residual gap, marks a null vector of A


def review_interval(size: int) -> int:
    """The steps between reviews, early in a run."""
    return min(48, max(8, size // 2))


class BreakdownMonitor:
    """Reviews a run now and then, and keeps the iterate with the least residual."""

    def __init__(self, run: KrylovRun, b: NDArray) -> None:
        self.run, self.b = run, b
        self.best_x: NDArray | None = None
        self.suggests_flexible = False
        self._best_norm = math.inf

    def review(self, norms: NDArray, target: float) -> Status | None:
        """The reason to give up, if the residual norms so far lead to one."""
        size = self.run.operator.shape[0]
        interval = review_interval(size)
        if len(norms) < interval:
            return None
        if norms[-1] < self._best_norm:
            self.best_x = None  # freed before the next is made
            self.best_x, self._best_norm = self.run.x(), norms[-1]
        least = norms.min()
        stalled_for = len(norms) - 1 - int(norms.argmin())
        if stalled_for < interval:
            return None
        if self._A_is_symmetric and self._M_is_symmetric:  # only a singular A is left as a cause
            has_risen = norms[-stalled_for:].max() > SINGULAR_RISE * least
            is_hopeless = has_risen and self._residual_gap() > max(30 * target, least / 100)
            return Status.INCONSISTENT if is_hopeless and self._has_null_iterate() else None

        if self.run.is_flexible:
            if norms[-1] < MAX_FLEXIBLE_RISE * least and stalled_for < max(4 * interval, size // 2):
                return None
            return Status.BAD_PRECONDITIONER if self._A_is_symmetric else Status.NONSYMMETRIC
        if stalled_for < 2 * interval:
            return None
        latest = norms[-MAX_RISING_STEPS:]
        is_locked = stalled_for >= MAX_RISING_STEPS and (np.diff(latest) > 0).all()
        self.suggests_flexible = least < NEARLY_SYMMETRIC_FALL or not is_locked
        return Status.NONSYMMETRIC

    @cached_property
    def _A_is_symmetric(self) -> bool:
        return looks_symmetric(self.run.space, self.run.recurrence.A)

    @cached_property
    def _M_is_symmetric(self) -> bool:
        run, M = self.run, self.run.recurrence.M
        if M is None or not run.preconditioning.is_user_supplied:
            return True
        return looks_symmetric(run.space, M)

    def _has_null_iterate(self) -> bool:
        """Whether x has grown along a null vector, and not along one with a small eigenvalue."""
        run = self.run
        x = run.in_users_order(run.recurrence.x)
        return is_null_vector(run.operator, run.space, x, row_scales(run.operator), NULL_EPSILONS)

    def _residual_gap(self) -> float:
        """How far the updated residual is from the true one.

        When b has a part outside the range of A, x grows along a null vector until this is as large
        as that part. Restarts can remove a small multiple of the target, but not so much.
        """
        run, space = self.run, self.run.space
        gap = run.operator.residual(space, self.b, run.x())
        space.scaled(1 / run.unit, gap, gap)
        return space.norm(space.combine(1, gap, -1, run.in_users_order(run.recurrence.r), gap))
