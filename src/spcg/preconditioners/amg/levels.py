"""What every level needs, in one process or over MPI: its recipe, precision and smoother."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import TILE_ROWS, Kernel, power_of_two
from spcg.operators.adapters import real_dtype
from spcg.preconditioners.amg._aggregation import LevelStatistics
from spcg.preconditioners.amg.smoother import chebyshev_steps, largest_eigenvalue

MAX_NONDOMINANT_SHARE = 0.1  # of the rows of a matrix that is still like a Laplacian
NOISE = 4  # roundings of an entry of A, below which an energy counts as zero
TINY = 1e-300
# Single precision errs by ε√κ in energy, so it needs Rayleigh quotients vᵀAv / vᵀDv above this.
MIN_QUOTIENT_IN_SINGLE = 1e-10
MAX_CONTRAST_IN_SINGLE = 1e24  # of the diagonal, so that the exponents leave room for the vectors
MAX_SHARED_CONTRAST = 1e12  # the same over MPI, where the cycle does not rescale its residual


class Recipe(NamedTuple):
    """How a level is treated."""

    threshold: float  # of a strong link
    degree: int  # of the smoother
    visits: int = 1  # to the next level, if that is small enough
    boost: float = 1.0  # the factor on its correction
    is_plain: bool = False


# For each level; the last holds for all that follow. A correction that is too stiff gains from a
# boost, but no level under a second visit may have one, or the cycle could turn indefinite.
COARSE = [Recipe(0.1, 2, boost=1.15), Recipe(0.1, 2, visits=2)]
SMOOTHED = [Recipe(0.25, 2), *COARSE]
# A matrix like a Laplacian takes so few steps that smoothing the first prolongator would not pay.
PLAIN_FIRST = [Recipe(0.35, 1, boost=1.5, is_plain=True), *COARSE]


class NeedsDouble(Exception):
    """Single precision would not do for this matrix."""


class Smoother(NamedTuple):
    """Chebyshev smoothing with a diagonal D, for D⁻¹A's spectrum up to `largest`."""

    weights: NDArray  # D⁻¹ / factor, for each real in a vector
    steps: list[float]
    diagonal: NDArray
    largest: float


class LevelRules:
    """The decisions of one attempt at a hierarchy, whose levels hold `factor` × A in `stored`.

    `ranks` reduces over the processes that share the levels, so that all decide alike. `depth` is
    the number of levels above the first one.
    """

    def __init__(
        self, dtype: np.dtype, is_single: bool, threads: int, depth: int = 0, ranks: Any = None
    ) -> None:
        self.stored = np.dtype(("fd", "FD")[dtype.kind == "c"][not is_single])
        self.is_single, self.threads, self._ranks, self._depth = is_single, threads, ranks, depth
        self.noise = NOISE * float(np.finfo(dtype).eps)
        self.factor, self._recipes = 1.0, SMOOTHED
        self.lost_modes = 0  # this process's unknowns, on all levels, whose energy is only rounding

    def require(self, is_safe_in_single: bool) -> None:
        """Give this attempt up if it is in single precision and that is unsafe anywhere."""
        if self.is_single and self._greatest(not is_safe_in_single):
            raise NeedsDouble

    def begin(self, statistics: LevelStatistics, mass: NDArray | None, is_scalar: bool) -> NDArray:
        """From the first level, choose the recipes and the factor. Return its positive mass."""
        mass = statistics.diagonal if mass is None else mass
        nondominant, rows = self._total([statistics.nondominant, len(mass)])
        is_laplacian = is_scalar and nondominant <= MAX_NONDOMINANT_SHARE * rows
        self._recipes = PLAIN_FIRST if is_laplacian else SMOOTHED
        least, most = self._ends(mass)
        if not least > TINY:
            mass = np.abs(mass)
            most = self._ends(mass)[1]
            mass[mass <= TINY] = most if most > TINY else 1
            least, most = self._ends(mass)
        max_contrast = MAX_SHARED_CONTRAST if self._ranks else MAX_CONTRAST_IN_SINGLE
        self.require(most / max_contrast <= least)
        self.factor = 1 / power_of_two(math.sqrt(least) * math.sqrt(most))
        return mass

    def recipe(self, level: int) -> Recipe:
        """That of a level, counted from the first. A second visit would double the messages."""
        recipe = self._recipes[min(self._depth + level, len(self._recipes) - 1)]
        return recipe._replace(visits=1) if self._ranks else recipe

    def positive(self, diagonal: NDArray, mass: NDArray) -> NDArray:
        """A level's diagonal, with the mass standing in where an unknown has no energy."""
        if diagonal is not mass or self._ranks:
            quotients = diagonal / mass
            if not quotients.min(initial=1) > self.noise:
                self.lost_modes += int(np.count_nonzero(~(quotients > self.noise)))
                diagonal = np.where(quotients > self.noise, diagonal, np.maximum(mass, -diagonal))
                quotients = diagonal / mass
            self.require(quotients.min(initial=1) > MIN_QUOTIENT_IN_SINGLE)
        return diagonal

    def smoother(
        self, A: Kernel, statistics: LevelStatistics, mass: NDArray, recipe: Recipe
    ) -> Smoother:
        """That of a stored level. In one process, weights that are all alike fill only a tile."""
        diagonal, largest = statistics.diagonal, self._greatest(statistics.bound)
        if recipe.is_plain and largest > 2 + 1e-9:
            diagonal, largest = statistics.safe_diagonal, 2.0
        diagonal = self.positive(diagonal, mass)
        is_uniform = recipe.is_plain and not self._ranks and diagonal.min() == diagonal.max()
        needed = diagonal[:TILE_ROWS] if is_uniform else diagonal
        weights = np.empty(len(needed), real_dtype(self.stored))
        np.divide(1 / self.factor, needed, out=weights)
        if not recipe.is_plain:
            each_row = weights[:: 2 if self.stored.kind == "c" else 1].copy()
            largest = largest_eigenvalue(A, each_row, largest, self.threads, self._ranks)
        return Smoother(weights, chebyshev_steps(recipe.degree, largest), diagonal, largest)

    def _ends(self, values: NDArray) -> tuple[float, float]:
        least, most = self._greatest([-values.min(initial=np.inf), values.max(initial=0)])
        return -least, most

    def _total(self, values: Any) -> Any:
        return self._ranks.total(values) if self._ranks else values

    def _greatest(self, values: Any) -> Any:
        return self._ranks.greatest(values) if self._ranks else values
