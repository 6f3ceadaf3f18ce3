"""A few long vectors as the columns of a matrix V, and the preconditioner M + VVᵀ.

A product with V or Vᵀ runs the kernels' own loops on one chunk of rows after another, so it reads
each vector from memory once. Coefficients are real, like the space's inner products.
"""

import numpy as np

from libc.string cimport memcpy, memset

from spcg._kernels cimport LANES, PQ, SLOTS, Kernel, Space, Step, address
from spcg._team cimport run_team, share_start

cdef enum:
    CHUNK = 1024  # reals that are worked on, and summed, as a unit

ctypedef struct Job:
    void* basis
    char** others  # the columns of Y
    Py_ssize_t count  # of those
    double* numbers  # VᵀY for each chunk, or C
    bint adds  # whether VC is added to Y, or replaces it


cdef class Basis:
    """Single vectors of a space, for one caller at a time. Over MPI, `inner` is collective."""

    cdef Space space
    cdef tuple vectors
    cdef object table
    cdef char** columns
    cdef Py_ssize_t size, reals, chunks

    def __init__(self, Space space, vectors):
        self.space, self.vectors, self.size = space, tuple(vectors), len(vectors)
        self.table = pointers(space, self.vectors)
        self.columns, self.reals = <char**>address(self.table), space.rows * space.span
        self.chunks = (self.reals + CHUNK - 1) // CHUNK

    def inner(self, others):
        """VᵀY, for the columns of Y."""
        table = pointers(self.space, others)
        sums = np.zeros((max(self.chunks, 1), self.size, len(others)))
        cdef Job job = Job(
            <void*>self, <char**>address(table), len(others), <double*>address(sums), False
        )
        with nogil:
            self.multiply_transposed(&job)
        return sums[0].copy()

    def combined(self, C):
        """The columns of VC, as new vectors."""
        C = np.ascontiguousarray(C, float)
        if C.ndim != 2 or len(C) != self.size:
            raise TypeError(f"An array {C.shape} does not fit {self.size} vectors.")
        results = [self.space.empty() for _ in range(C.shape[1])]
        table = pointers(self.space, results)
        cdef Job job = Job(
            <void*>self, <char**>address(table), len(results), <double*>address(C), False
        )
        with nogil:
            run_team(combination_share, &job, self.space.threads)
        return results

    cdef int multiply_transposed(self, Job* job) except -1 nogil:
        """Leave VᵀY in the place of the first chunk's sums."""
        cdef Py_ssize_t chunk, at, count = self.size * job.count
        memset(job.numbers, 0, count * sizeof(double))
        run_team(inner_share, job, self.space.threads)
        for chunk in range(1, self.chunks):
            for at in range(count):
                job.numbers[at] += job.numbers[chunk * count + at]
        if self.space.is_distributed and count:
            with gil:
                self.space.reduction.sum(np.asarray(<double[:count]>job.numbers))
        return 0

    cdef void inner_of_chunk(self, const Job* job, Py_ssize_t chunk) noexcept nogil:
        cdef Py_ssize_t i, j, first = chunk * CHUNK, last = min(first + CHUNK, self.reals)
        cdef double sums[SLOTS]
        cdef Step step
        step.span, step.diagonal = 1, NULL
        for i in range(self.size):
            for j in range(job.count):
                step.p, step.q = self.columns[i], job.others[j]
                self.space.simd.dot(&step, first, last, sums)
                job.numbers[(chunk * self.size + i) * job.count + j] = sums[PQ]

    cdef void combine_chunk(self, const Job* job, Py_ssize_t chunk) noexcept nogil:
        cdef Py_ssize_t i, j, first = chunk * CHUNK, last = min(first + CHUNK, self.reals)
        cdef int lane, size = self.space.real_size
        cdef Step step
        step.span, step.diagonal = 1, NULL
        for j in range(job.count):
            if not job.adds:
                memset(job.others[j] + first * size, 0, (last - first) * size)
            for i in range(self.size):
                for lane in range(LANES):
                    step.alpha[lane], step.beta[lane] = 1, job.numbers[i * job.count + j]
                step.x, step.p, step.q = job.others[j], job.others[j], self.columns[i]
                self.space.simd.combine(&step, first, last, NULL)


cdef object pointers(Space space, vectors):
    return np.array([<size_t>space.pointer(vector) for vector in vectors], np.uintp)


cdef void inner_share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t at, count = (<Basis>job.basis).chunks
    for at in range(share_start(count, member, members), share_start(count, member + 1, members)):
        (<Basis>job.basis).inner_of_chunk(job, at)


cdef void combination_share(void* argument, int member, int members) noexcept nogil:
    """Last chunk first: a product with Vᵀ has often just left those in cache."""
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t at, count = (<Basis>job.basis).chunks
    cdef Py_ssize_t first = share_start(count, member, members)
    for at in range(share_start(count, member + 1, members) - 1, first - 1, -1):
        (<Basis>job.basis).combine_chunk(job, at)


cdef class Augmented(Kernel):
    """M + VVᵀ, for one caller. M is bound to the space's vectors, or is None for the identity."""

    cdef Basis V
    cdef Kernel M
    cdef object memory
    cdef double* sums

    def __init__(self, Space space, Kernel M, vectors):
        work = (0 if M is None else M.work) + len(vectors) * space.rows
        Kernel.__init__(self, space.rows, space.rows, space.dtype, work)
        self.V, self.M = Basis(space, vectors), M
        self.memory = np.empty(max(self.V.chunks, 1) * self.V.size)
        self.sums = <double*>address(self.memory)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Job job = Job(<void*>self.V, <char**>&x, 1, self.sums, True)
        if self.M is None:
            memcpy(y, x, self.rows * span * self.real_size)
        else:
            self.M.apply(x, y, span, threads)
        self.V.multiply_transposed(&job)
        job.others = <char**>&y
        run_team(combination_share, &job, threads)
        return 0
