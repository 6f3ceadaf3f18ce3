"""Why a run ended, and what to do about it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.optimize._line import Point
from spcg.optimize.arguments import Box
from spcg.optimize.objective import Objective

# SciPy's codes for its own CG, which has one for every way that a line search can fail.
STATUS = {
    "converged": 0,
    "max_iterations": 1,
    "stagnated": 2,
    "diverged": 2,
    "unbounded": 2,
    "wrong_gradient": 2,
    "non_finite": 3,
    "stopped": 99,
}


class Termination(NamedTuple):
    """A key of `STATUS`, and the cause and remedy in words."""

    reason: str
    message: str


CONVERGED = Termination("converged", "Converged: the gradient meets gtol.")
STOPPED = Termination("stopped", "`callback` raised `StopIteration`.")
UNBOUNDED = Termination(
    "unbounded",
    "f is unbounded below: it falls without limit. Look for a wrong sign or a missing term, "
    "or bound the unknowns.",
)
DIVERGED = Termination("diverged", "The steps are too long: they raise f. Shorten them, or search.")
BAD_START = Termination(
    "non_finite",
    "At x0, f or its gradient is NaN, infinite or too large to square. "
    "Start inside the domain of f, or rescale it.",
)
AT_DOMAIN_BOUNDARY = Termination(
    "non_finite",
    "f or its gradient is NaN or infinite just downhill of x, where the domain of f seems to end. "
    "Add a barrier, change variables, or use bounds with method='relaxation'.",
)


def out_of_iterations(count: int, is_still_falling: bool) -> Termination:
    """The iteration limit was reached."""
    advice = (
        "f is falling as fast as ever, so it may be unbounded below."
        if is_still_falling
        else "Raise maxiter, give a preconditioner M, or try another method."
    )
    return Termination(
        "max_iterations", f"Not converged after maxiter = {count:,} iterations. {advice}"
    )


def unresolved(resolution: float) -> Termination:
    """Differences came out below gtol, but so would any gradient up to `resolution`."""
    return Termination(
        "stagnated",
        f"Rounding in f hides any gradient below {resolution:.1e} from finite differences, so gtol "
        "cannot be verified. Pass jac, raise gtol, or remove a constant from f.",
    )


def stalled(objective: Objective, point: Point, box: Box | None) -> Termination:
    """No step makes progress from this point, whose gradient is the projected one. Find out why."""
    if mismatch := wrong_gradient(objective, point, box):
        return mismatch
    if objective.met_domain_boundary:
        return UNBOUNDED if objective.met_minus_infinity else AT_DOMAIN_BOUNDARY
    if objective.differences:
        cause = (
            "Finite differences are too rough here, or f is not smooth. Pass jac, or raise gtol."
        )
    else:
        cause = "Rounding allows no less, or f is not smooth there. Raise gtol, or rescale x and f."
    return Termination(
        "stagnated", f"No step makes progress, and the gradient is above gtol. {cause}"
    )


def wrong_gradient(objective: Objective, point: Point, box: Box | None) -> Termination | None:
    """Compare ‖g‖ with the slope of f along g, over ever shorter distances.

    The gradient counts as wrong only if the slopes converge to another value. They are taken
    uphill, where a correct gradient describes f even beside a kink.
    """
    norm = math.sqrt(point.square)
    if objective.differences or objective.has_exact_derivatives or not 0 < norm < math.inf:
        return None
    scale = max(1, objective.space.largest(point.x))
    slopes = []
    for h in scale * 10.0 ** -np.arange(2, 12):
        x = objective.space.combine(1, point.x, h / norm, point.g)
        if box and not ((box[0] <= x) & (x <= box[1])).all():
            continue
        f = objective.value(x)
        if -math.inf < f < objective.lowest:
            objective.record_trial(objective.space.combine(1, point.x, h / norm, point.g), f)
        if max(h * norm, abs(f - point.f)) < 1e3 * objective.precision * abs(point.f):
            break
        slopes.append((f - point.f) / h)
        if abs(slopes[-1] - norm) <= 0.1 * norm:
            return None
    # Two that agree might do so by chance, so it takes three.
    settled = [abs(a - b) <= 0.1 * abs(b - norm) for a, b in pairwise(slopes)]
    for at in reversed(range(1, len(settled))):
        if settled[at] and settled[at - 1] and (slopes[at + 1] or not any(slopes)):
            return _mismatch(norm, slopes[at + 1])
    return None


def false_minimum(
    objective: Objective, point: Point, d: NDArray, t: float, gtol: float
) -> Termination | None:
    """The gradient meets gtol after a step td. See if f still has a steady slope along d."""
    if objective.differences or objective.has_exact_derivatives:
        return None
    space, slopes = objective.space, []
    allowed = 10 * gtol * float(abs(d).sum())
    for h in (1e-3 * t, 1e-4 * t, 1e-5 * t):
        trials = [(objective.value(space.combine(1, point.x, s, d)), s) for s in (-h, h)]
        lowest, downhill = min(trials)
        slopes.append((trials[1][0] - trials[0][0]) / (2 * h))
        is_steady = abs(slopes[-1] - slopes[0]) <= 0.1 * abs(slopes[0]) < math.inf
        if not (is_steady and point.f - lowest > max(allowed, abs(slopes[0]) / 2) * h):
            return None
        if lowest < objective.lowest:
            objective.record_trial(space.combine(1, point.x, downhill, d), lowest)
    length = space.norm(d)
    return _mismatch(space.dot(point.g, d) / length, slopes[-1] / length)


def _mismatch(claimed: float, measured: float) -> Termination:
    return Termination(
        "wrong_gradient",
        f"The gradient does not match f: where jac gives a slope of {claimed:.3g}, f has one of "
        f"{measured:.3g}. Find the wrong entry with check_gradient.",
    )
