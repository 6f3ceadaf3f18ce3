"""What each route to x is likely to cost, from cheap facts about A.

Costs are in the units of `factor.plan`: one is an entry of A read in a product. Nothing
here reads a clock, counts threads or looks at the machine, so a system takes the same route
everywhere. Over MPI every figure is reduced, so all ranks take it.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spcg._memory import available_bytes
from spcg.factor.plan import Plan, Planner
from spcg.linear import policy
from spcg.operators._ordering import breadth_first
from spcg.operators.adapters import MIN_BLOCK_WIDTH
from spcg.operators.operator import Operator, SparseOperator
from spcg.operators.sampling import sample_entries
from spcg.operators.storage import REPAYS_DIAGONALS
from spcg.preconditioners.amg.high_order import is_high_order
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.cholesky import APPLICATIONS
from spcg.preconditioners.resolve import Preconditioning

SAMPLED_ROWS = 61


class RowSample(NamedTuple):
    """Relative to the diagonal: the median |Σⱼ aᵢⱼ|, and the largest and median Σⱼ≠ᵢ |aᵢⱼ|."""

    row_sum: float
    off_diagonal: float
    usual_off_diagonal: float


def _is_block(solves: float, are_columns: bool) -> bool:
    return are_columns and solves >= MIN_BLOCK_WIDTH


def factor_applications(solves: float, are_columns: bool) -> float:
    """What the solves cost a factor. The columns of one b share passes, and each needs only one."""
    is_block = _is_block(solves, are_columns)
    return 1 + policy.BLOCK_APPLICATIONS * solves if is_block else APPLICATIONS * solves


class Forecast:
    """The `policy.Costs` of one matrix, for so many solves and the preconditioners `names`.

    Each figure is found when it is first needed.
    """

    def __init__(
        self, operator: Operator, solves: float, names: Collection[str], are_columns: bool = False
    ) -> None:
        assert operator.local is not None
        self._operator, self._local, self._names = operator, operator.local, names
        self._applications = factor_applications(solves, are_columns)
        self.solves = solves * (policy.BLOCK_SOLVES if _is_block(solves, are_columns) else 1)
        self._stays_in_rows = _is_block(solves, are_columns) or operator.is_distributed
        parts = 2 if operator.dtype.kind == "c" else 1
        self.jacobi_step = policy.STEP_OVERHEAD + operator.work * parts * policy.JACOBI_STEP
        self.is_diagonal = not operator.is_distributed and self._local.csr.bandwidth == 0

    def step(self, preconditioning: Preconditioning) -> float:
        """The work of a step of CG with one of our preconditioners."""
        name, source = preconditioning
        if name == "jacobi" or not isinstance(source, Preconditioner):
            return self.jacobi_step
        work = self._operator.greatest(source._action.kernel.work)
        entry = policy.ICHOL_ENTRY if name == "ichol" else policy.AMG_ENTRY
        return self.jacobi_step + work * entry

    @cached_property
    def routes(self) -> dict[str, float]:
        """The work to set up each approximate preconditioner, and to do all the solves with it."""
        step, solves = self.jacobi_step, self.solves
        if self._sample.usual_off_diagonal <= policy.DIFFUSION_RADIUS:
            # A row that sums to zero and does not dominate has positive links, and needs a probe.
            is_dominant = self._sample.off_diagonal <= policy.DIFFUSION_RADIUS
            has_links = self.has_zero_row_sums and not is_dominant
            solve = policy.AMG_ON_MESHES if has_links else policy.AMG_ON_DIFFUSION
        elif self.has_zero_row_sums or self._is_high_order:
            solve = policy.AMG_ON_MESHES
        else:
            solve = policy.AMG_ON_OTHERS
        amg = policy.AMG_SETUP + solves * solve
        if solve == policy.AMG_ON_DIFFUSION and not self._stays_in_rows:
            # Most of its work is on the first level, which is cheaper if stored by diagonals.
            amg *= min(self._local.storage(REPAYS_DIAGONALS).kernel.work / self._local.work, 1)
        ichol = policy.ICHOL_SETUP + solves * policy.ICHOL_SOLVE
        routes = {"amg": policy.AMG_OVERHEAD + amg * step, "ichol": ichol * step}
        return {name: cost for name, cost in routes.items() if name in self._names}

    @cached_property
    def _planner(self) -> Planner | None:
        if "cholesky" not in self._names:
            return None
        rows, threads = self._local.csr, self._local.threads
        return Planner(rows, lambda: policy.MEMORY_SHARE * available_bytes(), threads)

    def factor_within(self, budget: float) -> Plan | None:
        """The cheapest complete factorisation, if with its solves it fits the budget."""
        return self._planner.within(budget, self._applications) if self._planner else None

    def least_factor_budget(self) -> float:
        """The budget below which `factor_within` is sure to find nothing."""
        return self._planner.least_budget(self._applications) if self._planner else math.inf

    @cached_property
    def _is_high_order(self) -> bool:
        """Whether it is from elements of high order. Finding out pays only on a large matrix."""
        is_large = self.jacobi_step > policy.AMG_OVERHEAD / 10
        return is_large and not self._operator.is_distributed and is_high_order(self._local.csr)

    @property
    def has_zero_row_sums(self) -> bool:
        """Whether rows sum to about zero, as those of diffusion and of solids do."""
        return self._sample.row_sum < policy.ZERO_ROW_SUM

    @property
    def most_jacobi_steps(self) -> float:
        """The steps that diagonal dominance allows, by Gershgorin's theorem; inf without it."""
        radius = self._sample.off_diagonal
        return 8 * math.sqrt((1 + radius) / (1 - radius)) - 6 if radius < 1 else math.inf

    @cached_property
    def _bandwidth(self) -> int | None:
        """In the given order, or if that is wide then breadth first; None in a small world."""
        matrix, front = self._local.csr, policy.SMALL_WORLD_FRONT
        if self._operator.is_distributed:
            return self._operator.shape[0]
        is_narrow = matrix.bandwidth <= front * matrix.rows
        order = self._local.ordering or (matrix if is_narrow else breadth_first(matrix, front))
        return order.bandwidth if order else None

    @property
    def is_small_world(self) -> bool:
        """Whether a few steps reach every row from any other."""
        return self._bandwidth is None

    @cached_property
    def least_jacobi_steps(self) -> float:
        """The steps that a Laplacian needs: to cross its graph, or until row sums damp it."""
        if not self.has_zero_row_sums:
            return 0.0
        # A mesh has at least the layers of a cube, however it is numbered. A small world has few.
        rows, width = self._operator.shape[0], self._bandwidth
        layers = 0 if width is None else max(rows / max(width, 1), rows ** (1 / 3))
        # Couplings that cancel one another, as in a solid, carry less in each step.
        steps = policy.STEPS_PER_LAYER * layers * min(max(self._sample.off_diagonal, 1), 4)
        return min(steps, 8 / math.sqrt(self._sample.row_sum + 1e-12))

    @cached_property
    def _sample(self) -> RowSample:
        operator, own = self._operator, _sample_rows(self._local)
        share = self._local.shape[0] / operator.shape[0]
        row_sum, usual = (operator.total(share * v) for v in (own.row_sum, own.usual_off_diagonal))
        return RowSample(row_sum, operator.greatest(own.off_diagonal), usual)


def _sample_rows(operator: SparseOperator) -> RowSample:
    matrix = operator.csr
    rows, owners, places = sample_entries(SAMPLED_ROWS, matrix.indptr)
    values = matrix.data[places]
    is_own = matrix.indices[places] == rows[owners]
    diagonal, sums, sizes = (
        np.bincount(owners, part, len(rows))
        for part in (values.real * is_own, values.real, np.abs(values) * ~is_own)
    )
    is_coupled = (sizes > 0) & (diagonal > 1e-100 * sizes)
    if not is_coupled.any():
        return RowSample(1.0, 0.0, 0.0)
    row_sums, radii = (np.abs(each[is_coupled]) / diagonal[is_coupled] for each in (sums, sizes))
    # A row that its diagonal all but fixes acts as a boundary, and says nothing of the rest.
    is_free = radii >= min(policy.FIXED_RADIUS, radii.max())
    row_sums, radii = np.sort(row_sums[is_free]), np.sort(radii[is_free])
    return RowSample(*map(float, (row_sums[len(radii) // 2], radii[-1], radii[len(radii) // 2])))
