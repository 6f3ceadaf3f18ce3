"""What a caller asks of a solve, and the errors at which it goes on unasked or warns."""

import math
from typing import Any, NamedTuple

import numpy as np

from spcg.krylov.iteration import Iteration
from spcg.operators.checks import check_count, check_tolerance

# Errors are of x and residuals are of b, both relative. docs/accuracy.md promises the first three
# figures; the others are empirical, and bench/trust_sweep.py checks them.
DOUBTFUL_ERROR = 1e-3  # an x whose estimated error is larger comes with a warning
ACCEPTABLE_ERROR = {1e-8: 1e-4, 1e-5: 1e-3}  # by default rtol: above it, the solve goes on
ERROR_MARGIN = 1e-2  # the share of the acceptable error that it then goes on to
FLOOR_MARGIN = 10  # a residual within so many times u‖|A||x|‖ / ‖b‖ is at the rounding floor
# An x that grew along a null vector has no right digit, and its rounding floor is a large residual.
UNRESOLVED_ERROR, UNRESOLVED_RESIDUAL = 0.1, 1e-4
# Work that was not asked for takes at most so many times the steps so far, or n, or the least.
EXTRA_STEPS_RATIO, MIN_EXTRA_STEPS = 3, 1000


class Tolerances(NamedTuple):
    """Checked tolerances, and the most steps. `rtol` is None if only `etol` counts.

    `is_default` says that the caller gave none, so that the rounding floor counts as success.
    """

    rtol: float | None
    atol: float
    etol: float | None
    limit: int
    default_rtol: float
    is_default: bool

    def is_residual_met(self, iteration: Iteration, has_stalled: bool) -> bool:
        """Whether x meets its tolerance; or, if none was given, `has_stalled` at the floor."""
        if iteration.residual <= iteration.system.tolerance:
            return True
        return self.is_default and has_stalled and is_at_floor(iteration)

    def promise_accuracy(self, tolerance: float) -> bool:
        """Whether, with this relative residual to meet, the caller expects an accurate x."""
        return tolerance <= self.default_rtol or self.etol is not None

    def acceptable_error(self, residual: float) -> float:
        """The greatest estimated error at which to stop, having reached this residual."""
        return min(self._implied_error(residual), math.inf if self.etol is None else self.etol)

    def target_error(self, residual: float) -> float:
        """The estimated error to go on to, where it was not acceptable."""
        return min(ERROR_MARGIN * self._implied_error(residual), self.acceptable_error(residual))

    def _implied_error(self, residual: float) -> float:
        """The error that a residual leads one to expect; it grows with a loose `rtol`."""
        if self.rtol is None:
            return math.inf
        looseness = 1 if self.is_default else max(1, residual / self.default_rtol)
        return ACCEPTABLE_ERROR[self.default_rtol] * looseness


def extra_steps(iteration: Iteration) -> int:
    """The most steps to spend unasked: on a probe, or on the error once the residual is met."""
    size = iteration.system.operator.shape[0]
    return max(EXTRA_STEPS_RATIO * iteration.steps, size, MIN_EXTRA_STEPS)


def is_at_floor(iteration: Iteration) -> bool:
    """Whether the residual is as small as rounding lets any solver make it."""
    return iteration.residual <= FLOOR_MARGIN * iteration.system.rounding_floor(iteration.x)


def is_unresolved(residual: float, error: float) -> bool:
    """Whether a residual at its floor comes from a singular A, so that x solves nothing."""
    return residual > UNRESOLVED_RESIDUAL and error > UNRESOLVED_ERROR


def check_tolerances(
    rtol: Any, atol: Any, etol: Any, maxiter: Any, dtype: np.dtype, size: int
) -> Tolerances:
    """The tolerances for a system of `size` unknowns, with the defaults filled in."""
    default = 1e-5 if dtype.char in "fF" else 1e-8
    atol = check_tolerance(atol, "atol")
    is_default = rtol is None and etol is None and not atol
    if etol is not None:
        etol = check_tolerance(etol, "etol")
    if rtol is not None:
        rtol = check_tolerance(rtol, "rtol")
    elif etol is None:
        rtol = default
    elif atol:
        rtol = 0.0
    limit = 10 * size if maxiter is None else check_count(maxiter, "maxiter")
    return Tolerances(rtol, atol, etol, limit, default, is_default)
