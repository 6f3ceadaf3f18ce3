"""The public functions: `minimize`, and a line search on its own."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult

from spcg.operators.checks import check_callback, check_count, check_tolerance
from spcg.optimize._line import Point, SearchDirection, UnboundedError
from spcg.optimize.arguments import Box, check_bounds, check_point
from spcg.optimize.choices import Plan, step_rule
from spcg.optimize.differences import Differences
from spcg.optimize.driver import Run
from spcg.optimize.history import Recorder
from spcg.optimize.objective import Objective
from spcg.optimize.quadratic import Quadratic, QuadraticObjective
from spcg.optimize.step_rules import StrongWolfe


def minimize(
    fun: Callable,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable | bool | str | None = None,
    hess: Any = None,
    hessp: Callable | None = None,
    method: Any = "auto",
    line_search: Any = "auto",
    restart: str | int | None = "auto",
    M: Any = None,
    bounds: Any = None,
    gtol: float = 1e-5,
    maxiter: int | None = None,
    callback: Callable | None = None,
    history: bool = False,
) -> OptimizeResult:
    """Minimise a smooth function, by default with L-BFGS on conjugate steps.

    Parameters
    ----------
    fun : callable or Quadratic
        ``fun(x, *args)``. It may return NaN or infinity, or overflow, outside its domain.
    x0 : array_like, shape (n,)
    args : tuple
        Passed on to `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True, "2-point" or "3-point", optional
        The gradient; True if `fun` returns it beside the value; or forward or central
        differences. By default, forward differences and then central ones to finish.
    hess, hessp : optional
        For "newton" and "daniel": the Hessian as a matrix or LinearOperator, or a function of x
        that returns one; or its product ``hessp(x, v)``. By default, differences of the gradient.
        "auto" uses `hessp`, if given, in place of calls of `fun` where f is nearly quadratic.
    method : str, callable or object
        "auto", "fletcher-reeves", "polak-ribiere", "polak-ribiere+", "hestenes-stiefel",
        "conjugate-descent", "dai-yuan", "daniel", "hager-zhang", "steepest", "relaxation",
        "newton" or "dfp"; a function ``beta(g_new, g_old, d)``; or an object with a method
        ``direction(x, g)``.
    line_search : str, object, float, sequence, callable or None
        "auto", "exact", "armijo", "goldstein", "wolfe", "strong-wolfe" or "approximate-wolfe"; an
        object such as ``Wolfe(c1=0.1)``; or steps with no search: a number, a sequence whose last
        repeats, or a function of the iteration. None is a step of 1, as in pure Newton.
    restart : "auto", "powell", int or None
        When to return to −Mg: by Powell's test, so many steps after the last restart, or never. A
        direction that does not descend is always reset.
    M : sparse matrix, ndarray, LinearOperator or str, optional
        A positive definite approximation to the inverse of the Hessian, or the name of a
        preconditioner to build from `hess`: at x0, or for "newton" at every step.
    bounds : scipy.optimize.Bounds or sequence of (lower, upper), optional
        Only "relaxation" takes them. x0 is moved inside.
    gtol : float
        Stop when no entry of the gradient, projected if there are bounds, is larger.
    maxiter : int, optional
        By default 200n, and at least 20,000.
    callback : callable, optional
        Called after each iteration with a copy of x; or with an OptimizeResult, if its only
        parameter is named ``intermediate_result``. It may raise StopIteration.
    history : bool
        Whether the result has a `History`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x, fun, jac, nit, nfev, njev, nhev, success, status, message``, and ``reason``:
        "converged", "max_iterations", "stagnated", "diverged", "unbounded", "wrong_gradient",
        "non_finite" or "stopped". After a failure, x is the lowest point seen.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from spcg.optimize import minimize
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, gtol=1e-8)
    >>> result.success, result.x.round(6)
    (True, array([1., 1.]))

    References
    ----------
    Vlček and Lukšan, "A conjugate directions approach to improve the limited-memory BFGS method",
    Appl. Math. Comput. 219 (2012).
    """
    return run(
        *(fun, x0, args, jac, hess, hessp),
        *(method, line_search, restart, M, bounds),
        *(gtol, maxiter, callback, history),
    )


def run(
    fun: Callable,
    x0: Any,
    args: Any,
    jac: Any,
    hess: Any,
    hessp: Callable | None,
    method: Any,
    line_search: Any,
    restart: Any,
    M: Any,
    bounds: Any,
    gtol: Any,
    maxiter: Any,
    callback: Callable | None,
    history: bool,
    norm: float = math.inf,
) -> OptimizeResult:
    """`minimize`, with the gradient measured in any norm."""
    x = check_point(x0, "x0")
    box = check_bounds(bounds, len(x))
    plan = Plan(method, line_search, restart, M, box)
    gtol = check_tolerance(gtol, "gtol")
    maxiter = max(200 * len(x), 20_000) if maxiter is None else check_count(maxiter, "maxiter")
    objective = as_objective(fun, len(x), jac, args, hess, hessp, box)
    observe, recorder = _observer(callback), Recorder() if history else None
    with np.errstate(all="ignore"):  # a trial point may overflow; the search then steps back
        start = objective.begin(x.clip(*box) if box else x)
        descent = plan.build(objective, start, gtol)
        driver = Run(objective, descent, start, box, gtol, norm, maxiter, observe, recorder)
        del x, start  # two vectors fewer to hold
        return driver.result()


def as_objective(
    fun: Any,
    size: int,
    jac: Any = None,
    args: Any = (),
    hess: Any = None,
    hessp: Any = None,
    box: Box | None = None,
) -> Objective:
    """Check a function and its derivatives, in the forms that `minimize` takes."""
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Quadratic):
        if len(fun.b) != size:
            raise ValueError(f"x has {size} entries, but the Quadratic has {len(fun.b)} unknowns.")
        if args:
            raise TypeError("A Quadratic takes no args. Leave them out.")
        return QuadraticObjective(fun)
    if not callable(fun):
        raise TypeError(f"fun must be a function of x or a Quadratic, not {type(fun).__name__}.")
    if jac is None or jac is False:
        jac = Differences(adaptive=True)
    elif isinstance(jac, str) and jac in ("2-point", "3-point"):
        jac = Differences(central=jac == "3-point")
    if isinstance(jac, Differences):
        jac.box = box
    elif not (jac is True or callable(jac)):
        raise TypeError(f"jac must be a function, True, '2-point', '3-point' or None, not {jac!r}.")
    if hessp is not None and not callable(hessp):
        raise TypeError(f"hessp must be a function of x and v, not {type(hessp).__name__}.")
    return Objective(size, fun, jac, args, hess, hessp)


def wants_result(callback: Callable) -> bool:
    """Whether a callback follows SciPy's newer convention."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def _observer(callback: Callable | None) -> Callable[[Point, int], object] | None:
    check_callback(callback)
    if callback is None:
        return None
    takes_result, user_errors = wants_result(callback), np.geterr()

    def observe(point: Point, iterations: int) -> None:
        with np.errstate(**user_errors):
            if takes_result:
                x, g = point.x.copy(), point.g.copy()
                callback(
                    intermediate_result=OptimizeResult(x=x, fun=point.f, jac=g, nit=iterations)
                )
            else:
                callback(point.x.copy())

    return observe


@dataclass(frozen=True)
class LineSearchResult:
    """The outcome of `line_search`. Without `success`, the step is the lowest trial, perhaps 0."""

    success: bool
    step: float
    x: NDArray
    fun: float
    jac: NDArray
    nfev: int
    njev: int


def line_search(
    fun: Callable,
    x: ArrayLike,
    d: ArrayLike,
    args: Any = (),
    *,
    jac: Callable | bool | str | None = None,
    rule: Any = "strong-wolfe",
) -> LineSearchResult:
    """Search for a step t along x + td, trying t = 1 first.

    Parameters
    ----------
    fun, args, jac
        As for `minimize`.
    x, d : array_like, shape (n,)
        The start, and a direction in which f falls.
    rule : str or object
        As `line_search` is for `minimize`.

    Returns
    -------
    LineSearchResult
        With ``success, step, x, fun, jac, nfev, njev``.

    Examples
    --------
    >>> from spcg.optimize import Quadratic, line_search
    >>> line_search(Quadratic([[4, -1], [-1, 2]], [3, 1]), [0, 0], [3, 1], rule="exact").step
    0.3125
    """
    x = check_point(x, "x")
    d, chosen = check_point(d, "d", len(x)), step_rule(rule) or StrongWolfe()
    objective = as_objective(fun, len(x), jac, args)
    with np.errstate(all="ignore"):
        start, dot = objective.begin(x), objective.space.dot
        if not start.is_finite:
            raise ValueError("At x, f or its gradient is not finite. Start inside the domain of f.")
        direction = SearchDirection(
            d, dot(start.g, d), dot(d, d), 1.0, is_scaled=True, keeps_guess=True
        )
        if not direction.descends:
            raise ValueError(
                f"d must point downhill, but gᵀd is {direction.slope:.3g}. Try d = −g."
            )
        step = None
        try:
            line = objective.line(start, direction, 0)
            if (t := chosen.step(line)) is not None:
                step = line.finite_step(t)
            line.record_lowest()
        except UnboundedError:
            pass
        end = step.end if step else objective.best()
        t = step.t if step else dot(end.x - x, d) / direction.square
    return LineSearchResult(bool(step), t, end.x, end.f, end.g, objective.nfev, objective.njev)
