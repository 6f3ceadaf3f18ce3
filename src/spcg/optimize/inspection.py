"""Checks on a function: its gradient, its convexity, and the kind of a critical point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from spcg.operators.checks import check_count, check_tolerance
from spcg.operators.operator import Operator
from spcg.optimize._line import Point
from spcg.optimize.arguments import check_matrix, check_point
from spcg.optimize.interface import as_objective
from spcg.optimize.objective import Objective, multiply

MAX_ENTRIES = 200  # beyond this, the gradient is checked along random directions
MAX_DENSE_UNKNOWNS = 1000


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of `check_gradient`; true if the gradient passed."""

    passed: bool
    error: float
    index: int | None
    message: str

    def __bool__(self) -> bool:
        return self.passed


def check_gradient(
    fun: Callable, jac: Callable | bool, x: ArrayLike, args: Any = (), *, rtol: float = 1e-5
) -> GradientCheck:
    """Compare a gradient with central differences of its function.

    Up to 200 entries are checked one by one. More are checked together, along random directions,
    and a mismatch is traced to one entry by bisection.

    Parameters
    ----------
    fun, jac, args
        As for `minimize`.
    x : array_like, shape (n,)
        Best a point with no symmetry, where no term of the gradient vanishes.
    rtol : float
        The relative error allowed, beyond the estimated error of the differences.

    Returns
    -------
    GradientCheck
        With ``passed``, the largest relative ``error``, the ``index`` of a wrong entry or None,
        and a ``message``.

    Examples
    --------
    >>> from spcg.optimize import check_gradient
    >>> check_gradient(lambda x: x @ x, lambda x: x * [2, 1], [3, 4]).message
    'Entry 1 of the gradient is 4, but differences of f give 8.'
    """
    if not (jac is True or callable(jac)):
        raise TypeError(f"jac must be the function to check, or True, not {jac!r}.")
    x, rtol = check_point(x, "x"), check_tolerance(rtol, "rtol")
    objective, size = as_objective(lambda *given: fun(*given), len(x), jac, args), len(x)
    point = _finite_point(objective, x)

    def compare(first: int, last: int, signs: NDArray) -> tuple[float, float]:
        d = np.zeros(size)
        d[first:last] = signs[first:last]
        return _mismatch(objective, point, d)

    with np.errstate(all="ignore"):
        ones = np.ones(size)
        candidates: Any = range(size)
        error = 0.0
        if size > MAX_ENTRIES:
            draws = np.random.default_rng(0).uniform(0.5, 1, (4, size)) * np.sign(point.g + 1e-300)
            draws[1:] *= np.random.default_rng(1).choice([-1, 1], (3, size))
            error, signs = max(((compare(0, size, d)[0], d) for d in draws), key=lambda e: e[0])
            first, last = 0, size
            while error > 0 and last - first > 1:
                middle = (first + last) // 2
                is_left = compare(first, middle, signs)[0] >= compare(middle, last, signs)[0]
                first, last = (first, middle) if is_left else (middle, last)
            candidates = [first]
        worst, measured, index = max((*compare(i, i + 1, ones), i) for i in candidates)
    if worst > rtol:
        found = f"is {point.g[index]:.6g}, but differences of f give {measured:.6g}"
        return GradientCheck(False, worst, index, f"Entry {index} of the gradient {found}.")
    if error > rtol:
        return GradientCheck(False, error, None, "The gradient is wrong along a random direction.")
    return GradientCheck(True, max(worst, error), None, "The gradient matches differences of f.")


def _finite_point(objective: Objective, x: NDArray) -> Point:
    point = objective.begin(x)
    if not point.is_finite:
        raise ValueError("At x, f or its gradient is not finite. Choose x inside the domain of f.")
    return point


def _mismatch(objective: Objective, point: Point, d: NDArray) -> tuple[float, float]:
    """The relative error in gᵀd that the differences cannot account for, and their estimate."""
    claimed = objective.space.dot(point.g, d)
    h = 10 * objective.precision ** (1 / 3) * max(1, abs(point.x[d != 0]).max())
    best = math.inf, math.nan
    for _ in range(4):  # ever shorter steps, for a function that varies on a fine scale
        values = [objective.value(point.x + k * h * d) for k in (-2, -1, 1, 2)]
        wide, narrow = (values[3] - values[0]) / (4 * h), (values[2] - values[1]) / (2 * h)
        uncertainty = abs(wide - narrow) + 10 * objective.precision * max(map(abs, values)) / h
        if uncertainty < best[0]:
            best = uncertainty, (4 * narrow - wide) / 3
        if uncertainty <= 1e-7 * abs(narrow):
            break
        h /= 30
    uncertainty, measured = best
    if math.isnan(measured):
        raise ValueError("f is not finite next to x. Choose x further inside its domain.")
    excess = abs(measured - claimed) - uncertainty
    return excess / max(abs(measured), abs(claimed)) if excess > 0 else 0.0, measured


@dataclass(frozen=True)
class CriticalPoint:
    """The outcome of `classify_critical_point`."""

    kind: str
    lambda_min: float
    lambda_max: float


def classify_critical_point(hessian: Any, *, rtol: float = 1e-10) -> CriticalPoint:
    """Say what a point with zero gradient is, from the extreme eigenvalues of its Hessian.

    Parameters
    ----------
    hessian : sparse matrix, ndarray or LinearOperator
        Symmetric. Beyond 1,000 unknowns the eigenvalues come from Lanczos' method, and one whose
        sign it cannot settle leaves the point inconclusive.
    rtol : float
        An eigenvalue counts as zero up to this share of the largest magnitude.

    Returns
    -------
    CriticalPoint
        With ``kind`` ("minimum", "maximum", "saddle" or "inconclusive"), ``lambda_min`` and
        ``lambda_max``.

    Examples
    --------
    >>> from spcg.optimize import classify_critical_point
    >>> classify_critical_point([[1, 0], [0, -1]]).kind
    'saddle'
    """
    rtol = check_tolerance(rtol, "rtol")
    lowest, highest, uncertainty = _extreme_eigenvalues(check_matrix(hessian, "hessian"))
    zero = rtol * max(abs(lowest), abs(highest))
    if lowest < -zero and highest > zero:
        kind = "saddle"  # Ritz values lie inside the spectrum, so this needs no margin
    elif lowest > zero + uncertainty:
        kind = "minimum"
    elif highest < -zero - uncertainty:
        kind = "maximum"
    else:
        kind = "inconclusive"
    return CriticalPoint(kind, lowest, highest)


def _extreme_eigenvalues(H: Operator) -> tuple[float, float, float]:
    """The least and the greatest, and how far out they might really lie."""
    size = H.shape[0]
    if size == 0:
        raise ValueError("hessian is empty.")
    u, v = np.random.default_rng(0).standard_normal((2, size))
    Hu, Hv = multiply(H, u), multiply(H, v)
    if not abs(v @ Hu - u @ Hv) <= 1e-5 * (np.linalg.norm(Hu) + np.linalg.norm(Hv)):
        raise ValueError("hessian must be finite and symmetric. Is one of its triangles missing?")
    if size <= MAX_DENSE_UNKNOWNS:
        dense = np.array([multiply(H, unit) for unit in np.eye(size)])
        eigenvalues = np.linalg.eigvalsh(dense / 2 + dense.T / 2)
        return float(eigenvalues[0]), float(eigenvalues[-1]), 0.0
    # The shift moves an eigenvalue off zero, where ARPACK's relative tolerance is never met.
    shift = 4 * float(np.linalg.norm(Hv) / np.linalg.norm(v))
    if shift == 0:
        return 0.0, 0.0, 0.0
    shifted = LinearOperator(H.shape, lambda w: multiply(H, w.copy(), 1e3) + shift * w, dtype=float)
    lowest = highest = float(v @ Hv / (v @ v))  # all that is known, should ARPACK fail at once
    uncertainty = math.inf
    for tolerance in (1e-2, 1e-4, 1e-7, 1e-10):
        try:
            ends = eigsh(shifted, 2, which="BE", v0=v, ncv=40, tol=tolerance, maxiter=300)[0]
        except ArpackNoConvergence:
            break
        lowest, highest = (float(end - shift) for end in sorted(ends))
        uncertainty = 2 * tolerance * float(abs(ends).max())
        if lowest < 0 < highest or min(abs(lowest), abs(highest)) > uncertainty:
            break
    return lowest, highest, uncertainty


@dataclass(frozen=True)
class ConvexityCheck:
    """The outcome of `check_convexity`; true if no sample disproved convexity."""

    convex: bool
    modulus: float
    lipschitz: float
    witness: tuple[NDArray, NDArray] | None

    def __bool__(self) -> bool:
        return self.convex


def check_convexity(
    fun: Callable,
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Callable | bool | None = None,
    radius: float = 1.0,
    samples: int = 200,
    seed: int = 0,
) -> ConvexityCheck:
    """Test f(z) ≥ f(x) + gᵀ(z − x) and yᵀs ≥ 0 on pairs of points. Samples can only disprove.

    Parameters
    ----------
    fun, args, jac
        As for `minimize`, with central differences by default.
    x : array_like, shape (n,)
        The centre of the box to sample.
    radius : float
        Half its side. Points where f is not finite are passed over.
    samples, seed : int
        The number of pairs, and the seed that picks them.

    Returns
    -------
    ConvexityCheck
        With ``convex``; ``modulus``, the least curvature seen, an upper bound on the constant m of
        strong convexity; ``lipschitz``, the greatest ‖y‖/‖s‖, a lower bound on L; and ``witness``,
        a pair of points that disproves convexity, or None.

    Examples
    --------
    >>> import numpy as np
    >>> from spcg.optimize import check_convexity
    >>> found = check_convexity(lambda x: x[0] ** 2 + np.sin(x[0]), [0], radius=3)
    >>> found.convex, round(found.modulus, 1)
    (True, 1.0)
    """
    centre, samples = check_point(x, "x"), check_count(samples, "samples", least=1)
    if not 0 < check_tolerance(radius, "radius") < math.inf:
        raise ValueError(f"radius must be positive and finite, not {radius}.")
    objective = as_objective(fun, len(centre), jac or "3-point", args)
    _finite_point(objective, centre)
    random, dot = np.random.default_rng(seed), objective.space.dot
    modulus, lipschitz, witness, worst = math.inf, 0.0, None, 0.0
    flattest = random.standard_normal(len(centre))
    with np.errstate(all="ignore"):
        for sample in range(samples):
            # Random directions miss the few that curve down, so every other one follows a descent
            # of the curvature instead.
            d = flattest if sample % 2 else random.standard_normal(len(centre))
            s = d * (radius * 10 ** random.uniform(-2, 0) / abs(d).max())
            room = radius - abs(s) / 2
            middle = centre + room * random.uniform(-1, 1, len(centre))
            a, b = objective.point(middle - s / 2), objective.point(middle + s / 2)
            s, y = b.x - a.x, b.g - a.g
            ss = dot(s, s)
            if not (a.is_finite and b.is_finite and ss):
                continue
            gaps = (dot(y, s), 2 * (b.f - a.f - dot(a.g, s)), 2 * (a.f - b.f + dot(b.g, s)))
            rounding = _rounding(objective, a, b, s)
            modulus = min(modulus, (min(gaps) + rounding) / ss)
            lipschitz = max(lipschitz, math.sqrt(dot(y, y) / ss))
            if (min(gaps) + rounding) / ss < worst:
                worst, witness = (min(gaps) + rounding) / ss, (a.x, b.x)
            if sample % 2 and (turned := s - y / (1.01 * lipschitz or 1)).any():
                flattest = turned
    if modulus == math.inf:
        raise ValueError("f was not finite at any pair of samples. Use a smaller radius.")
    return ConvexityCheck(witness is None, modulus, lipschitz, witness)


def _rounding(objective: Objective, a: Point, b: Point, s: NDArray) -> float:
    """What errors in f and g could contribute to a gap between f and its tangent."""
    terms = abs(a.f) + abs(b.f) + float(((abs(a.g) + abs(b.g)) * (abs(a.x) + abs(b.x))).sum())
    share = objective.precision ** (2 / 3) if objective.differences else objective.precision
    return 100 * share * terms
