"""The Lanczos recurrence, on the compiled kernels."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from spcg._kernels import Space
from spcg.spectral.tridiagonal import EPS, Tridiagonal

# Returns a new array, which the caller may overwrite.
Map = Callable[[np.ndarray], np.ndarray]

NOT_FINITE = "A product with A or M gave NaN or infinity. Check the operator."


class IndefinitePreconditionerError(ValueError):
    """M is not positive definite, so MA need not have real eigenvalues."""

    def __init__(self) -> None:
        super().__init__("M is not symmetric positive definite, so MA has no condition number.")


@dataclass(frozen=True)
class Pencil:
    """The operator MA, for a Hermitian A and a positive definite M; or A alone.

    With an M, `magnitudes` are the sizes that a random right-hand side should have in each row,
    √diag(A), so that every row has the same weight in the inner product of M.
    """

    space: Space
    A: Map
    M: Map | None = None
    magnitudes: np.ndarray | float = 1.0

    def random_vector(self, seed: int = 0) -> np.ndarray:
        """A seeded Gaussian vector."""
        # An unusual seed, so that the start is independent of a matrix made from a small one.
        rng = np.random.default_rng([seed, 1950])
        return (rng.standard_normal(self.space.rows) * self.magnitudes).astype(self.space.dtype)

    def rayleigh_quotient(self, v: np.ndarray) -> float:
        """vᴴAv / vᴴv, which no vector takes below the smallest eigenvalue of A."""
        v = self.space.scaled(1 / self.space.norm(v), v)
        return self.space.dot(v, self.A(v))


class Lanczos:
    """A run from a random start that can be taken further. It keeps three vectors."""

    def __init__(self, pencil: Pencil) -> None:
        self._steps = lanczos_steps(pencil)
        self._n = pencil.space.rows
        self._coefficients: list[tuple[float, float]] = []
        self.exhausted = False

    def advance_to(self, steps: int) -> Tridiagonal:
        """Go on until so many steps are done, or the Krylov space is invariant."""
        more = islice(self._steps, max(0, steps - len(self._coefficients)))
        self._coefficients += [(alpha, beta) for alpha, beta, _ in more]
        self.exhausted = len(self._coefficients) < steps
        alpha, beta = np.array(self._coefficients).T
        return Tridiagonal(alpha, beta, self._n)


def lanczos_steps(pencil: Pencil) -> Iterator[tuple[float, float, np.ndarray]]:
    """Yield αₖ, βₖ and vₖ = Muₖ, where Avₖ = βₖ₋₁uₖ₋₁ + αₖuₖ + βₖuₖ₊₁.

    There is no reorthogonalisation: rounding then repeats converged Ritz values, but gives none
    outside the spectrum.
    """
    space, M = pencil.space, pencil.M
    w, u = pencil.random_vector(), space.zeros()
    z, beta = _preconditioned(space, M, w)
    while True:
        previous, u = u, space.scaled(1 / beta, w, w)
        v = u if M is None else space.scaled(1 / beta, z, z)
        w = pencil.A(v)
        space.combine(1, w, -beta, previous, w)
        alpha = space.dot(v, w)
        space.combine(1, w, -alpha, u, w)
        z, beta = _preconditioned(space, M, w)
        if not math.isfinite(alpha + beta):
            raise ValueError(NOT_FINITE)
        yield alpha, beta, v
        if beta <= 4 * EPS * abs(alpha):
            return


def _preconditioned(space: Space, M: Map | None, w: np.ndarray) -> tuple[np.ndarray, float]:
    """Mw and the M-norm of w."""
    if M is None:
        return w, space.norm(w)
    z = M(w)
    squared = space.dot(w, z)
    if squared <= 0 and w.any():
        raise IndefinitePreconditionerError
    return z, math.sqrt(squared)


def ritz_vector(pencil: Pencil, run: Tridiagonal, end: int) -> np.ndarray:
    """The unit vector of a run's lowest (0) or highest (-1) Ritz value, by repeating the run."""
    space, total = pencil.space, pencil.space.zeros()
    for weight, (_, _, v) in zip(run.eigenvector(end), lanczos_steps(pencil), strict=False):
        space.combine(1, total, weight, v, total)
    return space.scaled(1 / space.norm(total), total)
