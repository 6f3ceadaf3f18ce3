"""Stiffness matrices of frames, whose nodes have displacements and rotations."""

import numpy as np
import scipy.sparse as sp


def frame(shape, slenderness=30.0):
    """Beams along the edges of a distorted grid in space, clamped at one end; and the points."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    points = np.indices(shape).reshape(3, -1).T
    points = points + np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
    i, j = (np.concatenate([np.delete(nodes, k, a).ravel() for a in range(3)]) for k in (-1, 0))
    arms = points[j] - points[i]
    # A beam strains by uⱼ − uᵢ + arm × (θᵢ + θⱼ) / 2, and bends or twists by θⱼ − θᵢ.
    turning = np.cross(arms[:, None], np.eye(3)).swapaxes(1, 2) / 2
    strains = np.tile(np.hstack([-np.eye(6), np.eye(6)]), (len(arms), 1, 1))
    strains[:, :3, 3:6] = strains[:, :3, 9:] = turning
    moduli = np.tile(np.eye(6) / slenderness, (len(arms), 1, 1))
    moduli[:, :3, :3] += arms[:, :, None] * arms[:, None]
    blocks = np.einsum("eai,eab,ebj->eij", strains, moduli, strains, optimize=True)
    unknowns = (6 * np.column_stack([i, j])[..., None] + np.arange(6)).reshape(-1, 12)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    A, held = sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel()))), nodes[0].size
    return A[6 * held :, 6 * held :], points[held:]
