"""Building the levels that several ranks share. The last of them hands over to the serial AMG."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel, Matrix
from spcg.mpi._product import Distributed
from spcg.mpi.amg._distributed_cycle import Correction, Elimination, Stage
from spcg.mpi.amg.aggregation import NONE, aggregates
from spcg.mpi.amg.coarsening import SharedCoarseNodes
from spcg.mpi.amg.nodes import in_nodes
from spcg.mpi.amg.rows import Rows, SharedNodes, shared
from spcg.mpi.halo import Partition
from spcg.mpi.operator import DistributedOperator
from spcg.mpi.splitting import converted
from spcg.operators.adapters import Action, adapt, real_dtype
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.coarsening import AmgLevel, CoarseNodes, Links
from spcg.preconditioners.amg.guess import guessed_vector
from spcg.preconditioners.amg.hierarchy import Builder, Hierarchy, Level
from spcg.preconditioners.amg.levels import MIN_QUOTIENT_IN_SINGLE
from spcg.preconditioners.amg.nodes import in_real_form


class SharedBuilder(Builder):
    """Coarsens until one rank holds the level. Its decisions are the same on every rank."""

    def cycle_of(self, hierarchy: Hierarchy) -> Kernel:
        """One cycle, which every rank must apply at the same time."""
        levels: list[Any] = hierarchy.levels
        cycle = hierarchy.serial_cycle
        for level in reversed(levels):
            below = Correction(level.P, cycle, level.R) if cycle else None
            if below and level.is_eliminated:
                cycle = Elimination(level.weights, below)
            else:
                cycle = Stage(level.A, level.weights, np.array(level.steps), below, level.boost)
        assert cycle is not None
        return cycle

    def _stored(self, problem: AmgLevel) -> Kernel:
        halo = shared(problem.sharing).halo
        rows = Rows(problem.A, halo.partition, halo.ghosts)
        return rows.split(self._rules.stored, self._rules.factor, self.threads).product()

    def _kept(self, problem: AmgLevel, is_kept: NDArray) -> CoarseNodes:
        ranks = problem.sharing.ranks
        made = Partition(ranks, ranks.offsets(np.count_nonzero(is_kept)))
        labels = np.where(is_kept, made.first + np.cumsum(is_kept) - 1, NONE)
        return SharedCoarseNodes(problem, labels, made, self._rules.stored, self.threads)

    def _aggregated(self, problem: AmgLevel, links: Links, threshold: float) -> CoarseNodes | None:
        labels, made = aggregates(*links, shared(problem.sharing).halo, threshold, self.threads)
        if not 0 < made.total < problem.sharing.nodes:
            return None
        return SharedCoarseNodes(problem, labels, made, self._rules.stored, self.threads)

    def _add_last(self, problem: AmgLevel, smoothed: list[Level]) -> bool:
        """The serial cycle, on the rank that holds what is left."""
        if not self._hierarchy.levels or len(shared(problem.sharing).partition.holders) > 1:
            return False
        A, rules, dtype, is_safe = problem.A, self._rules, self.dtype, True
        self._hierarchy.serial_cycle = Diagonal(np.empty(0, real_dtype(rules.stored)))
        if A.rows:
            scaled = Blocks(rules.factor * A.data, A.indices, A.indptr, A.columns)
            builder = Builder(dtype, self.threads, (), None, len(smoothed), self._is_aggregated)
            rest = builder.build(scaled, problem.candidates, rules.factor * problem.mass)
            parts = 2 if dtype.kind == "c" else 1
            self._hierarchy.serial_cycle = adapt(
                Action(rest.cycle(dtype)), rules.stored, parts, None
            )
            self._hierarchy.lost_modes = rest.lost_modes
            is_safe = all(level.A.dtype.char in "fF" for level in rest.levels) and (
                rest.coarsest is None or rest.coarsest.softest > MIN_QUOTIENT_IN_SINGLE
            )
        rules.require(is_safe)
        return True


def build_cycle(
    operator: DistributedOperator, adapts: bool = False, found: NDArray | None = None
) -> tuple[Kernel, Hierarchy]:
    """One cycle, which every rank must apply at the same time, and this rank's part of it."""
    matrix, threads = operator.block.csr, operator.threads
    A, unknowns, move = in_nodes(operator)
    builder, sharing, vector = SharedBuilder(matrix.dtype, threads), SharedNodes(A.halo), None
    kernel, ordering = operator.storage()
    assert isinstance(kernel, Distributed)
    if not operator.ranks.any(move or ordering or not isinstance(kernel.local, Matrix)):
        builder.finest = lambda dtype, factor: converted(kernel, dtype, factor, threads)
    if unknowns == 1 and (column := guessed_vector(matrix, A.blocks, sharing, threads)) is not None:
        vector = in_real_form(column, 1, matrix.dtype)
    fits = found is not None and found.shape[:2] == (A.blocks.rows, A.blocks.height)
    if found is None or operator.ranks.any(not fits):
        hierarchy = builder.build(A.blocks, vector, None, sharing)
    else:
        hierarchy = builder.on_found(A.blocks, found, sharing)
    if adapts:
        hierarchy = builder.adapted(A.blocks, hierarchy, sharing) or hierarchy
    cycle = builder.cycle_of(hierarchy)
    if move:
        split = move.split(cycle.dtype)
        cycle = Correction(split.adjoint_product(), cycle, split.product())
    return cycle, hierarchy
