"""The null space of a singular A: projecting it away, and what it means for b."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Space, power_of_two
from spcg.linear.iteration import EPSILON
from spcg.linear.outcome import Outcome
from spcg.linear.probes import normalised, product, typical_gain
from spcg.linear.result import Status
from spcg.operators.checks import check_vector, contiguous, numeric_array
from spcg.operators.operator import Operator

INCONSISTENT = (
    "A is singular, and {outside:.1e} of b (by norm) lies outside its range, so no x solves the "
    "system; x is the least-squares solution of least norm. {remedy}"
)
CONSTANT_REMEDY = (
    "b must sum to zero over each floating part of the mesh or graph, and be zero in empty rows: "
    "balance the sources, or fix a value in each part."
)
GENERAL_REMEDY = "Make b orthogonal to the null vectors, or constrain A."


class Components:
    """Null vectors that are 1 on a connected component and 0 elsewhere, in a single process.

    `labels` numbers the components from 1, and is 0 in all other rows.
    """

    def __init__(self, labels: NDArray) -> None:
        self.labels, self.sizes = labels, np.bincount(labels)
        self.count = len(self.sizes) - 1

    def project(self, vector: NDArray) -> None:
        """Subtract each component's mean."""
        for part in (vector.real, vector.imag) if vector.dtype.kind == "c" else (vector,):
            if self.sizes[1] == len(part):
                part -= part.mean(dtype=np.float64)
            else:
                means = np.bincount(self.labels, part) / np.maximum(self.sizes, 1)
                means[0] = 0
                part -= means[self.labels]


class Nullspace:
    """Constant vectors on some components, and other vectors, orthonormal to those and each other.

    The other vectors are real or complex as A is. They may be spread over processes.
    """

    def __init__(self, vectors: Iterable[NDArray] = ()) -> None:
        self.components: Components | None = None
        self.vectors = list(vectors)

    @property
    def dimension(self) -> int:
        """The number of independent null vectors."""
        return len(self.vectors) + (self.components.count if self.components else 0)

    def extend(self, operator: Operator, vectors: NDArray) -> None:
        """Add the columns of a checked array, leaving out those that are there already."""
        if vectors.dtype.kind == "c" and operator.dtype.kind != "c":
            vectors = np.hstack([vectors.real, vectors.imag])  # each is a null vector of a real A
        space = operator.space(operator.dtype)
        epsilon = max(EPSILON[space.dtype.char], EPSILON[vectors.dtype.char])
        gain = typical_gain(operator, space)
        for number, column in enumerate(vectors.T):
            vector = normalised(space, contiguous(column, space.dtype))
            image = space.norm(product(operator, space, vector))
            if image > epsilon**0.5 * gain:
                raise ValueError(
                    f"Column {number} of nullspace is not a null vector: A takes it to "
                    f"{image / gain:.1e} of what it takes a random vector to. Leave it out; "
                    "vectors that are only nearly null belong in AMG(A, near_nullspace=...)."
                )
            project = self.projector(space)
            if space.norm(project(vector)) > epsilon**0.5:
                self.vectors.append(normalised(space, project(vector)))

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

    def account(
        self,
        outcome: Outcome,
        operator: Operator,
        b: NDArray,
        share: float,
        outside: float,
        tolerance: float,
        is_consistent: bool,
    ) -> None:
        """Turn the outcome for b's part in the range into that for b."""
        space = operator.space(b.dtype)
        unit = power_of_two(space.largest(b))
        if size := space.norm(b, unit):
            outcome.residual = space.norm(operator.residual(space, b, outcome.x), unit) / size
        outcome.history, outcome.tolerance = np.hypot(share * outcome.history, outside), tolerance
        if not is_consistent and outcome.status in (Status.CONVERGED, Status.STAGNATED):
            remedy = GENERAL_REMEDY if self.vectors else CONSTANT_REMEDY
            outcome.status = Status.INCONSISTENT
            outcome.cause = INCONSISTENT.format(outside=outside, remedy=remedy)
        elif not is_consistent:
            outcome.notes.append(f"{outside:.1e} of b (by norm) lies outside the range of A.")
        elif outcome.status == Status.CONVERGED and outcome.residual > tolerance:
            outcome.status = Status.STAGNATED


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
