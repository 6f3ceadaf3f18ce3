"""Building the levels that several ranks share. The last of them hands over to the serial AMG."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel, Matrix
from spcg.mpi._product import Distributed
from spcg.mpi.amg import nodes, scaling
from spcg.mpi.amg._distributed_cycle import Correction, Stage
from spcg.mpi.amg.coarsening import Coarsening
from spcg.mpi.amg.rows import Rows, SharedNodes
from spcg.mpi.operator import DistributedOperator
from spcg.mpi.splitting import compressed, converted
from spcg.operators.adapters import Action, adapt, real_dtype
from spcg.operators.operator import SparseOperator
from spcg.preconditioners.amg import coarsening as shared
from spcg.preconditioners.amg import hierarchy as serial
from spcg.preconditioners.amg._aggregation import LevelStatistics
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.coordinates import found_motions
from spcg.preconditioners.amg.levels import MIN_QUOTIENT_IN_SINGLE, LevelRules, NeedsDouble

# The cycle does not rescale its residual, so single precision needs exponents to spare.
MAX_CONTRAST_IN_SINGLE = 1e12


class Level(NamedTuple):
    """A shared matrix with its smoother, and the ways to and from the next level if it has one."""

    A: Distributed
    weights: NDArray
    steps: NDArray
    transfers: tuple[Distributed, Distributed] | None = None
    boost: float = 1.0  # the factor on the correction


class AmgLevel(NamedTuple):
    """A level as the set-up sees it. The finest has no `mass` yet."""

    A: Rows
    mass: NDArray | None
    candidates: NDArray | None = None


class Builder:
    """One attempt at the cycle, in one precision. Its decisions are the same on every rank."""

    def __init__(self, operator: DistributedOperator, unknowns: int, is_single: bool) -> None:
        self.operator, self.unknowns = operator, unknowns
        self.ranks, self.threads = operator.ranks, operator.threads
        self.rules = LevelRules(operator.dtype, is_single, self.threads, ranks=self.ranks)
        self.parts, self.dtype = 2 if operator.dtype.kind == "c" else 1, self.rules.stored
        self._is_realigned = bool((operator.partition.offsets % unknowns).any())
        self.levels: list[Level] = []
        self._lost_in_serial = 0

    def build(self) -> tuple[Kernel, int]:
        """Coarsen until one rank holds the level, or the smoother alone can solve it."""
        move = nodes.realignment(self.operator.partition, self.unknowns, self.dtype)
        transfers = move and (move.adjoint_product(), move.product())
        problem: AmgLevel | None = AmgLevel(
            nodes.in_nodes(self.operator, self.unknowns, move.halo if move else None), None
        )
        while problem is not None and (not self.levels or len(problem.A.partition.holders) > 1):
            problem = self._add_level(problem)
        cycle = self._last_levels(problem)
        for A, weights, steps, ways, boost in reversed(self.levels):
            cycle = Stage(A, weights, steps, ways and Correction(ways[0], cycle, ways[1]), boost)
        cycle = Correction(transfers[0], cycle, transfers[1]) if transfers else cycle
        return cycle, self.rules.lost_modes + self._lost_in_serial

    def _last_levels(self, problem: AmgLevel | None) -> Kernel:
        """The serial cycle, on the rank that holds what is left."""
        kernel: Kernel = Diagonal(np.empty(0, real_dtype(self.dtype)))
        is_safe = True
        if problem is not None and problem.A.blocks.rows:
            assert problem.mass is not None
            A, dtype = problem.A.blocks, self.operator.dtype
            scaled = Blocks(self.rules.factor * A.data, A.indices, A.indptr, A.columns)
            builder = serial.Builder(dtype, self.threads, depth=len(self.levels))
            rest = builder.build(scaled, problem.candidates, self.rules.factor * problem.mass)
            kernel = adapt(Action(rest.cycle(dtype)), self.dtype, self.parts, None)
            self._lost_in_serial = rest.lost_modes
            is_safe = all(level.A.dtype.char in "fF" for level in rest.levels) and (
                rest.coarsest is None or rest.coarsest.softest > MIN_QUOTIENT_IN_SINGLE
            )
        self.rules.require(is_safe)
        return kernel

    def _stored(self, A: Rows) -> Distributed:
        if not self.levels and not self._is_realigned:
            kernel, ordering = self.operator.storage()
            assert isinstance(kernel, Distributed)
            if not self.ranks.any(ordering or not isinstance(kernel.local, Matrix)):
                return converted(kernel, self.dtype, self.rules.factor, self.threads)
        return A.split(self.dtype, self.rules.factor, self.threads).product()

    def _add_level(self, problem: AmgLevel) -> AmgLevel | None:
        A, mass, threads = problem.A, problem.mass, self.threads
        statistics = LevelStatistics(A.blocks, threads)
        if mass is None:
            mass = self.rules.begin(statistics, None, A.blocks.height == 1, MAX_CONTRAST_IN_SINGLE)
        recipe, kernel = self.rules.recipe(len(self.levels)), self._stored(A)
        weights, steps, diagonal, largest = self.rules.smoother(kernel, statistics, mass, recipe)
        level = Level(kernel, weights, np.array(steps))

        candidates = problem.candidates if self.levels else self._rigid_motions(A)
        own = shared.AmgLevel(A.blocks, candidates, mass)
        threshold = shared.strength_threshold(own, recipe.threshold)
        coarsening = Coarsening(A, statistics, diagonal, threshold, threads)
        del statistics
        if not coarsening.has_shrunk:
            self.levels.append(level)
            return None
        if candidates is None:
            bases, below, mass = None, None, coarsening.summed(mass)
        else:
            bases, below, mass = coarsening.orthonormalised(candidates, mass)
        if recipe.is_plain:
            P, R, coarse = coarsening.plain(self.dtype)
        else:
            cut = shared.prolongator_cut(own)
            P, R, coarse = coarsening.smoothed(self.dtype, largest, cut, candidates, bases)
        self.levels.append(level._replace(transfers=(P, R), boost=recipe.boost))
        return AmgLevel(coarse, mass, below)

    def _rigid_motions(self, A: Rows) -> NDArray | None:
        def cycle_of(L: Blocks) -> Kernel:
            rows = compressed(L.data, L.indices, L.indptr, L.columns)
            block = SparseOperator(rows, self.ranks.greatest(L.data.max(initial=0)), self.threads)
            return _cycle(DistributedOperator(block, A.halo), 1)[0]

        if self.parts > 1 or self.unknowns == 1:
            return None
        return found_motions(A.blocks, cycle_of, SharedNodes(A.halo), self.threads)


def build_cycle(operator: DistributedOperator) -> tuple[Kernel, int]:
    """One cycle, which every rank must apply at the same time, and this rank's `lost_modes`."""
    unknowns = nodes.unknowns_per_node(operator)
    vector = scaling.guessed_vector(operator) if unknowns == 1 and operator.shape[0] else None
    if vector is None:
        return _cycle(operator, unknowns)
    operator, V = scaling.scaled(operator, vector)
    cycle, lost_modes = _cycle(operator, 1)
    return Correction(V, adapt(Action(cycle), operator.dtype, 1, None), V), lost_modes


def _cycle(operator: DistributedOperator, unknowns: int) -> tuple[Kernel, int]:
    """In single precision, if that is safe."""
    try:
        return Builder(operator, unknowns, is_single=True).build()
    except NeedsDouble:
        pass
    return Builder(operator, unknowns, is_single=False).build()
