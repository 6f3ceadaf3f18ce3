"""Building the levels. They are worked out in double precision, and stored in single if safe."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.factor.supernodal import DOUBLE
from spcg.operators._symmetric_blocks import as_symmetric_blocks
from spcg.operators.adapters import as_rows, real_dtype
from spcg.operators.storage import block_size, fastest_kernel
from spcg.preconditioners.amg import adaptive, coarsening, elimination, high_order
from spcg.preconditioners.amg._aggregation import LevelStatistics
from spcg.preconditioners.amg._blocks import Blocks, as_csr, lower_triangle
from spcg.preconditioners.amg._coarsest import Inverse
from spcg.preconditioners.amg._cycle import Cycle
from spcg.preconditioners.amg.coarsening import Aggregates, AmgLevel, CoarseNodes, Links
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
    serial_cycle: Kernel | None = None  # over MPI, that of the levels which one rank holds
    aggregates: list[Aggregates] = field(default_factory=list)
    lost_modes: int = 0  # coarse unknowns whose energy is only rounding, and which it cannot find
    has_rotations: bool = False  # whether it found those of a solid
    found: NDArray | None = None  # its near-null vectors, if they were found adaptively

    @property
    def is_adapted(self) -> bool:
        """Whether it rests on such vectors."""
        return self.found is not None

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
    blocks. If the matrix is a coarse one, `depth` levels with smoothers lie above it, and it
    `is_aggregated` if one of those has aggregates. `spcg.mpi` has the subclass for shared levels.
    """

    dtype: np.dtype
    threads: int
    earlier: Sequence[Aggregates] = ()
    finest: Callable[[np.dtype, float], Kernel] | None = None
    depth: int = 0
    is_aggregated: bool = False

    def build(
        self,
        A: Blocks,
        candidates: NDArray | None,
        mass: NDArray | None = None,
        sharing: Sharing | None = None,
    ) -> Hierarchy:
        """Try single precision, and start again in double if a level proves too soft for it."""
        self._motions: list[NDArray | None] = []  # the result of the search, once it is made
        self._sharing = sharing or Sharing(A.rows)
        self._dense_size = min(max(SMALLEST_DENSE, 1.5 * A.size ** (1 / 3)), LARGEST_DENSE)
        try:
            return self._attempt(A, candidates, mass, is_single=True)
        except NeedsDouble:
            self.earlier = self._hierarchy.aggregates or self.earlier
        return self._attempt(A, candidates, mass, is_single=False)

    def on_found(self, A: Blocks, vectors: NDArray, sharing: Sharing) -> Hierarchy:
        """On vectors that were found adaptively, for this matrix or for its earlier values."""
        hierarchy = self.build(A, vectors, None, sharing)
        hierarchy.found = vectors
        return hierarchy

    def adapted(self, A: Blocks, first: Hierarchy, sharing: Sharing) -> Hierarchy | None:
        """A better hierarchy than the `first`, on near-null vectors found with it, if there is."""
        rebuilt = partial(replace(self, earlier=()).on_found, A, sharing=sharing)
        errors = adaptive.RandomErrors(A, sharing, self.threads)
        return adaptive.improved(first, rebuilt, self.cycle_of, errors)

    def cycle_of(self, hierarchy: Hierarchy) -> Kernel:
        """One cycle of a hierarchy that it has built."""
        return hierarchy.cycle(self.dtype)

    def _attempt(
        self, A: Blocks, candidates: NDArray | None, mass: NDArray | None, is_single: bool
    ) -> Hierarchy:
        ranks = self._sharing.ranks
        self._rules = rules = LevelRules(self.dtype, is_single, self.threads, self.depth, ranks)
        self._hierarchy, self._reusable = Hierarchy(), list(self.earlier)
        self._least_quotients: list[float] = []  # of each level's unknowns, over their mass
        self._mean_quotients: list[float] = []
        self._is_aggregated = self.is_aggregated
        statistics = LevelStatistics(A, self.threads)
        mass = rules.begin(statistics, mass, is_scalar=A.height == 1 and candidates is None)
        self._hierarchy.factor = rules.factor
        problem: AmgLevel | None = AmgLevel(A, candidates, mass, self._sharing)
        while problem is not None:
            smoothed = [level for level in self._hierarchy.levels if not level.is_eliminated]
            if self._add_last(problem, smoothed):
                break
            if self._hierarchy.levels:
                statistics = LevelStatistics(problem.A, self.threads)
            rest = None if smoothed or self.depth else self._add_elimination(problem, statistics)
            problem = rest or self._add_level(problem, statistics, rules.recipe(len(smoothed)))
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

    def _stored(self, problem: AmgLevel) -> Kernel:
        """A system's levels take a quarter of the memory as one triangle of blocks."""
        A, dtype, factor = problem.A, self._rules.stored, self._hierarchy.factor
        if (side := block_size(A.height)) is None or dtype.kind == "c":
            return fastest_kernel(as_csr(A, dtype, factor, self.threads), self.threads)
        lower = lower_triangle(A, side, dtype, factor, self.threads)
        return as_symmetric_blocks(*lower, side, A.size + A.rows * A.height, self.threads)

    def _kept(self, problem: AmgLevel, is_kept: NDArray) -> CoarseNodes:
        """Some of the nodes, as those of the next level."""
        owners = np.cumsum(is_kept, dtype=np.int32) * is_kept - 1
        count = int(np.count_nonzero(is_kept))
        return CoarseNodes(problem, owners, count, self._rules.stored, self.threads)

    def _aggregated(self, problem: AmgLevel, links: Links, threshold: float) -> CoarseNodes | None:
        """Aggregates, as the nodes of the next level; None if the smoother needs no help."""
        earlier = self._reusable.pop(0) if self._reusable else None
        found = coarsening.find_aggregates(links, threshold, earlier, self.threads)
        if found is not earlier:
            self._reusable.clear()
        if found.number == 0:
            return None
        self._hierarchy.aggregates.append(found)
        return CoarseNodes(problem, found.owners, found.number, self._rules.stored, self.threads)

    def _scalar_cycle(self, laplacian: Blocks, sharing: Sharing) -> Kernel:
        """That of another matrix on the same nodes."""
        builder = type(self)(DOUBLE, self.threads)
        return builder.cycle_of(builder.build(laplacian, None, None, sharing))

    def _add_last(self, problem: AmgLevel, smoothed: list[Level]) -> bool:
        """End the hierarchy with this level, if it costs little to solve exactly."""
        if len(problem.mass) <= self._dense_size:
            self._add_inverse(problem)
            return True
        is_hard = bool(smoothed) and not self._rules.recipe(0).is_plain
        return is_hard and self._add_factor(problem, smoothed[0].A)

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
        if (is_eliminated := elimination.low_degree_nodes(A, problem.sharing)) is None:
            return None
        diagonal = self._rules.positive(statistics.diagonal, problem.mass)
        weights = (is_eliminated / self._hierarchy.factor / diagonal).astype(real_dtype(dtype))
        kept = self._kept(problem, ~is_eliminated)
        P, R, rest = elimination.schur_complement(problem, kept, diagonal)
        shape = elimination.Unstored(A.rows, A.rows, dtype, 0)
        self._hierarchy.levels.append(Level(shape, A.size, weights, [1.0], P=P, R=R))
        self._least_quotients.append(1.0)
        self._mean_quotients.append(1.0)
        return rest

    def _rigid_motions(self, problem: AmgLevel) -> NDArray | None:
        """Those of a solid, found from its matrix."""
        if not self._motions and self.dtype.kind != "c":
            cycle_of = partial(self._scalar_cycle, sharing=problem.sharing)
            self._motions = [found_motions(problem.A, cycle_of, problem.sharing, self.threads)]
        return self._motions[0] if self._motions else None

    def _add_level(
        self, problem: AmgLevel, statistics: LevelStatistics, recipe: Recipe
    ) -> AmgLevel | None:
        """Store a matrix with its smoother and transfers. Return the next problem, if any."""
        hierarchy, dtype = self._hierarchy, self._rules.stored
        if self.finest and not hierarchy.levels:
            A = self.finest(dtype, hierarchy.factor)
        else:
            A = self._stored(problem)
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
        mask = high_order.find_vertices(problem.A, problem.sharing) if may_be_high_order else None
        if mask is not None:
            level.transfer = "vertices"
            level.P, level.R, coarse = high_order.injection(problem, self._kept(problem, mask))
            return coarse
        level.transfer = "plain aggregates" if recipe.is_plain else "smoothed aggregates"
        if problem.candidates is None and not self._is_aggregated:
            problem = problem._replace(candidates=self._rigid_motions(problem))
            hierarchy.has_rotations = problem.candidates is not None
            level.transfer += " with rotations" * hierarchy.has_rotations
        links = coarsening.find_links(problem, statistics, diagonal, self.threads)
        threshold = coarsening.strength_threshold(problem, recipe.threshold)
        if (aggregates := self._aggregated(problem, links, threshold)) is None:
            return None
        self._is_aggregated = True
        if recipe.is_plain:
            transfer = aggregates.plain()
        else:
            transfer = coarsening.smoothed_transfer(aggregates, links, diagonal, largest)
        level.P, level.R, level.boost = transfer.P, transfer.R, recipe.boost
        if 2 * recipe.visits * transfer.coarse.A.size <= problem.A.size:
            level.visits = recipe.visits
        return transfer.coarse
