"""Choosing the storage and ordering of a sparse matrix, for the number of products expected."""

import math
import threading
from functools import cached_property

import numpy as np

from spcg._kernels import Csr, Kernel, Space
from spcg.operators._column_blocked import as_column_blocked
from spcg.operators._dia import SLICED_COST, as_dia
from spcg.operators._nodes import block_rows
from spcg.operators._ordering import Ordering, breadth_first, is_scattered, renumbered
from spcg.operators._row_statistics import RowStatistics
from spcg.operators._sliced_ell import as_sliced_ell
from spcg.operators._symmetric_blocks import as_symmetric_blocks
from spcg.operators.adapters import Action, adapt
from spcg.operators.nodes import Nodes, find_nodes
from spcg.operators.sampling import random_vector, sample_entries

# The products after which each conversion has paid for itself.
REPAYS_DIAGONALS = 4
REPAYS_SLICES = 12  # or blocks. A scattered matrix costs more to convert, but saves more a product.
# Below this many entries read in all, even the Python that decides would cost more than it saves.
LEAST_TOTAL_WORK = 400_000
# A longer x outgrows a core's own cache, and reading it at random is then worth avoiding.
PANELLED_BYTES = 1_000_000
# The share of the entries that may lie far from the diagonal, unless A is a stencil. With a tenth
# of them there, a step on two threads takes 1.2 to 1.5 times as long as after a renumbering.
TOLERATED_FAR = 0.06
# The cost of a place in a block of each size, over that in a diagonal.
BLOCK_COSTS = {3: 0.7, 2: 0.85}
SAMPLED_NODES = 32
# The search for nodes takes a few milliseconds. It is not made for a storage of fewer entries,
# or of fewer a row than a plane solid has.
LEAST_NODAL_ENTRIES, LEAST_NODAL_ROW = 200_000, 10
# One triangle stands for both if that changes no row of the equilibrated product by so many ε,
# and so many more for each of its entries, which allows for the rounding of the product itself.
SYMMETRY_ROUNDINGS, ENTRY_ROUNDINGS = 32, 4


def block_fill(matrix: Csr, size: int) -> float:
    """Places in blocks for each entry, by a sample; infinite if there can be no such blocks."""
    rows = matrix.rows
    if matrix.dtype.kind == "c" or rows % size or not 0 < rows == matrix.columns < 2**31:
        return math.inf
    _, nodes, places = sample_entries(SAMPLED_NODES, matrix.indptr[::size])
    keys = np.sort(nodes * rows + matrix.indices[places] // size)
    return size**2 * (1 + np.count_nonzero(np.diff(keys))) / len(keys) if len(keys) else math.inf


def fastest_kernel(matrix: Csr, threads: int) -> Kernel:
    """The quickest storage for single vectors that has tiles and keeps the matrix's order."""
    return as_dia(matrix, threads) or as_sliced_ell(matrix, threads) or matrix


def block_size(unknowns: int) -> int | None:
    """The side of the blocks that store a node, if any do. Four or six unknowns make two nodes."""
    return next((size for size in BLOCK_COSTS if unknowns % size == 0), None)


class Tuner:
    """Holds a matrix's current storage, and moves to a better one once that would pay."""

    def __init__(self, matrix: Csr, threads: int) -> None:
        self.matrix, self.threads = matrix, threads
        self.current = Action(matrix)
        self.is_settled = False
        self._in_order: Action | None = None
        self._lock = threading.Lock()  # solves on several threads convert only once

    @cached_property
    def _is_scattered(self) -> bool:
        return is_scattered(self.matrix)

    @cached_property
    def _given_blocks(self) -> tuple[float, int]:
        """The cost of an entry in the best blocks of consecutive rows, and their size."""
        return min((cost * block_fill(self.matrix, k), k) for k, cost in BLOCK_COSTS.items())

    @cached_property
    def statistics(self) -> RowStatistics:
        """One pass over the rows."""
        return RowStatistics(self.matrix, 0, self.threads)

    def _may_be_symmetric(self) -> bool:
        """A cheap screen, to which large entries can hide the asymmetry of small ones."""
        return self.statistics.skew <= SYMMETRY_ROUNDINGS * np.finfo(self.matrix.dtype).eps

    def _has_same_product(self, action: Action) -> bool:
        """Whether it gives D^-½ A D^-½ g in every row, to rounding, for a random g."""
        matrix, threads = self.matrix, self.threads
        roots = np.sqrt(abs(self.statistics.diagonal))
        x = random_vector(Space(matrix.rows, matrix.dtype))
        np.divide(x, roots, out=x, where=roots > 0)
        with np.errstate(all="ignore"):
            gaps = abs(adapt(action, x.dtype, 1, None)(x, threads) - matrix(x, threads))
        roundings = SYMMETRY_ROUNDINGS + float(ENTRY_ROUNDINGS) * np.diff(matrix.indptr)
        return bool((gaps <= roundings * np.finfo(x.dtype).eps * roots).all())

    @cached_property
    def ordering(self) -> Ordering | None:
        """The order that a long solve works in."""
        gains = self._is_scattered or (
            is_scattered(self.matrix, most_far=TOLERATED_FAR) and not self._diagonals
        )
        return breadth_first(self.matrix) if gains else None

    @cached_property
    def nodes(self) -> Nodes | None:
        """The nodes of a real system with several unknowns at each."""
        return find_nodes(self.matrix, self.threads)

    def storage(self, products: float = math.inf) -> Action:
        """The best storage, counting the cost of converting, if so many products are to come."""
        if self.is_settled or not products * self.matrix.work >= LEAST_TOTAL_WORK:
            return self.current
        with self._lock:
            return self.current if self.is_settled else self._convert(products)

    def for_blocks(self, products: float) -> Action:
        """Compressed rows, since a block fills the vector registers by itself.

        If so many products repay it, they are in the order that a preconditioner shares.
        """
        with self._lock:
            may_renumber = products >= REPAYS_SLICES and not self._in_order
            if may_renumber and (ordering := self.current.ordering or self.ordering):
                self._in_order = Action(renumbered(self.matrix, ordering, self.threads), ordering)
        return self._in_order or Action(self.matrix)

    def _convert(self, products: float) -> Action:
        if products >= REPAYS_DIAGONALS and self._diagonals:
            self.current, self.is_settled = Action(self._diagonals), True
        elif products >= REPAYS_SLICES:
            self.current, self.is_settled = self._as_blocks() or self._for_any_pattern(), True
        return self.current

    @cached_property
    def _diagonals(self) -> Kernel | None:
        return self._as_dia(min(self._given_blocks[0], SLICED_COST))

    def _as_dia(self, rival: float) -> Kernel | None:
        kernel = as_dia(self.matrix, self.threads, rival, self._may_be_symmetric)
        if kernel and kernel.is_mirrored and not self._has_same_product(Action(kernel)):
            del kernel  # freed before the next is made
            return as_dia(self.matrix, self.threads, rival)
        return kernel

    def _as_blocks(self) -> Action | None:
        """In the user's order if that is by nodes and local, and otherwise in that of the nodes."""
        matrix, (cost, size) = self.matrix, self._given_blocks
        is_large = len(matrix.data) >= max(LEAST_NODAL_ENTRIES, LEAST_NODAL_ROW * matrix.rows)
        may_renumber = is_large and (self._is_scattered or cost > SLICED_COST)
        if may_renumber and self.nodes and (action := self._by_nodes(self.nodes)):
            return action
        if cost > SLICED_COST:
            return None
        if action := self._by_nodes(Nodes(np.arange(matrix.rows, dtype="i4").reshape(-1, size))):
            return action
        diagonals = self._as_dia(SLICED_COST)  # now that it has no other rival
        return Action(diagonals) if diagonals else None

    def _by_nodes(self, nodes: Nodes) -> Action | None:
        matrix, threads = self.matrix, self.threads
        size = block_size(nodes.unknowns)
        if size is None or not self._may_be_symmetric():
            return None
        rows = nodes.rows.reshape(-1, size)
        values, columns, starts = block_rows(matrix, rows, nodes.slots, matrix.dtype, True, threads)
        places = size**2 * (2 * len(columns) - len(rows))
        if BLOCK_COSTS[size] * places > SLICED_COST * len(matrix.data):
            return None
        blocks = as_symmetric_blocks(values, columns, starts, size, matrix.work, threads)
        action = nodes.action(blocks)
        return action if self._has_same_product(action) else None

    def _for_any_pattern(self) -> Action:
        is_long = self.matrix.columns * self.matrix.dtype.itemsize > PANELLED_BYTES
        is_small_world = self._is_scattered and self.ordering is None
        if is_long and is_small_world and (panels := as_column_blocked(self.matrix, self.threads)):
            return Action(panels)
        slices = as_sliced_ell(self.matrix, self.threads, self.ordering)
        return Action(slices, self.ordering) if slices else self.current
