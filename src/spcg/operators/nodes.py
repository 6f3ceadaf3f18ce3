"""The nodes of a real system with several unknowns at each, in any numbering.

The unknowns of a node have the same neighbours. Rollers and planes of symmetry remove some of them,
and a node then keeps an empty slot, so that every block has the same shape.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr, Kernel
from spcg.operators._graph import Graph
from spcg.operators._nodes import Padded, block_rows, label, maximum_adjacency_order
from spcg.operators._ordering import Ordering, is_scattered
from spcg.operators.adapters import Action
from spcg.operators.sampling import sample_indices

MOST_UNKNOWNS = 6  # of a node: three displacements and three rotations
SAMPLED_ROWS = 24
LONGEST_SAMPLED = 600  # entries in a row
# The share of the nodes that must be whole. High-order scalar elements also have rows with the same
# neighbours, but in groups of several sizes: at order 4, a quarter of them are single.
LEAST_WHOLE = 0.8
# The share of the diagonal that links between like components must balance, for the components to
# count as right. It is 1 for a solid, and about 1/k if they are drawn at random.
LEAST_BALANCE = 0.7


class Nodes:
    """`rows[node, component]` is a row of A, or −1 where that unknown has been removed.

    `ordering` has the rows in that order, or is None if it is the user's own.
    """

    def __init__(self, rows: NDArray) -> None:
        self.rows, self.unknowns = rows, rows.shape[1]
        is_empty = rows.ravel() < 0
        self.empty, order = np.flatnonzero(is_empty), rows.ravel()[~is_empty]
        self.slots, position = np.empty_like(order), np.empty_like(order)
        self.slots[order], position[order] = np.flatnonzero(~is_empty), np.arange(len(order))
        is_given = not (np.diff(order) < 0).any()
        self.ordering = None if is_given else Ordering(order, position, len(order) - 1)
        self.is_consecutive = is_given and not len(self.empty)

    def blocks(self, matrix: Csr, dtype: np.dtype, threads: int) -> tuple[NDArray, ...]:
        """The matrix in blocks: see `block_rows`."""
        return block_rows(matrix, self.rows, self.slots, dtype, False, threads)

    def in_slots(self, table: NDArray) -> NDArray:
        """A table with a row for each unknown, as one with a row for each slot."""
        padded = np.zeros((self.rows.size, table.shape[1]), table.dtype)
        padded[self.slots] = table
        return padded

    def action(self, kernel: Kernel) -> Action:
        """A kernel on the slots, as one on the unknowns."""
        return Action(Padded(kernel, self.empty) if len(self.empty) else kernel, self.ordering)


class Pattern:
    """Reads a few rows of a matrix. `spcg.mpi` has the subclass for rows on several processes."""

    def __init__(self, matrix: Csr) -> None:
        self.matrix, self.size = matrix, matrix.rows

    def lengths(self, rows: NDArray) -> NDArray:
        """The number of entries in each."""
        return self.matrix.indptr[rows + 1] - self.matrix.indptr[rows]

    def columns(self, rows: Sequence[int]) -> list[NDArray]:
        """Those of each, or the first of them in a long row."""
        return [_columns(self.matrix, row) for row in rows]


def _sample(count: int) -> list[int]:
    return sample_indices(SAMPLED_ROWS, count).tolist()


def _columns(matrix: Csr, row: int) -> NDArray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]][:LONGEST_SAMPLED]


def _has_twin(pattern: Pattern, row: int) -> bool:
    (columns,) = pattern.columns([row])
    lengths = pattern.lengths(np.append(columns, row))
    alike = columns[(lengths[:-1] == lengths[-1]) & (columns != row)][:40]
    total = columns.sum()
    return any(theirs.sum() == total for theirs in pattern.columns(alike.tolist()))


def rows_have_twins(pattern: Pattern) -> bool:
    """Whether most rows, in a sample, share their pattern with another."""
    misses = 0
    for row in _sample(pattern.size):
        misses += not _has_twin(pattern, row)
        if misses > SAMPLED_ROWS // 4:
            return False
    return True


def _agreement(pattern: Pattern, unknowns: int, by_component: bool, first: int = 0) -> float:
    """The share of a node's neighbours that each of its rows reaches, in a sample of the nodes.

    The unknowns are taken to be numbered node by node, or else one component after another, from
    the `first` row on.
    """
    nodes, reached, possible = (pattern.size - first) // unknowns, 0, 0
    sample, parts = sorted(set(_sample(nodes))), range(unknowns)
    node_step, part_step = (1, nodes) if by_component else (unknowns, 1)
    wanted = [first + node * node_step + k * part_step for node in sample for k in parts]
    columns = pattern.columns(wanted)
    met = (each % nodes if by_component else (each - first) // unknowns for each in columns)
    for node in sample:
        # A fixed unknown keeps only its diagonal.
        rows = [row for _ in parts if (row := set(next(met).tolist()) - {node})]
        if len(rows) > 1:
            reached += sum(map(len, rows))
            possible += len(rows) * len(set().union(*rows))
    return reached / possible if possible else 0.0


def _couples_components(pattern: Pattern, unknowns: int) -> bool:
    """Whether rows reach all components. The layers of a scalar grid also have alike neighbours."""
    nodes = pattern.size // unknowns
    reached = np.bincount(np.concatenate(pattern.columns(_sample(nodes))) // nodes, None, unknowns)
    return bool(reached.min() > reached.max() / 3)


def unknowns_per_node(matrix: Csr | Pattern, *, by_component: bool = False) -> int:
    """How many unknowns share their neighbours, if every node has as many; 1 if none do."""
    pattern = matrix if isinstance(matrix, Pattern) else Pattern(matrix)
    sizes = [size for size in range(2, MOST_UNKNOWNS + 1) if pattern.size % size == 0]
    if by_component:
        sizes = [size for size in sizes if pattern.size and _couples_components(pattern, size)]
    scores = {size: _agreement(pattern, size, by_component) for size in sizes}
    best = max(scores.values(), default=0.0)
    if best < 0.9:
        return 1
    size = max(size for size in sizes if scores[size] >= best - 0.02)
    # The rows of a wide stencil agree as well in groups that begin a row later.
    may_be_stencil = not by_component and pattern.size > LONGEST_SAMPLED
    return 1 if may_be_stencil and _agreement(pattern, size, False, 1) > best - 0.06 else size


def are_regular(pattern: Pattern, lengths: NDArray, unknowns: int) -> bool:
    """Whether the rows, some of which have these lengths, are whole nodes one after another."""
    if unknowns == 1:
        return False
    firsts = [unknowns * node for node in _sample(pattern.size // unknowns)]
    ends = pattern.columns(firsts), pattern.columns([row + unknowns - 1 for row in firsts])
    twins = sum(first.sum() == last.sum() for first, last in zip(*ends, strict=True))
    is_even = np.array_equal(lengths[::unknowns], lengths[unknowns - 1 :: unknowns])
    return is_even and twins > SAMPLED_ROWS // 2


def find_nodes(matrix: Csr, threads: int) -> Nodes | None:
    """The nodes of a square real matrix, in an order that keeps neighbours near; None if scalar."""
    if matrix.dtype.kind == "c" or not 0 < matrix.rows == matrix.columns < 2**28:
        return None
    pattern, rows = Pattern(matrix), np.arange(matrix.rows, dtype=np.int32)
    unknowns = unknowns_per_node(pattern)
    if rows_have_twins(pattern):
        is_regular = are_regular(pattern, np.diff(matrix.indptr), unknowns)
        if (not is_regular or is_scattered(matrix)) and (found := _of_graph(matrix, threads)):
            return found
    if unknowns > 1:
        return Nodes(rows.reshape(-1, unknowns))
    # Where zeros were dropped the patterns differ, and only a regular numbering shows the nodes.
    unknowns = unknowns_per_node(pattern, by_component=True)
    return Nodes(np.ascontiguousarray(rows.reshape(unknowns, -1).T)) if unknowns > 1 else None


def group_counts(weights: NDArray, is_coupled: NDArray) -> NDArray:
    """How many groups of like rows have each size up to a node's; and last, those of any size.

    A row that a constraint has cut off from all others says nothing either way.
    """
    counts = np.bincount(weights[weights > 1], minlength=MOST_UNKNOWNS + 1)[: MOST_UNKNOWNS + 1]
    return np.append(counts, np.count_nonzero(is_coupled))


def usual_group(counts: NDArray) -> int:
    """From `group_counts`, the unknowns of a whole node; 1 if too few groups agree."""
    unknowns = int(counts[:-1].argmax())
    return unknowns if unknowns > 1 and counts[unknowns] >= LEAST_WHOLE * counts[-1] else 1


def dealt_out(
    places: NDArray, weights: NDArray, spans: NDArray, unknowns: int
) -> tuple[NDArray, NDArray]:
    """The node, counted within its group, and the component of rows at these places in groups.

    A group of more than `unknowns` rows is several nodes of one element. They are dealt out node
    by node if they are consecutive, as the span from the first to the last shows, or by component.
    """
    pieces, is_spread = -(-weights // unknowns), spans >= weights
    node = np.where(is_spread, places % pieces, places // unknowns)
    return node, np.where(is_spread, places // pieces, places % unknowns)


def _of_graph(matrix: Csr, threads: int) -> Nodes | None:
    """From the groups of rows with the same pattern."""
    graph = Graph(matrix, threads)
    weights = graph.weights
    if (unknowns := usual_group(group_counts(weights, np.diff(graph.starts) > 0))) == 1:
        return None
    rows = _rows_of_nodes(graph, unknowns)
    rows = _with_components(matrix, rows, np.repeat(weights != unknowns, -(-weights // unknowns)))
    # A numbering that is local already may follow a grid, which gives the best aggregates.
    firsts = reduce(np.minimum, rows.view(np.uint32).T)  # as such, −1 is the greatest
    is_first, numbers = np.zeros(matrix.rows, bool), np.empty(matrix.rows + 1, np.int32)
    is_first[firsts] = True
    places = np.cumsum(is_first, dtype=np.int32)[firsts] - 1
    numbers[rows] = unknowns * places[:, None]
    return Nodes(rows if is_scattered(matrix, numbers) else rows[np.argsort(places)])


def _rows_of_nodes(graph: Graph, unknowns: int) -> NDArray:
    weights, members, starts = graph.weights, graph.members, graph.member_starts
    pieces = -(-weights // unknowns)
    first_nodes, is_whole = np.cumsum(pieces) - pieces, weights == unknowns
    rows = np.full((int(pieces.sum()), unknowns), -1, np.int32)
    rows[first_nodes[is_whole]] = members[np.repeat(is_whole, weights)].reshape(-1, unknowns)
    others = np.flatnonzero(~is_whole)
    group = np.repeat(others, weights[others])
    place = np.arange(len(group)) - np.searchsorted(group, group)
    spans = members[starts[group + 1] - 1] - members[starts[group]]
    node, component = dealt_out(place, weights[group], spans, unknowns)
    rows[first_nodes[group] + node, component] = members[starts[group] + place]
    return rows


def _components_of(rows: NDArray, size: int) -> NDArray:
    components = np.full(size + 1, -1, np.int32)  # the last takes the empty slots
    components[rows] = np.arange(rows.shape[1])
    return components[:size]


def _balance(matrix: Csr, components: NDArray) -> float:
    """The median share of a diagonal entry that the links to its own component balance."""
    shares = []
    for row in _sample(matrix.rows):
        columns = _columns(matrix, row)
        values = matrix.data[matrix.indptr[row] :][: len(columns)].astype(float)
        diagonal = values[columns == row].sum()
        if len(columns) > 1 and diagonal > 0:
            shares.append(1 - abs(values[components[columns] == components[row]].sum()) / diagonal)
    return float(np.median(shares)) if shares else 1.0


def _with_components(matrix: Csr, rows: NDArray, is_doubtful: NDArray) -> NDArray:
    """The rows in their right slots.

    In a whole node, programs number the components in order. If the values deny it, each node
    follows those before it, and a few links can mislead. Breadth-first order suits bricks, and that
    of maximum adjacency suits tetrahedra.
    """
    components = _components_of(np.where(is_doubtful[:, None], -1, rows), matrix.rows)
    label(matrix, rows, components, np.tile(np.flatnonzero(is_doubtful), 2))
    if (balance := _balance(matrix, components)) >= LEAST_BALANCE:
        return rows
    count, node_of = len(rows), np.empty(matrix.rows + 1, np.int32)
    node_of[rows] = np.arange(count)[:, None]
    orders = [np.arange(count)]
    orders += [maximum_adjacency_order(matrix, rows, node_of, k * count // 4) for k in (1, 2)]
    trials = (_relabelled(matrix, rows.copy(), order) for order in orders)
    relabelled, components = min(trials, key=lambda trial: _translation_energy(matrix, trial[1]))
    return relabelled if _balance(matrix, components) > max(balance, LEAST_BALANCE) else rows


def _relabelled(matrix: Csr, rows: NDArray, order: NDArray) -> tuple[NDArray, NDArray]:
    """The rows and their components, from scratch. A mistake is mended before it spreads."""
    components, first = np.full(matrix.rows, -1, np.int32), 0
    while first < len(rows):
        last = min(first + 1 + int(first**0.5), len(rows))
        label(matrix, rows, components, np.tile(order[max(3 * first - 2 * last, 0) : last], 2))
        first = last
    label(matrix, rows, components, order)
    return rows, components


def _translation_energy(matrix: Csr, components: NDArray) -> float:
    """Σ tᵀAt over the translations t, which every wrong component raises."""
    moves = ((components == each).astype(matrix.dtype) for each in range(components.max() + 1))
    return sum(float((move * matrix(move)).sum()) for move in moves)
