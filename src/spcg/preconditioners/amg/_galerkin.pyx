"""The coarse matrix RAP, a row at a time: a row of RA is made, used and forgotten."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport prefetch
from spcg.preconditioners.amg._assembly cimport (
    Bench, Entries, RowMaker, add_scalar, block_at, collect_row, forget, reserve,
)
from spcg.preconditioners.amg._blocks cimport Blocks


cdef extern from "preconditioners/amg/block_product.h" nogil:
    void add_row_products(
        double* c, const int32_t* places, const int32_t* columns, int64_t count, const double* a,
        const double* b, int height, int inner, int width,
    )

cdef enum:
    AHEAD = 2  # rows, which lie scattered through memory


cdef inline bint combine_scalars(
    const int32_t* rows, const double* weights, Py_ssize_t count, Blocks matrix, double* sums,
    Entries* result,
) noexcept nogil:
    """Append the weighted sum of some rows of a matrix of scalars, less its zeros."""
    cdef const int64_t* start = matrix.start
    cdef const int32_t* column = matrix.column
    cdef const double* value = matrix.value
    cdef Py_ssize_t k, at, first, last, listed = result.count
    cdef int32_t* touched = result.column
    cdef double weight
    for k in range(count):
        first, last, weight = start[rows[k]], start[rows[k] + 1], weights[k]
        if listed + last - first > result.capacity:
            if not reserve(result, listed - result.count + last - first):
                return False
            touched = result.column
        for at in range(first, last):
            listed = add_scalar(sums, touched, listed, column[at], weight * value[at])
    collect_row(result, listed, sums)
    return True


cdef inline void prefetch_row(Blocks matrix, Py_ssize_t row) noexcept nogil:
    cdef Py_ssize_t at, area = matrix.height * matrix.width
    prefetch(matrix.column + matrix.start[row])
    for at in range(matrix.start[row] * area, matrix.start[row + 1] * area, 8):
        prefetch(matrix.value + at)


cdef bint combine_blocks(
    const int32_t* rows, const double* weights, Py_ssize_t count, int height, Blocks matrix,
    int32_t* places, Entries* result,
) noexcept nogil:
    """The same for blocks. Each weight is a block of this height."""
    cdef Py_ssize_t k, at, first, last, before = result.count
    cdef int inner = matrix.height, width = matrix.width
    for k in range(count):
        first, last = matrix.start[rows[k]], matrix.start[rows[k] + 1]
        if not reserve(result, last - first):
            return False
        if k + AHEAD < count:
            prefetch_row(matrix, rows[k + AHEAD])
        for at in range(first, last):
            block_at(result, places, matrix.column[at])
        add_row_products(
            result.value, places, matrix.column + first, last - first, weights + k * height * inner,
            matrix.value + first * inner * width, height, inner, width,
        )
    forget(result, before, places)
    return True


cdef class TripleProduct(RowMaker):
    cdef Blocks R, A, P
    cdef bint is_scalar

    cdef bint make_row(self, Py_ssize_t row, Bench* bench) noexcept nogil:
        cdef Py_ssize_t first = self.R.start[row], count = self.R.start[row + 1] - first
        cdef const int32_t* rows = self.R.column + first
        cdef const double* weights = self.R.value + first * self.R.height * self.R.width
        cdef Entries* RA = &bench.draft
        if self.is_scalar:
            return combine_scalars(
                rows, weights, count, self.A, <double*>bench.table, RA
            ) and combine_scalars(
                RA.column, RA.value, RA.count, self.P, <double*>bench.table, &bench.made
            )
        return combine_blocks(
            rows, weights, count, self.R.height, self.A, <int32_t*>bench.table, RA
        ) and combine_blocks(
            RA.column, RA.value, RA.count, self.R.height, self.P, <int32_t*>bench.table, &bench.made
        )


def triple_product(Blocks R, Blocks A, Blocks P, int threads, double most=INFINITY):
    """RAP, for any shapes that fit; None if it would hold more than `most` numbers."""
    cdef TripleProduct task = TripleProduct()
    if (R.columns, R.width, A.columns, A.width) != (A.rows, A.height, P.rows, P.height):
        raise ValueError("The shapes of R, A and P do not fit together.")
    task.R, task.A, task.P = R, A, P
    task.is_scalar = R.height == A.height == P.height == P.width == 1
    return task.assemble(
        R, (P.columns, R.height, P.width), R.height * A.width,
        max(A.columns, P.columns) * (sizeof(double) if task.is_scalar else sizeof(int32_t)),
        2 * A.size * (R.count // (A.rows + 1) + 1), threads, most / (R.height * P.width),
    )
