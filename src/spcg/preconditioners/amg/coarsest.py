"""A sparse factor as the coarsest level.

Aggregates of translations cannot bend, and each level of them loses more. So the hierarchy of a
hard problem ends at the first level that costs little to solve exactly.
"""

from typing import Any

import numpy as np

from spcg._kernels import Kernel
from spcg.factor.plan import Planner
from spcg.factor.supernodal import DOUBLE, FailedPivot, PivotLimits, SupernodalFactor
from spcg.operators._passes import diagonal
from spcg.operators.adapters import Action, adapt
from spcg.preconditioners.amg._blocks import Blocks, as_csr

# A level may take as long as this many products with the finest: to factorise, and to solve with.
SETUP_PRODUCTS, SOLVE_PRODUCTS = 40, 1.0
EXPECTED_CYCLES = 40
LEAST_FILL = 6  # entries of L for each of the level's, below which few meshes come


class Factorised(Kernel):
    """The inverse of a level, for vectors of the cycle's dtype.

    `softest` is its least pivot over the diagonal, which bounds its least Rayleigh quotient above.
    """

    def __init__(self, factor: SupernodalFactor, dtype: np.dtype) -> None:
        super().__init__(factor.inverse.rows, factor.inverse.rows, dtype, factor.inverse.work)
        self.factor, self.nbytes = factor, factor.nbytes
        self.softest = factor.least_pivot

    def bind(self, span: int) -> Any:
        """The solves for one caller."""
        return adapt(Action(self.factor.inverse), self.dtype, span, None)


def factorised(
    A: Blocks, scale: float, dtype: np.dtype, finest_work: float, threads: int
) -> Factorised | None:
    """The factor of scale × A, if it is cheap and A is safely definite."""
    if LEAST_FILL * A.size / 2 > 2 * SOLVE_PRODUCTS * finest_work:
        return None
    matrix = as_csr(A, np.promote_types(dtype, DOUBLE), scale, threads)
    budget = (SETUP_PRODUCTS + EXPECTED_CYCLES * SOLVE_PRODUCTS) * finest_work
    plan = Planner(matrix, threads=threads).within(budget, EXPECTED_CYCLES / 2)
    entries = diagonal(matrix, threads)
    if plan is None or not entries.min() > 0:
        return None
    # A pivot that has lost half its digits may be a null vector's, which needs the dense solve.
    least = float(np.finfo(dtype).eps) ** 0.5
    layout, precision = plan.layout(matrix.dtype), np.dtype(dtype.char.lower())
    factor = SupernodalFactor.of(
        layout, matrix, entries, PivotLimits(least, least), threads, precision=precision
    )
    return None if isinstance(factor, FailedPivot) else Factorised(factor, dtype)
