"""The exact coordinates of a solid on a regular grid whose nodes are numbered line by line.

Topology optimisation leaves stiff pieces that hang in a void a billion times softer. Their
rotations must be exact to be of use, which no iteration makes them.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.nodes import rotation_generators
from spcg.preconditioners.amg.sharing import Sharing

LONGEST_ROW = 125  # blocks: two steps along each axis, as in quadratic bricks
# Of the largest singular value: the least must vanish to the rounding of entries that were
# written with six digits, and the next must not.
EXACT, DISTINCT = 1e-5, 1e-3


def lattice_coordinates(K: Blocks, is_free: NDArray, sharing: Sharing) -> NDArray | None:
    """The nodes' places up to scale, if a lattice makes rotations null in the free nodes' rows."""
    free = np.flatnonzero(is_free)
    rows = free[sharing.sample(sharing.meeting_the_surface(K.height), len(free))]
    lengths, places = entries_of(K.indptr, rows)
    sample = sharing.numbers(rows.repeat(lengths)), sharing.numbers(K.indices[places])
    nodes, neighbours, blocks, lengths = map(sharing.gathered, (*sample, K.data[places], lengths))
    offsets = np.unique(neighbours - nodes)
    if not 0 < len(offsets) <= LONGEST_ROW:
        return None
    divisors = [int(stride) for stride in offsets[offsets > 1] if sharing.nodes % stride == 0]
    for inner in combinations(divisors, K.height - 1):
        strides = np.array([1, *inner, sharing.nodes])
        if (strides[1:] % strides[:-1]).any():
            continue
        steps = _indices(neighbours, strides) - _indices(nodes, strides)
        if abs(steps).max() <= 2 and (cell := _cell(blocks, steps, lengths)) is not None:
            own = _indices(sharing.numbers(np.arange(K.rows)), strides)
            return np.einsum("ij,nj->ni", cell, own)
    return None


def _indices(nodes: NDArray, strides: NDArray) -> NDArray:
    return nodes[:, None] % strides[1:] // strides[:-1]


def _cell(blocks: NDArray, steps: NDArray, lengths: NDArray) -> NDArray | None:
    """The F, if there is just one, with Σⱼ Kᵢⱼ S F stepᵢⱼ = 0 in each row, for each rotation S."""
    side, firsts = steps.shape[1], lengths.cumsum() - lengths
    moments = np.add.reduceat(blocks[..., None] * steps[:, None, None], firsts)
    moments /= np.maximum.reduceat(abs(blocks).max(axis=(1, 2)), firsts)[:, None, None, None]
    terms = np.einsum("nabd,kbc->nkacd", moments, rotation_generators(side)).reshape(-1, side**2)
    squares, vectors = np.linalg.eigh(np.einsum("ni,nj->ij", terms, terms))
    is_unique = squares[0] < EXACT**2 * squares[-1] and squares[1] > DISTINCT**2 * squares[-1]
    return vectors[:, 0].reshape(side, side) if is_unique else None
