"""Relaxation: one coordinate at a time, within a box if there is one."""

from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcg.descent._descents import Relaxation
from spcg.descent.problem import DescentSystem, Options
from spcg.krylov.run import KrylovRun
from spcg.krylov.system import LinearSystem
from spcg.linear.events import Remark
from spcg.linear.result import Result, Status
from spcg.operators.checks import numeric_array
from spcg.operators.operator import as_operator


def relaxation(A: Any, b: ArrayLike, bounds: Any = None, **options: Unpack[Options]) -> Result:
    """Minimise along each coordinate in turn (Gauss-Seidel); a step is one sweep over them all.

    Every iterate keeps within the bounds, and f never rises.

    Parameters
    ----------
    A, b, **options
        See `spcg.descent`. A must have entries: a LinearOperator will not do.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each a number, a vector, or None for no limit. x0 is moved into the box. The residual is
        then the projected one: zero wherever x rests on a bound that the gradient presses it to.

    Examples
    --------
    >>> import spcg
    >>> spcg.descent.relaxation([[4, -1], [-1, 2]], [3, 1], bounds=(0, [0.5, 9])).x
    array([0.5 , 0.75])
    """
    problem = DescentSystem(A, b, options)
    entries = problem.operator.entries("Relaxation")
    if entries.dtype != problem.b.dtype:
        widened = entries.matrix.astype(problem.b.dtype) * entries.scale
        entries = as_operator(widened, threads=entries.threads).entries("Relaxation")
    problem.keep_order(entries)
    diagonal = entries.diagonal.astype(np.float64)
    kind: Any = LinearSystem
    if bounds is not None:
        box = _check_bounds(bounds, problem.b)
        problem.confine(*box)
        kind = partial(_BoxedSystem, box)
    iteration = problem.iteration(partial(Relaxation, diagonal=diagonal), kind)
    if (diagonal <= 0).any():
        row = int(np.argmax(diagonal <= 0))
        certificate = np.eye(1, diagonal.size, row, problem.b.dtype)[0]
        outcome = problem.outcome(iteration, Status.INDEFINITE, certificate)
        if outcome.status == Status.INDEFINITE:
            cause = f"A[{row}, {row}] is not positive, so A is not positive definite."
            outcome = outcome._replace(cause=Remark(cause))
        return problem.result(outcome)
    return problem.result(problem.run(iteration))


class _Box(NamedTuple):
    lower: NDArray
    upper: NDArray


class _BoxedRun(KrylovRun):
    recurrence: Relaxation

    def __init__(self, box: _Box, b: NDArray, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        assert self.start is not None
        self.box = box
        # It was handed the projected residual, but needs all of it to know when to leave a bound.
        whole = self.operator.residual(self.space, b, self.start)
        self.space.scaled(1 / self.unit, whole, self.recurrence.r)
        with np.errstate(over="ignore"):
            room = [(bound - self.start) * (self.operator.scale / self.unit) for bound in box]
        self.recurrence.confine(*room)

    def x(self) -> NDArray:
        """The iterate, put exactly on each bound that the correction has reached."""
        x, correction = super().x().clip(*self.box), self.recurrence.x
        np.copyto(x, self.box.lower, where=correction == self.recurrence.lower)
        np.copyto(x, self.box.upper, where=correction == self.recurrence.upper)
        return x


class _BoxedSystem(LinearSystem):
    def __init__(self, box: _Box, *arguments: Any, **keywords: Any) -> None:
        self.box = box
        super().__init__(*arguments, **keywords)
        self.new_run = partial(_BoxedRun, box, self.b)

    def residual(self, x: NDArray) -> tuple[NDArray, float]:
        """The projected residual, and its norm relative to b's."""
        r = self.operator.residual(self.space, self.b, x)
        r[x == np.where(r < 0, self.box.lower, self.box.upper)] = 0
        return r, self.relative(r)

    def exact_residual(self, x: NDArray) -> NDArray:
        """The projected residual."""
        return self.residual(x)[0]


def _check_bounds(bounds: Any, b: NDArray) -> _Box:
    if b.dtype.kind == "c":
        raise TypeError("Bounds need real unknowns, but A or b is complex.")
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    try:
        given = dict(zip((-np.inf, np.inf), bounds, strict=True))
        sides = [
            np.broadcast_to(numeric_array(none if side is None else side, "bounds"), b.shape)
            for none, side in given.items()
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number, a vector of {b.size} or None."
        ) from None
    with np.errstate(over="ignore"):
        lower, upper = (side.astype(b.dtype, casting="same_kind") for side in sides)
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        i = int(np.argmax(empty))
        raise ValueError(f"No x[{i}] lies between the bounds {lower[i]} and {upper[i]}.")
    return _Box(lower, upper)
