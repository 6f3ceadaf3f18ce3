"""The record of a run."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spcg.optimize._line import Point
from spcg.optimize.descent import Move

MAX_PATH_UNKNOWNS = 1000


@dataclass(frozen=True)
class History:
    """What happened at each iteration of `minimize(..., history=True)`.

    The first four have an entry for the start and one for each iteration; the others have one for
    each iteration. Under bounds, g is the projected gradient.

    Attributes
    ----------
    fun : ndarray
        f.
    gradient_norm : ndarray
        ‖g‖, in the Euclidean norm.
    evaluations : ndarray
        nfev + njev so far.
    x : ndarray or None
        The iterates as rows, if there are at most 1,000 unknowns.
    step : ndarray
        The t of x⁺ = x + td. A sweep of relaxation counts as one step with t = 1.
    beta : ndarray
        The β in d: zero at a restart, and for methods that have none.
    cos_theta : ndarray
        −gᵀd / (‖g‖‖d‖).
    descent : ndarray
        −gᵀd / ‖g‖², which sufficient descent keeps away from zero.
    zoutendijk : ndarray
        The running sum of cos²θ‖g‖², which Wolfe steps keep bounded.
    gradient_sum : ndarray
        The running sum of ‖g‖⁴ / ‖d‖².

    Examples
    --------
    >>> from spcg.optimize import Quadratic, minimize
    >>> f = Quadratic([[4, -1], [-1, 2]], [3, 1])
    >>> minimize(f, [0, 0], method="steepest", maxiter=1, history=True).history.step
    array([0.3125])
    """

    fun: NDArray
    gradient_norm: NDArray
    evaluations: NDArray
    x: NDArray | None
    step: NDArray
    beta: NDArray
    cos_theta: NDArray
    descent: NDArray
    zoutendijk: NDArray
    gradient_sum: NDArray

    def __repr__(self) -> str:
        return f"<History of {len(self.step):,} iterations>"


class Recorder:
    """Collects a `History`."""

    def __init__(self) -> None:
        self.points: list[tuple[float, float, int]] = []
        self.moves: list[tuple[float, ...]] = []
        self.path: list[NDArray] = []

    def record(self, point: Point, evaluations: int, move: Move | None = None) -> None:
        """Add a point, and the move that led to it."""
        self.points.append((point.f, math.sqrt(point.square), evaluations))
        if len(point.x) <= MAX_PATH_UNKNOWNS:
            self.path.append(point.x)
        if move is not None:
            self.moves.append((move.t, move.beta, move.slope, math.sqrt(move.square)))

    def history(self) -> History:
        """All that has been recorded."""
        fun, norm, evaluations = np.array(self.points).T
        step, beta, slope, length = np.array(self.moves).reshape(-1, 4).T
        before = norm[:-1]
        return History(
            fun=fun,
            gradient_norm=norm,
            evaluations=evaluations.astype(int),
            x=np.array(self.path) if self.path else None,
            step=step,
            beta=beta,
            cos_theta=-slope / before / length,
            descent=-slope / before**2,
            zoutendijk=np.cumsum((slope / length) ** 2),
            gradient_sum=np.cumsum((before**2 / length) ** 2),
        )
