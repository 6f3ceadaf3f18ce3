"""The conjugate gradient recurrence, and what it shares with its siblings.

A recurrence solves Ax = r from x = 0, over a space, an operator and a preconditioner. It only
advances, records, and halts: `iteration.py` decides what its halts mean and what to do next.
"""

import numpy as np

from libc.math cimport isfinite, sqrt

from spcg._kernels cimport PQ, RR, RZ, ZQ, Diagonal, Step


cdef class Recurrence:
    """The state, the stopping rule and the record of a descent along directions p.

    It takes over r. M may be None. With `definite`, a sign that A or M is not positive definite
    halts it; without, only a true breakdown does. The columns of a block halt one by one.
    A subclass supplies `start` and `step`.
    """

    def __init__(self, Space space, Kernel A, Kernel M, r, bint definite=False):
        self.space, self.definite = space, definite
        self.x, self.r, self.p, self.q = space.zeros(), r, space.zeros(), space.zeros()
        self.records = np.empty((64, RECORDS, space.width))
        self.attach(A, M)
        with nogil:
            self.start()

    cdef int attach(self, Kernel A, Kernel M) except -1:
        """Point the vector steps at the vectors. A diagonal M is folded into them, with z = r."""
        self.A, self.M = A, M
        self.space.prepare(&self.vectors)
        if isinstance(M, Diagonal):
            self.vectors.diagonal = (<Diagonal>M).first_entry
        if M is None or isinstance(M, Diagonal):
            self.z = self.r
        elif self.z is None:
            self.z = self.space.empty()
        self.vectors.x, self.vectors.r = self.space.pointer(self.x), self.space.pointer(self.r)
        self.vectors.p, self.vectors.q = self.space.pointer(self.p), self.space.pointer(self.q)
        self.vectors.z = self.space.pointer(self.z)
        return 0

    def move(self, Kernel A, Kernel M, reorder):
        """Go on with the same A and M in other kernels; `reorder` maps a vector to their order."""
        self.z = None
        self.x = reorder(self.x)
        self.r = reorder(self.r)
        self.p = reorder(self.p)
        self.q = reorder(self.q)
        self.attach(A, M)

    cdef int start(self) except -1 nogil:
        """Make the first direction, and leave rᵀr and rᵀz in `sums`."""
        return 0

    cdef int step(self) except -1 nogil:
        """Advance x, r and p, and set α, β and those sums. Return 0 if no step could be taken."""
        return 0

    cdef bint choose_step_lengths(self) noexcept nogil:
        """α = rᵀz / pᵀAp, and zero for a column that has halted. Say if any is left running."""
        cdef int column
        cdef double rho, curvature
        for column in range(self.space.width):
            rho, curvature = self.sums[RZ][column], self.sums[PQ][column]
            if self.halt[column] != RUNNING:
                pass
            elif not (isfinite(rho) and isfinite(curvature)):
                self.halt[column] = NON_FINITE
            elif rho == 0 or self.definite and rho < 0:
                self.halt[column] = PRECONDITIONER
            elif not isfinite(rho / curvature) or self.definite and curvature < 0:
                self.halt[column] = CURVATURE
            self.alpha[column] = rho / curvature if self.halt[column] == RUNNING else 0
            self.beta[column] = 0
        self.space.spread(self.alpha, self.vectors.alpha)
        return self.is_running()

    cdef bint is_running(self) noexcept nogil:
        cdef int column
        for column in range(self.space.width):
            if self.halt[column] == RUNNING:
                return True
        return False

    def aim(self, target):
        """Run until ‖r‖ ≤ target, a number or one for each column.

        A column that reached an earlier target in the latest step goes on where it left off.
        """
        cdef int column
        for column in range(self.space.width):
            self.target[column] = target if isinstance(target, float) else target[column]
            if self.halt[column] == REACHED and self.taken[column] == self.steps:
                self.halt[column] = RUNNING
            if self.halt[column] == RUNNING and sqrt(self.sums[RR][column]) <= self.target[column]:
                self.halt[column] = REACHED

    def run(self, Py_ssize_t count):
        """Take up to `count` steps, without the GIL. Say whether more could follow."""
        cdef Py_ssize_t last = self.steps + count
        cdef int column
        if last > len(self.records):
            self.records = np.resize(self.records, (2 * last, RECORDS, self.space.width))
        with nogil:
            while self.steps < last and self.is_running():
                for column in range(self.space.width):
                    self.rho[column] = self.sums[RZ][column]
                if not self.step():
                    break
                for column in range(self.space.width):
                    if self.halt[column] == RUNNING:
                        note_step(self, column)
                self.steps += 1
        return self.is_running()

    def halted(self, int column=0):
        """Why a column has stopped, as a `Halt`."""
        return Halt(self.halt[column % self.space.width])

    def norm(self, int column=0):
        """The norm of a column's updated residual."""
        return sqrt(self.sums[RR][column % self.space.width])

    def next_rho(self, int column=0):
        """rᵀz after the latest step."""
        return self.sums[RZ][column % self.space.width]

    def record(self, int column=0):
        """A column's steps so far: one row each, indexed by `Record`."""
        return np.asarray(self.records)[:self.taken[column % self.space.width], :, column]


cdef void note_step(Recurrence self, int column) noexcept nogil:
    cdef double norm = sqrt(self.sums[RR][column])
    self.records[self.steps, <int>ALPHA, column] = self.alpha[column]
    self.records[self.steps, <int>BETA, column] = self.beta[column]
    self.records[self.steps, <int>RHO, column] = self.rho[column]
    self.records[self.steps, <int>NORM, column] = norm
    self.taken[column] += 1
    if norm <= self.target[column]:
        self.halt[column] = REACHED
    elif not isfinite(norm):
        self.halt[column] = NON_FINITE


cdef class ConjugateGradient(Recurrence):
    """Preconditioned CG (Hestenes and Stiefel 1952), in three passes over the vectors."""

    cdef int start(self) except -1 nogil:
        self.descend()
        self.space.on_all_tiles(self.space.simd.advance, &self.vectors)  # p = z, as α = β = 0
        return 0

    cdef int step(self) except -1 nogil:
        cdef int column
        self.A.apply_and_dot(self.space, &self.vectors)  # q = Ap
        self.space.collect(PQ, PQ, self.sums)
        if not self.choose_step_lengths():  # α = ρ / pᵀq
            return 0
        self.descend()  # r -= αq;  z = Mr
        for column in range(self.space.width):
            if self.halt[column] == RUNNING:
                self.beta[column] = self.conjugating_weight(column)
        self.space.spread(self.beta, self.vectors.beta)
        self.space.on_all_tiles(self.space.simd.advance, &self.vectors)  # x += αp;  p = z + βp
        return 1

    cdef int descend(self) except -1 nogil:
        cdef Step preconditioned = self.vectors
        cdef int column
        self.space.on_all_tiles(self.space.simd.descend, &self.vectors)
        if self.vectors.z == self.vectors.r:
            return self.space.collect(RR, RZ, self.sums)
        preconditioned.p, preconditioned.q = self.vectors.r, self.vectors.z
        self.M.apply_and_dot(self.space, &preconditioned)  # rᵀz arrives in the place of pᵀq
        self.space.collect(PQ, RR, self.sums)
        for column in range(self.space.width):
            self.sums[RZ][column] = self.sums[PQ][column]
        return 0

    cdef double conjugating_weight(self, int column) noexcept nogil:
        return self.sums[RZ][column] / self.rho[column]


cdef class FlexibleConjugateGradient(ConjugateGradient):
    """CG for an M or A that may not be symmetric (Notay 2000); otherwise, the same in theory.

    β makes each direction conjugate to the last outright, instead of relying on symmetry for it.
    """

    cdef int descend(self) except -1 nogil:
        self.space.on_all_tiles(self.space.simd.descend, &self.vectors)
        if self.vectors.z == self.vectors.r:  # a diagonal M is folded in
            self.space.on_all_tiles(self.space.simd.look_ahead, &self.vectors)
        else:
            self.M.apply(self.vectors.r, self.vectors.z, self.space.span, self.space.threads)
            self.space.on_all_tiles(self.space.simd.align, &self.vectors)
        return self.space.collect(RR, ZQ, self.sums)

    cdef double conjugating_weight(self, int column) noexcept nogil:
        return -self.sums[ZQ][column] / self.sums[PQ][column]
