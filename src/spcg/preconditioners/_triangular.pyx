"""Solving with UᴴDU, for a sparse unit upper triangular U: SSOR and incomplete Cholesky.

Both sweeps read U alone, on one thread. `factor._level_solves` is the threaded counterpart.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from spcg._kernels cimport Kernel, address, index_t, scalar_t


cdef inline scalar_t conjugate(scalar_t value) noexcept nogil:
    if scalar_t is float or scalar_t is double:
        return value
    else:
        return value.conjugate()


cdef void sweep_vector(Triangular factor, const scalar_t* values, scalar_t* y) noexcept nogil:
    cdef const int64_t* starts = factor.starts
    cdef const int32_t* columns = factor.columns_of
    cdef Py_ssize_t row, at
    cdef scalar_t total
    for row in range(factor.rows):
        total = y[row]
        for at in range(starts[row], starts[row + 1]):
            y[columns[at]] -= conjugate(values[at]) * total
        y[row] = total * <scalar_t>factor.reciprocals[row]
    for row in range(factor.rows - 1, -1, -1):
        total = y[row]
        # Backwards, so that the entry which has only just been computed is needed last.
        for at in range(starts[row + 1] - 1, starts[row] - 1, -1):
            total -= values[at] * y[columns[at]]
        y[row] = total


cdef void sweep_block(
    Triangular factor, const scalar_t* values, scalar_t* y, int width
) noexcept nogil:
    cdef const int64_t* starts = factor.starts
    cdef const int32_t* columns = factor.columns_of
    cdef Py_ssize_t row, at, lane
    cdef scalar_t own[16]
    cdef scalar_t value
    cdef scalar_t* other
    for row in range(factor.rows):
        memcpy(own, y + row * width, width * sizeof(scalar_t))
        for at in range(starts[row], starts[row + 1]):
            value, other = conjugate(values[at]), y + <Py_ssize_t>columns[at] * width
            for lane in range(width):
                other[lane] -= value * own[lane]
        for lane in range(width):
            y[row * width + lane] = own[lane] * <scalar_t>factor.reciprocals[row]
    for row in range(factor.rows - 1, -1, -1):
        memcpy(own, y + row * width, width * sizeof(scalar_t))
        for at in range(starts[row + 1] - 1, starts[row] - 1, -1):
            value, other = values[at], y + <Py_ssize_t>columns[at] * width
            for lane in range(width):
                own[lane] -= value * other[lane]
        memcpy(y + row * width, own, width * sizeof(scalar_t))


cdef void sweep(Triangular factor, const scalar_t* values, scalar_t* y, int width) noexcept nogil:
    if width == 1:
        sweep_vector(factor, values, y)
    else:
        sweep_block(factor, values, y, width)


cdef class Triangular(Kernel):
    """The inverse of UᴴDU, from U's compressed rows without their unit diagonal, and D's pivots.

    It is Hermitian positive definite for any U, provided that the pivots are positive.
    """

    cdef readonly Py_ssize_t entries, nbytes
    cdef object memory
    cdef const void* values
    cdef const int32_t* columns_of
    cdef const int64_t* starts
    cdef const double* reciprocals

    def __init__(self, data, const int32_t[::1] indices, const int64_t[::1] indptr, pivots):
        cdef Py_ssize_t rows = len(pivots)
        self.entries = indptr[rows] + rows
        Kernel.__init__(self, rows, rows, data.dtype, 2 * indptr[rows] + 8 * rows)
        reciprocals = 1 / np.asarray(pivots, float)
        self.memory = data, indices.base, indptr.base, reciprocals
        self.nbytes = sum([array.nbytes for array in self.memory])
        self.values, self.reciprocals = address(data), <double*>address(reciprocals)
        self.columns_of, self.starts = <int32_t*>address(indices.base), &indptr[0]

    def bind(self, int span):
        return self if span <= 16 else None

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        memcpy(y, x, self.rows * span * self.real_size)
        if self.parts == 1 and self.real_size == sizeof(double):
            sweep(self, <double*>self.values, <double*>y, span)
        elif self.parts == 1:
            sweep(self, <float*>self.values, <float*>y, span)
        elif self.real_size == sizeof(double):
            sweep(self, <double complex*>self.values, <double complex*>y, span // 2)
        else:
            sweep(self, <float complex*>self.values, <float complex*>y, span // 2)
        return 0


def above_diagonal(data, const index_t[::1] indices, const index_t[::1] indptr):
    """The data, indices and row pointers of a square matrix's strict upper triangle."""
    cdef Py_ssize_t row, at, count = 0, rows = len(indptr) - 1, size = data.itemsize
    with nogil:
        for row in range(rows):
            for at in range(indptr[row], indptr[row + 1]):
                count += indices[at] > row
    upper = np.empty(count, data.dtype), np.empty(count, np.int32), np.zeros(rows + 1, np.int64)
    cdef const char* source = <char*>address(data)
    cdef char* values = <char*>address(upper[0])
    cdef int32_t[::1] columns = upper[1]
    cdef int64_t[::1] starts = upper[2]
    count = 0
    with nogil:
        for row in range(rows):
            for at in range(indptr[row], indptr[row + 1]):
                if indices[at] > row:
                    if size == sizeof(double):  # a copy of known size needs no call
                        memcpy(values + count * size, source + at * size, sizeof(double))
                    else:
                        memcpy(values + count * size, source + at * size, size)
                    columns[count] = indices[at]
                    count += 1
            starts[row + 1] = count
    return upper
