"""The linear elements inside a hierarchical basis of higher order.

In such a basis a constant is 1 at the vertices and 0 in the functions of edges and faces, so
aggregates of ones interpolate the wrong vector. The vertices' own rows and columns are the matrix
of linear elements on the same mesh, and that is the first coarse level (p-multigrid).
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr, Kernel
from spcg.operators.sampling import sample_entries, sample_indices
from spcg.preconditioners.amg._blocks import Blocks, transposed
from spcg.preconditioners.amg._dominance import dominated
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg.coarsening import AmgLevel, Transfer

SAMPLED_NODES = 100
# A vector v is near-null if the median row has |Av| under this share of |A||v|.
NEAR_NULL = 1e-3
ROUNDS = 3  # of looking for missing vertices, since one can hide its neighbour
MOST_VERTICES = 0.4  # of the nodes; quadratic triangles have a quarter


def _imbalance(A: Blocks, weights: NDArray | None) -> float:
    """The median of |Av| / |A||v| for the v that moves all nodes' first unknown by `weights`."""
    rows, owners, places = sample_entries(SAMPLED_NODES, A.indptr)
    terms = A.data.reshape(A.count, -1)[places, 0]
    if weights is not None:
        terms = terms * weights[A.indices[places]]
    sums, sizes = (np.bincount(owners, part, len(rows)) for part in (terms, np.abs(terms)))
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


def find_vertices(A: Blocks) -> NDArray | None:
    """The vertices, if the basis is hierarchical."""
    if not A.count or _imbalance(A, None) < NEAR_NULL:
        return None
    is_vertex = ~dominated(A)
    is_hierarchical = is_vertex.mean() < MOST_VERTICES and _imbalance(A, is_vertex) < NEAR_NULL
    return np.flatnonzero(_completed(A, is_vertex)) if is_hierarchical else None


def _completed(A: Blocks, is_vertex: NDArray) -> NDArray:
    """With the vertices at the boundary whose few elements all share another vertex.

    Leaving one out would clamp the coarse problem there. It shows as a node j where raising v from
    0 to 1 lowers the energy vᵀAv, by −2(Av)ⱼ − aⱼⱼ. The greatest gains are taken first.
    """
    traces = reduce(np.add, A.data.reshape(A.count, -1)[:, :: A.height + 1].T)
    indptr = A.indptr.astype(np.int32) if A.count < 2**31 else A.indptr  # or SciPy widens indices
    scalar = sp.csr_array((traces, A.indices, indptr), shape=(A.rows, A.rows))
    diagonal, is_vertex = scalar.diagonal(), is_vertex.copy()
    gains = -2 * (scalar @ is_vertex.astype(float)) - diagonal
    for _ in range(ROUNDS):
        suspects = np.flatnonzero((gains > 0) & ~is_vertex)
        for node in suspects[np.argsort(-gains[suspects], kind="stable")].tolist():
            if gains[node] > 0:
                row = slice(A.indptr[node], A.indptr[node + 1])
                is_vertex[node] = True
                gains[A.indices[row]] -= 2 * traces[row]
    return is_vertex


def injection(
    level: AmgLevel, vertices: NDArray, store: Callable[[Blocks], Kernel], threads: int
) -> Transfer:
    """The transfers that keep the vertices' unknowns and drop the rest."""
    A, count = level.A, len(vertices)
    identities = np.broadcast_to(np.eye(A.height), (count, A.height, A.height))
    R = Blocks(identities, vertices, np.arange(count + 1), A.rows)
    P = transposed(R, threads)
    coarse = triple_product(R, A, P, threads)
    assert coarse is not None
    mass = level.mass.reshape(A.rows, -1)[vertices].ravel()
    return Transfer(store(P), store(R), AmgLevel(coarse, None, mass))
