"""A first guess from earlier solutions: their best combination in the A-norm (Fischer 1998).

Each solve adds to the basis V what CG added to its guess. That is A-orthogonal to V but for the
solve's residual, so VᵀAV stays nearly diagonal with no pass spent on making it so.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Space
from spcg.krylov._basis import Basis
from spcg.operators.adapters import adapt
from spcg.operators.operator import Operator
from spcg.operators.probes import EPSILON, normalised

# An eigenvalue of VᵀAV, scaled to a unit diagonal, is taken for zero below so many ε.
DEPENDENT_EPSILONS = 1000
# A guess is formed only if its xᵀAx is this share of the least among recent solutions; empirical.
MIN_ENERGY_SHARE = 0.5


def products(operator: Operator, space: Space, vectors: Sequence[NDArray]) -> list[NDArray]:
    """Each vector times A / scale, as CG sees it."""
    A = adapt(operator.storage(len(vectors)), space.dtype, space.span, None)
    return [A(vector, space.threads, space.empty()) for vector in vectors]


def orthonormalising(gram: NDArray, dtype: np.dtype) -> NDArray:
    """An S with SᵀGS = I for a Gram matrix G, without the directions that rounding has erased."""
    diagonal = gram.diagonal()
    if not (np.isfinite(gram).all() and (diagonal > 0).any()):
        return np.zeros((len(gram), 0))
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * (gram + gram.T) / 2 * scales)
    is_kept = values > DEPENDENT_EPSILONS * EPSILON[dtype.char]
    return scales[:, None] * vectors[:, is_kept] / np.sqrt(values[is_kept])


class Solutions(NamedTuple):
    """A basis V, and the `coordinates` in it of the latest solutions: a column each, newest first.

    Those are the solutions for A / scale and residuals of unit length. `gram` is VᵀAV / scale, for
    as many of the first vectors as have met this A. The first `fresh` solutions are of this A.
    """

    vectors: tuple[NDArray, ...] = ()
    coordinates: NDArray = np.zeros((0, 0))
    gram: NDArray = np.zeros((0, 0))
    fresh: int = 0

    def energies(self, coordinates: NDArray) -> NDArray:
        """The squared A-norm of the vector that each column stands for."""
        return (coordinates * (self.gram @ coordinates)).sum(axis=0)

    def latest(self, space: Space, count: int) -> "Solutions":
        """An A-orthogonal basis of so many of the latest solutions alone."""
        S = orthonormalising(self.gram, space.dtype)
        Q, R = np.linalg.qr(S.T @ self.gram @ self.coordinates[:, :count])
        lengths = np.linalg.norm(S @ Q, axis=0)
        change = S @ Q / lengths
        vectors = Basis(space, self.vectors).combined(change)
        return Solutions(tuple(vectors), lengths[:, None] * R, change.T @ self.gram @ change)


class Projection:
    """The best solutions of AX = R within the span of earlier ones.

    `guesses` has them, as columns of X, or is empty if they are not worth starting from.
    """

    def __init__(
        self, earlier: Solutions, operator: Operator, space: Space, residuals: Sequence[NDArray]
    ) -> None:
        size, known = len(earlier.vectors), len(earlier.gram)
        V = Basis(space, earlier.vectors)
        images = products(operator, space, earlier.vectors[known:])
        inner, gram = V.inner([*images, *residuals]), np.empty((size, size))
        gram[:known, :known], gram[:, known:] = earlier.gram, inner[:, : len(images)]
        gram[known:, :known] = gram[:known, known:].T
        self.solutions, self._space = earlier._replace(gram=gram), space

        S = orthonormalising(gram, space.dtype)
        norms = np.array([space.norm(r) or 1 for r in residuals])
        with np.errstate(all="ignore"):
            self._units = norms / operator.scale
            C = S @ (S.T @ (inner[:, len(images) :] / norms))  # (VᵀAV)⁺VᵀR
            usual = self.solutions.energies(earlier.coordinates).min(initial=np.inf)
            is_comparable = earlier.fresh >= earlier.coordinates.shape[1]
            is_useful = self.solutions.energies(C) >= MIN_ENERGY_SHARE * usual * is_comparable
            is_useful &= abs(C * self._units).sum(axis=0) < np.finfo(space.dtype).max
        self._C = np.where(is_useful, C, 0)
        self.guesses = V.combined(self._C * self._units) if self._C.any() else []

    def extended(self, corrections: Sequence[NDArray], capacity: int) -> Solutions:
        """The earlier solutions and the guesses plus corrections, in at most `capacity` vectors.

        A full basis is first cut to half, keeping the span of the guesses and the latest solutions.
        """
        space, C, old = self._space, self._C, self.solutions
        if len(old.vectors) + len(corrections) > capacity:
            if 2 * len(corrections) > capacity:  # no room for both parts of each solution
                pairs = zip(self.guesses, corrections[:capacity], strict=False)
                corrections = [x + d for x, d in pairs] or corrections[:capacity]
                old, C = Solutions(), np.zeros((0, len(corrections)))
            else:
                is_used = C.any(axis=0)
                old = old._replace(coordinates=np.hstack([C[:, is_used], old.coordinates]))
                old, used = old.latest(space, capacity // 2), np.count_nonzero(is_used)
                C = np.zeros((len(old.vectors), len(corrections)))
                C[:, is_used] = old.coordinates[:, :used]
                old = old._replace(coordinates=old.coordinates[:, used:])
        own = np.diag([space.norm(d) for d in corrections] / self._units[: len(corrections)])
        below = np.zeros((len(own), old.coordinates.shape[1]))
        return Solutions(
            (*old.vectors, *(normalised(space, d) for d in corrections)),
            np.block([[C, old.coordinates], [own, below]])[:, :capacity],
            old.gram,
            self.solutions.fresh + len(corrections),
        )
