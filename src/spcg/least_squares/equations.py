"""The two kinds of normal equations, each as a residual and a way to correct x."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.least_squares.matrix import DesignMatrix, norm
from spcg.least_squares.normal import NormalMatrix
from spcg.least_squares.nullspace import Nullspace

EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON  # of a sum of products, relative to its terms
MAX_FLOOR = 1e-4  # a larger relative residual is never put down to the rounding of x


class Iterate(NamedTuple):
    """x, and for the equations of the second kind the y with x = Aᴴy."""

    x: NDArray
    y: NDArray | None = None


class Residual(NamedTuple):
    """What is known of an iterate. `worst` is the greater of its scaled and unscaled residuals."""

    s: NDArray  # the right-hand side for the next correction
    relative: float  # ‖Aᴴ(b − Ax) − damp²x‖ / ‖Aᴴb‖
    worst: float
    noise: float  # the rounding error in s that no x can remove
    floor: float  # ‖s‖ once x is rounded too


class Objective:
    """‖Ax − b‖² + damp²‖x‖²."""

    def __init__(self, A: DesignMatrix, b: NDArray, damp: float) -> None:
        self.A, self.b, self.damp = A, b, damp
        self.zero = np.zeros(A.shape[1], A.dtype)
        self.right = A.adjoint_times(b)
        self.norm_of_b, self.norm_of_right = norm(b), norm(self.right)
        self._latest = self.zero, self.right, self.norm_of_b

    def residual(self, x: NDArray) -> tuple[NDArray, float, float]:
        """Aᴴ(b − Ax) − damp²x, its norm relative to ‖Aᴴb‖, and ‖b − Ax‖."""
        if not np.array_equal(x, self._latest[0]):
            gradient, misfit = self.A.gradient(x, self.b)
            self._latest = x, -gradient - self.damp**2 * x, misfit
        _, s, misfit = self._latest
        return s, norm(s) / (self.norm_of_right or 1), misfit


def _floor(norm_of_b: float, x: NDArray, reference: float) -> float:
    return ROUNDING * norm_of_b + min(ROUNDING * norm(x), MAX_FLOOR * reference)


class FirstKind:
    """(AᴴA + damp²I)x = Aᴴb. N is that of A, and x is kept orthogonal to the given null vectors."""

    def __init__(self, objective: Objective, N: NormalMatrix, nullspace: Nullspace) -> None:
        self.objective, self.N, self.nullspace = objective, N, nullspace
        self._scaled_reference = norm(objective.right / N.norms) or 1.0

    def start(self, x: NDArray) -> Iterate:
        """The iterate for a guess."""
        return Iterate(self.nullspace.project(x))

    def corrected(self, iterate: Iterate, u: NDArray) -> Iterate:
        """The iterate after a correction."""
        return self.start(iterate.x + self.N.D * u)

    def residual(self, iterate: Iterate) -> Residual:
        """Recomputed from A."""
        s, relative, misfit = self.objective.residual(iterate.x)
        scaled = norm(s / self.N.norms) / self._scaled_reference
        floor = _floor(self.objective.norm_of_b, iterate.x * self.N.norms, self._scaled_reference)
        s = self.nullspace.project_scaled(self.N.D * s)
        return Residual(s, relative, max(relative, scaled), ROUNDING * misfit, floor)

    def error(self, iterate: Iterate, s: NDArray, z: NDArray) -> float:
        """An estimate of ‖x − x*‖, which is ‖D(MN)⁻¹z‖ for z = Ms.

        (MN)⁻¹ may move z to any entries, so the root mean square of D is also tried in place of D.
        """
        D, z = self.N.D, self.nullspace.project_scaled(z)
        return max(norm(D * z), norm(D) / math.sqrt(len(D)) * norm(z)) / self.N.least


class SecondKind:
    """(AAᴴ + damp²I)y = b and x = Aᴴy, which has the least norm whatever the preconditioner.

    N is that of Aᴴ. The part of b in its null space is one that no x can fit, and is removed.
    """

    def __init__(self, objective: Objective, N: NormalMatrix, nullspace: Nullspace) -> None:
        self.objective, self.N, self.nullspace = objective, N, nullspace
        self.b = nullspace.project(objective.b)
        self._scaled_reference = norm(self.b / N.norms) or 1.0

    def start(self, x: NDArray) -> Iterate:
        """Zero: a guess at x gives no y."""
        return Iterate(self.objective.zero, np.zeros_like(self.b))

    def corrected(self, iterate: Iterate, u: NDArray) -> Iterate:
        """Correct x itself: recomputing it from y would lose digits to cancellation."""
        change = self.N.D * u
        return Iterate(iterate.x + self.N.A.times(change), iterate.y + change)

    def residual(self, iterate: Iterate) -> Residual:
        """Recomputed from A."""
        objective, N = self.objective, self.N
        assert iterate.y is not None
        misfit = self.b - objective.A.times(iterate.x) if iterate.x.any() else self.b
        s = self.nullspace.project_scaled(N.D * (misfit - objective.damp**2 * iterate.y))
        scaled = norm(s / (N.D * N.norms)) / self._scaled_reference
        relative = objective.residual(iterate.x)[1]
        floor = _floor(norm(N.D * objective.b), iterate.x, self._scaled_reference)
        return Residual(s, relative, max(relative, scaled), 0.0, floor)

    def error(self, iterate: Iterate, s: NDArray, z: NDArray) -> float:
        """An estimate of ‖x − x*‖, which is at most √(sᴴN⁻¹s) and the rounding error of Aᴴy."""
        assert iterate.y is not None
        rounding = EPSILON * norm(iterate.y * self.N.norms)
        return math.sqrt(abs(self.N.space.dot(s, z)) / self.N.least) + rounding
