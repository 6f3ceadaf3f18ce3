"""Plain aggregation of a scalar problem: the prolongator copies a value to an aggregate's nodes.

No prolongator is stored, and the coarse matrix takes one pass over the fine one.
"""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport TILE, Matrix, address, real_t, tile_count, tile_end
from spcg.preconditioners.amg._assembly cimport Bench, RowMaker, add_scalar, collect_row, reserve
from spcg.preconditioners.amg._blocks cimport Blocks


cdef class Prolongation(Matrix):
    """The prolongator. `owners` has each node's aggregate, or −1."""

    cdef object owners
    cdef const int32_t* owner

    def __init__(self, owners, Py_ssize_t count, dtype):
        no_entries = np.zeros(tile_count(len(owners)) + 1)
        Matrix.__init__(self, (len(owners), count), dtype, no_entries, 0, 0)
        self.owners, self.owner = owners, <int32_t*>address(owners)

    def to_scipy(self):
        """Its entries."""
        is_owned = self.owners >= 0
        indices, indptr = self.owners[is_owned], np.append(0, np.cumsum(is_owned))
        ones = np.ones(len(indices), self.dtype)
        return sp.csr_array((ones, indices, indptr), shape=(self.rows, self.columns))

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        cdef Py_ssize_t count = tile_end(tile, self.rows) - tile * TILE
        if self.real_size == sizeof(float):
            spread(self.owner + tile * TILE, count, <float*>x, <float*>out)
        else:
            spread(self.owner + tile * TILE, count, <double*>x, <double*>out)


cdef void spread(
    const int32_t* owner, Py_ssize_t count, const real_t* x, real_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = x[owner[i]] if owner[i] >= 0 else 0


cdef class Restriction(Matrix):
    """The restriction, which adds up each aggregate's nodes."""

    cdef object nodes, indptr
    cdef int32_t* node
    cdef int64_t* start

    def __init__(self, owners, Py_ssize_t count, dtype):
        cdef const int32_t* owner = <int32_t*>address(owners)
        cdef Py_ssize_t i, rows = len(owners)
        # A counting sort. Those left out come first, and each pointer ends as the next one began.
        self.nodes, self.indptr = np.empty(rows, np.int32), np.zeros(count + 2, np.int64)
        self.node, self.start = <int32_t*>address(self.nodes), <int64_t*>address(self.indptr)
        with nogil:
            for i in range(rows):
                self.start[owner[i] + 2] += 1
            for i in range(count + 1):
                self.start[i + 1] += self.start[i]
            for i in range(rows):
                self.node[self.start[owner[i] + 1]] = i
                self.start[owner[i] + 1] += 1
        before = self.indptr[np.minimum(np.arange(tile_count(count) + 1) * TILE, count)]
        nbytes = self.nodes.nbytes + self.indptr.nbytes
        Matrix.__init__(self, (count, rows), dtype, before - before[0], 0, nbytes)

    def to_scipy(self):
        """Its entries."""
        indices, indptr = self.nodes[self.start[0]:], self.indptr[:self.rows + 1] - self.start[0]
        ones = np.ones(len(indices), self.dtype)
        return sp.csr_array((ones, indices, indptr), shape=(self.rows, self.columns))

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        cdef Py_ssize_t count = tile_end(tile, self.rows) - tile * TILE
        if self.real_size == sizeof(float):
            restriction(self.node, self.start + tile * TILE, count, <float*>x, <float*>out)
        else:
            restriction(self.node, self.start + tile * TILE, count, <double*>x, <double*>out)


cdef void restriction(
    const int32_t* node, const int64_t* start, Py_ssize_t count, const real_t* x, real_t* out
) noexcept nogil:
    cdef Py_ssize_t i, at
    cdef real_t total
    for i in range(count):
        total = 0
        for at in range(start[i], start[i + 1]):
            total += x[node[at]]
        out[i] = total


cdef class Contraction(RowMaker):
    cdef Blocks A
    cdef Restriction R
    cdef const int32_t* owner

    cdef bint make_row(self, Py_ssize_t row, Bench* bench) noexcept nogil:
        cdef const int64_t* start = self.A.start
        cdef const int32_t* column = self.A.column
        cdef const double* value = self.A.value
        cdef const int32_t* owner = self.owner
        cdef double* sums = <double*>bench.table + 1  # with a cell for the nodes left out
        cdef Py_ssize_t k, at, node, listed = bench.made.count
        cdef int32_t* touched
        for k in range(self.R.start[row], self.R.start[row + 1]):
            node = self.R.node[k]
            if not reserve(&bench.made, listed - bench.made.count + start[node + 1] - start[node]):
                return False
            touched = bench.made.column
            for at in range(start[node], start[node + 1]):
                listed = add_scalar(sums, touched, listed, owner[column[at]], value[at])
        (<double*>bench.table)[0] = 0
        collect_row(&bench.made, listed, sums)
        return True


def contracted(Restriction R, Blocks A, Prolongation P, int threads):
    """The coarse matrix RAP."""
    cdef Contraction task = Contraction()
    task.R, task.A, task.owner = R, A, P.owner
    guide = Blocks(np.empty(0), np.empty(0), R.indptr[:R.rows + 1] - R.indptr[0], R.columns)
    return task.assemble(guide, (R.rows, 1, 1), 1, (R.rows + 1) * sizeof(double), A.size, threads)
