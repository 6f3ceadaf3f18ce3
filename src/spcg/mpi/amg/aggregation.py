"""Aggregates on each rank, and which ranks own the coarse nodes that they become.

Nodes are aggregated within their rank, by the serial method. That strands those whose strong links
lead to other ranks, as when the rows come in no useful order or a rank holds one layer across an
anisotropy. They form or join aggregates across ranks instead.
"""

import numpy as np
from numpy.typing import NDArray

from spcg.mpi.amg.rows import SharedNodes
from spcg.mpi.halo import Halo, Partition
from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._aggregation import aggregate
from spcg.preconditioners.amg._blocks import Blocks

NONE = -1
JOINING_ROUNDS = 4
# A level with fewer nodes a rank would spend its time on messages. It moves to fewer ranks.
FEWEST_NODES, GATHERED_NODES = 500, 2000


class Links:
    """The links of some nodes: each one's node, neighbour and pull."""

    def __init__(self, graph: Blocks, nodes: NDArray) -> None:
        lengths, places = entries_of(graph.indptr, nodes)
        pulls = -graph.data.reshape(-1)[places]
        pulling = np.flatnonzero(pulls > 0)
        self.nodes, self.pulls = np.repeat(nodes, lengths)[pulling], pulls[pulling]
        self.neighbours = graph.indices[places[pulling]]


def aggregates(
    graph: Blocks, strongest: NDArray, halo: Halo, threshold: float, threads: int
) -> tuple[NDArray, Partition]:
    """The aggregate of each node, by its global number or NONE; and which ranks made them."""
    nodes, ranks = halo.partition, halo.partition.ranks
    homely = strongest.copy()
    homely[_pulled_away(graph)] = 0
    within, count = aggregate(graph, homely, threshold, threads)
    # Until the counts are known, a rank's aggregates borrow the numbers of its first nodes.
    labels = np.where(within < 0, NONE, within + np.int64(nodes.first))
    stranded = np.flatnonzero((within < 0) & (strongest > 0))
    if ranks.any(len(stranded)):
        links = Links(graph, stranded)
        needed = threshold * halo.extended(strongest)
        is_strong = links.pulls >= needed[links.nodes]
        is_mutual = is_strong & (links.pulls >= needed[links.neighbours])
        count = _found(labels, count, links.nodes[is_mutual], links.neighbours[is_mutual], halo)
        order = np.flatnonzero(is_strong)[np.argsort(-links.pulls[is_strong], kind="stable")]
        for _ in range(JOINING_ROUNDS):
            _join(labels, links.nodes[order], halo.extended(labels)[links.neighbours[order]])
    made = Partition(ranks, ranks.offsets(count))
    shifts = np.append(made.offsets[:-1] - nodes.offsets[:-1], 0)  # the last is for NONE
    labels += shifts[nodes.owners(labels)]
    return labels, made


def _pulled_away(graph: Blocks) -> NDArray:
    """The nodes at which other ranks pull harder than their own."""
    outside = np.flatnonzero(graph.indices >= graph.rows)
    links = Links(graph, np.unique(np.searchsorted(graph.indptr, outside, "right") - 1))
    outward = np.where(links.neighbours >= graph.rows, links.pulls, -1.01 * links.pulls)
    return np.flatnonzero(np.bincount(links.nodes, outward) > 0)


def _found(labels: NDArray, count: int, nodes: NDArray, neighbours: NDArray, halo: Halo) -> int:
    """Make new aggregates around nodes whose neighbours are all free. Return this rank's count.

    In each round, the roots are the candidates that outrank all others within two links of them,
    so no two claim the same neighbour (Luby's method, on the square of the graph).
    """
    first, lots = halo.partition.first, SharedNodes(halo).lots(np.arange(len(labels)))
    while True:
        is_candidate = np.zeros(len(labels), bool)
        is_candidate[nodes] = labels[nodes] == NONE
        is_candidate[nodes[halo.extended(labels)[neighbours] != NONE]] = False
        if not halo.partition.ranks.any(is_candidate.any()):
            return count
        best = lots * is_candidate
        for _ in range(2):
            np.maximum.at(best, nodes, halo.extended(best)[neighbours])
        roots = np.flatnonzero(is_candidate & (best == lots))
        founded = np.full_like(labels, NONE)
        labels[roots] = founded[roots] = first + count + np.arange(len(roots))
        count += len(roots)
        _join(labels, nodes, halo.extended(founded)[neighbours])


def _join(labels: NDArray, nodes: NDArray, offers: NDArray) -> None:
    """Give each node that is still free the first aggregate that it is offered."""
    is_open = (offers != NONE) & (labels[nodes] == NONE)
    takers, firsts = np.unique(nodes[is_open], return_index=True)
    labels[takers] = offers[is_open][firsts]


def gathered(made: Partition) -> Partition:
    """The owners of coarse nodes: the ranks that made them, or evenly spaced ones among those."""
    holders = made.holders
    if made.total >= FEWEST_NODES * len(holders):
        return made
    groups = np.array_split(holders, max(made.total // GATHERED_NODES, 1))
    counts, made_by = np.zeros_like(made.offsets), np.diff(made.offsets)
    for group in groups:
        counts[group[0] + 1] = made_by[group].sum()
    return Partition(made.ranks, counts.cumsum())
