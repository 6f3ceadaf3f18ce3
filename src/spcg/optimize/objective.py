"""The user's function, checked and counted, with a record of its lowest point."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from spcg._kernels import Space
from spcg._team import available_threads, team_size
from spcg.operators.adapters import adapt
from spcg.operators.checks import DOUBLE, contiguous
from spcg.operators.operator import Operator
from spcg.optimize._line import Point, Ray, SearchDirection, UnboundedError
from spcg.optimize._sweep import sweep
from spcg.optimize.arguments import check_matrix
from spcg.optimize.differences import EPSILON, Differences

UNBOUNDED_DECREASE = 1e30  # relative to the scale of f at x0: beyond it, f counts as unbounded
FORGETTING_FACTOR = 0.7  # of the running mean of |f| (Hager and Zhang 2006)


def multiply(operator: Operator, v: NDArray, products: float = 1) -> NDArray:
    """A checked operator times a vector, in the best storage for so many products."""
    product = adapt(operator.storage(products), v.dtype, 1, None)(v, operator.threads)
    return product if operator.scale == 1 else product * operator.scale


def _value_or_nan(fun: Callable, args: tuple, x: NDArray) -> Any:
    """What a worker runs, perhaps in another process."""
    try:
        with np.errstate(all="ignore"):
            return fun(x, *args)
    except ArithmeticError:
        return math.nan


class Objective:
    """A function of `size` unknowns, with whatever derivatives came with it.

    Each call gets an array of its own, to keep or to change, and what it returns is copied.
    `jac` is a function, True if `fun` returns both, or `Differences`.
    """

    has_exact_derivatives = False

    def __init__(
        self,
        size: int,
        fun: Callable,
        jac: Any,
        args: tuple = (),
        hess: Any = None,
        hessp: Callable | None = None,
    ) -> None:
        self.fun, self.jac, self.args, self.hess, self.hessp = fun, jac, args, hess, hessp
        self.differences = jac if isinstance(jac, Differences) else None
        self.space = Space(size, np.float64, 1, team_size(size, available_threads()))
        self.nfev = self.njev = self.nhev = 0
        self.precision, self.magnitude, self._weight = EPSILON, 0.0, 0.0
        # The size of a double whose rounding errors would match those of f near the iterate.
        self.rounding_scale = 0.0
        self.scale, self.floor, self.met_minus_infinity = 1.0, -math.inf, False
        self.met_domain_boundary = False  # the last search ended next to a NaN or an infinity
        self._returned_with_value: Any = None
        self._constant_hessian: Operator | None = None
        self._best: Point | tuple[NDArray, float] | None = None
        self.lowest = math.inf

    def value(self, x: NDArray) -> float:
        """The value at an x that is not needed again; NaN if its arithmetic fails."""
        self.nfev += 1
        try:
            value = self.fun(x, *self.args)
        except ArithmeticError:
            if self.nfev == 1:
                raise
            self._returned_with_value = np.full(len(x), math.nan)
            return math.nan
        if self.jac is True:
            self.njev += 1
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise TypeError("With jac=True, fun must return the pair (value, gradient).")
            value, self._returned_with_value = value
        return value if type(value) is float and value > -math.inf else self._checked(value)

    def _values(self, workers: Callable, points: Iterable[NDArray]) -> list[float]:
        """The values at many points, from a function like `map`."""
        returned = list(workers(partial(_value_or_nan, self.fun, self.args), points))
        self.nfev += len(returned)
        return [self._checked(value) for value in returned]

    def _checked(self, value: Any) -> float:
        value = float(value) if isinstance(value, float) else self._as_number(value)
        self.met_minus_infinity |= value == -math.inf
        return value

    def trial(self, make_x: Callable[[float], NDArray], t: float) -> float:
        """The value at the trial point make_x(t), which is made again if it has to be kept."""
        value = self.value(make_x(t))
        if -math.inf < value < self.floor:
            self.record_trial(make_x(t), value)
            raise UnboundedError
        return value

    def _as_number(self, value: Any) -> float:
        is_pair = isinstance(value, tuple) and len(value) == 2
        array = np.empty(2) if is_pair else np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf":
            found = "a pair" if is_pair else f"{type(value).__name__} {array.dtype}{array.shape}"
            raise ValueError(
                f"fun must return one real number, but it returned {found}. "
                "If it returns the gradient too, pass jac=True."
            )
        if array.dtype == np.float32:
            self.precision = float(np.finfo(np.float32).eps)
            if self.differences:
                self.differences.precision = self.precision
        return float(array.item())

    def gradient(self, x: NDArray, f: float | None) -> NDArray:
        """The gradient, perhaps in the user's own buffer, at an x that is not needed again.

        f is the value there, if that was the last to be evaluated.
        """
        if f is None and not callable(self.jac):
            f = self.value(x.copy())
        if self.jac is True:
            return self._as_vector(self._returned_with_value, "The gradient from fun")
        self.njev += 1
        if self.differences and f is not None:
            workers = self.differences.workers
            batch = partial(self._values, workers) if workers else None
            return self.differences.gradient(self.value, x, f, batch)
        try:
            return self._as_vector(self.jac(x, *self.args), "The result of jac")
        except ArithmeticError:
            if self._best is None:
                raise
            return np.full(len(x), math.nan)

    def partial(self, x: NDArray, f: float, i: int) -> float:
        """One entry of the gradient."""
        if self.differences:
            return self.differences.partial(self.value, x, f, i, self.differences.steps(x)[i])
        return float(self.gradient(x.copy(), None)[i])

    def _as_vector(self, values: Any, name: str) -> NDArray:
        array, size = np.asarray(values), self.space.rows
        if array.shape == (size,) and array.dtype == DOUBLE and array.flags.carray:
            return array
        if array.size != size or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must have one real number for each of the {size} unknowns, "
                f"but it is {type(values).__name__} {array.dtype}{array.shape}."
            )
        return contiguous(array, np.float64).reshape(size)

    def point(self, x: NDArray, f: float | None = None) -> Point:
        """Evaluate the gradient at x, and the value unless it is known."""
        if f is None or self.jac is True:
            f = self.value(x.copy())
        g = self.space.empty()
        source = self.gradient(x.copy(), f) if math.isfinite(f) else np.full(len(x), math.nan)
        return Point(x, f, g, *sweep(self.space, (1,), (source,), (g,)))

    def begin(self, x: NDArray) -> Point:
        """The first point, which sets the scale against which a decrease is measured."""
        point = self.point(x)
        self.scale = max(1, abs(point.f), point.largest * max(1, self.space.largest(x)))
        self.floor = point.f - UNBOUNDED_DECREASE * self.scale
        self.record_iterate(point)
        return point

    def record_iterate(self, point: Point) -> None:
        """Record an iterate."""
        self._weight = 1 + FORGETTING_FACTOR * self._weight
        self.magnitude += (abs(point.f) - self.magnitude) / self._weight
        self.rounding_scale = self.magnitude * self.precision / EPSILON
        if point.f <= self.lowest or self._best is None:
            self._best, self.lowest = point, point.f

    def record_trial(self, x: NDArray, f: float) -> None:
        """Record a trial point that was lower than any before it."""
        self._best, self.lowest = (x, f), f

    def best(self) -> Point:
        """The lowest point seen."""
        if not isinstance(self._best, Point):
            assert self._best is not None
            self._best = self.point(*self._best)
        return self._best

    def refine(self, point: Point, gtol: float) -> Point | None:
        """The point with a more accurate gradient, or None if there is none."""
        if not self.differences or not self.differences.refine(point.x, point.f, gtol):
            return None
        return self.point(point.x, point.f)

    def line(self, start: Point, direction: SearchDirection, iteration: int) -> Ray:
        """The function along a direction."""
        return Ray(self, start, direction, iteration)

    def hessian(self, point: Point) -> Operator:
        """The Hessian: the user's, or else differences of the gradient."""
        size = self.space.rows
        if self.hess is None:
            product = LinearOperator((size, size), lambda v: self._hessp(point, v), dtype=float)
            return check_matrix(product, "hessp")
        if callable(self.hess) and not hasattr(self.hess, "shape"):
            self.nhev += 1
            return check_matrix(self.hess(point.x.copy(), *self.args), "hess(x)", size)
        self._constant_hessian = self._constant_hessian or check_matrix(self.hess, "hess", size)
        return self._constant_hessian

    def hessian_times(self, point: Point, v: NDArray) -> NDArray:
        """One product with it."""
        if self.hessp is None and self.hess is not None:
            return multiply(self.hessian(point), v)
        return self._hessp(point, v.copy())

    def _hessp(self, point: Point, v: NDArray) -> NDArray:
        if self.hessp is not None:
            self.nhev += 1
            return self._as_vector(self.hessp(point.x.copy(), v, *self.args), "The result of hessp")
        space, length = self.space, self.space.largest(v)
        if length == 0:
            return v
        accuracy = self.precision ** (1 / 4 if self.differences else 1 / 2)
        h = accuracy * max(1, space.largest(point.x)) / length
        moved = self.gradient(space.combine(1, point.x, h, v), None)
        return space.combine(1 / h, space.combine(1, moved, -1, point.g), 0, v)
