"""What is known of a matrix before CG starts, whether one process holds it or many."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._display import counted
from spcg.linear.nullspace import Nullspace
from spcg.linear.result import Status
from spcg.operators.operator import Operator, SparseOperator

# In ε: how far from zero assembly may leave the sum of a row, and of a whole component.
ROW_ROUNDING, COMPONENT_ROUNDING = 32, 1
# Mirrored entries may differ by as much as printing them to six digits would make them.
SLIGHT_ASYMMETRY = 2e-5
# Eigenvalues can hide under a residual of 1e-8 if A barely resists a constant vector, or if a stiff
# part of it floats in a soft one.
WEAK_ANCHORAGE, WIDE_CONTRAST = 1e-6, 1e7


class Obstacle(NamedTuple):
    """A reason, known from A's entries, not to start CG."""

    status: Status
    cause: str
    certificate: NDArray | None = None


class Inspected:
    """A matrix made ready for CG, with `notes` on what that took. A subclass does the looking.

    `operator` is what to iterate on. `epsilon` is the precision in which the user gave A.
    """

    def __init__(self, operator: Operator, epsilon: float) -> None:
        self.operator, self.epsilon = operator, epsilon
        self.diagonal: NDArray | None = None  # of A / scale, in this process's rows
        self.matrix: SparseOperator | None = None  # all of A, made nonsingular, if it is to hand
        self.nullspace: Nullspace | None = None
        self.obstacle: Obstacle | None = None
        self.is_negative = self.may_hide_eigenvalues = False
        self.notes: list[str] = []
        self._fixed: tuple[NDArray, NDArray] | None = None  # eliminated rows, and their pivots

    def start(self, b: NDArray, x0: NDArray | None) -> NDArray | None:
        """A first guess, for one right-hand side or several, with any eliminated unknowns right."""
        if self._fixed is None:
            return x0
        (rows, pivots), x = self._fixed, np.zeros_like(b) if x0 is None else x0.copy()
        with np.errstate(over="ignore"):
            x[rows] = (b[rows].T / pivots).T
        return x

    def negative_direction(self, dtype: np.dtype) -> NDArray:
        """A vector p with pᵀAp < 0, for an A that `is_negative`."""
        raise NotImplementedError

    def _note_eliminated(self, rows: NDArray, pivots: NDArray, total: int) -> None:
        self._fixed = rows, pivots
        self.notes.append(
            f"Eliminated {counted(total, 'unknown')} whose rows hold only a diagonal entry, "
            "as for a Dirichlet condition."
        )

    def _note_indefinite_row(self, row: int, entry: float, certificate: NDArray) -> None:
        cause = (
            f"A is indefinite, not positive definite: A[{row}, {row}] is {entry + 0:.6g}, counting "
            "from 0. If that is meant, as in a saddle-point system, leave M as 'auto', which "
            "finishes by another method. Otherwise check the assembly of that row."
        )
        self.obstacle, self.is_negative = Obstacle(Status.INDEFINITE, cause, certificate), False

    def _note_nullspace(self, nullspace: Nullspace, sources: str = "") -> None:
        self.nullspace = nullspace
        self.notes.append(
            f"A is singular, with {counted(nullspace.dimension, 'null vector')}{sources}, "
            "so x is the solution of least norm."
        )

    def _note_weakness(
        self, anchorage: float, floats: bool, least: float = 1, greatest: float = 1
    ) -> None:
        """Judge the sum of the entries over the trace, and the ends of the diagonal if known."""
        is_weak = anchorage < WEAK_ANCHORAGE and not floats
        self.may_hide_eigenvalues = is_weak or greatest > WIDE_CONTRAST * least
