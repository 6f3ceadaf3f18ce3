"""Aᴴ(Ax − b) in one pass over the rows of A, and A's column norms.

Each row gives an entry of Ax − b, and at once adds that multiple of itself to the result. The rows
are cut into chunks that depend on A alone. Each chunk has sums of its own, so threads never write
to the same place and the result does not depend on their number. A thread works in slots, two for
each column: the entry of x, and beside it the sum.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spcg._kernels import aligned

from spcg._kernels cimport Csr, CsrRows, Kernel, address, index_t
from spcg._team cimport run_team, share_start, team_size


cdef extern from "least_squares/row_gradients.h" nogil:
    double add_real_rows(
        const void* values, const void* indices, const void* indptr, int is_wide, ptrdiff_t first,
        ptrdiff_t last, const void* b, double* slots,
    )

ctypedef double complex complex_t

ctypedef fused entry_t:
    double
    complex_t

cdef enum:
    MAX_CHUNKS = 16
    ENTRIES_PER_COLUMN = 16  # the least in a chunk, so that adding up the chunks costs little
    SLOTS_APART = 512  # between those of two threads, which then share no cache line or page

ctypedef struct Job:
    const CsrRows* A
    Py_ssize_t columns, chunks
    int threads
    const int64_t* first_rows
    void* slots  # for each thread
    void* sums  # for each chunk
    double* squares  # likewise, of Ax − b
    const void* x  # NULL for the squares of the columns, in place of the gradient
    const void* b  # NULL for zero
    const double* D  # unless it is NULL, the total is DAᴴADx + damping·x
    const double* damping
    void* total


cdef class GradientKernel:
    """For a matrix of doubles, real or complex, and one caller at a time."""

    cdef Csr A
    cdef Job job  # with no vectors
    cdef object first_rows, slots, sums, squares

    def __init__(self, Csr A, int threads):
        cdef Py_ssize_t entries = len(A.data), chunks = team_size(entries, 2)
        while chunks < MAX_CHUNKS and 2 * chunks * ENTRIES_PER_COLUMN * A.columns <= entries:
            chunks *= 2
        self.A, threads = A, min(team_size(2 * entries, threads), chunks)
        starts = np.arange(chunks) * entries // chunks
        self.first_rows = np.append(A.indptr.searchsorted(starts.astype(A.indptr.dtype)), A.rows)
        self.first_rows = self.first_rows.astype(np.int64)
        self.slots = aligned(threads * (2 * A.columns + SLOTS_APART), A.dtype)
        self.sums, self.squares = np.empty((chunks, A.columns), A.dtype), np.empty(chunks)
        self.job.A, self.job.columns, self.job.chunks = &A.stored, A.columns, chunks
        self.job.threads, self.job.first_rows = threads, <int64_t*>address(self.first_rows)
        self.job.slots, self.job.sums = address(self.slots), address(self.sums)
        self.job.squares = <double*>address(self.squares)

    def __call__(self, x, b=None):
        """Aᴴ(Ax − b) and ‖Ax − b‖², for contiguous vectors of A's dtype."""
        if x.dtype != self.A.dtype or x.size != self.A.columns:
            raise TypeError(f"An array {x.dtype}{x.shape} does not fit the columns of A.")
        if b is not None and (b.dtype != x.dtype or b.size != self.A.rows):
            raise TypeError(f"An array {b.dtype}{b.shape} does not fit the rows of A.")
        return self.total(address(x), NULL if b is None else address(b)), float(self.squares.sum())

    def column_squares(self):
        """The sum of the squares of each column's stored entries."""
        return self.total(NULL, NULL).real

    cdef object total(self, const void* x, const void* b):
        cdef Job job = self.job
        total = np.empty(self.A.columns, self.A.dtype)
        job.x, job.b, job.total = x, b, address(total)
        with nogil:
            run(&job)
        return total


cdef class NormalKernel(Kernel):
    """DAᴴAD + diag(damping), for a recurrence. It shares the scratch memory of `gradient`."""

    cdef GradientKernel gradient
    cdef const double[::1] D, damping

    def __init__(self, GradientKernel gradient, D, damping):
        cdef Csr A = gradient.A
        Kernel.__init__(self, A.columns, A.columns, A.dtype, 2 * A.work)
        self.gradient, self.D, self.damping = gradient, D, damping

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Job job = self.gradient.job
        job.x, job.D, job.damping, job.total = x, &self.D[0], &self.damping[0], y
        run(&job)
        return 0


cdef void run(Job* job) noexcept nogil:
    run_team(chunks_share, job, job.threads)
    run_team(total_share, job, team_size(job.chunks * job.columns, job.threads))


cdef void chunks_share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t first = share_start(job.chunks, member, members)
    cdef Py_ssize_t last = share_start(job.chunks, member + 1, members)
    cdef Py_ssize_t own = member * (2 * job.columns + SLOTS_APART)
    if job.A.is_complex:
        add_chunks(job, first, last, <complex_t*>job.slots + own)
    else:
        add_chunks(job, first, last, <double*>job.slots + own)


cdef void add_chunks(
    const Job* job, Py_ssize_t first, Py_ssize_t last, entry_t* slots
) noexcept nogil:
    cdef const entry_t* x = <entry_t*>job.x
    cdef entry_t* sums
    cdef Py_ssize_t chunk, j
    for j in range(job.columns):
        slots[2 * j] = job.D[j] * x[j] if job.D else x[j] if x else 0
        slots[2 * j + 1] = 0
    for chunk in range(first, last):
        job.squares[chunk] = add_rows(job, job.first_rows[chunk], job.first_rows[chunk + 1], slots)
        sums = <entry_t*>job.sums + chunk * job.columns
        for j in range(job.columns):
            sums[j], slots[2 * j + 1] = slots[2 * j + 1], 0


cdef double add_rows(
    const Job* job, Py_ssize_t first, Py_ssize_t last, entry_t* slots
) noexcept nogil:
    cdef const CsrRows* A = job.A
    if entry_t is double and job.x:
        return add_real_rows(
            A.values, A.indices, A.indptr, A.wide_indices, first, last, job.b, <double*>slots
        )
    if A.wide_indices:
        return add_rows_of(job, first, last, <int64_t*>A.indices, <int64_t*>A.indptr, slots)
    return add_rows_of(job, first, last, <int32_t*>A.indices, <int32_t*>A.indptr, slots)


cdef double add_rows_of(
    const Job* job, Py_ssize_t first, Py_ssize_t last, index_t* indices, index_t* indptr,
    entry_t* slots,
) noexcept nogil:
    cdef const entry_t* values = <entry_t*>job.A.values
    cdef Py_ssize_t at
    if job.x:
        return add_complex_rows(job, first, last, indices, indptr, <complex_t*>slots)
    for at in range(indptr[first], indptr[last]):
        slots[2 * <Py_ssize_t>indices[at] + 1] += squared(values[at])
    return 0


cdef double add_complex_rows(
    const Job* job, Py_ssize_t first, Py_ssize_t last, index_t* indices, index_t* indptr,
    complex_t* slots,
) noexcept nogil:
    cdef const complex_t* values = <complex_t*>job.A.values
    cdef Py_ssize_t row, at
    cdef complex_t misfit, value
    cdef double square = 0
    for row in range(first, last):
        misfit = 0
        for at in range(indptr[row], indptr[row + 1]):
            misfit = misfit + values[at] * slots[2 * <Py_ssize_t>indices[at]]
        if job.b:
            misfit = misfit - (<complex_t*>job.b)[row]
        for at in range(indptr[row], indptr[row + 1]):
            value = values[at]
            slots[2 * <Py_ssize_t>indices[at] + 1] += value.conjugate() * misfit
        square += squared(misfit)
    return square


cdef void total_share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t first = share_start(job.columns, member, members)
    cdef Py_ssize_t last = share_start(job.columns, member + 1, members)
    if job.A.is_complex:
        add_up(job, first, last, <complex_t*>job.sums)
    else:
        add_up(job, first, last, <double*>job.sums)


cdef void add_up(const Job* job, Py_ssize_t first, Py_ssize_t last, entry_t* sums) noexcept nogil:
    cdef Py_ssize_t chunk, j
    cdef entry_t total
    for j in range(first, last):
        total = 0
        for chunk in range(job.chunks):
            total = total + sums[chunk * job.columns + j]
        if job.D:
            total = job.D[j] * total + job.damping[j] * (<entry_t*>job.x)[j]
        (<entry_t*>job.total)[j] = total


cdef inline double squared(entry_t value) noexcept nogil:
    if entry_t is double:
        return value * value
    else:
        return value.real * value.real + value.imag * value.imag
