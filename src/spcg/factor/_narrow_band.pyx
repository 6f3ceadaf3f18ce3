"""L D Lᴴ for a band that is too narrow, or too small, to repay the set-up of supernodes.

Row i of the table has L[i, i − w], …, L[i, i − 1] and then 1 / D[i], for the bandwidth w.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport Csr, Kernel, address, index_t

ctypedef fused number_t:
    double
    double complex


cdef inline number_t conjugate(number_t value) noexcept nogil:
    if number_t is double:
        return value
    else:
        return value.conjugate()


cdef bint eliminate(
    number_t* table, Py_ssize_t size, Py_ssize_t width, const number_t* entries,
    const index_t* indices, const index_t* indptr, double least,
) noexcept nogil:
    cdef Py_ssize_t row, at, j, k, first
    cdef number_t* own
    cdef const number_t* other
    cdef number_t scaled
    cdef double entry, pivot
    for row in range(size):
        own, first = table + row * (width + 1), max(width - row, 0)
        for at in range(indptr[row], indptr[row + 1]):
            if indices[at] <= row:
                own[width - row + indices[at]] += entries[at]
        pivot = entry = (<double*>(own + width))[0]
        for j in range(first, width):  # first the row of L D
            other, scaled = own - (width - j) * (width + 1), own[j]
            for k in range(first, j):
                scaled = scaled - own[k] * conjugate(other[width - j + k])
            own[j] = scaled
        for j in range(first, width):
            scaled = own[j]
            own[j] = scaled * (own - (width - j) * (width + 1))[width]
            scaled = scaled * conjugate(own[j])
            pivot -= (<double*>&scaled)[0]
        if not pivot > least * entry > 0:
            return False
        own[width] = 1 / pivot
    return True


def narrow_band(Csr matrix, const number_t[::1] entries, double least):
    """The table for a matrix with these entries; None if a pivot is under `least` of its entry."""
    cdef Py_ssize_t size = matrix.rows, width = matrix.bandwidth
    table = np.zeros((size, width + 1), np.asarray(entries).dtype)
    cdef number_t* first = <number_t*>address(table)
    cdef const void* indices = matrix.stored.indices
    cdef const void* indptr = matrix.stored.indptr
    cdef bint is_definite
    with nogil:
        if matrix.stored.wide_indices:
            is_definite = eliminate(
                first, size, width, &entries[0], <int64_t*>indices, <int64_t*>indptr, least
            )
        else:
            is_definite = eliminate(
                first, size, width, &entries[0], <int32_t*>indices, <int32_t*>indptr, least
            )
    return table if is_definite else None


cdef inline void substitute(
    const number_t* table, Py_ssize_t size, Py_ssize_t width, const number_t* b, number_t* x,
    Py_ssize_t count,
) noexcept nogil:
    """Each sum ends with the unknown that was found last, so that it waits for one term only."""
    cdef Py_ssize_t row, lane, gap
    cdef number_t rest
    for row in range(size):
        for lane in range(count):
            rest = b[row * count + lane]
            for gap in range(min(width, row), 0, -1):
                rest -= table[row * (width + 1) + width - gap] * x[(row - gap) * count + lane]
            x[row * count + lane] = rest
    for row in range(size - 1, -1, -1):
        for lane in range(count):
            rest = x[row * count + lane] * table[row * (width + 1) + width]
            for gap in range(min(width, size - 1 - row), 0, -1):
                rest -= conjugate(table[(row + gap) * (width + 1) + width - gap]) * (
                    x[(row + gap) * count + lane]
                )
            x[row * count + lane] = rest


cdef class BandSolves(Kernel):
    """The inverse of the matrix that a table was made from."""

    cdef object table
    cdef const void* first
    cdef Py_ssize_t width

    def __init__(self, table):
        Kernel.__init__(self, len(table), len(table), table.dtype, 2 * table.size + 8 * len(table))
        self.table, self.first, self.width = table, address(table), table.shape[1] - 1

    def bind(self, int span):
        return self

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        if span == 1:
            substitute(<double*>self.first, self.rows, self.width, <double*>x, <double*>y, 1)
        elif self.parts == 1:
            substitute(<double*>self.first, self.rows, self.width, <double*>x, <double*>y, span)
        else:
            substitute(
                <double complex*>self.first, self.rows, self.width, <double complex*>x,
                <double complex*>y, span // 2,
            )
        return 0
