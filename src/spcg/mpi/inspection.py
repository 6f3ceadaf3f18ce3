"""Looking a distributed matrix over before CG starts, by products and sums alone."""

import math

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.linear.inspected import (
    COMPONENT_ROUNDING,
    ROW_ROUNDING,
    SLIGHT_ASYMMETRY,
    Inspected,
    Obstacle,
)
from spcg.linear.nullspace import Nullspace
from spcg.linear.probes import product
from spcg.linear.result import Status
from spcg.mpi.operator import DistributedOperator
from spcg.operators.operator import SparseOperator
from spcg.preconditioners.base import positive_diagonal

# Below so many unknowns, a halo as large as the rows themselves costs too little to mention.
LARGE = 100_000

SCATTERED = (
    "The ranks exchange {:.1f} entries for each unknown at every product. Number the unknowns so "
    "that neighbours share a rank, as reverse Cuthill-McKee or METIS does, for faster steps."
)
ONE_TRIANGLE = (
    "A is not symmetric: only its {} triangle is stored. If that is half of a symmetric matrix, "
    "give each rank the whole of its rows, or use --mirror on the command line."
)
NOT_SYMMETRIC = (
    "A is not {}: it differs from its {}transpose by about {:.0e} of its size. Conjugate gradients "
    "cannot solve such a system. Check that the column numbers are global, and that the ranks hold "
    "the rows in order; if A is as meant, use GMRES."
)


class Inspection(Inspected):
    """Of a matrix that is spread over ranks. Every rank finds the same."""

    operator: DistributedOperator

    def __init__(
        self, operator: DistributedOperator, null_vectors: NDArray | None, epsilon: float
    ) -> None:
        super().__init__(operator, epsilon)
        self.ranks, nullspace = operator.ranks, Nullspace()
        self._check_sign()
        if (asymmetry := self._asymmetry()) > SLIGHT_ASYMMETRY and not self._eliminate():
            self.obstacle = Obstacle(Status.NONSYMMETRIC, self._explain(asymmetry))
            self.is_negative = False
        else:
            self._look_for_indefinite_row()
        self.diagonal = self.operator.block.diagonal
        if self.obstacle is None and operator.shape[0]:
            self._weigh_constants(nullspace)
        if null_vectors is not None:
            nullspace.extend(self.operator, null_vectors)
        if nullspace.dimension:
            self._note_nullspace(nullspace)
        size = operator.shape[0]
        if size > LARGE and (ghosts := self.ranks.total(len(operator.halo.ghosts))) > size / 2:
            self.notes.append(SCATTERED.format(ghosts / size))

    def negative_direction(self, dtype: np.dtype) -> NDArray:
        """The first row with a negative diagonal entry."""
        return self._first_of(np.flatnonzero(self.operator.block.diagonal > 0))[1].astype(dtype)

    def _first_of(self, rows: NDArray) -> tuple[float, NDArray]:
        """The first of all the ranks' rows, or infinity; and where it is among this rank's."""
        partition = self.operator.partition
        row = -self.ranks.greatest(-partition.first - rows[0] if len(rows) else -math.inf)
        return row, np.arange(partition.count) == row - partition.first

    def _replace(self, rows: Csr, sign: int) -> None:
        old = self.operator
        block = SparseOperator(rows, old.block.largest, old.threads, sign)
        self.operator = DistributedOperator(block, old.halo, old.given)

    def _check_sign(self) -> None:
        diagonal = self.operator.block.diagonal
        positive, negative = self.ranks.total([(diagonal > 0).any(), (diagonal < 0).any()])
        if negative and not positive:
            self._replace(self.operator.given, -1)
            self.is_negative = True

    def _asymmetry(self) -> float:
        """About ‖A − Aᴴ‖ / ‖A‖ with the diagonal scaled to 1, from uᴴAv − vᴴAu for random u, v."""
        operator = self.operator
        space, generator = operator.space(operator.dtype), np.random.default_rng(self.ranks.rank)
        weights = positive_diagonal(operator.block) ** -0.5
        u, v = space.empty(), space.empty()
        for vector in (u, v):
            reals = vector.view(weights.dtype)
            generator.random(dtype=reals.dtype, out=reals)
            reals -= 0.5
            vector *= weights
        rows, threads = operator.block.csr, operator.threads
        one_way = space.dot(u, rows(operator.halo.extended(v), threads))
        image = rows(operator.halo.extended(u), threads)
        gap = abs(one_way - space.dot(v, image))
        image *= weights
        return gap and gap / (space.norm(image) or gap)

    def _eliminate(self) -> bool:
        """Clear the columns of rows that hold only a diagonal entry, if that makes A symmetric."""
        given, rows = self.operator, self.operator.given
        row_of_entry = np.repeat(np.arange(rows.rows), np.diff(rows.indptr))
        is_beside = rows.indices != row_of_entry
        is_fixed = given.block.diagonal != 0
        is_fixed[row_of_entry[is_beside & (rows.data != 0)]] = False
        data = rows.data * ~(is_beside & given.halo.extended(is_fixed)[rows.indices])
        cleared = Csr(data, rows.indices, rows.indptr, given.block.shape, rows.bandwidth)
        self._replace(cleared, 1 if given.scale > 0 else -1)
        if self._asymmetry() > SLIGHT_ASYMMETRY:
            self.operator = given
            return False
        fixed = np.flatnonzero(is_fixed)
        pivots = given.block.diagonal[fixed].astype(float) * given.scale
        self._note_eliminated(fixed, pivots, int(self.ranks.total(len(fixed))))
        return True

    def _explain(self, asymmetry: float) -> str:
        rows, partition = self.operator.given, self.operator.partition
        offsets = partition.globalised(rows.indices, self.operator.halo.ghosts) - partition.first
        offsets = (offsets - np.repeat(np.arange(rows.rows), np.diff(rows.indptr)))[rows.data != 0]
        below, above = self.ranks.total([(offsets < 0).any(), (offsets > 0).any()])
        if bool(below) != bool(above):
            return ONE_TRIANGLE.format("lower" if below else "upper")
        words = ("Hermitian", "conjugate ") if rows.dtype.kind == "c" else ("symmetric", "")
        return NOT_SYMMETRIC.format(*words, asymmetry)

    def _look_for_indefinite_row(self) -> None:
        """The first row that is not empty and yet has no positive diagonal entry."""
        operator = self.operator
        diagonal, rows = operator.block.diagonal, operator.block.csr
        suspects = np.flatnonzero(diagonal <= 0)
        if len(suspects):
            filled = np.append(0, np.cumsum(rows.data != 0))
            suspects = suspects[filled[rows.indptr[suspects + 1]] > filled[rows.indptr[suspects]]]
        row, is_here = self._first_of(suspects)
        if row < math.inf:
            entry = self.ranks.total(diagonal[is_here].sum()) * operator.scale
            self._note_indefinite_row(int(row), entry, is_here.astype(operator.dtype))

    def _weigh_constants(self, nullspace: Nullspace) -> None:
        """Find how A resists a constant vector: it is null if every row sums to zero."""
        operator, size = self.operator, self.operator.shape[0]
        space, diagonal = operator.space(operator.dtype), abs(operator.block.diagonal)
        sums = product(operator, space, np.ones(space.rows, space.dtype)) / operator.scale
        is_held = (abs(sums) > ROW_ROUNDING * self.epsilon * diagonal).any()
        held, total, trace = self.ranks.total(
            [is_held, sums.real.sum(dtype=float), diagonal.sum(dtype=float)]
        )
        allowance = (COMPONENT_ROUNDING + ROW_ROUNDING / math.sqrt(size)) * self.epsilon
        if floats := not held and abs(total) <= allowance * trace:
            nullspace.vectors.append(np.full(space.rows, size**-0.5, operator.dtype))
        ends = self.ranks.greatest([-diagonal.min(initial=np.inf), diagonal.max(initial=0)])
        self._note_weakness(total / (trace or 1), floats, -ends[0], ends[1])
