"""Nodes: their blocks, and the near-null vectors that a user gives or their coordinates imply."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.operators.checks import largest_finite, numeric_array
from spcg.operators.nodes import Nodes, unknowns_per_node
from spcg.preconditioners.amg._blocks import Blocks

MOST_VECTORS = 32
PLANES = {2: [(0, 1)], 3: [(1, 2), (2, 0), (0, 1)]}  # of rotation, in so many dimensions


def _table(values: Any, name: str) -> NDArray:
    table = numeric_array(values, name)
    if table.ndim not in (1, 2) or table.size == 0:
        raise ValueError(f"{name} must be a vector or a table, but its shape is {table.shape}.")
    table = np.array(table, np.promote_types(table.dtype, np.float64), order="C")
    largest_finite(table, name)
    return table.reshape(len(table), -1)


def check_near_nullspace(vectors: Any, size: int) -> NDArray:
    """The user's vectors, as columns whose largest entry is 1."""
    table = _table(vectors, "near_nullspace")
    if len(table) != size or table.shape[1] > MOST_VECTORS:
        raise ValueError(
            f"near_nullspace has shape {table.shape}, but needs a row for each of the {size} "
            f"unknowns, and a column for each vector (at most {MOST_VECTORS})."
        )
    largest = np.abs(table).max(axis=0)
    if not largest.any():
        raise ValueError("near_nullspace is all zero. Leave it out, or give vectors with Av ≈ 0.")
    return table[:, largest > 0] / largest[largest > 0]


def rigid_body_modes(coordinates: Any, matrix: Csr) -> tuple[int, NDArray | None]:
    """The unknowns of a node, and the motions that strain nothing; None if there is no rotation."""
    points, size = _table(coordinates, "coordinates"), matrix.rows
    dimensions = points.shape[1]
    if points.dtype.kind == "c" or dimensions > 3 or size % len(points):
        raise ValueError(
            f"coordinates has shape {points.shape} and dtype {points.dtype}, but needs a row of "
            f"up to 3 real numbers for each node, and the nodes must share the {size} unknowns "
            "equally. Leave out the nodes whose unknowns were eliminated."
        )
    if len(points) == size and size % dimensions == 0:
        by_node = points.reshape(-1, dimensions, dimensions)
        if (by_node == by_node[:, :1]).all():  # given for each unknown
            points = by_node[:, 0]
    unknowns = size // len(points)
    if unknowns == 1:
        return unknowns_per_node(matrix), None
    if dimensions == 1 or unknowns not in (dimensions, dimensions * (dimensions + 1) // 2):
        raise ValueError(
            f"coordinates gives {len(points)} nodes in {dimensions} dimensions, so {unknowns} "
            "unknowns a node. Rigid motions are known for 2 or 3 in the plane, and 3 or 6 in "
            "space. For other problems, pass near_nullspace."
        )
    points = points - (points.max(axis=0) / 2 + points.min(axis=0) / 2)
    return unknowns, rigid_motions(points, unknowns, np.abs(points).max() or 1.0).reshape(size, -1)


def rotation_generators(dimensions: int) -> NDArray:
    """The antisymmetric matrices that turn a point about each axis."""
    generators = np.zeros((len(PLANES[dimensions]), dimensions, dimensions))
    for generator, (first, second) in zip(generators, PLANES[dimensions], strict=True):
        generator[first, second], generator[second, first] = -1, 1
    return generators


def rigid_motions(points: NDArray, unknowns: int, extent: float = 1.0) -> NDArray:
    """Translations, and rotations by 1 / extent about the origin: (nodes, unknowns, k)."""
    dimensions, planes = points.shape[1], PLANES[points.shape[1]]
    modes = np.zeros((len(points), unknowns, dimensions + len(planes)))
    modes[:, :dimensions, :dimensions] = np.eye(dimensions)
    for mode, (first, second) in enumerate(planes, dimensions):
        modes[:, first, mode] = -points[:, second] / extent
        modes[:, second, mode] = points[:, first] / extent
        if unknowns > dimensions:
            modes[:, mode, mode] = 1 / extent
    return modes


def nodal_blocks(matrix: Csr, found: Nodes, threads: int) -> Blocks:
    """A real matrix on the slots of its nodes."""
    values, columns, starts = found.blocks(matrix, np.dtype(float), threads)
    shape = len(columns), found.unknowns, found.unknowns
    return Blocks(values[:-1].reshape(shape), columns, starts, len(found.rows))


def in_real_form(vectors: NDArray, unknowns: int, dtype: np.dtype) -> NDArray:
    """Columns as an array (nodes, unknowns, k); for a complex matrix, each entry as 2 × 2 reals."""
    if dtype.kind != "c":
        if vectors.dtype.kind == "c":  # both parts are near-null for a real matrix
            vectors = np.hstack([vectors.real, vectors.imag])
        return np.ascontiguousarray(vectors).reshape(-1, unknowns, vectors.shape[1])
    real = np.empty((len(vectors), 2, vectors.shape[1], 2))
    real[:, 0, :, 0] = real[:, 1, :, 1] = vectors.real
    real[:, 1, :, 0], real[:, 0, :, 1] = vectors.imag, -vectors.imag
    return real.reshape(-1, 2 * unknowns, 2 * vectors.shape[1])
