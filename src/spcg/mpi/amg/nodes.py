"""The unknowns that share a node, which a user's numbering may have put on different ranks.

Each row is given a slot, as in `operators.nodes`, and goes to the rank that owns the slot's node.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.mpi.amg.rows import Rows, SharedNodes
from spcg.mpi.halo import Halo, Partition, Traffic, pointers
from spcg.mpi.operator import DistributedOperator
from spcg.mpi.splitting import Split, compressed
from spcg.operators import nodes
from spcg.operators._nodes import label
from spcg.preconditioners.amg._assembly import as_blocks


class SharedPattern(nodes.Pattern):
    """Every rank must ask for the same rows at the same time."""

    def __init__(self, operator: DistributedOperator) -> None:
        super().__init__(operator.block.csr)
        self.size, self._sharing = operator.shape[0], SharedNodes(operator.halo)

    def _own(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """The places of this rank's among the rows, and their local numbers."""
        rows = rows.astype(np.int64) - self._sharing.partition.first
        places = np.flatnonzero((rows >= 0) & (rows < self.matrix.rows))
        return places, rows[places]

    def lengths(self, rows: NDArray) -> NDArray:
        """The number of entries in each."""
        (places, own), lengths = self._own(rows), np.zeros(len(rows))
        lengths[places] = super().lengths(own)
        return self._sharing.total(lengths).astype(np.int64)

    def columns(self, rows: Sequence[int]) -> list[NDArray]:
        """Their global numbers."""
        starts = pointers(np.minimum(self.lengths(np.array(rows)), nodes.LONGEST_SAMPLED))
        (places, own), found = self._own(np.array(rows)), np.zeros(starts[-1])
        for place, columns in zip(places, super().columns(own.tolist()), strict=True):
            found[starts[place] : starts[place + 1]] = self._sharing.numbers(columns)
        return np.split(self._sharing.total(found).astype(np.int64), starts[1:])[:-1]


class Slots(NamedTuple):
    """The global slot of each of a rank's rows, among those of so many nodes."""

    unknowns: int
    nodes: int
    numbers: NDArray
    is_doubtful: NDArray | None = None  # whether a row's component is only a guess


class Move(NamedTuple):
    """For each of a rank's slots, its row in the `given` partition, or −1."""

    given: Partition
    sources: NDArray

    def split(self, dtype: np.dtype) -> Split:
        """The matrix that takes a vector to its slots."""
        columns, ghosts = self.given.localised(self.sources[self.sources >= 0])
        ones, width = np.ones(len(columns), dtype), self.given.count + len(ghosts)
        picker = compressed(ones, columns, pointers(self.sources >= 0), width)
        return Split(picker, self.given, ghosts, 1)


def in_nodes(operator: DistributedOperator) -> tuple[Rows, int, Move | None]:
    """The matrix in blocks, the unknowns of a node, and where the rows came from if any moved."""
    given, threads = operator.partition, operator.threads
    if (slots := find_slots(operator)) is None:
        rows = Rows(as_blocks(operator.block.csr, 1, threads), given, operator.halo.ghosts)
        rows.halo = operator.halo
        return rows, 1, None
    unknowns = slots.unknowns
    shares = -(-given.offsets.astype(object) * slots.nodes // given.total)  # beyond 64 bits
    owned = Partition(given.ranks, shares.astype(np.int64))
    matrix, ghosts, move = _moved(operator, slots, owned)
    if move and slots.is_doubtful is not None and given.ranks.any(slots.is_doubtful.any()):
        slots = _labelled(matrix, Halo(owned, ghosts), slots, move)
        del matrix
        matrix, ghosts, move = _moved(operator, slots, owned)
    return Rows(as_blocks(matrix, unknowns, threads), owned, ghosts), unknowns, move


def find_slots(operator: DistributedOperator) -> Slots | None:
    """As `operators.nodes.find_nodes`, in the order of the nodes' first rows."""
    pattern, first, size = SharedPattern(operator), operator.first_row, operator.shape[0]
    rows, is_real = first + np.arange(operator.partition.count), operator.dtype.kind != "c"
    unknowns = nodes.unknowns_per_node(pattern)
    if is_real and size and nodes.rows_have_twins(pattern):
        lengths = np.diff(pattern.matrix.indptr)[-first % unknowns :]
        lengths = lengths[: len(lengths) // unknowns * unknowns]
        is_regular = nodes.are_regular(pattern, lengths, unknowns)
        if operator.ranks.any(not is_regular) and (slots := _of_twins(operator)):
            return slots
    if unknowns > 1:
        return Slots(unknowns, size // unknowns, rows)
    if (unknowns := nodes.unknowns_per_node(pattern, by_component=True)) > 1:
        components, numbers = np.divmod(rows, size // unknowns)
        return Slots(unknowns, size // unknowns, unknowns * numbers + components)
    return None


def _of_twins(operator: DistributedOperator) -> Slots | None:
    """From the groups of rows with the same pattern. A row's twins are among its columns."""
    matrix, sharing, ranks = operator.block.csr, SharedNodes(operator.halo), operator.ranks
    own, columns = np.arange(matrix.rows, dtype=np.int32), matrix.indices
    rows, lots = own.repeat(np.diff(matrix.indptr)), sharing.lots(np.arange(matrix.columns))
    is_link, hashes = columns != rows, lots[own]
    np.add.at(hashes, rows[is_link], lots[columns[is_link]])
    is_twin = is_link & (sharing.extended(hashes)[columns] == hashes[rows])
    is_coupled = np.bincount(rows[is_link & ~is_twin], minlength=len(own)) > 0
    pairs = np.append(rows[is_twin], own), sharing.numbers(np.append(columns[is_twin], own))
    groups = sp.csr_array((np.ones(len(pairs[0]), bool), pairs), (len(own), sharing.nodes))
    weights, members = np.diff(groups.indptr), groups.indices.astype(np.int64)
    places = np.flatnonzero(members == sharing.numbers(own).repeat(weights)) - groups.indptr[:-1]
    leads = places == 0
    counts = sharing.total(nodes.group_counts(weights[leads], is_coupled[leads]))
    if (unknowns := nodes.usual_group(counts)) == 1:
        return None
    leaders, lasts = members[groups.indptr[:-1]], members[groups.indptr[1:] - 1]
    node, component = nodes.dealt_out(places, weights, lasts - leaders, unknowns)
    pieces = -(-weights // unknowns) * leads
    made = Partition(ranks, ranks.offsets(pieces.sum()))
    node += _fetched(made.first + pieces.cumsum() - pieces, leaders, operator.partition)
    return Slots(unknowns, made.total, unknowns * node + component, weights != unknowns)


def _fetched(values: NDArray, items: NDArray, partition: Partition) -> NDArray:
    """The values that the owners of some items have for them."""
    places, ghosts = partition.localised(items)
    return Halo(partition, ghosts).extended(values)[places]


def _moved(
    operator: DistributedOperator, slots: Slots, owned: Partition
) -> tuple[Csr, NDArray, Move | None]:
    """A row for each slot of the owned nodes, and a column for those and for the ghost nodes'."""
    matrix, given, unknowns = operator.block.csr, operator.partition, slots.unknowns
    numbers, first, move = slots.numbers, unknowns * owned.first, None
    neighbours, components = np.divmod(operator.halo.extended(numbers), unknowns)
    if given.ranks.any(not np.array_equal(numbers, first + np.arange(unknowns * owned.count))):
        order = np.argsort(numbers)
        ends = np.searchsorted(numbers[order], unknowns * owned.offsets)
        traffic = Traffic(given.ranks, np.diff(ends))
        columns = unknowns * neighbours + components
        columns = columns.astype(np.int32 if unknowns * owned.total < 2**31 else np.int64)
        rows = _in_order(matrix.data, columns[matrix.indices], matrix.indptr, order)
        lengths, data, columns = traffic.carry_lists(np.diff(rows.indptr), rows.data, rows.indices)
        del rows
        places = traffic.carry(numbers[order]) - first
        move = Move(given, np.full(unknowns * owned.count, -1))
        move.sources[places] = traffic.carry(given.first + order)
        order = np.full(len(move.sources), len(places))  # an empty row, for the empty slots
        order[places] = np.arange(len(places))
        rows = _in_order(data, columns, pointers(np.append(lengths, 0)), order)
        data, indptr = rows.data, rows.indptr
        columns, ghosts = owned.localised(rows.indices // unknowns)
        columns = unknowns * columns + rows.indices % unknowns
    else:
        data, indptr, (columns, ghosts) = matrix.data, matrix.indptr, owned.localised(neighbours)
        columns = (unknowns * columns + components).astype(np.int32)[matrix.indices]
    return compressed(data, columns, indptr, unknowns * (owned.count + len(ghosts))), ghosts, move


def _in_order(data: NDArray, columns: NDArray, indptr: NDArray, order: NDArray) -> sp.csr_array:
    """Some compressed rows in another order."""
    indptr = indptr.astype(columns.dtype) if indptr[-1] < 2**31 else indptr
    rows = sp.csr_array((data, columns, indptr), (len(indptr) - 1, np.iinfo(columns.dtype).max))
    return rows if np.array_equal(order, np.arange(len(indptr) - 1)) else rows[order]


def _labelled(matrix: Csr, halo: Halo, slots: Slots, move: Move) -> Slots:
    """With the doubtful rows given the components that pull at them hardest."""
    unknowns, is_filled = slots.unknowns, move.sources >= 0
    assert slots.is_doubtful is not None
    is_doubtful = np.zeros(len(is_filled), bool)
    is_doubtful[is_filled] = _fetched(slots.is_doubtful, move.sources[is_filled], move.given)
    numbers = np.arange(len(is_filled), dtype=np.int32)
    rows = np.where(is_filled, numbers, -1).reshape(-1, unknowns)
    components = np.where(is_filled & ~is_doubtful, numbers % unknowns, -1).reshape(-1, unknowns)
    doubtful = np.flatnonzero(is_doubtful.reshape(-1, unknowns).any(axis=1))
    for _ in range(2):
        components = halo.extended(components[: len(rows)])
        label(matrix, rows, components.reshape(-1), doubtful)
    owned = Partition(move.given.ranks, unknowns * halo.partition.offsets)
    found = _fetched(components.reshape(-1)[: len(numbers)], slots.numbers, owned)
    return slots._replace(numbers=slots.numbers // unknowns * unknowns + found)
