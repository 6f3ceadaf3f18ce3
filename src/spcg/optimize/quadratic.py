"""The objective ½xᵀQx − bᵀx, which costs one product with Q for each step."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spcg.operators.checks import check_vector, numeric_array
from spcg.operators.operator import Operator
from spcg.optimize._line import Point, Ray, SearchDirection, Step, UnboundedError
from spcg.optimize._sweep import sweep
from spcg.optimize.arguments import check_matrix, check_point
from spcg.optimize.objective import Objective, multiply


class Quadratic:
    """The function ½xᵀQx − bᵀx, with its derivatives.

    Given one, `minimize` needs no `jac` or `hess`, finds each exact step in closed form, and
    multiplies by Q once for each step, once at the start, and once to verify its answer.

    Parameters
    ----------
    Q : sparse matrix, ndarray or LinearOperator
        Real and square. The function depends only on its symmetric part, which replaces a matrix
        that is not symmetric. An operator must be symmetric.
    b : array_like, shape (n,)

    Examples
    --------
    >>> from spcg.optimize import Quadratic, minimize
    >>> f = Quadratic([[4, -1], [-1, 2]], [3, 1])
    >>> result = minimize(f, [0, 0], method="fletcher-reeves")
    >>> result.nit, result.x.round(12)
    (2, array([1., 1.]))
    >>> f([1, 1])
    -2.0
    """

    def __init__(self, Q: Any, b: ArrayLike) -> None:
        self._operator = check_matrix(Q, "Q")
        if not hasattr(Q, "matvec"):
            Q = sp.csr_array(Q, dtype=float) if sp.issparse(Q) else _dense(Q)
            if (Q != Q.T).sum():
                Q = Q / 2 + Q.T / 2
                self._operator = check_matrix(Q, "Q")
        self.Q = Q
        self.b = check_point(check_vector(np.atleast_1d(b), Q.shape[0], "b"), "b")

    def __call__(self, x: ArrayLike) -> float:
        """The value at x."""
        x = check_point(x, "x", len(self.b))
        return float(np.sum(x * (multiply(self._operator, x) / 2 - self.b)))

    def jac(self, x: ArrayLike) -> NDArray:
        """The gradient, Qx − b."""
        return multiply(self._operator, check_point(x, "x", len(self.b))) - self.b

    def hess(self, x: ArrayLike) -> Any:
        """The Hessian, Q."""
        return self.Q

    def hessp(self, x: ArrayLike, v: ArrayLike) -> NDArray:
        """The Hessian's product with v."""
        return multiply(self._operator, check_point(v, "v", len(self.b)))

    def __repr__(self) -> str:
        return f"<Quadratic in {len(self.b):,} unknowns>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Quadratic, (self.Q, self.b)


def _dense(Q: Any) -> NDArray:
    return np.atleast_2d(numeric_array(Q, "Q")).astype(float, copy=False)


class QuadraticObjective(Objective):
    """A quadratic whose values and gradients come from recurrences; `nhev` counts the products."""

    has_exact_derivatives = True

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(len(quadratic.b), quadratic, quadratic.jac, hess=quadratic.Q)
        self.Q, self.b = quadratic._operator, quadratic.b
        self.space = self.Q.space(self.b.dtype)
        self.latest: tuple[NDArray, NDArray] | None = None  # the last line's d and Qd
        self._evaluated: Point | None = None

    def times(self, v: NDArray) -> NDArray:
        """Qv, expecting as many products again as there have been."""
        self.nhev += 1
        return multiply(self.Q, v, self.nhev)

    def point(self, x: NDArray, f: float | None = None) -> Point:
        self.nfev += 1
        self.njev += 1
        g = self.times(x) if x.any() else self.space.zeros()
        largest, square, gx = sweep(self.space, (1, -1), (g, self.b), (g,), (x,))
        self._evaluated = Point(x, (gx - self.space.dot(self.b, x)) / 2, g, largest, square)
        return self._evaluated

    def refine(self, point: Point, gtol: float) -> Point | None:
        return None if point is self._evaluated else self.point(point.x)

    def best(self) -> Point:
        best = super().best()
        return self.refine(best, 0) or best

    def line(self, start: Point, direction: SearchDirection, iteration: int) -> Ray:
        return Parabola(self, start, direction, iteration)

    def hessian(self, point: Point) -> Operator:
        return self.Q

    def hessian_times(self, point: Point, v: NDArray) -> NDArray:
        return self.latest[1] if self.latest and self.latest[0] is v else self.times(v)


class Parabola(Ray):
    """A quadratic along a direction, known everywhere from the product Qd."""

    def __init__(
        self,
        objective: QuadraticObjective,
        start: Point,
        direction: SearchDirection,
        iteration: int,
    ) -> None:
        super().__init__(objective, start, direction, iteration)
        self.Qd = objective.times(direction.d)
        objective.latest = direction.d, self.Qd
        self._curvature: float = objective.space.dot(direction.d, self.Qd)
        if self._curvature > 0:
            self.minimiser = -direction.slope / self._curvature
        elif direction.square > 1e-200:  # or it may only have underflowed
            raise UnboundedError

    def curvature(self) -> float:
        return self._curvature

    def step(self, t: float) -> Step | None:
        g = self.objective.space.combine(1, self.start.g, t, self.Qd)
        if self.value(t) == math.inf or math.isnan(self._store_step(t, self.x(t), g, g)):
            return None
        return super().step(t)

    def _value(self, t: float) -> float:
        return self.start.f + t * (self.direction.slope + t * self._curvature / 2)

    def _slope(self, t: float) -> float:
        return self.direction.slope + t * self._curvature
