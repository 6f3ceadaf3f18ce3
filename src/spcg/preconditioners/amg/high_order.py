"""The linear elements inside a hierarchical basis of higher order.

In such a basis a constant is 1 at the vertices and 0 in the functions of edges and faces, so
aggregates of ones interpolate the wrong vector. The vertices' own rows and columns are the matrix
of linear elements on the same mesh, and that is the first coarse level (p-multigrid).
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.sampling import entries_of, sample_indices
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg._dominance import dominated
from spcg.preconditioners.amg.coarsening import AmgLevel, CoarseNodes, Transfer
from spcg.preconditioners.amg.sharing import Sharing

SAMPLED_NODES = 100
# A vector v is near-null if the median row has |Av| under this share of |A||v|.
NEAR_NULL = 1e-3
MOST_ROUNDS = 20  # of looking for missing vertices, since one can hide its neighbour
MOST_VERTICES = 0.4  # of the nodes; quadratic triangles have a quarter


def _imbalance(A: Blocks, weights: NDArray | None, sharing: Sharing) -> float:
    """The median of |Av| / |A||v| for the v that moves all nodes' first unknown by `weights`."""
    rows = sharing.sample(SAMPLED_NODES, A.rows)
    lengths, places = entries_of(A.indptr, rows)
    owners, terms = np.arange(len(rows)).repeat(lengths), A.data.reshape(-1)[places * A.height**2]
    if weights is not None:
        terms = terms * sharing.extended(weights)[A.indices[places]]
    totals = (np.bincount(owners, part, len(rows)).astype(float) for part in (terms, abs(terms)))
    sums, sizes = map(sharing.gathered, totals)
    return float(np.median(np.abs(sums[sizes > 0]) / sizes[sizes > 0])) if sizes.any() else 1.0


def is_high_order(matrix: Csr) -> bool:
    """Whether most rows, in a small sample, have all their columns in a longer row."""
    starts, rows, count = matrix.indptr, sample_indices(15, matrix.rows).tolist(), 0
    for row in rows:
        columns = matrix.indices[starts[row] : starts[row + 1]]
        lengths = starts[columns + 1] - starts[columns]
        for other in columns[np.argsort(-lengths)[:12]].tolist():
            theirs = matrix.indices[starts[other] : starts[other + 1]]
            if 0 < len(columns) < len(theirs) <= 2000 and set(columns.tolist()) < set(
                theirs.tolist()
            ):
                count += 1
                break
    return count > (1 - MOST_VERTICES) * len(rows)


def find_vertices(A: Blocks, sharing: Sharing) -> NDArray | None:
    """A mask of the vertices, if the basis is hierarchical."""
    if _imbalance(A, None, sharing) < NEAR_NULL:
        return None
    is_vertex = ~dominated(*sharing.pattern(A), A.rows)
    are_few = sharing.total(np.count_nonzero(is_vertex)) < MOST_VERTICES * sharing.nodes
    is_hierarchical = are_few and _imbalance(A, is_vertex, sharing) < NEAR_NULL
    return _completed(A, is_vertex, sharing) if is_hierarchical else None


def _completed(A: Blocks, is_vertex: NDArray, sharing: Sharing) -> NDArray:
    """With the vertices at the boundary whose few elements all share another vertex.

    Leaving one out would clamp the coarse problem there. It shows as a node j where raising v from
    0 to 1 lowers the energy vᵀAv, by −2(Av)ⱼ − aⱼⱼ. Among neighbours the greatest gain goes first.
    """
    traces = reduce(np.add, A.data.reshape(A.count, A.height**2)[:, :: A.height + 1].T)
    scalar = sp.csr_array((traces, A.indices, A.narrow_indptr()), shape=(A.rows, A.columns))
    gains = -2 * (scalar @ sharing.extended(is_vertex).astype(float)) - scalar.diagonal()
    for _ in range(MOST_ROUNDS):
        gains[is_vertex] = -np.inf
        suspects = np.flatnonzero(gains > 0)
        if not sharing.total(len(suspects)):
            break
        lengths, places = entries_of(A.indptr, suspects)
        nodes = suspects.repeat(lengths)
        is_beaten = sharing.extended(gains)[A.indices[places]] > gains[nodes]
        found = np.setdiff1d(suspects, nodes[is_beaten])
        is_vertex[found] = True
        gains -= 2 * sharing.summed(scalar[found].sum(axis=0))
    return is_vertex


def injection(level: AmgLevel, vertices: CoarseNodes) -> Transfer:
    """The transfers that keep the vertices' unknowns and drop the rest."""
    side, owners = level.A.height, vertices.owners[: level.A.rows]
    indptr = np.append(0, np.cumsum(owners >= 0))
    identities = np.broadcast_to(np.eye(side), (indptr[-1], side, side))
    P = Blocks(identities, owners[owners >= 0], indptr, vertices.count)
    transfer = vertices.galerkin(P, None, vertices.taken(level.mass.reshape(-1, side)).ravel())
    assert transfer is not None
    return transfer
