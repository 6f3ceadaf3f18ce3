"""The null space of a singular A: holding it, projecting it away, and grounding A."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr, Space, power_of_two
from spcg.linear.events import Singular
from spcg.operators.checks import check_vector, contiguous, numeric_array
from spcg.operators.operator import Operator, SparseOperator
from spcg.operators.probes import EPSILON, normalised, product, rms_eigenvalue

NAMED_UNKNOWNS = 3  # the most that a message lists, of those that a null vector moves


class Components:
    """Null vectors that are 1 on a connected component and 0 elsewhere.

    `labels` numbers the components from 1 to `count` in the local rows, and is 0 in all others.
    """

    def __init__(self, operator: Operator, labels: NDArray, count: int) -> None:
        self.labels, self.count, self._total = labels, count, operator.total
        self.sizes = np.asarray(operator.total(np.bincount(labels, minlength=count + 1)))

    def project(self, vector: NDArray) -> None:
        """Subtract each component's mean."""
        for part in (vector.real, vector.imag) if vector.dtype.kind == "c" else (vector,):
            if self.count == 1 and self.sizes[0] == 0:
                part -= self._total(part.sum(dtype=np.float64)) / self.sizes[1]
            else:
                sums = self._total(np.bincount(self.labels, part, self.count + 1))
                means = sums / np.maximum(self.sizes, 1)
                means[0] = 0
                part -= means[self.labels]


class Nullspace(NamedTuple):
    """Constant vectors on some components, and other vectors, orthonormal to those and each other.

    The other vectors are real or complex as A is. The first `given` of them are the user's.
    """

    components: Components | None = None
    vectors: tuple[NDArray, ...] = ()
    given: int = 0
    noise: float = 0.0  # the relative error of the vectors, if it is far above their rounding

    @property
    def dimension(self) -> int:
        """The number of independent null vectors."""
        return len(self.vectors) + (self.components.count if self.components else 0)

    def summary(self) -> Singular:
        """How many of them come from each source."""
        sizes = self.components.sizes[1:] if self.components else np.empty(0)
        empty = int(np.count_nonzero(sizes == 1))
        return Singular(len(sizes) - empty, empty, self.given, len(self.vectors) - self.given)

    def with_vectors(self, space: Space, vectors: Iterable[NDArray], noise: float) -> "Nullspace":
        """Add null vectors by Gram-Schmidt, but for those within `noise` of the span so far."""
        for vector in vectors:
            vector, project = normalised(space, vector), self.projector(space)
            if space.norm(project(vector)) > noise:
                self = self._replace(vectors=(*self.vectors, normalised(space, project(vector))))
        return self

    def with_given(self, operator: Operator, columns: NDArray) -> "Nullspace":
        """Add the user's vectors, and refuse any that is not null."""
        if columns.dtype.kind == "c" and operator.dtype.kind != "c":
            columns = np.hstack([columns.real, columns.imag])  # each is a null vector of a real A
        space = operator.space(operator.dtype)
        noise = max(EPSILON[space.dtype.char], EPSILON[columns.dtype.char]) ** 0.5
        vectors = [normalised(space, contiguous(column, space.dtype)) for column in columns.T]
        typical = rms_eigenvalue(operator, space)
        for number, vector in enumerate(vectors):
            if (image := space.norm(product(operator, space, vector))) > noise * typical:
                raise ValueError(
                    f"Column {number} of the null space, counting from 0, is not a null vector: A "
                    f"takes it to {image / typical:.1e} of what it takes a random vector to. "
                    "Leave it out. A vector that is only nearly null helps only multigrid, as its "
                    "near-null space."
                )
        whole = self.with_vectors(space, vectors, noise)
        return whole._replace(given=len(whole.vectors))

    def projector(self, space: Space) -> Callable[[NDArray], NDArray]:
        """A function that removes a vector's part in the null space, in place, and returns it."""
        basis = [vector.astype(space.dtype, copy=False) for vector in self.vectors]
        if space.dtype.kind == "c":  # the inner product is real, so iv counts apart from v
            basis += [1j * vector for vector in basis]

        def project(vector: NDArray) -> NDArray:
            if self.components is not None:
                self.components.project(vector)
            for null in basis:
                space.combine(1, vector, -space.dot(null, vector), null, vector)
            return vector

        return project

    def split(self, space: Space, b: NDArray) -> tuple[NDArray, float, float]:
        """The part of b in the range; and its norm and that of the rest, over ‖b‖."""
        unit, project = power_of_two(space.largest(b)), self.projector(space)
        scaled = space.scaled(1 / unit, b)
        size = space.norm(scaled)
        if size == 0:
            return b, 0.0, 0.0
        inside = project(scaled.copy())
        if space.norm(inside) < size / 2:  # the rounding error of a large null part is still there
            project(inside)
        share = space.norm(inside) / size
        if share <= 4 * EPSILON[b.dtype.char]:
            return space.zeros(), 0.0, 1.0
        outside = space.norm(space.combine(1, scaled, -1, inside, scaled)) / size
        return space.scaled(unit, inside, inside), share, outside


def grounded(operator: SparseOperator, nullspace: Nullspace, epsilon: float) -> SparseOperator:
    """A made nonsingular, by raising one diagonal entry for each null vector.

    The inverse of that solves Ax = b for every b in the range, so any preconditioner built from it
    suits A, and none meets a zero pivot.
    """
    diagonal, size = abs(operator.diagonal), operator.shape[0]
    pinned = np.zeros(0, np.intp)
    vectors = np.array(nullspace.vectors).reshape(-1, size)
    if components := nullspace.components:
        # The row with the largest diagonal entry in each component.
        labels, greatest = components.labels, np.zeros(components.count + 1, diagonal.dtype)
        np.maximum.at(greatest, labels, diagonal)
        candidates = np.flatnonzero(diagonal == greatest[labels])
        row_of_label = np.zeros(components.count + 1, np.intp)
        row_of_label[labels[candidates]] = candidates
        pinned = row_of_label[1:]
        vectors = vectors - vectors[:, row_of_label[labels]] * (labels > 0)
    if len(vectors):
        order = scipy.linalg.qr(vectors, mode="r", pivoting=True)[1]
        pinned = np.concatenate([pinned, order[: len(vectors)]])
    springs = np.where(diagonal[pinned] > 0, diagonal[pinned], diagonal.max() or 1)
    matrix = operator.matrix + sp.csr_array((springs, (pinned, pinned)), shape=operator.shape)
    matrix.data *= operator.scale
    indptr = matrix.indptr.astype(matrix.indices.dtype, copy=False)
    rows = Csr(matrix.data, matrix.indices, indptr, matrix.shape, operator.original.bandwidth)
    sign = 1 if operator.scale > 0 else -1
    return SparseOperator(rows, operator.largest, operator.threads, sign, epsilon=epsilon)


def moving_unknowns(operator: Operator, null_vector: NDArray) -> tuple[int, ...]:
    """The unknowns with the largest entries in a null vector, largest first."""
    sizes, found = abs(null_vector).astype(float), list[int]()
    largest = operator.greatest(sizes.max(initial=0))
    while len(found) < NAMED_UNKNOWNS:
        most = operator.greatest(sizes.max(initial=0))
        if not most > largest / 100:
            break
        row, is_here = operator.first_of(np.flatnonzero(sizes >= 0.999 * most))
        found.append(int(row))
        sizes[is_here] = 0
    return tuple(found)


def check_nullspace(nullspace: Any, size: int) -> NDArray | None:
    """A user's null vectors as the columns of an array of its own."""
    if nullspace is None:
        return None
    vectors = numeric_array(nullspace, "nullspace")
    is_list = isinstance(nullspace, list | tuple)
    if vectors.ndim == 2 and vectors.shape[1] == size and (is_list or len(vectors) != size):
        vectors = vectors.T
    if vectors.size == 0:
        return None
    return check_vector(vectors, size, "nullspace", several=True).reshape(size, -1).copy()
