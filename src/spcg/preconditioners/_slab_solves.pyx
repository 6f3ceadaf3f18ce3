"""A factor U whose nodes form slabs and the separators between them, and the solves with UᵀU.

Slabs are coupled only to the separators on their two sides, and those to nothing else, so each kind
is swept in parallel. A slab reaches the separator before it through a copy. So no two threads write
to one place, and the result has the same bits on any number of them.
"""

import numpy as np

from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from spcg._kernels cimport Kernel, address
from spcg._team cimport run_team, share_start

from spcg._kernels import aligned


cdef class SlabFactor:
    """Room for U, in blocks of this side. Its parts begin at `cuts`: slabs, and then separators.

    Separator k lies between slabs k and k + 1. Its copy has column numbers higher by `copies`.
    """

    def __init__(self, cuts, int side):
        self.nodes, self.slabs, self.side = cuts[len(cuts) - 1], len(cuts) // 2, side
        self.copies = self.nodes - cuts[self.slabs]
        self.lengths = np.zeros(self.nodes + 1, np.int32)
        self.inverses = np.zeros((self.nodes + 1) * side * side, np.float32)
        self.parts = <FactorRows*>calloc(2 * self.slabs, sizeof(FactorRows))
        if self.parts == NULL:
            raise MemoryError
        for k in range(2 * self.slabs):  # the last slab is followed by an empty separator
            self.parts[k].first, self.parts[k].last = cuts[k], cuts[min(k + 1, len(cuts) - 1)]
            self.parts[k].lengths, self.parts[k].inverses = &self.lengths[0], &self.inverses[0]

    def __dealloc__(self):
        for k in range(2 * self.slabs if self.parts else 0):
            free(self.parts[k].columns)
            free(self.parts[k].values)
        free(self.parts)

    @property
    def blocks(self):
        """How many are stored, the diagonal ones included."""
        return self.nodes + sum([self.parts[k].count for k in range(2 * self.slabs)])


cdef enum Phase:
    FORWARD
    SEPARATORS
    BACKWARD

ctypedef struct Job:
    void* solves
    Phase phase
    const double* x
    double* y


cdef class SlabSolves(Kernel):
    """S(UᵀU)⁻¹S in double precision. Each of U's rows has a `scale` in S and a place in a vector.

    A place counts reals, and is −1 for a row that stands for no unknown.
    """

    cdef SlabFactor U
    cdef const int64_t[::1] places
    cdef const double[::1] scale
    cdef object memory
    cdef double* w

    def __init__(self, SlabFactor U, places, scale, Py_ssize_t rows, dtype):
        Kernel.__init__(self, rows, rows, dtype, U.blocks * (U.side**2 + 1) + 4 * len(scale))
        self.U, self.places, self.scale = U, places, scale

    def bind(self, int span):
        if span != self.parts:
            return None
        cdef SlabSolves twin = SlabSolves(self.U, self.places, self.scale, self.rows, self.dtype)
        twin.memory = aligned((self.U.nodes + self.U.copies) * LANES_OF(self.U.side), np.dtype("d"))
        twin.w = <double*>address(twin.memory)
        return twin

    cdef void load(self, const FactorRows* part, const double* x) noexcept nogil:
        cdef Py_ssize_t node, row, i, side = self.U.side, lanes = LANES_OF(side)
        for node in range(part.first, part.last):
            self.w[node * lanes + lanes - 1] = 0
            for i in range(side):
                row = node * side + i
                self.w[node * lanes + i] = (
                    self.scale[row] * x[self.places[row]] if self.places[row] >= 0 else 0
                )

    cdef void store(self, const FactorRows* part, double* y) noexcept nogil:
        cdef Py_ssize_t node, row, i, side = self.U.side, lanes = LANES_OF(side)
        for node in range(part.first, part.last):
            for i in range(side):
                row = node * side + i
                if self.places[row] >= 0:
                    y[self.places[row]] = self.scale[row] * self.w[node * lanes + i]

    cdef void sweep(self, const Job* job, Py_ssize_t k) noexcept nogil:
        cdef const FactorRows* slab = self.U.parts + k
        cdef const FactorRows* separator = slab + self.U.slabs
        cdef Py_ssize_t at, side = self.U.side, lanes = LANES_OF(side)
        cdef Py_ssize_t length = (separator.last - separator.first) * lanes
        cdef double* own = self.w + separator.first * lanes
        cdef double* copy = own + self.U.copies * lanes
        if job.phase == FORWARD:
            self.load(slab, job.x)
            self.load(separator, job.x)
            if k:
                at = (separator.first - separator[-1].first) * lanes
                memset(copy - at, 0, at * sizeof(double))
            substitute(slab, self.w, side, True)
        elif job.phase == SEPARATORS:
            for at in range(length):
                own[at] += copy[at]
            substitute(separator, self.w, side, True)
            substitute(separator, self.w, side, False)
            memcpy(copy, own, length * sizeof(double))
        else:
            substitute(slab, self.w, side, False)
            self.store(slab, job.y)
            self.store(separator, job.y)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Job job = Job(<void*>self, FORWARD, <double*>x, <double*>y)
        cdef int phase
        if self.w == NULL:
            with gil:
                raise TypeError("The solves must be bound before they are applied.")
        for phase in range(BACKWARD + 1):
            job.phase = <Phase>phase
            run_team(sweep_share, &job, min(threads, self.U.slabs))
        return 0


cdef void sweep_share(void* argument, int member, int members) noexcept nogil:
    cdef const Job* job = <Job*>argument
    cdef Py_ssize_t k, slabs = (<SlabSolves>job.solves).U.slabs
    for k in range(share_start(slabs, member, members), share_start(slabs, member + 1, members)):
        (<SlabSolves>job.solves).sweep(job, k)
