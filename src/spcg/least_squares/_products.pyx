"""Aᴴ(Ax − b) in one pass over the rows of A, with no transposed copy, and A's column norms.

Each row gives an entry of Ax − b, and at once adds that multiple of itself to the result. The rows
are cut into chunks that depend on A alone. Each chunk has a result of its own, so threads never
write to the same place and the sum does not depend on their number.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from spcg._kernels cimport Csr, CsrRows, address, index_t
from spcg._team cimport run_team, share_start, team_size


cdef extern from "least_squares/row_gradients.h" nogil:
    double add_real_rows(
        const void* values, const void* indices, const void* indptr, int is_wide, ptrdiff_t first,
        ptrdiff_t last, const void* x, const void* b, double* out,
    )

ctypedef double complex complex_t

cdef enum:
    MAX_CHUNKS = 16
    ENTRIES_PER_COLUMN = 16  # the least in a chunk, so that adding up the chunks costs little

ctypedef struct Job:
    const CsrRows* A
    Py_ssize_t columns, chunks
    const int64_t* first_rows
    const void* x  # NULL for the squares of the columns, in place of gradients
    const void* b  # NULL for zero
    void* gradients  # one for each chunk
    double* squares  # likewise, of Ax − b


cdef class GradientKernel:
    """For a matrix of doubles, real or complex, and one caller at a time."""

    cdef Csr A
    cdef int threads
    cdef object first_rows, gradients, squares

    def __init__(self, Csr A, int threads):
        cdef Py_ssize_t entries = len(A.data), chunks = team_size(entries, 2)
        while chunks < MAX_CHUNKS and 2 * chunks * ENTRIES_PER_COLUMN * A.columns <= entries:
            chunks *= 2
        self.A, self.threads = A, min(team_size(2 * entries, threads), chunks)
        starts = np.arange(chunks) * entries // chunks
        self.first_rows = np.append(A.indptr.searchsorted(starts.astype(A.indptr.dtype)), A.rows)
        self.first_rows = self.first_rows.astype(np.int64)
        self.gradients, self.squares = np.empty((chunks, A.columns), A.dtype), np.empty(chunks)

    def __call__(self, x, b=None):
        """Aᴴ(Ax − b) and ‖Ax − b‖², for contiguous vectors of A's dtype."""
        if x.dtype != self.A.dtype or x.size != self.A.columns:
            raise TypeError(f"An array {x.dtype}{x.shape} does not fit the columns of A.")
        if b is not None and (b.dtype != x.dtype or b.size != self.A.rows):
            raise TypeError(f"An array {b.dtype}{b.shape} does not fit the rows of A.")
        return self.run(address(x), NULL if b is None else address(b)), float(self.squares.sum())

    def column_squares(self):
        """The sum of the squares of each column's stored entries."""
        return self.run(NULL, NULL).real

    cdef object run(self, const void* x, const void* b):
        cdef Job job
        job.A, job.columns, job.chunks = &self.A.stored, self.A.columns, len(self.squares)
        job.first_rows, job.x, job.b = <int64_t*>address(self.first_rows), x, b
        job.gradients, job.squares = address(self.gradients), <double*>address(self.squares)
        with nogil:
            run_team(gradient_share, &job, self.threads)
        return self.gradients.sum(axis=0)


cdef void gradient_share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef const CsrRows* A = job.A
    cdef Py_ssize_t chunk, first = share_start(job.chunks, member, members)
    cdef Py_ssize_t reals = job.columns << A.is_complex
    cdef double* out
    for chunk in range(first, share_start(job.chunks, member + 1, members)):
        out = <double*>job.gradients + chunk * reals
        memset(out, 0, reals * sizeof(double))
        if job.x and not A.is_complex:
            job.squares[chunk] = add_real_rows(
                A.values, A.indices, A.indptr, A.wide_indices, job.first_rows[chunk],
                job.first_rows[chunk + 1], job.x, job.b, out,
            )
        elif A.wide_indices:
            add_rows_of(job, chunk, <int64_t*>A.indices, <int64_t*>A.indptr, out)
        else:
            add_rows_of(job, chunk, <int32_t*>A.indices, <int32_t*>A.indptr, out)


cdef void add_rows_of(
    const Job* job, Py_ssize_t chunk, index_t* indices, index_t* indptr, double* out
) noexcept nogil:
    cdef Py_ssize_t at, first = job.first_rows[chunk], last = job.first_rows[chunk + 1]
    cdef const double* values = <double*>job.A.values
    if job.x:
        job.squares[chunk] = add_complex_rows(job, first, last, indices, indptr, <complex_t*>out)
    elif job.A.is_complex:
        for at in range(indptr[first], indptr[last]):
            out[2 * <Py_ssize_t>indices[at]] += squared((<complex_t*>values)[at])
    else:
        for at in range(indptr[first], indptr[last]):
            out[indices[at]] += values[at] * values[at]


cdef double add_complex_rows(
    const Job* job, Py_ssize_t first, Py_ssize_t last, index_t* indices, index_t* indptr,
    complex_t* out,
) noexcept nogil:
    cdef const complex_t* values = <complex_t*>job.A.values
    cdef const complex_t* x = <complex_t*>job.x
    cdef Py_ssize_t row, at
    cdef complex_t misfit, value
    cdef double square = 0
    for row in range(first, last):
        misfit = 0
        for at in range(indptr[row], indptr[row + 1]):
            misfit = misfit + values[at] * x[indices[at]]
        if job.b:
            misfit = misfit - (<complex_t*>job.b)[row]
        for at in range(indptr[row], indptr[row + 1]):
            value = values[at]
            out[indices[at]] = out[indices[at]] + value.conjugate() * misfit
        square += squared(misfit)
    return square


cdef inline double squared(complex_t value) noexcept nogil:
    return value.real * value.real + value.imag * value.imag
