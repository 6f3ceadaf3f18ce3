"""The null space of A, from CG on min ‖ADv‖ with random starts.

CG removes from a random v every part that A does not annihilate. If nothing is left, A has full
rank, and the run has met its least singular value, on which the error estimate rests. Otherwise
what is left is a null vector, and the search is repeated orthogonally to it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from spcg.krylov._recurrence import Halt
from spcg.least_squares.normal import NormalMatrix

# A start has a standard normal component along each null vector, so one is missed with about this
# probability.
MIN_COMPONENT = 1e-3
MAX_VECTORS, MAX_ENTRIES = 200, 20_000_000
# ‖ADv‖ / ‖v‖ at which v is null: by the precision of A, or once CG can lower it no further.
NULL_IN_DOUBLE, NULL_IN_SINGLE, NULL_IF_STALLED = 2e-14, 5e-7, 1e-10
SEED = 1951  # not a small one, from which users build their matrices


class Nullspace:
    """Orthonormal vectors z with ADz = 0, as rows. Columns of zeros are kept apart, as a mask.

    Unless `is_complete`, there may be more.
    """

    def __init__(
        self, N: NormalMatrix, Z: NDArray | None = None, is_complete: bool = False
    ) -> None:
        self.D, self.is_used, self.is_complete = N.D, N.is_used, is_complete
        self.Z = np.empty((0, N.space.rows), N.space.dtype) if Z is None else Z
        if len(self.Z):
            self._Q, self._R = scipy.linalg.qr((self.Z * self.D).T, mode="economic")

    @property
    def dimension(self) -> int:
        """The number of null vectors, with the columns of zeros."""
        return len(self.Z) + int(np.count_nonzero(~self.is_used))

    def project_scaled(self, s: NDArray) -> NDArray:
        """Remove the part in the null space of AD."""
        return _orthogonal_part(s * self.is_used, self.Z)

    def project(self, x: NDArray) -> NDArray:
        """Remove the part in the null space of A.

        What is subtracted is formed from Z, and not from Q, which is a poor basis if D is wide.
        """
        x = x * self.is_used
        if len(self.Z):
            weights = scipy.linalg.solve_triangular(self._R, (x.conj() @ self._Q).conj())
            x -= self.D * (weights @ self.Z)
        return x


def spare_steps(steps: int) -> int:
    """The further steps that the least norm is worth, where one solve takes so many."""
    return 2000 + 20 * steps


def find_nullspace(N: NormalMatrix, is_single: bool, max_steps: float) -> Nullspace:
    """Search until a start leaves nothing, or for so many steps, or until Z is too large."""
    size, first_step, last_step = N.space.rows, N.steps, N.steps + max_steps
    Z = np.empty((0, size), N.space.dtype)
    rng = np.random.default_rng(SEED)
    while len(Z) <= min(MAX_VECTORS, MAX_ENTRIES / max(size, 1)):
        v = _remainder(N, _random_start(N, rng), Z, is_single, last_step)
        if v is None or not v.any():
            return Nullspace(N, Z, is_complete=v is not None)
        if not len(Z):
            last_step = min(last_step, N.steps + spare_steps(N.steps - first_step))
        Z = np.vstack([Z, v])
    return Nullspace(N, Z)


def probe(N: NormalMatrix, is_single: bool, max_steps: float) -> bool:
    """Whether so many steps on one start gave N every singular value that is not zero."""
    start, none = _random_start(N, np.random.default_rng(SEED)), Nullspace(N).Z
    return _remainder(N, start, none, is_single, N.steps + max_steps) is not None


def _random_start(N: NormalMatrix, rng: np.random.Generator) -> NDArray:
    return (rng.standard_normal(N.space.rows) * N.is_used).astype(N.space.dtype)


def _remainder(
    N: NormalMatrix, v: NDArray, Z: NDArray, is_single: bool, last_step: float
) -> NDArray | None:
    """The null vector in v, of unit length and orthogonal to Z; zero if none; None if unknown."""
    previous, stalls, threshold = math.inf, 0, NULL_IN_SINGLE if is_single else NULL_IN_DOUBLE
    while True:
        v = _orthogonal_part(_orthogonal_part(v, Z), Z)
        length = N.space.norm(v)
        if length <= MIN_COMPONENT:
            return np.zeros_like(v)
        s, image = N.product(v)
        stalls = stalls + 1 if image > previous / 2 else 0
        limit = max(threshold, NULL_IF_STALLED) if stalls else threshold
        if not s.any() or (image <= limit * length and previous < math.inf):
            return v / length
        if stalls > 1 or N.steps >= last_step:
            return None
        reduction = max(0 if stalls else MIN_COMPONENT / 100 / length, N.min_reduction)
        run = N.solve(s, reduction, last_step - N.steps, partial(_is_left, N, v, length))
        v = v - run.u * N.is_used
        previous = math.inf if run.halt == Halt.RUNNING else image


def _is_left(
    N: NormalMatrix, v: NDArray, length: float, u: Callable[[], NDArray], reduction: float
) -> bool:
    """Whether anything of v is left after a run's steps so far. Its residual shrinks first."""
    return reduction * length > MIN_COMPONENT or N.space.norm(v - u() * N.is_used) > MIN_COMPONENT


def _orthogonal_part(v: NDArray, Z: NDArray) -> NDArray:
    return v - (Z @ v.conj()).conj() @ Z if len(Z) else v
