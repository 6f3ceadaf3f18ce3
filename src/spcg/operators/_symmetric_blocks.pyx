"""Storage by 2 × 2 or 3 × 3 blocks, for symmetric matrices with several unknowns at each node.

Only the lower triangle is kept, and each block serves its row and its column while it is in
registers. A thread may write only its own rows, so a block that joins two threads' rows is kept
by both.
"""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport BlockRows, Kernel, address, simd_for
from spcg._team cimport run_team, share_start, team_size


cdef BlockRows rows_of(tuple arrays):
    values, columns, starts = arrays
    return BlockRows(address(values), <int32_t*>address(columns), <int64_t*>address(starts))


cdef class SymmetricBlocks(Kernel):
    """A real symmetric matrix stored by blocks. `as_symmetric_blocks` makes one.

    `lower` has the values, first columns and row pointers of the lower triangle. `beyond` has, for
    each node, the blocks in its column that lie in a later share. `first_node` begins each share.
    """

    cdef readonly Py_ssize_t nbytes
    cdef readonly int size
    cdef tuple arrays
    cdef BlockRows lower, beyond
    cdef const int64_t[::1] first_node
    cdef int shares

    def __init__(self, int size, tuple lower, tuple beyond, first_node, Py_ssize_t work):
        self.size, self.first_node, self.shares = size, first_node, len(first_node) - 1
        rows = size * self.first_node[self.shares]
        Kernel.__init__(self, rows, rows, lower[0].dtype, work)
        self.arrays, self.lower, self.beyond = (lower, beyond), rows_of(lower), rows_of(beyond)
        self.nbytes = sum([array.nbytes for array in lower + beyond])

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Product job = Product(<void*>self, x, y)
        run_team(multiply_shares, &job, min(threads, self.shares))
        return 0

    cdef void multiply_share(self, int share, const void* x, void* y) noexcept nogil:
        simd_for(self.real_size).symmetric_blocks(
            &self.lower, &self.beyond, self.first_node[share], self.first_node[share + 1],
            self.size, x, y,
        )

    def converted(self, convert):
        """A twin that shares the pattern. `convert` scales an array, or changes its precision."""
        lower, beyond = [(convert(values), *pattern) for values, *pattern in self.arrays]
        cdef SymmetricBlocks twin = SymmetricBlocks(
            self.size, lower, beyond, self.first_node, self.work
        )
        twin.nbytes = lower[0].nbytes + beyond[0].nbytes
        return twin

    def to_scipy(self):
        """Both triangles."""
        values, columns, starts = self.arrays[0]
        blocks = values[:len(values) - 1].reshape(-1, self.size, self.size)
        lower = sp.bsr_array((blocks, columns // self.size, starts), shape=(self.rows, self.rows))
        upper = lower.T  # a copy, in which each row begins with its diagonal block
        upper.data[upper.indptr[:self.rows // self.size]] = 0
        return lower + upper


ctypedef struct Product:
    void* matrix
    const void* x
    void* y


cdef void multiply_shares(void* argument, int member, int members) noexcept nogil:
    cdef Product* job = <Product*>argument
    cdef int share, shares = (<SymmetricBlocks>job.matrix).shares
    for share in range(
        share_start(shares, member, members), share_start(shares, member + 1, members)
    ):
        (<SymmetricBlocks>job.matrix).multiply_share(share, job.x, job.y)


cdef tuple crossing_blocks(
    const int32_t[::1] columns, const int64_t[::1] starts, const int64_t[::1] first_node
):
    """The blocks whose column lies in an earlier share, by column: places, rows and pointers."""
    cdef Py_ssize_t share, node, at, nodes = len(starts) - 1
    cdef int64_t[::1] ends = np.zeros(nodes + 2, np.int64), places = None
    cdef int32_t[::1] rows = None
    for is_counted in (False, True):
        if is_counted:
            np.cumsum(ends.base, out=ends.base)
            places, rows = np.empty(ends[nodes + 1], np.int64), np.empty(ends[nodes + 1], np.int32)
        for share in range(1, len(first_node) - 1):
            for node in range(first_node[share], first_node[share + 1]):
                at = starts[node]
                while columns[at] < first_node[share]:
                    if places is None:
                        ends[columns[at] + 2] += 1
                    else:
                        places[ends[columns[at] + 1]], rows[ends[columns[at] + 1]] = at, node
                        ends[columns[at] + 1] += 1
                    at += 1
    return places.base, rows.base, ends.base[:nodes + 1]


def as_symmetric_blocks(values, columns, starts, int size, Py_ssize_t work, int threads):
    """From each node's blocks up to its diagonal one, which is last. It takes the arrays over.

    `values` has one real to spare, and `columns` are nodes. The upper triangle is taken to be the
    mirror image.
    """
    cdef Py_ssize_t area = size * size, shares = team_size(work, threads)
    even = np.arange(shares) * len(columns) // shares
    first_node = np.append(np.searchsorted(starts, even), len(starts) - 1).astype(np.int64)
    places, rows, pointers = crossing_blocks(columns, starts, first_node)
    copies = np.zeros(area * len(places) + 1, values.dtype)
    values[:len(values) - 1].reshape(-1, area).take(
        places, 0, copies[:len(copies) - 1].reshape(-1, area), "clip"
    )
    columns *= size
    lower, beyond = (values, columns, starts), (copies, size * rows, pointers)
    return SymmetricBlocks(size, lower, beyond, first_node, work)
