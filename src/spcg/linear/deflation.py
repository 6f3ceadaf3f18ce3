"""Finding the slow modes of MA in the iterates of a solve, and a preconditioner without them.

What CG adds to x late in a run lies mostly along the eigenvectors of MA with the least eigenvalues.
So the differences between a few iterates span those, and Rayleigh-Ritz draws them out (Saad, Yeung,
Erhel and Guyomarc'h 2000). For such modes W with WᵀAW = I, the preconditioner M + ωWWᵀ adds ω to
their eigenvalues. It is positive definite for any W, so plain CG takes it, even after an update.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel, Space
from spcg.krylov._basis import Augmented, Basis
from spcg.krylov.iteration import Callback
from spcg.linear.projection import orthonormalising, products
from spcg.operators.adapters import Action, reorder
from spcg.operators.operator import Operator
from spcg.operators.probes import normalised
from spcg.operators.sampling import random_vector
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import Preconditioning

# These are empirical. Work is counted in entries of A read by a product.
DEFLATION_WORK, MODE_WORK = 3, 0.7  # added to each row of a step: by deflation, and by each mode
OUTLIER_GAP = 5  # an outlier lies so many times below the effective low end of the spectrum
CHEAP_WORK = 1.25  # of a plain step, up to which modes that are not outliers are deflated too


class Sampler:
    """A callback that keeps evenly spaced iterates, at most `capacity`, and calls the user's."""

    def __init__(self, capacity: int, callback: Callback | None) -> None:
        self._capacity, self._callback = capacity, callback
        self._iterates: list[NDArray] = []
        self._steps, self._stride = 0, 1

    def __call__(self, x: NDArray) -> None:
        """Take the iterate after a step."""
        self._steps += 1
        if self._steps % self._stride == 0:
            self._iterates.append(x.copy() if self._callback else x)
            if len(self._iterates) > self._capacity:
                self._iterates, self._stride = self._iterates[1::2], 2 * self._stride
        if self._callback:
            self._callback(x)

    def differences(self, space: Space) -> list[NDArray]:
        """From each iterate to the next, at unit length. They are A-orthogonal."""
        iterates, self._iterates = self._iterates, []
        return [
            normalised(space, space.combine(1, new, -1, old)) for old, new in pairwise(iterates)
        ]


def step_work(operator: Operator, M: Preconditioning, space: Space, modes: Any) -> Any:
    """The work of a step with so many modes, the same on every rank."""
    action = M.action(space.dtype)
    plain = operator.work + operator.greatest(action.kernel.work if action else 0)
    added = DEFLATION_WORK * (modes > 0) + MODE_WORK * modes
    return plain + operator.greatest(space.rows) * added


def slow_modes(
    operator: Operator,
    M: Preconditioning,
    space: Space,
    candidates: Sequence[NDArray],
    most: int,
    effective: float,
) -> tuple[NDArray, ...]:
    """The lowest Ritz vectors of MA in the candidates' span that are worth deflating.

    CG converged as if the least eigenvalue were `effective`. Each outlier far below that costs it
    many steps, so if there is one, every mode below OUTLIER_GAP × `effective` is taken. Other modes
    save few steps, and are taken only while they add little to the work of each.
    """
    values, Y = _ritz_pairs(operator, _bound(M, space), space, candidates)
    work = step_work(operator, M, space, np.arange(len(values) + 1))
    is_taken = work[1:] <= CHEAP_WORK * work[0]
    if OUTLIER_GAP * values.min(initial=np.inf) < effective:
        is_taken |= values < OUTLIER_GAP * effective
    chosen = Y[:, : min(np.count_nonzero(is_taken), most)]
    return tuple(normalised(space, w) for w in Basis(space, candidates).combined(chosen))


def _ritz_pairs(
    operator: Operator, M: Kernel | None, space: Space, V: Sequence[NDArray]
) -> tuple[NDArray, NDArray]:
    """The Ritz values θ of MA on the columns of V, rising, and the vectors' coefficients y.

    They solve VᵀAVy = θVᵀM⁻¹Vy if M is diagonal. Otherwise they are the harmonic ones, with
    (AV)ᵀM(AV)y = θVᵀAVy, which need no M⁻¹ but overstate the least eigenvalues more.
    """
    images = products(operator, space, V)
    S = orthonormalising(Basis(space, V).inner(images), space.dtype)
    is_harmonic = M is not None and not isinstance(M, Diagonal)
    weigh = Diagonal(1 / M.entries) if isinstance(M, Diagonal) else M
    vectors = images if is_harmonic else V
    weighted = [weigh(v, space.threads) for v in vectors] if weigh else vectors
    G = Basis(space, vectors).inner(weighted)
    if not np.isfinite(G).all():
        return np.zeros(0), S
    values, Y = np.linalg.eigh(S.T @ (G + G.T) / 2 @ S)
    if is_harmonic:
        return values, S @ Y
    return 1 / np.maximum(values[::-1], np.finfo(float).tiny), S @ Y[:, ::-1]


class Deflated(Preconditioner):
    """M + ωWWᵀ, for an A-orthonormal basis W of the modes. All ranks must build it together."""

    def __init__(
        self, operator: Operator, M: Preconditioning, space: Space, modes: Sequence[NDArray]
    ) -> None:
        # ω is a Rayleigh quotient of MA for a random vector, so it lies within the bulk.
        probe = normalised(space, random_vector(space, first_row=operator.first_row))
        image, *images = products(operator, space, [probe, *modes])
        apply, V = _bound(M, space), Basis(space, modes)
        omega = abs(space.dot(image, apply(image, space.threads) if apply else image))
        omega /= space.dot(probe, image) or 1
        W = V.combined(abs(omega) ** 0.5 * orthonormalising(V.inner(images), space.dtype))
        ordering = operator.storage().ordering
        W = [reorder(space, w, None, ordering) for w in W]
        self._action = Action(_Deflation(operator, M, space, W), ordering)


class _Deflation(Kernel):
    """The shared form of an `Augmented`, in the order of the operator's storage."""

    def __init__(
        self, operator: Operator, M: Preconditioning, space: Space, W: list[NDArray]
    ) -> None:
        work = step_work(operator, M, space, len(W)) - operator.work
        super().__init__(space.rows, space.rows, space.dtype, int(work))
        self._operator, self._M, self._W, self._span = operator, M, W, space.span

    def bind(self, span: int) -> Any:
        if span != self._span:
            return None
        space = self._operator.space(self.dtype)
        return Augmented(space, _bound(self._M, space, self._operator.storage().ordering), self._W)


def _bound(M: Preconditioning, space: Space, ordering: Any = None) -> Kernel | None:
    return None if M.source is None else M.kernel(space, ordering)
