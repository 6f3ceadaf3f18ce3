"""Small matrices with a chosen structure, and checks that owe nothing to spcg."""

import numpy as np
import scipy.sparse as sp

from spcg.operators._nodes import block_rows
from spcg.operators._symmetric_blocks import as_symmetric_blocks

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def noise(*shape, dtype=float, seed=0):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * generator.standard_normal(shape)
    return values.astype(dtype)


def line(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def grid(m):
    return sp.csr_array(sp.kronsum(line(m), line(m)))


def neumann(m):
    return sp.csr_array(grid(m) - sp.diags_array(grid(m).sum(axis=1)))


def scaled_neumann(m):
    """Singular, with a null vector that is not constant."""
    scales = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, m * m))
    return sp.csr_array(scales @ neumann(m) @ scales)


def rough_grid(m, dtype=float):
    """Hermitian positive definite on the five-point pattern, with no two values alike."""
    upper = sp.triu(grid(m), 1, "csr").astype(dtype)
    upper.data = noise(upper.nnz, dtype=dtype)
    off = upper + upper.conj().T
    return sp.csr_array(off + sp.diags_array(abs(off).sum(axis=1) + 0.05), dtype=dtype)


def solid(m, dtype=float, density=1.0):
    """Positive definite, with three unknowns at each node of a grid and unlike blocks between."""
    upper = sp.triu(sp.kron(grid(m), np.ones((3, 3)), "csr"), 1, "csr")
    upper.data = noise(upper.nnz) * (np.random.default_rng(3).random(upper.nnz) < density)
    off = upper + upper.T
    return sp.csr_array(off + sp.diags_array(abs(off).sum(axis=1) + 0.05), dtype=dtype)


def floating_inclusions(m, contrast):
    """Nine stiff squares in a soft plate."""
    is_stiff = np.arange(m + 1) // (m // 7) % 2 == 1
    k = np.where(np.outer(is_stiff, is_stiff), contrast, 1)
    slope, same = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(m + 1, m)), sp.eye_array(m)
    parts = (sp.kron(slope, same), k[:, :m]), (sp.kron(same, slope), k[:m])
    return sp.csr_array(sum(D.T @ sp.diags_array(weights.ravel()) @ D for D, weights in parts))


def layers(m, count, contrast):
    """Diffusion through layers that conduct well and badly in turn, fixed at the first."""
    k = np.where(np.arange(m) * count // m % 2, 1 / contrast, 1.0)
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(m - 1, m))
    across = D.T @ sp.diags_array(2 / (1 / k[1:] + 1 / k[:-1])) @ D
    across += sp.diags_array(2.0 * (np.arange(m) == 0))
    return sp.csr_array(sp.kron(across, sp.eye_array(m)) + sp.kron(sp.diags_array(k), D.T @ D))


def shuffled(A):
    order = np.random.default_rng(1).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order])


def small_world(n, dtype=float):
    """A shifted Laplacian of a random graph with hubs."""
    generator = np.random.default_rng(2)
    i = np.repeat(np.arange(1, n), 3)
    j = (i * generator.random(i.size) ** 2).astype(int)
    links = sp.coo_array((generator.random(i.size), (i, j)), shape=(n, n)).tocsr()
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + 0.5) - links, dtype=dtype)


def with_indices(A, dtype):
    A = A.copy()
    A.indices, A.indptr = A.indices.astype(dtype), A.indptr.astype(dtype)
    return A


def relative_residual(A, x, b):
    """In double precision, scaled so that the norms neither overflow nor underflow."""
    scale = float(abs(b).max())
    r = (b - sp.csr_array(A, dtype=complex, copy=True) @ x.astype(complex)) / scale
    return np.linalg.norm(r) / np.linalg.norm(b.astype(complex) / scale)


def in_blocks(matrix, threads, size=3):
    """Checked rows of a symmetric matrix, stored by blocks of consecutive rows."""
    rows = np.arange(matrix.rows, dtype=np.int32)
    lower = block_rows(matrix, rows.reshape(-1, size), rows, matrix.dtype, True, threads)
    return as_symmetric_blocks(*lower, size, matrix.work, threads)
