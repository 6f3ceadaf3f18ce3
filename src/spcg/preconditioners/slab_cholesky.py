"""The incomplete Cholesky factor that `auto` falls back on: by nodes, and threaded throughout.

A breadth-first search sorts the nodes into levels. A few of those separate the rest into slabs,
which are factorised and solved with in parallel. Their number depends on the matrix alone.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from spcg._display import counted
from spcg._kernels import Csr
from spcg._memory import available_bytes
from spcg._team import team_size
from spcg.factor.plan import UNCHECKED_BYTES
from spcg.operators._graph import Graph
from spcg.operators.adapters import Action
from spcg.operators.nodes import Nodes
from spcg.operators.operator import SparseOperator
from spcg.operators.storage import block_size
from spcg.preconditioners._slab_factor import factorise
from spcg.preconditioners._slab_solves import SlabSolves
from spcg.preconditioners.amg._assembly import as_blocks
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.nodes import nodal_blocks
from spcg.preconditioners.base import Preconditioner, positive_diagonal
from spcg.preconditioners.shifts import describe_shift, in_double, with_least_shift

# The root mean square of a block's entries, at a unit diagonal, for it to be kept in U; and for it
# to take part in the factorisation.
LARGE, SMALL = 4e-3, 3e-4
LONGEST_ROW, LEAST_LONGEST = 6, 60  # of U: times the mean length of A's rows, and in blocks
# Even the first shift keeps the condition number of UᵀU within reach of single precision. All slabs
# take the same one, since on curl-curl matrices unequal shifts double the steps.
SHIFTS = (3e-3, 0.01, 0.03, 0.1, 0.3, 1, 4)
# Two slabs cost hardly a step more than one, but 16 of some 20 levels each can double the steps.
LEVELS_IN_SLAB, LEAST_LEVELS, LEAST_ENTRIES = 40, 8, 100_000
MOST_SLABS = 64
NARROW = 0.1  # of the level of a typical node: a narrower one is not counted
MEMORY_SHARE = 0.6  # of what is left, for U; the rest is for R and the solve
WORK_PER_ENTRY = 100  # of A, to factorise it


def slab_order(A: Blocks, threads: int) -> tuple[NDArray, NDArray]:
    """The nodes slab by slab and then separator by separator, and where each of those begins."""
    indptr = A.narrow_indptr()
    indices = A.indices.astype(indptr.dtype, copy=False)
    graph = Graph(Csr(np.empty(A.count, "f"), indices, indptr, (A.rows, A.rows)), threads)
    order = graph.rows_in(np.arange(graph.size, dtype=np.int32))
    starts = np.append(0, graph.level_weights.cumsum())
    # Rows that a constraint has cut off, and other small pieces, add levels but no depth.
    widths = graph.level_weights.astype(float)
    widths *= widths > NARROW * np.square(widths).sum() / max(widths.sum(), 1)
    depth = np.count_nonzero(widths)
    if graph.dense_count or depth < LEAST_LEVELS or A.size < LEAST_ENTRIES:
        # A dense row would join all slabs. It goes last.
        return np.append(order[: starts[-1]][::-1], order[starts[-1] :]), np.array([0, A.rows])
    count = 2 ** int(np.log2(np.clip(depth / LEVELS_IN_SLAB, 2, MOST_SLABS)))
    levels = np.searchsorted(widths.cumsum(), np.arange(1, count) * widths.sum() / count, "right")
    levels = levels[np.diff(levels, prepend=-2) > 1]  # so that no two touch
    pieces = np.split(order, np.column_stack([starts[levels], starts[levels + 1]]).ravel())
    places = _search_places(np.concatenate(pieces[1::2]), A)
    slabs = [slab[np.argsort(places[slab], kind="stable")[::-1]] for slab in pieces[::2]]
    parts = [*slabs, *pieces[1::2]]
    return np.concatenate(parts), np.cumsum([0, *map(len, parts)])


def _search_places(sources: NDArray, A: Blocks) -> NDArray:
    """Each node's place in a breadth-first search from the sources; 0 if it is not reached.

    By falling place, a slab is in a reverse Cuthill-McKee order that ends at its separators. On
    curl-curl matrices, an order that starts at a separator takes twice the steps of CG.
    """
    indices = np.append(A.indices, sources)
    arrays = np.ones(len(indices)), indices, np.append(A.indptr, len(indices))
    graph = sp.csr_array(arrays, (A.rows + 1, A.rows + 1))
    reached, places = (
        breadth_first_order(graph, A.rows, True, False),
        np.zeros(A.rows + 1, np.int32),
    )
    places[reached] = np.arange(len(reached))
    return places


def _by_nodes(operator: SparseOperator) -> tuple[Blocks, NDArray]:
    """A in real blocks of a side up to 3, and the row of A in each slot of a node, or −1."""
    matrix, nodes = operator.csr, operator.nodes
    if nodes is None or (side := block_size(nodes.unknowns)) is None:
        return as_blocks(matrix, 1, operator.threads), np.arange(matrix.rows)[:, None]
    nodes = Nodes(nodes.rows.reshape(-1, side))
    return nodal_blocks(matrix, nodes, operator.threads), nodes.rows


def _longest_row(A: Blocks) -> int:
    """The most blocks in a row of U: few enough for memory, even if every row is full."""
    mean, nbytes = A.count // max(A.rows, 1), 4 * (A.height**2 + 1) * max(A.rows, 1)
    wanted = max(LONGEST_ROW * mean, LEAST_LONGEST)
    if wanted * nbytes <= UNCHECKED_BYTES:
        return wanted
    if (fitting := MEMORY_SHARE * available_bytes() / nbytes) < max(mean / 2, 1):
        raise MemoryError("There is not enough memory for an incomplete factor as large as A.")
    return int(min(wanted, fitting))


class SlabCholesky(Preconditioner):
    """A second-order factor in single precision. It has no options, unlike `IncompleteCholesky`."""

    name = "ichol"

    def _build(self, operator: SparseOperator) -> Action:
        (A, rows), threads = _by_nodes(operator), operator.threads
        order, cuts = slab_order(A, threads)
        rows, parts = rows[order].ravel(), 2 if operator.dtype.kind == "c" else 1
        diagonal = in_double(positive_diagonal(operator))
        scale, side = (diagonal[rows] ** -0.5).repeat(parts), A.height
        rule = scale, side * LARGE, side * SMALL, _longest_row(A)
        team = team_size(WORK_PER_ENTRY * A.size, threads)
        self._factor, self._shift = with_least_shift(
            lambda shift: factorise(A, order, cuts, *rule, shift, team),
            SHIFTS,
            operator.csr,
            diagonal,
        )
        ordering = operator.storage().ordering  # so that no vector is permuted twice
        places = np.where(rows < 0, -1, ordering.position[rows]) if ordering else rows
        places = (parts * places.astype(np.int64)[:, None] + np.arange(parts)).ravel()
        dtype = np.promote_types(operator.dtype, float)
        return Action(SlabSolves(self._factor, places, scale, operator.shape[0], dtype), ordering)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        U = self._factor
        return 4 * (U.side**2 + 1) * U.blocks + 16 * U.side * U.nodes

    def _details(self) -> str:
        U, shift = self._factor, describe_shift(self._shift)
        return f", {counted(U.slabs, 'slab')}, {U.side**2 * U.blocks:,} entries{shift}"
