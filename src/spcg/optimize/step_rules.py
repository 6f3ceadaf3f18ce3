"""The classical step rules. Each says when a step is too long or too short; one loop brackets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from spcg.optimize import _interpolation as interpolation
from spcg.optimize._line import Line
from spcg.optimize.differences import EPSILON

MAX_TRIALS = 200


@runtime_checkable
class StepRule(Protocol):
    """Whatever chooses a step along a direction of descent."""

    def step(self, line: Line) -> float | None:
        """A step t > 0, or None if none is acceptable."""


def require(condition: Callable[[], bool], rule: object, wanted: str) -> None:
    """Refuse constants that are not numbers, or that fail the condition."""
    try:
        if condition():
            return
    except TypeError:
        pass
    raise ValueError(f"{type(rule).__name__} needs {wanted}, but got {rule}.")


def is_negligible(line: Line, t: float) -> bool:
    """Whether the predicted decrease is below the rounding error of f."""
    return -line.slope(0) * t <= EPSILON / 4 * abs(line.value(0))


@dataclass(frozen=True, kw_only=True)
class _Search:
    first_step: float | Literal["newton"] | None = None

    def __post_init__(self) -> None:
        first: Any = self.first_step
        require(
            lambda: first in (None, "newton") or 0 < first < math.inf,
            self,
            'a first_step that is positive, "newton" or None',
        )

    def _first_trial(self, line: Line, guess: float) -> float:
        if self.first_step == "newton":
            curvature = line.curvature()
            return -line.slope(0) / curvature if 0 < curvature < math.inf else guess
        return guess if self.first_step is None else float(self.first_step)


@dataclass(frozen=True)
class Armijo(_Search):
    """Backtrack until φ(t) ≤ φ(0) + c₁tφ′(0).

    Parameters
    ----------
    c1 : float
        Between 0 and 1. Above ½ it rejects the minimiser of a quadratic.
    shrink : float
        Between 0 and 1: the factor from one trial to the next.
    first_step : float or "newton", optional
        The first trial of every search; "newton" is −gᵀd / dᵀHd. By default it is estimated from
        the step before.

    Examples
    --------
    >>> from spcg.optimize import Armijo, line_search
    >>> line_search(lambda x: x @ x, [1], [-8], jac=lambda x: 2 * x, rule=Armijo(first_step=1)).step
    0.125
    """

    c1: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require(lambda: 0 < self.c1 < 1 and 0 < self.shrink < 1, self, "c1 and shrink in (0, 1)")

    def step(self, line: Line) -> float | None:
        """The first trial that is not too long."""
        # It never lengthens a step, so an estimate has to err on the long side.
        t = self._first_trial(line, line.guess if line.is_scaled else 1.5 * line.guess)
        shortest = t * 0.5**MAX_TRIALS
        while not (line.decreases(t, self.c1) and line.slope(t) < math.inf):
            t *= self.shrink
            if t <= shortest or is_negligible(line, t):
                return None
        return t


@dataclass(frozen=True)
class _Bracketing(_Search):
    c1: float
    c2: float
    _: KW_ONLY
    expand: float = 10.0
    longest: float = math.inf
    interpolate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(lambda: 0 < self.c1 < self.c2 < 1, self, "0 < c1 < c2 < 1")
        require(lambda: 1 < self.expand < math.inf, self, "expand > 1")
        require(lambda: self.longest > 0, self, "longest > 0")

    def _is_too_long(self, line: Line, t: float) -> bool:
        return not line.decreases(t, self.c1) or line.slope(t) == math.inf

    def _is_too_short(self, line: Line, t: float) -> bool:
        return line.slope(t) < self.c2 * line.slope(0)

    def _estimate(self, line: Line, low: float, high: float) -> float:
        return interpolation.between(line, low, high) if high in line.values else math.nan

    def step(self, line: Line) -> float | None:
        """A step that is neither too long nor too short."""
        low, high = 0.0, self.longest
        t = min(self._first_trial(line, line.guess), high)
        for _ in range(MAX_TRIALS):
            if high == math.inf and t < math.inf and is_negligible(line, t):
                t *= self.expand
                continue
            if self._is_too_long(line, t):
                high = t
            elif self._is_too_short(line, t):
                low = t
            else:
                return t
            if high == math.inf:
                t *= self.expand
            else:
                estimate = self._estimate(line, low, high) if self.interpolate else math.nan
                t = interpolation.clip(estimate, low, high, 0.1)
            if not low < t < high or is_negligible(line, t):
                break
        return None


@dataclass(frozen=True)
class Wolfe(_Bracketing):
    """Find a step with φ(t) ≤ φ(0) + c₁tφ′(0) and φ′(t) ≥ c₂φ′(0).

    Parameters
    ----------
    c1, c2 : float
        With 0 < c1 < c2 < 1.
    first_step : float or "newton", optional
        As for `Armijo`.
    expand : float
        The factor by which a step grows until one is too long.
    longest : float
        The upper end of the first bracket, and so a limit on the step.
    interpolate : bool
        Try the minimiser of an interpolating polynomial, kept within the central 80% of the
        bracket. Otherwise, bisect.

    Examples
    --------
    >>> from spcg.optimize import Wolfe, line_search
    >>> line_search(lambda x: x @ x, [1], [-4], jac=lambda x: 2 * x, rule=Wolfe(0.1, 0.9)).step
    0.25
    """

    c1: float = 1e-4
    c2: float = 0.9


@dataclass(frozen=True)
class StrongWolfe(_Bracketing):
    """Find a step with φ(t) ≤ φ(0) + c₁tφ′(0) and |φ′(t)| ≤ c₂|φ′(0)|.

    The parameters are those of `Wolfe`. With c2 < ½, every Fletcher-Reeves direction descends.

    Examples
    --------
    >>> from spcg.optimize import StrongWolfe, line_search
    >>> found = line_search(lambda x: x @ x, [1], [-1.6], jac=lambda x: 2 * x, rule=StrongWolfe())
    >>> round(found.step, 12)
    0.625
    """

    c1: float = 1e-4
    c2: float = 0.1

    def _is_too_long(self, line: Line, t: float) -> bool:
        return not line.decreases(t, self.c1) or line.slope(t) > -self.c2 * line.slope(0)


@dataclass(frozen=True)
class Goldstein(_Bracketing):
    """Find a step with φ(0) + c₂tφ′(0) ≤ φ(t) ≤ φ(0) + c₁tφ′(0), from values of f alone.

    The parameters are those of `Wolfe`, with c1 < ½ < c2.

    Examples
    --------
    >>> from spcg.optimize import Goldstein, line_search
    >>> line_search(lambda x: x @ x, [1], [-4], jac=lambda x: 2 * x, rule=Goldstein()).step
    0.25
    """

    c1: float = 0.25
    c2: float = 0.75

    def __post_init__(self) -> None:
        super().__post_init__()
        require(lambda: self.c1 < 0.5 < self.c2, self, "c1 < 1/2 < c2")

    def _is_too_long(self, line: Line, t: float) -> bool:
        if not line.decreases(t, self.c1):
            return True
        return not self._is_too_short(line, t) and line.slope(t) == math.inf

    def _is_too_short(self, line: Line, t: float) -> bool:
        return line.value(t) - line.value(0) < self.c2 * t * line.slope(0)

    def _estimate(self, line: Line, low: float, high: float) -> float:
        t = interpolation.parabola(line, 0, high) if high in line.values else math.nan
        return t if low < t < high else math.nan


class Schedule:
    """Steps chosen beforehand: a number, a sequence whose last repeats, or a function of k."""

    def __init__(self, steps: float | Sequence[float] | Callable[[int], float]) -> None:
        self.steps: Any = steps if callable(steps) else list(np.atleast_1d(steps))
        if isinstance(self.steps, list):
            for t in self.steps or [None]:
                self._checked(t)

    def step(self, line: Line) -> float:
        """The step for this iteration, counting from 0."""
        if callable(self.steps):
            return self._checked(self.steps(line.iteration))
        return float(self.steps[min(line.iteration, len(self.steps) - 1)])

    @staticmethod
    def _checked(t: Any) -> float:
        if not (isinstance(t, Real) and 0 < float(t) < math.inf):
            raise ValueError(
                "line_search must be a name, a step rule, or positive steps (a number, a sequence "
                f"or a function of the iteration), but it gave {t}."
            )
        return float(t)
