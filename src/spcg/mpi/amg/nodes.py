"""The unknowns that share a node, which a user's partition may have cut apart."""

import math

import numpy as np

from spcg.mpi.amg.rows import Rows
from spcg.mpi.halo import Halo, Partition, pointers
from spcg.mpi.operator import DistributedOperator
from spcg.mpi.splitting import Split, compressed, selection
from spcg.operators import nodes
from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._assembly import as_blocks

# A run of rows that begins and ends at multiples of this holds whole nodes, whatever their size.
WHOLE_NODES = math.lcm(*range(1, nodes.MOST_UNKNOWNS + 1))
SAMPLED_ROWS = 100 * WHOLE_NODES


def unknowns_per_node(operator: DistributedOperator) -> int:
    """What most of the ranks find, in a run of their rows."""
    matrix, partition = operator.block.csr, operator.partition
    length = min(SAMPLED_ROWS, (partition.count // WHOLE_NODES - 1) * WHOLE_NODES)
    votes = np.zeros(nodes.MOST_UNKNOWNS + 1)
    if length > 0:
        start = (partition.count - WHOLE_NODES - length) // 2
        start += -(partition.first + start) % WHOLE_NODES
        indptr = matrix.indptr[start : start + length + 1]
        entries = slice(indptr[0], indptr[-1])
        columns = partition.globalised(matrix.indices[entries], operator.halo.ghosts)
        columns = (columns - (partition.first + start)) % partition.total
        sample = compressed(matrix.data[entries], columns, indptr - indptr[0], partition.total)
        votes[nodes.unknowns_per_node(sample)] = partition.count
    unknowns = max(int(np.argmax(operator.ranks.total(votes))), 1)
    return unknowns if partition.total % unknowns == 0 else 1


def whole_nodes(given: Partition, unknowns: int) -> Partition:
    """The owners of the nodes: each goes to the rank that has its first unknown."""
    return Partition(given.ranks, -(-given.offsets // unknowns))


def realignment(given: Partition, unknowns: int, dtype: np.dtype) -> Split | None:
    """The matrix that takes a vector to the owners of its nodes; None if it is there already."""
    if not (given.offsets % unknowns).any():
        return None
    owned = whole_nodes(given, unknowns)
    places, ghosts = given.localised(unknowns * owned.first + np.arange(unknowns * owned.count))
    return Split(selection(places, given.count + len(ghosts), dtype), given, ghosts, 1)


def in_nodes(operator: DistributedOperator, unknowns: int, moved: Halo | None) -> Rows:
    """The matrix in blocks, after the rows that `moved` shares have gone to the rank before."""
    matrix, given, threads = operator.block.csr, operator.partition, operator.threads
    if unknowns == 1:
        return Rows(as_blocks(matrix, 1, threads), given, operator.halo.ghosts)
    data, indptr = matrix.data, matrix.indptr
    columns = given.globalised(matrix.indices, operator.halo.ghosts)
    if moved is not None:
        lengths, sent = entries_of(indptr, moved.shared)
        lengths, more_data, more = moved.traffic.carry_lists(lengths, data[sent], columns[sent])
        kept = indptr[len(moved.shared) :]
        data = np.concatenate([data[kept[0] :], more_data])
        columns = np.concatenate([columns[kept[0] :], more])
        indptr = pointers(np.concatenate([np.diff(kept), lengths]))
    partition = whole_nodes(given, unknowns)
    neighbours, ghosts = partition.localised(columns // unknowns)
    columns %= unknowns
    columns += neighbours * unknowns
    del neighbours
    rows = compressed(data, columns, indptr, unknowns * (partition.count + len(ghosts)))
    return Rows(as_blocks(rows, unknowns, threads), partition, ghosts)
