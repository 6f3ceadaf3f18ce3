"""How fast a sequence of errors goes to zero."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

_EPS = np.finfo(np.float64).eps

# The digits gained per step go as kˢ: s = −1 for a power law, 0 for a linear sequence, and
# 1/log k for 1/k!, about the slowest superlinear one.
_SLOWING, _QUICKENING = -0.3, 0.15


@dataclass(frozen=True)
class Convergence:
    """The way in which a sequence of errors eₖ ends.

    Attributes
    ----------
    kind : {"sublinear", "linear", "superlinear", "none"}
        The ratio eₖ₊₁/eₖ tends to 1, to a number below 1, or to 0; or the errors do not fall.
    rate : float
        That ratio, as measured at the end of the sequence.
    order : float
        The p of eₖ₊₁ ≈ C·eₖᵖ: 1 unless the sequence is superlinear, and infinite if it drops
        to zero within two steps.
    power : float or None
        For a sublinear sequence, the s of eₖ ≈ C/kˢ.
    """

    kind: Literal["sublinear", "linear", "superlinear", "none"]
    rate: float
    order: float = 1.0
    power: float | None = None


def classify_convergence(errors: ArrayLike) -> Convergence:
    """Tell whether errors fall sublinearly, linearly or superlinearly, and how fast.

    Parameters
    ----------
    errors : array_like, shape (k,)
        The size of the error at each step: at least three. Where the limit is not known, use
        the distances to the last iterate. An end that has sunk into rounding is left out.

    Returns
    -------
    Convergence
        With `kind`, `rate` and `order`.

    Examples
    --------
    >>> from spcg.diagnostics import classify_convergence
    >>> found = classify_convergence([0.5**k for k in range(30)])
    >>> found.kind, round(found.rate, 3)
    ('linear', 0.5)
    >>> round(classify_convergence([1e-1, 1e-2, 1e-4, 1e-8]).order, 3)
    2.0
    """
    sizes = np.abs(np.asarray(errors)).astype(np.float64)
    if sizes.ndim != 1 or sizes.size < 3 or not np.isfinite(sizes).all():
        raise ValueError("errors must be a flat sequence of at least three finite numbers.")
    logs = np.log(_above_rounding(sizes))
    if logs.size < 3:
        return Convergence("superlinear", 0.0, math.inf)

    last = logs.size - 1
    k = np.arange(1.0, logs.size + 1)
    early, late = slice(last // 3, 2 * last // 3 + 1), slice(2 * last // 3, None)
    early_gain, late_gain = -_slope(k[early], logs[early]), -_slope(k[late], logs[late])
    tail = slice(last // 2, None)
    rate = math.exp(_slope(k[tail], logs[tail]))
    if rate > 1 - 4 * _EPS:
        return Convergence("none", rate)
    if early_gain > 0 and _bends(logs[early.start :]):
        growth = math.log(max(late_gain / early_gain, _EPS), k[late].mean() / k[early].mean())
        if growth < _SLOWING:
            return Convergence("sublinear", rate, power=-_slope(np.log(k[tail]), logs[tail]))
        if growth > _QUICKENING:
            gains = -np.diff(logs[-3:])
            order = gains[1] / gains[0] if gains[0] > 0 else 1.0
            return Convergence("superlinear", math.exp(-gains[1]), max(1.0, float(order)))
    return Convergence("linear", rate)


def asymptotic_rate(errors: NDArray[np.float64]) -> float:
    """The factor by which the errors fall in a step, over the last tenth of a run."""
    pairs = max(1, errors.size // 20)  # Optimal steps zigzag, so their gains alternate.
    return mean_rate(errors[-2 * pairs - 1 :])


def mean_rate(errors: NDArray[np.float64]) -> float:
    """The factor by which the errors fall in a step, over a whole run."""
    if errors.size < 2 or errors[0] == 0:
        return math.nan
    return float((errors[-1] / errors[0]) ** (1 / (errors.size - 1)))


def _above_rounding(sizes: NDArray[np.float64]) -> NDArray[np.float64]:
    """The errors up to the first that is zero or that rounding has spoilt."""
    if not sizes.all():
        end = int(np.argmin(sizes))
        # ‖xₖ − x_last‖ falls faster than the error as k nears the end, whatever the method.
        to_last_iterate = end == sizes.size - 1 and end >= 12
        sizes = sizes[: 2 * end // 3 if to_last_iterate else end]
    if sizes.size < 3:
        return sizes
    least = sizes.min() / sizes.max()
    # A sequence that sinks far below ε was not computed by subtracting iterates.
    near_epsilon = 1e-3 * _EPS < least < 100 * _EPS
    ends_level = least < 1e-6 and _has_levelled_off(sizes)
    if near_epsilon or ends_level:
        return sizes[: max(3, np.argmax(sizes <= 10 * sizes.min()))]
    return sizes


def _has_levelled_off(sizes: NDArray[np.float64]) -> bool:
    bottom = sizes[np.argmax(sizes <= 10 * sizes.min()) :]
    return bool((np.diff(bottom) >= 0).any())


def _slope(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    centred = x - x.mean()
    return float(centred @ (y - y[0]) / (centred @ centred))


def _bends(logs: NDArray[np.float64]) -> bool:
    """Whether the curve departs from a straight line by more than its scatter explains."""
    gains = -np.diff(logs)
    if (np.diff(gains) > 0).all() or (np.diff(gains) < 0).all():
        return True
    k = np.linspace(-1, 1, logs.size)
    line, parabola = (np.sum((np.polyval(np.polyfit(k, logs, d), k) - logs) ** 2) for d in (1, 2))
    return bool((line - parabola) * (logs.size - 3) > 16 * parabola)
