"""The nodes of a real system with several unknowns at each, in any numbering.

The unknowns of a node have the same neighbours. Rollers and planes of symmetry remove some of them,
and a node then keeps an empty slot, so that every block has the same shape.
"""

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


def _sample(count: int) -> list[int]:
    return sample_indices(SAMPLED_ROWS, count).tolist()


def _columns(matrix: Csr, row: int) -> NDArray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]][:LONGEST_SAMPLED]


def _has_twin(matrix: Csr, row: int) -> bool:
    columns, starts = _columns(matrix, row), matrix.indptr
    alike = columns[starts[columns + 1] - starts[columns] == starts[row + 1] - starts[row]]
    total = columns.sum()
    return any(other != row and _columns(matrix, other).sum() == total for other in alike[:40])


def _rows_have_twins(matrix: Csr) -> bool:
    """Whether most rows, in a sample, share their pattern with another."""
    misses = 0
    for row in _sample(matrix.rows):
        misses += not _has_twin(matrix, row)
        if misses > SAMPLED_ROWS // 4:
            return False
    return True


def agreement(matrix: Csr, unknowns: int, *, by_component: bool = False) -> float:
    """The share of a node's neighbours that each of its rows reaches, in a sample of the nodes.

    The unknowns are taken to be numbered node by node, or else one component after another.
    """
    nodes, reached, possible = matrix.rows // unknowns, 0, 0
    for node in set(_sample(nodes)):
        if by_component:
            met = (_columns(matrix, node + part * nodes) % nodes for part in range(unknowns))
        else:
            met = (_columns(matrix, node * unknowns + part) // unknowns for part in range(unknowns))
        # A fixed unknown keeps only its diagonal.
        rows = [row for each in met if (row := set(each.tolist()) - {node})]
        if len(rows) > 1:
            reached += sum(map(len, rows))
            possible += len(rows) * len(set().union(*rows))
    return reached / possible if possible else 0.0


def unknowns_per_node(matrix: Csr, *, by_component: bool = False) -> int:
    """How many unknowns share their neighbours, if every node has as many; 1 if none do."""
    sizes = [size for size in range(2, MOST_UNKNOWNS + 1) if matrix.rows % size == 0]
    scores = {size: agreement(matrix, size, by_component=by_component) for size in sizes}
    best = max(scores.values(), default=0.0)
    return 1 if best < 0.9 else max(size for size in sizes if scores[size] >= best - 0.02)


def find_nodes(matrix: Csr, threads: int) -> Nodes | None:
    """The nodes of a square real matrix, in an order that keeps neighbours near; None if scalar."""
    if matrix.dtype.kind == "c" or not 0 < matrix.rows == matrix.columns < 2**28:
        return None
    unknowns, rows = unknowns_per_node(matrix), np.arange(matrix.rows, dtype=np.int32)
    if _rows_have_twins(matrix):
        lengths = np.diff(matrix.indptr).reshape(-1, unknowns)
        is_regular = unknowns > 1 and (lengths[:, 0] == lengths[:, -1]).all()
        if (not is_regular or is_scattered(matrix)) and (found := _of_graph(matrix, threads)):
            return found
    if unknowns > 1:
        return Nodes(rows.reshape(-1, unknowns))
    # Where zeros were dropped the patterns differ, and only a regular numbering shows the nodes.
    unknowns = unknowns_per_node(matrix, by_component=True)
    if unknowns > 1 and _couples_components(matrix, unknowns):
        return Nodes(np.ascontiguousarray(rows.reshape(unknowns, -1).T))
    return None


def _couples_components(matrix: Csr, unknowns: int) -> bool:
    """Whether rows reach all components. The layers of a scalar grid also have alike neighbours."""
    nodes = matrix.rows // unknowns
    counts = (
        np.bincount(_columns(matrix, row) // nodes, minlength=unknowns) for row in _sample(nodes)
    )
    total = sum(counts, np.zeros(unknowns))
    return bool(total.min() > total.max() / 3)


def _of_graph(matrix: Csr, threads: int) -> Nodes | None:
    """From the groups of rows with the same pattern."""
    graph = Graph(matrix, threads)
    weights = graph.weights
    counts = np.bincount(weights[weights > 1], minlength=MOST_UNKNOWNS + 1)[: MOST_UNKNOWNS + 1]
    unknowns = int(counts.argmax())
    # A row that a constraint has cut off from all others says nothing either way.
    is_coupled = np.diff(graph.starts) > 0
    if unknowns < 2 or counts[unknowns] < LEAST_WHOLE * np.count_nonzero(is_coupled):
        return None
    rows = _dealt_out(graph, unknowns)
    rows = _with_components(matrix, rows, np.repeat(weights != unknowns, -(-weights // unknowns)))
    # A numbering that is local already may follow a grid, which gives the best aggregates.
    firsts = reduce(np.minimum, rows.view(np.uint32).T)  # as such, −1 is the greatest
    is_first, numbers = np.zeros(matrix.rows, bool), np.empty(matrix.rows + 1, np.int32)
    is_first[firsts] = True
    places = np.cumsum(is_first, dtype=np.int32)[firsts] - 1
    numbers[rows] = unknowns * places[:, None]
    return Nodes(rows if is_scattered(matrix, numbers) else rows[np.argsort(places)])


def _dealt_out(graph: Graph, unknowns: int) -> NDArray:
    """The rows of each node. A group of more than `unknowns` is several nodes of one element.

    Its rows are dealt out node by node if they are consecutive, and otherwise by component.
    """
    weights, members, starts = graph.weights, graph.members, graph.member_starts
    pieces = -(-weights // unknowns)
    first_nodes, is_whole = np.cumsum(pieces) - pieces, weights == unknowns
    rows = np.full((int(pieces.sum()), unknowns), -1, np.int32)
    rows[first_nodes[is_whole]] = members[np.repeat(is_whole, weights)].reshape(-1, unknowns)
    others = np.flatnonzero(~is_whole)
    group = np.repeat(others, weights[others])
    place = np.arange(len(group)) - np.searchsorted(group, group)
    is_spread = members[starts[group + 1] - 1] - members[starts[group]] >= weights[group]
    node = np.where(is_spread, place % pieces[group], place // unknowns)
    component = np.where(is_spread, place // pieces[group], place % unknowns)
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
