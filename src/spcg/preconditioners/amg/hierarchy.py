"""Building the levels. They are worked out in double precision, and stored in single if safe."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.factor.supernodal import DOUBLE
from spcg.operators._nodes import block_rows
from spcg.operators._symmetric_blocks import as_symmetric_blocks
from spcg.operators.adapters import as_rows, real_dtype
from spcg.operators.storage import BLOCK_COSTS, fastest_kernel
from spcg.preconditioners.amg import coarsening, elimination, high_order
from spcg.preconditioners.amg._aggregation import LevelStatistics
from spcg.preconditioners.amg._block_rows import HIGHEST_BLOCK, BlockRows
from spcg.preconditioners.amg._blocks import Blocks, as_csr
from spcg.preconditioners.amg._coarsest import Inverse
from spcg.preconditioners.amg._cycle import Cycle
from spcg.preconditioners.amg.coarsening import Aggregates, AmgLevel
from spcg.preconditioners.amg.coarsest import Factorised, factorised
from spcg.preconditioners.amg.coordinates import found_motions
from spcg.preconditioners.amg.levels import MIN_QUOTIENT_IN_SINGLE, LevelRules, NeedsDouble, Recipe
from spcg.preconditioners.amg.sharing import Sharing

SMALLEST_DENSE, LARGEST_DENSE = 60, 500
# A second visit solves for what the first left, so the cycle is definite only while rounding the
# level changes no energy by as much as itself: vᵀAv / vᵀDv must be well above ε, for the level's D.
MIN_REVISITED_EPSILONS = 8


@dataclass
class Level:
    """A matrix, its smoother, and the ways from and to the next level, if there is one."""

    A: Kernel
    entries: int
    weights: NDArray  # the reciprocal diagonal, for each real in a vector; one tile if all alike
    steps: list[float]
    visits: int = 1
    boost: float = 1.0
    P: Kernel | None = None
    R: Kernel | None = None
    transfer: str = ""  # what the next level's unknowns are

    @property
    def is_eliminated(self) -> bool:
        """Whether its weights and transfers are exact, so that it needs neither A nor smoothing."""
        return isinstance(self.A, elimination.Unstored)

    def describe(self) -> str:
        """Its treatment, in a few words."""
        if self.is_eliminated:
            return f"{self.A.dtype}, nodes of low degree eliminated"
        words = [f"{self.A.dtype}", f"{len(self.steps)}+{len(self.steps)} sweeps"]
        if self.P is not None:
            words.append(self.transfer)
        return ", ".join(words + ["corrected twice"] * (self.visits == 2))

    def for_blocks(self) -> "Level":
        """The same in the storage that takes blocks of vectors."""
        P, R = (transfer and as_rows(transfer) for transfer in (self.P, self.R))
        return replace(self, A=self.A if self.is_eliminated else as_rows(self.A), P=P, R=R)


@dataclass
class Hierarchy:
    """The levels of factor × A, finest first, and the aggregates that made them."""

    factor: float = 1.0
    levels: list[Level] = field(default_factory=list)
    coarsest: Inverse | Factorised | None = None
    aggregates: list[Aggregates] = field(default_factory=list)
    lost_modes: int = 0  # coarse unknowns whose energy is only rounding, and which it cannot find

    def cycle(self, dtype: np.dtype) -> Kernel:
        """One cycle, for vectors of the matrix's dtype."""
        if self.coarsest and not self.levels:
            return self.coarsest
        work = self.coarsest.work if self.coarsest else 0
        for level in reversed(self.levels):
            if level.P and level.R:
                work += level.A.work + level.P.work + level.R.work
            smoothing = len(level.steps) * level.A.work
            work = level.visits * (work + smoothing) + smoothing - level.A.work
        stages = [*self.levels, self.coarsest] if self.coarsest else self.levels
        return Cycle(stages, dtype, self.factor, work)


@dataclass
class Builder:
    """Builds the hierarchy of a matrix of `dtype`, reusing the `earlier` aggregates that fit.

    `finest(dtype, factor)` gives the matrix as a kernel, if there is a quicker way than from its
    blocks. `depth` is the number of levels that lie above the matrix, if it is a coarse one.
    """

    dtype: np.dtype
    threads: int
    earlier: Sequence[Aggregates] = ()
    finest: Callable[[np.dtype, float], Kernel] | None = None
    depth: int = 0

    def build(
        self, A: Blocks, candidates: NDArray | None, mass: NDArray | None = None
    ) -> Hierarchy:
        """Try single precision, and start again in double if a level proves too soft for it."""
        self._motions: list[NDArray | None] = []  # the result of the search, once it is made
        try:
            return self._attempt(A, candidates, mass, is_single=True)
        except NeedsDouble:
            self.earlier = self._hierarchy.aggregates or self.earlier
        return self._attempt(A, candidates, mass, is_single=False)

    def _attempt(
        self, A: Blocks, candidates: NDArray | None, mass: NDArray | None, is_single: bool
    ) -> Hierarchy:
        self._rules = rules = LevelRules(self.dtype, is_single, self.threads, self.depth)
        self._hierarchy, self._reusable = Hierarchy(), list(self.earlier)
        self._least_quotients: list[float] = []  # of each level's unknowns, over their mass
        self._mean_quotients: list[float] = []
        statistics = LevelStatistics(A, self.threads)
        mass = rules.begin(statistics, mass, is_scalar=A.height == 1 and candidates is None)
        self._hierarchy.factor = rules.factor
        problem: AmgLevel | None = AmgLevel(A, candidates, mass)
        dense = min(max(SMALLEST_DENSE, 1.5 * A.size ** (1 / 3)), LARGEST_DENSE)
        first = 0  # the first level with a smoother
        while problem is not None:
            if len(problem.mass) <= dense:
                self._add_inverse(problem)
                break
            levels = self._hierarchy.levels[first:]
            if levels and not rules.recipe(0).is_plain and self._add_factor(problem, levels[0].A):
                break
            if self._hierarchy.levels:
                statistics = LevelStatistics(problem.A, self.threads)
            if not (levels or self.depth) and (rest := self._add_elimination(problem, statistics)):
                problem, first = rest, first + 1
            else:
                problem = self._add_level(problem, statistics, rules.recipe(len(levels)))
        self._keep_definite()
        self._hierarchy.lost_modes += rules.lost_modes
        return self._hierarchy

    def _keep_definite(self) -> None:
        """Where rounding could spoil a second visit, use double precision; failing that, one."""
        rounding = MIN_REVISITED_EPSILONS * float(np.finfo(self._rules.stored).eps)
        for depth, level in enumerate(self._hierarchy.levels):
            least = min(self._least_quotients[depth + 1 :], default=1)
            if level.visits > 1 and least < rounding * self._mean_quotients[depth]:
                self._rules.require(False)
                level.visits = 1

    def _store(self, transfer: Blocks) -> Kernel:
        dtype, sides = self._rules.stored, (transfer.height, transfer.width)
        if dtype.kind != "c" and min(sides) >= 3 and max(sides) <= HIGHEST_BLOCK:
            return BlockRows(transfer, dtype, self.threads)
        return fastest_kernel(as_csr(transfer, dtype, 1.0, self.threads), self.threads)

    def _store_level(self, A: Blocks) -> Kernel:
        """A system's levels take a quarter of the memory as one triangle of blocks."""
        csr = as_csr(A, self._rules.stored, self._hierarchy.factor, self.threads)
        side = next((side for side in BLOCK_COSTS if A.height % side == 0), None)
        if side is None or self.dtype.kind == "c":
            return fastest_kernel(csr, self.threads)
        slots = np.arange(csr.rows, dtype=np.int32)
        lower = block_rows(csr, slots.reshape(-1, side), slots, csr.dtype, True, self.threads)
        return as_symmetric_blocks(*lower, side, csr.work, self.threads)

    def _add_inverse(self, problem: AmgLevel) -> None:
        hierarchy, rules, dtype = self._hierarchy, self._rules, self._rules.stored
        if not hierarchy.levels:  # the whole problem, so there is no cycle to round or scale
            hierarchy.factor, dtype = 1.0, self.dtype
        dense = hierarchy.factor * problem.A.to_scipy().toarray()
        hierarchy.coarsest = Inverse(dense, hierarchy.factor * problem.mass, rules.noise, dtype)
        rules.require(not hierarchy.levels or hierarchy.coarsest.softest > MIN_QUOTIENT_IN_SINGLE)
        self._least_quotients.append(hierarchy.coarsest.softest)
        hierarchy.lost_modes = hierarchy.coarsest.lost_modes

    def _add_factor(self, problem: AmgLevel, finest: Kernel) -> bool:
        """End the hierarchy with a sparse factor of this level, if that is cheap."""
        hierarchy, stored = self._hierarchy, self._rules.stored
        if factor := factorised(problem.A, hierarchy.factor, stored, finest.work, self.threads):
            hierarchy.coarsest = factor
            self._least_quotients.append(factor.softest)
        return factor is not None

    def _add_elimination(self, problem: AmgLevel, statistics: LevelStatistics) -> AmgLevel | None:
        """Eliminate the nodes of low degree, if there are many. Return the problem that is left."""
        A, dtype = problem.A, self._rules.stored
        if (is_eliminated := elimination.low_degree_nodes(A)) is None:
            return None
        diagonal = self._rules.positive(statistics.diagonal, problem.mass)
        weights = (is_eliminated / self._hierarchy.factor / diagonal).astype(real_dtype(dtype))
        P, R, rest = elimination.schur_complement(
            problem, is_eliminated, diagonal, self._store, self.threads
        )
        shape = elimination.Unstored(A.rows, A.rows, dtype, 0)
        self._hierarchy.levels.append(Level(shape, A.size, weights, [1.0], P=P, R=R))
        self._least_quotients.append(1.0)
        self._mean_quotients.append(1.0)
        return rest

    def _rigid_motions(self, A: Blocks) -> NDArray | None:
        """Those of a solid, found from its matrix."""

        def cycle_of(laplacian: Blocks) -> Kernel:
            return Builder(DOUBLE, self.threads).build(laplacian, None).cycle(DOUBLE)

        if not self._motions:
            self._motions = [None]
            if self.dtype.kind != "c":
                self._motions = [found_motions(A, cycle_of, Sharing(A.rows), self.threads)]
        return self._motions[0]

    def _add_level(
        self, problem: AmgLevel, statistics: LevelStatistics, recipe: Recipe
    ) -> AmgLevel | None:
        """Store a matrix with its smoother and transfers. Return the next problem, if any."""
        hierarchy, dtype, threads = self._hierarchy, self._rules.stored, self.threads
        if self.finest and not hierarchy.levels:
            A = self.finest(dtype, hierarchy.factor)
        else:
            A = self._store_level(problem.A)
        weights, steps, diagonal, largest = self._rules.smoother(
            A, statistics, problem.mass, recipe
        )
        level = Level(A, problem.A.size // (4 if dtype.kind == "c" else 1), weights, steps)
        hierarchy.levels.append(level)
        quotients = diagonal / problem.mass if recipe.visits > 1 else np.ones(1)
        self._least_quotients.append(float(quotients.min()))
        self._mean_quotients.append(float(quotients.mean()))
        may_be_high_order = len(hierarchy.levels) + self.depth == 1 and problem.candidates is None
        may_be_high_order &= not recipe.is_plain
        vertices = high_order.find_vertices(problem.A) if may_be_high_order else None
        if vertices is not None:
            level.transfer = "vertices"
            level.P, level.R, coarse = high_order.injection(problem, vertices, self._store, threads)
            return coarse
        level.transfer = "plain aggregates" if recipe.is_plain else "smoothed aggregates"
        if problem.candidates is None and not (hierarchy.aggregates or self.depth):
            problem = problem._replace(candidates=self._rigid_motions(problem.A))
            level.transfer += " with rotations" * (problem.candidates is not None)
        links = coarsening.find_links(problem, statistics, diagonal, threads)
        earlier = self._reusable.pop(0) if self._reusable else None
        threshold = coarsening.strength_threshold(problem, recipe.threshold)
        aggregates = coarsening.find_aggregates(links, threshold, earlier, threads)
        if aggregates is not earlier:
            self._reusable.clear()
        if aggregates.number == 0:
            return None
        hierarchy.aggregates.append(aggregates)
        if recipe.is_plain:
            transfer = coarsening.plain_transfer(problem, aggregates, dtype, threads)
        else:
            transfer = coarsening.smoothed_transfer(
                problem, links, aggregates, diagonal, largest, self._store, threads
            )
        level.P, level.R, level.boost = transfer.P, transfer.R, recipe.boost
        if 2 * recipe.visits * transfer.coarse.A.size <= problem.A.size:
            level.visits = recipe.visits
        return transfer.coarse
