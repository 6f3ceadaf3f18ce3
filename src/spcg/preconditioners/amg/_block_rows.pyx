"""A storage for the transfers of a system: one index a block, and no sorting to build it."""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport TILE, Matrix, address, real_t, tile_count, tile_end
from spcg._team cimport share_start, team_size
from spcg.preconditioners.amg._blocks cimport Blocks, Task


cdef extern from "preconditioners/amg/block_rows.h" nogil:
    void block_row_float(const float*, const int32_t*, int64_t, const float*, float*, int, int)
    void block_row_double(const double*, const int32_t*, int64_t, const double*, double*, int, int)

cdef enum:
    HIGHEST = 8
    OVERREAD = 3

HIGHEST_BLOCK = HIGHEST


cdef class ByColumns(Task):
    cdef Blocks source
    cdef void* target
    cdef bint is_single

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t first = share_start(self.source.count, member, members)
        cdef Py_ssize_t last = share_start(self.source.count, member + 1, members)
        if self.is_single:
            copy_by_columns(self.source, first, last, <float*>self.target)
        else:
            copy_by_columns(self.source, first, last, <double*>self.target)


cdef void copy_by_columns(
    Blocks source, Py_ssize_t first, Py_ssize_t last, real_t* target
) noexcept nogil:
    cdef int i, j, height = source.height, width = source.width
    cdef Py_ssize_t at
    cdef const double* block
    for at in range(first, last):
        block = source.value + at * height * width
        for j in range(width):
            for i in range(height):
                target[(at * width + j) * height + i] = <real_t>block[i * width + j]


cdef class BlockRows(Matrix):
    """Compressed rows of real blocks, which are at most `HIGHEST_BLOCK` high."""

    cdef object data, indices, indptr
    cdef const void* value
    cdef const int32_t* column
    cdef const int64_t* start
    cdef int height, width

    def __init__(self, Blocks source, dtype, int threads):
        if source.height > HIGHEST or dtype.kind != "f":
            raise ValueError(f"The blocks must be real, and at most {HIGHEST} high.")
        self.height, self.width = source.height, source.width
        self.data = np.empty(source.size + OVERREAD, dtype)
        self.data[source.size:] = 0
        self.indices, self.indptr = source.indices.copy(), source.indptr
        self.value, self.column = address(self.data), <int32_t*>address(self.indices)
        self.start = source.start
        cdef ByColumns task = ByColumns()
        task.source, task.target, task.is_single = source, address(self.data), dtype.itemsize == 4
        task.run(team_size(source.size, threads))
        shape = source.rows * self.height, source.columns * self.width
        nodes = np.minimum(np.arange(tile_count(shape[0]) + 1) * TILE // self.height, source.rows)
        before = self.indptr[nodes] * self.height * self.width
        nbytes = self.data.nbytes + self.indices.nbytes + self.indptr.nbytes
        Matrix.__init__(self, shape, dtype, before, max(shape), nbytes)

    def to_scipy(self):
        """Its entries."""
        blocks = self.data[:-OVERREAD].reshape(-1, self.width, self.height).swapaxes(1, 2)
        return sp.bsr_array((blocks, self.indices, self.indptr), (self.rows, self.columns)).tocsr()

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        if self.real_size == sizeof(float):
            multiply_rows(self, tile * TILE, tile_end(tile, self.rows), <float*>x, <float*>out)
        else:
            multiply_rows(self, tile * TILE, tile_end(tile, self.rows), <double*>x, <double*>out)


cdef void multiply_rows(
    BlockRows matrix, Py_ssize_t first, Py_ssize_t last, const real_t* x, real_t* out
) noexcept nogil:
    """A node that two tiles share is worked out in both."""
    cdef int height = matrix.height, width = matrix.width
    cdef Py_ssize_t node, row, at, count
    cdef const real_t* blocks
    cdef real_t sums[HIGHEST]
    for node in range(first // height, (last + height - 1) // height):
        at, count = matrix.start[node], matrix.start[node + 1] - matrix.start[node]
        blocks = <real_t*>matrix.value + at * height * width
        if real_t is float:
            block_row_float(blocks, matrix.column + at, count, x, sums, height, width)
        else:
            block_row_double(blocks, matrix.column + at, count, x, sums, height, width)
        for row in range(max(node * height, first), min((node + 1) * height, last)):
            out[row - first] = sums[row - node * height]
