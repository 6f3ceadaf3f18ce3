"""What each route to x is likely to cost, from cheap facts about A and from the steps so far.

Costs are in the units of `preconditioners.fill`. Nothing here reads a clock, counts threads or
looks at the machine, so the same system takes the same route everywhere.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.operators._ordering import is_scattered
from spcg.operators.operator import SparseOperator
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import Preconditioning
from spcg.preconditioners.sampling import scattered

SAMPLED_ROWS = 61
# Rows that sum to less than this share of their diagonal make constants cheap, as AMG assumes.
BALANCED = 0.02
# Steps of Jacobi for each layer of a mesh that a disturbance has to cross.
STEPS_PER_LAYER = 2.5


class Route(NamedTuple):
    """The work to set a preconditioner up, and for each solve with it."""

    setup: float
    solve: float

    def cost(self, solves: float) -> float:
        """The work for so many solves."""
        return self.setup + solves * self.solve


class Forecast:
    """The facts about one matrix, each found when it is first needed."""

    def __init__(self, operator: SparseOperator) -> None:
        self.operator = operator
        self.jacobi_step = 2000 + operator.work * (2.4 if operator.dtype.kind == "c" else 1.2)

    def step(self, preconditioning: Preconditioning) -> float:
        """The work of a step of CG with one of our preconditioners."""
        name, source = preconditioning
        if name == "jacobi" or not isinstance(source, Preconditioner):
            return self.jacobi_step
        return self.jacobi_step + source._action.kernel.work * (2 if name == "ichol" else 0.7)

    @cached_property
    def _sample(self) -> tuple[float, float]:
        """Relative to the diagonal: the median |row sum|, and the largest sum of other sizes."""
        matrix = self.operator.csr
        rows = scattered(SAMPLED_ROWS, matrix.rows)
        firsts = matrix.indptr[rows]
        lengths = matrix.indptr[rows + 1] - firsts
        owners = np.repeat(np.arange(SAMPLED_ROWS), lengths)
        places = np.arange(len(owners)) + (firsts - lengths.cumsum() + lengths)[owners]
        values = matrix.data[places]
        is_own = matrix.indices[places] == rows[owners]
        diagonal, sums, sizes = (
            np.bincount(owners, part, SAMPLED_ROWS)
            for part in (values.real * is_own, values.real, np.abs(values) * ~is_own)
        )
        is_coupled = (sizes > 0) & (diagonal > 1e-100 * sizes)
        if not is_coupled.any():
            return 1.0, 0.0
        balances = np.sort(np.abs(sums[is_coupled]) / diagonal[is_coupled])
        return balances[len(balances) // 2], (sizes[is_coupled] / diagonal[is_coupled]).max()

    @property
    def is_balanced(self) -> bool:
        """Whether rows sum to about zero, as those of diffusion and of solids do."""
        return self._sample[0] < BALANCED

    @property
    def most_jacobi_steps(self) -> float:
        """The steps that diagonal dominance allows, by Gershgorin's theorem; inf without it."""
        others = self._sample[1]
        return 8 * math.sqrt((1 + others) / (1 - others)) - 6 if others < 1 else math.inf

    @cached_property
    def least_jacobi_steps(self) -> float:
        """The steps that a balanced matrix needs: to cross its graph, or until row sums damp it."""
        if not self.is_balanced:
            return 0.0
        balance, others = self._sample
        matrix, ordering = self.operator.csr, self.operator.ordering
        layers = matrix.rows / max((ordering or matrix).bandwidth, 1)
        # A mesh has at least the layers of a cube, however it is numbered. A small world has few.
        cube = matrix.rows ** (1 / 3)
        if layers < cube / 2 and ordering is None and not is_scattered(matrix):
            layers = cube
        # Couplings that cancel one another, as in a solid, carry less in each step.
        steps = STEPS_PER_LAYER * layers * min(max(others, 1), 4)
        return min(steps, 8 / math.sqrt(balance + 1e-12))

    @cached_property
    def _unevenness(self) -> float:
        """The mean square of the row lengths over the square of their mean: 1 without hubs."""
        matrix = self.operator.csr
        lengths, mean = np.diff(matrix.indptr), max(len(matrix.data), 1) / matrix.rows
        if lengths.max() < 10 * mean:
            return 1.0
        return float(np.square(lengths, dtype=float).mean()) / mean**2

    @cached_property
    def multigrid(self) -> Route:
        """AMG. Its coarse levels hold constants, and fill in around hubs up to a bound."""
        step = self.jacobi_step
        setup = 1e7 + 100 * step * min(math.sqrt(self._unevenness), 3)
        return Route(setup, (80 if self.is_balanced else 1000) * step)

    @cached_property
    def incomplete(self) -> Route:
        """Incomplete Cholesky with a threshold. A hub costs it the square of its length."""
        step = self.jacobi_step
        return Route(1e6 + 100 * step * self._unevenness, 400 * step)


def steps_left(residuals: NDArray, tolerance: float) -> float:
    """The further steps needed if the best residual keeps the rate of its history's later half."""
    middle = len(residuals) // 2
    earlier, latest = float(residuals[: middle + 1].min()), float(residuals.min())
    if not 0 < latest < earlier or tolerance <= 0:
        return math.inf
    rate = math.log(earlier / latest) / (len(residuals) - 1 - middle)
    return max(math.log(latest / tolerance), 0) / rate
