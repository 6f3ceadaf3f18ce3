"""The scaled normal matrix N = D(AᴴA + damp²I)D, and runs of preconditioned CG on it.

N is applied as Aᴴ(Ap) and never through its entries, so a product loses digits with κ(A) and not
with its square. This is CGLS in the form that updates Aᴴr, which needs one pass over A a step. On
its own that form is less accurate than the one that updates r, but the callers restart it from the
true residual, as iterative refinement does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel, Space
from spcg._team import team_size
from spcg.krylov._recurrence import ConjugateGradient, FlexibleConjugateGradient, Halt, Recurrence
from spcg.krylov._ritz import extreme_ritz_values
from spcg.least_squares.matrix import DesignMatrix, SparseDesign
from spcg.least_squares.preconditioning import NormalEntries
from spcg.operators._adapters import Callback
from spcg.operators.adapters import adapt
from spcg.operators.operator import MatrixFreeOperator
from spcg.preconditioners.resolve import NONE, Preconditioning, resolve

MAX_UNSCALED_SPREAD = 4  # the ratio of column norms up to which scaling does not repay a rank test
MIN_COLUMN_NORM = 1e-30  # relative to the largest; smaller columns are scaled as if of this size
# The least reduction of the residual in one run. M may amplify the rounding errors along null
# vectors by 1 / SHIFT, and CG diverges once they dominate sᴴMs.
MIN_REDUCTION, MIN_PRECONDITIONED_REDUCTION = 1e-12, 1e-9
STEP_WORK, UNKNOWN_WORK = 20_000, 15  # of a step besides its product: the calls, and the vectors
FREE_WORK = 2e6  # about 2 ms, which may go into a preconditioner before the first step
FIRST_REVIEW = 8  # the preconditioner is reviewed after so many steps, and whenever they double
MAX_FORECAST = 8  # the steps to come are taken to be at most so many times those taken


class Correction(NamedTuple):
    """An approximation to N⁻¹s. With `Halt.RUNNING`, the steps ran out or M has changed."""

    u: NDArray
    steps: int
    halt: Halt


class NormalMatrix:
    """N with its preconditioner, and what the runs so far have shown of the spectrum of MN.

    D scales the columns to unit length, or is a multiple of I. With M = "auto", it scales them if
    they are uneven or if `always_scale`, and the preconditioner is replaced once a better one costs
    less than the steps to come.
    """

    def __init__(self, A: DesignMatrix, damp: float, M: Any, always_scale: bool = False) -> None:
        self.A, self.damp, size = A, damp, A.shape[1]
        self.space = Space(size, A.dtype, 1, team_size(size, A.threads))
        self.is_used = A.column_norms > 0
        norms = np.hypot(A.column_norms, damp)
        largest = norms.max(initial=0) or 1.0
        self.norms = np.where(self.is_used, np.maximum(norms, MIN_COLUMN_NORM * largest), largest)

        name = M if isinstance(M, str) else None
        is_even = largest <= MAX_UNSCALED_SPREAD * A.norm_uncertainty * self.norms.min(
            initial=largest
        )
        is_worth_scaling = always_scale or not is_even
        self.is_scaled = is_worth_scaling if name == "auto" else name not in (None, "none")
        self.D = 1 / self.norms if self.is_scaled else np.full(size, 1 / largest)
        self._damping = (damp * self.D) ** 2
        self._entries: NormalEntries | None = None
        if isinstance(A, SparseDesign):
            self._entries = NormalEntries(A, self.D, damp)
            self._kernel: Kernel = A.normal_kernel(self.D, self._damping)
        else:
            self._kernel = Callback(lambda u: self.product(u)[0], size, A.dtype, A.work)
        self._use(self._first_preconditioner(M))
        self.steps, self._next_review = 0, FIRST_REVIEW if name == "auto" else math.inf
        if name == "auto" and size:
            self._improve(FREE_WORK)

    def _first_preconditioner(self, M: Any) -> Preconditioning:
        if not isinstance(M, str):
            return resolve(M, MatrixFreeOperator(self._kernel, self.space.rows, self.A.dtype, 1))
        if M in ("auto", "none", "jacobi") or not self.space.rows:
            return Preconditioning("jacobi", None) if self.is_scaled else NONE
        if self._entries is None:
            raise TypeError(
                f"M={M!r} needs the entries of A, but A is a matrix-free operator. "
                "Pass A as a sparse matrix, or use 'jacobi' or your own M."
            )
        return self._entries.named(M)

    def _use(self, preconditioning: Preconditioning) -> None:
        self.preconditioning, dtype = preconditioning, self.space.dtype
        action = preconditioning.action(dtype, math.inf)
        self._M: Kernel | None = action and adapt(action, dtype, self.space.span, None)
        self.least, self.greatest = math.inf, 0.0  # Ritz values

    @property
    def keeps_least_norm(self) -> bool:
        """Whether every correction lies in the range of Aᴴ, as it does with no preconditioner."""
        return not self.is_scaled and self._M is None

    @property
    def min_reduction(self) -> float:
        """The least that `solve` can be asked for."""
        return MIN_REDUCTION if self._M is None else MIN_PRECONDITIONED_REDUCTION

    def product(self, u: NDArray) -> tuple[NDArray, float]:
        """Nu and ‖ADu‖."""
        product, length = self.A.gradient(self.D * u)
        product *= self.D
        if self.damp:
            product += self._damping * u
        return product, length

    def precondition(self, s: NDArray) -> NDArray:
        """Ms."""
        return s if self._M is None else self._M(s, self.space.threads)

    def solve(
        self,
        s: NDArray,
        reduction: float,
        max_steps: float,
        observe: Callable[[Callable[[], NDArray], float], bool] | None = None,
    ) -> Correction:
        """Run CG on Nu = s until the residual is `reduction` times ‖s‖.

        After each step, `observe` gets a function that gives u, and the reduction so far. It
        returns whether to go on.
        """
        space, size = self.space, self.space.norm(s)
        is_flexible = self.preconditioning.is_user_supplied
        method = FlexibleConjugateGradient if is_flexible else ConjugateGradient
        cg = method(space, self._kernel, self._M, space.scaled(1 / size, s), True)
        cg.aim(float(reduction))
        is_running, preconditioning = cg.halted() == Halt.RUNNING, self.preconditioning
        while is_running and cg.steps < max_steps and self.preconditioning is preconditioning:
            before, is_running = cg.steps, cg.run(1)
            if cg.steps > before:
                self.steps += 1
                if observe and not observe(lambda: space.scaled(size, cg.x), cg.norm()):
                    break
                if is_running and self.steps >= self._next_review:
                    self._review(cg, reduction)
        if self.preconditioning is preconditioning and (ritz := extreme_ritz_values(cg.record())):
            self.least, self.greatest = min(self.least, ritz[0]), max(self.greatest, ritz[1])
        return Correction(space.scaled(size, cg.x), cg.steps, cg.halted())

    def _review(self, cg: Recurrence, reduction: float) -> None:
        """Forecast the steps to come from the mean rate of this run."""
        self._next_review = 2 * self.steps
        rate = math.log(cg.norm()) / cg.steps
        needed = math.log(reduction / cg.norm()) / rate if rate < 0 else math.inf
        if not self.keeps_least_norm:
            needed += needed + cg.steps  # a run of the same length tests the rank
        work = STEP_WORK + self.A.work + UNKNOWN_WORK * self.space.rows
        work += self._M.work if self._M else 0
        self._improve(min(needed, MAX_FORECAST * self.steps) * work)

    def _improve(self, budget: float) -> None:
        name = self.preconditioning.name
        if self._entries and name != "cholesky" and (better := self._entries.better(name, budget)):
            self._use(better)
