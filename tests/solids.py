"""Stiffness matrices of solids on simplices, and other numberings of them."""

from itertools import permutations

import numpy as np
import scipy.sparse as sp

NUMBERINGS = ["by node", "by component", "nodes shuffled", "all shuffled"]


def whole_blocks(A, size=3):
    """With the zeros of its blocks stored, as most programs assemble it."""
    return sp.csr_array(sp.bsr_array(A, blocksize=(size, size)).tocsr())


def renumbered(A, numbering, rollers=False, size=3):
    """The matrix, and the old number of each of its rows."""
    rng, old = np.random.default_rng(0), np.arange(A.shape[0]).reshape(-1, size)
    if numbering == "nodes shuffled":
        old = rng.permutation(old)
    old = old.T.ravel() if numbering == "by component" else old.ravel()
    if numbering == "all shuffled":
        old = rng.permutation(old)
    if rollers:  # every twentieth node loses one unknown
        old = old[(old // size % 20 != 0) | (old % size != old // (20 * size) % size)]
    return sp.csr_array(A[old][:, old]), old


def mesh(shape, is_bent=False, jitter=0.2):
    """Points and simplices: a box of cubes, or the L along two of its sides."""
    nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    points = np.indices(nodes.shape).reshape(len(shape), -1).T
    corners = np.indices(shape).reshape(len(shape), -1).T
    if is_bent:
        corners = corners[corners[:, :2].min(axis=1) < shape[-1]]
    strides = np.array(nodes.strides) // nodes.itemsize
    paths = [np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(len(shape)))]
    cells = np.concatenate([(corners @ strides)[:, None] + path for path in paths])
    used, cells = np.unique(cells, return_inverse=True)
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, points.shape)
    return (points + shifts)[used], cells.reshape(-1, len(shape) + 1)


def stiffness(points, cells, moduli=1.0, lame=1.5):
    """Of linear elements, with a shear modulus of 1."""
    side = points.shape[1]
    frames = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
    slopes = np.linalg.inv(frames)[:, 1:]
    outer = np.einsum("eai,ebj->eiajb", slopes, slopes)
    blocks = lame * outer + outer.swapaxes(2, 4) + np.einsum("eicjc,ab->eiajb", outer, np.eye(side))
    blocks *= (moduli * abs(np.linalg.det(frames)))[:, None, None, None, None]
    unknowns = (side * cells[..., None] + np.arange(side)).reshape(len(cells), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def clamped(A, points, is_free=None):
    is_free = points[:, 0] < points[:, 0].max() - 0.5 if is_free is None else is_free
    kept = np.flatnonzero(is_free.repeat(points.shape[1]))
    return A[kept][:, kept], points[is_free]
