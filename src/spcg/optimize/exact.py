"""The exact line search."""

import math
from dataclasses import dataclass

from spcg.optimize import _interpolation as interpolation
from spcg.optimize._line import Line
from spcg.optimize.step_rules import MAX_TRIALS, require

FIRST_TRIAL_DIVISOR = 16  # the first trial is the expected step divided by this


@dataclass(frozen=True)
class Exact:
    """Find the first local minimiser of φ: in closed form on a `Quadratic`, else by search.

    The search doubles a short step, and goes back wherever cubic interpolation shows a minimiser
    between two trials. A minimiser that the values and slopes do not show is missed.

    Parameters
    ----------
    tolerance : float
        The relative accuracy of the step.

    Examples
    --------
    >>> import numpy as np
    >>> from spcg.optimize import Exact, line_search
    >>> found = line_search(np.cos, [1], [20], jac=lambda x: -np.sin(x), rule=Exact())
    >>> found.x.round(6)
    array([3.141593])
    """

    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        require(lambda: 0 < self.tolerance < 1, self, "0 < tolerance < 1")

    def step(self, line: Line) -> float | None:
        """The first minimiser."""
        if line.minimiser is not None:
            return line.minimiser
        bracket = _first_bracket(line)
        return bracket and self._zoom(line, *bracket)

    def _zoom(self, line: Line, low: float, high: float) -> float | None:
        recent, width = (low, high), math.inf
        for trial in range(MAX_TRIALS):
            t = math.nan
            if line.value(high) < math.inf and line.slope(high) >= 0:
                t = interpolation.secant(line, *sorted(recent))
                # The secant converges so fast that its next move measures the error of the last.
                if abs(t - recent[1]) <= self.tolerance * t and _is_no_higher(line, recent[1], low):
                    return recent[1]
                if high - low <= self.tolerance * high:
                    return low or None
            if trial % 4 == 3:
                t, width = t if high - low <= width / 2 else math.nan, high - low
            if not low < t < high:
                t = (low + high) / 2
            if not low < t < high:
                break
            low, high = (t, high) if _is_falling(line, t, low) else (low, t)
            recent = (recent[1], t) if t in line.slopes else (low, high)
        return None


def _is_no_higher(line: Line, t: float, earlier: float) -> bool:
    """Near the minimiser, rounding decides between values; so only a clear rise counts."""
    uncertainty = interpolation.MIN_RELATIVE_CHANGE * line.magnitude + 1e-3 * (
        line.value(0) - line.value(earlier)
    )
    return line.value(t) <= line.value(earlier) + max(uncertainty, 0)


def _is_falling(line: Line, t: float, earlier: float) -> bool:
    return _is_no_higher(line, t, earlier) and line.slope(t) < 0


def _first_bracket(line: Line) -> tuple[float, float] | None:
    """An interval around the first minimiser, with φ falling at its lower end."""
    t = line.guess / FIRST_TRIAL_DIVISOR
    for _ in range(MAX_TRIALS // 4):
        if _is_falling(line, t, 0):
            break
        t /= FIRST_TRIAL_DIVISOR
    else:
        return None
    low = 0.0
    for trial in range(MAX_TRIALS):
        if not _is_falling(line, t, low):
            return low, t
        is_below_rounding = interpolation.is_below_rounding(line, low, t)
        if not is_below_rounding and low < (dip := interpolation.cubic(line, low, t)) < t:
            t = interpolation.clip(dip + (dip - low) / 8, low, t, 0.1)
            continue
        # After this many doublings the guess was far too short, so expand faster.
        stride = t if trial < MAX_TRIALS // 4 else 1000 * t
        if (ahead := interpolation.secant(line, low, t) - t) < stride:
            stride = max(1.1 * ahead, t / 100)  # just past the minimiser that the secant predicts
        low, t = t, t + stride
    return None
