"""Scalar problems whose graphs have a structure for AMG to find."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay


def quadratic_triangles(side, is_hierarchical):
    """−Δ on a jittered square with one spring, and the count of vertices, which come first."""
    points = np.stack(np.meshgrid(*[np.arange(side, dtype=float)] * 2), -1).reshape(-1, 2)
    is_inner = ((points > 0) & (points < side - 1)).all(axis=1)
    points[is_inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (is_inner.sum(), 2))
    corners, ends = Delaunay(points).simplices, np.array([[0, 1], [1, 2], [0, 2]])
    pairs = np.sort(corners[:, ends], axis=2).reshape(-1, 2)
    edges = np.unique(pairs, axis=0, return_inverse=True)[1].reshape(-1, 3)
    frames = np.concatenate([points[corners], np.ones((len(corners), 3, 1))], axis=2)
    slopes, areas = np.linalg.inv(frames)[:, :2], abs(np.linalg.det(frames)) / 2
    blocks = 0
    for at in (1 - np.eye(3)) / 2:  # the midpoints, where quadrature is exact for the stiffness
        bubbles = 4 * (slopes[:, :, ends] * at[ends[:, ::-1]]).sum(axis=3)
        gradients = np.concatenate(
            [slopes if is_hierarchical else slopes * (4 * at - 1), bubbles], 2
        )
        blocks = blocks + np.einsum("e,edi,edj->eij", areas / 3, gradients, gradients)
    nodes = np.hstack([corners, len(points) + edges])
    places = nodes.repeat(6, axis=1).ravel(), np.tile(nodes, 6).ravel()
    A = sp.coo_array((blocks.ravel(), places)).tocsr()
    A[side + 5, side + 5] += 1
    return A, len(points)


def branching(size, loops, seed=0):
    """The Laplacian of a random tree with so many further links, and widely spread weights."""
    generator, nodes = np.random.default_rng(seed), np.arange(1, size)
    ends = generator.integers(0, size // 2, (2, loops)) + np.array([[0], [size // 2]])
    i, j = np.hstack([[nodes, generator.integers(0, nodes)], ends])
    links = sp.csr_array((generator.lognormal(0, 2, len(i)), (i, j)), shape=(size, size))
    links += links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)
