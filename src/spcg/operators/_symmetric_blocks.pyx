"""Storage by 3 × 3 blocks, for symmetric matrices with three unknowns a node, as solids have.

Only the lower triangle is kept, and each block serves its row and its column while it is in
registers. A thread may write only its own rows, so a block that joins two threads' rows is kept
by both.
"""

import numpy as np
import scipy.sparse as sp

from libc.math cimport INFINITY
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint64_t

from spcg._kernels cimport (
    BlockRows, Csr, CsrRows, Kernel, address, index_t, simd_for, prefetch, real_t, sampled_row,
)
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    SAMPLED_NODES = 32
    READ_AHEAD = 512  # entries
    FINISHED = -1
    UNSORTED = -2


cdef class SymmetricBlocks(Kernel):
    """A real symmetric matrix stored by blocks. `as_symmetric_blocks` makes one."""

    cdef readonly Py_ssize_t nbytes
    cdef object values, indices, starts
    cdef BlockRows lower, beyond
    cdef const int64_t[::1] first_node  # of each share, and then the number of nodes
    cdef int shares

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Product job = Product(<void*>self, x, y)
        run_team(multiply_shares, &job, min(threads, self.shares))
        return 0

    cdef void multiply_share(self, int share, const void* x, void* y) noexcept nogil:
        simd_for(self.real_size).symmetric_blocks(
            &self.lower, &self.beyond, self.first_node[share], self.first_node[share + 1], x, y
        )

    @staticmethod
    def of_lower(values, columns, starts, Py_ssize_t work, int threads):
        """From each node's blocks up to its diagonal one, which is last; `columns` are nodes.

        `values` has one real to spare. The upper triangle is taken to be the mirror image.
        """
        cdef SymmetricBlocks matrix = SymmetricBlocks.__new__(SymmetricBlocks)
        cdef Py_ssize_t nodes = len(starts) - 1, count = starts[nodes]
        Kernel.__init__(matrix, 3 * nodes, 3 * nodes, values.dtype, work)
        matrix.shares = team_size(work, threads)
        even = np.arange(matrix.shares) * count // matrix.shares
        first_node = np.append(np.searchsorted(starts, even), nodes).astype(np.int64)
        matrix.first_node = first_node
        # The blocks whose column lies in an earlier share, which keeps them too.
        firsts = first_node[:matrix.shares].astype(np.int32)
        crossing = np.flatnonzero(columns < np.repeat(firsts, np.diff(starts[first_node])))
        crossing = crossing[np.argsort(columns[crossing], kind="stable")]
        rows = np.searchsorted(starts, crossing, "right") - 1
        beyond = count + np.cumsum(np.bincount(columns[crossing], minlength=nodes))
        values.resize(9 * (count + len(crossing)) + 1, refcheck=False)
        blocks = values[:len(values) - 1].reshape(-1, 9)
        blocks[count:] = blocks[crossing]
        indices = 3 * np.concatenate([columns, rows], dtype=np.int32, casting="same_kind")
        matrix.hold(values, indices, np.concatenate([starts, beyond]))
        return matrix

    cdef hold(self, values, indices, starts):
        """`starts` has the nodes' lower blocks, and then their blocks beyond their share."""
        self.values, self.indices, self.starts = values, indices, starts
        self.nbytes = values.nbytes + indices.nbytes + starts.nbytes
        self.lower = BlockRows(
            address(values), <int32_t*>address(indices), <int64_t*>address(starts)
        )
        self.beyond = self.lower
        self.beyond.starts += self.rows // 3

    def converted(self, convert):
        """A twin that shares the pattern. `convert` scales an array, or changes its precision."""
        cdef SymmetricBlocks twin = SymmetricBlocks.__new__(SymmetricBlocks)
        values = convert(self.values)
        Kernel.__init__(twin, self.rows, self.columns, values.dtype, self.work)
        twin.first_node, twin.shares = self.first_node, self.shares
        twin.hold(values, self.indices, self.starts)
        twin.nbytes = values.nbytes
        return twin

    def to_scipy(self):
        """Both triangles."""
        starts, shape = self.starts[:self.rows // 3 + 1], (self.rows, self.rows)
        count = starts[self.rows // 3]
        blocks, nodes = self.values[:9 * count].reshape(-1, 3, 3), self.indices[:count] // 3
        lower = sp.bsr_array((blocks, nodes, starts), shape=shape)
        upper = lower.T  # a copy, in which each row begins with its diagonal block
        upper.data[upper.indptr[:self.rows // 3]] = 0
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


cdef enum Stage:
    COUNT
    COPY
    COMPARE_SEAMS

ctypedef struct Job:
    Stage stage
    const CsrRows* source
    bint is_single
    const BlockRows* lower
    const BlockRows* beyond
    int shares
    const int64_t* first_node
    uint8_t* is_regular  # by node
    int64_t* unmatched   # by share: blocks below the diagonal less those above it
    bint is_refused


cdef inline bint is_regular(const index_t* indices, const index_t* indptr) noexcept nogil:
    """Whether the three rows that `indptr` points to consist of whole blocks, in order."""
    cdef Py_ssize_t at, length = indptr[1] - indptr[0]
    cdef index_t differs = 0, least = 0
    if length % 3 or indptr[2] - indptr[1] != length or indptr[3] - indptr[2] != length:
        return False
    indices += indptr[0]
    for at in range(2 * length):
        differs |= indices[at] ^ indices[at + length]
    for at in range(0, length, 3):
        differs |= (indices[at] < least) | <unsigned int>indices[at] % 3
        differs |= (indices[at + 1] - indices[at] - 1) | (indices[at + 2] - indices[at] - 2)
        least = indices[at] + 3
    return not differs


ctypedef struct Walk:  # along the three rows of a node, a block at a time
    Py_ssize_t at0, at1, at2, end0, end1, end2
    bint is_regular


cdef inline Walk begin_walk(const index_t* indptr, bint is_regular) noexcept nogil:
    return Walk(indptr[0], indptr[1], indptr[2], indptr[1], indptr[2], indptr[3], is_regular)


cdef inline Py_ssize_t take_entries(
    const real_t* values, const index_t* indices, Py_ssize_t at, Py_ssize_t end, Py_ssize_t column,
    real_t* into,
) noexcept nogil:
    """Add up a row's entries in three columns. Return where the next begin, or UNSORTED."""
    cdef int j
    cdef bint is_whole = (
        at + 3 <= end and indices[at] == column
        and indices[at + 1] == column + 1 and indices[at + 2] == column + 2
    )
    for j in range(3 if values else 0):
        into[j] = values[at + j] if is_whole else 0
    at += 3 * is_whole
    while at < end and indices[at] < column + 3:
        if indices[at] < column:
            return UNSORTED
        if values:
            into[indices[at] - column] += values[at]
        at += 1
    return at


cdef inline Py_ssize_t next_block(
    Walk* walk, const real_t* values, const index_t* indices, real_t* block
) noexcept nogil:
    """The first column of the next block, or why there is none. `values` may be NULL."""
    cdef Py_ssize_t j, column = indices[walk.at0] if walk.at0 < walk.end0 else INT32_MAX
    if not walk.is_regular:
        column = min(column, indices[walk.at1] if walk.at1 < walk.end1 else INT32_MAX)
        column = min(column, indices[walk.at2] if walk.at2 < walk.end2 else INT32_MAX)
    if column == INT32_MAX:
        return FINISHED
    if walk.is_regular:
        for j in range(3 if values else 0):
            block[j] = values[walk.at0 + j]
            block[3 + j], block[6 + j] = values[walk.at1 + j], values[walk.at2 + j]
        walk.at0, walk.at1, walk.at2 = walk.at0 + 3, walk.at1 + 3, walk.at2 + 3
        return column
    column -= column % 3
    walk.at0 = take_entries(values, indices, walk.at0, walk.end0, column, block)
    walk.at1 = take_entries(values, indices, walk.at1, walk.end1, column, block + 3)
    walk.at2 = take_entries(values, indices, walk.at2, walk.end2, column, block + 6)
    return UNSORTED if min(walk.at0, walk.at1, walk.at2) < 0 else column


cdef inline bint holds(
    const BlockRows* rows, Py_ssize_t row, Py_ssize_t column, const real_t* block
) noexcept nogil:
    """Whether this very block is stored at a row and column."""
    cdef Py_ssize_t half, k, at = rows.starts[<unsigned int>row // 3]
    cdef Py_ssize_t count = rows.starts[<unsigned int>row // 3 + 1] - at
    while count > 1:
        half = count >> 1
        at += half * (rows.columns[at + half] <= column)
        count -= half
    for k in range(9):
        if (<real_t*>rows.values)[9 * at + k] != block[k]:
            return False
    return rows.columns[at] == column


cdef bint count_blocks(
    const Job* job, const index_t* indices, const index_t* indptr, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    """Put each row's length where its end will be. False if the rows are not sorted."""
    cdef Py_ssize_t node, column, lower, beyond, at
    cdef double unused[9]
    cdef Walk walk
    for node in range(first, last):
        for at in range(indptr[3 * node], indptr[3 * node + 3], 16):
            prefetch(indices + at + READ_AHEAD)
        job.is_regular[node] = is_regular(indices, indptr + 3 * node)
        walk, lower, beyond = begin_walk(indptr + 3 * node, job.is_regular[node]), 1, 0
        while (column := next_block(&walk, <double*>NULL, indices, unused)) >= 0:
            lower += column < 3 * node
            beyond += column >= 3 * last
        if column == UNSORTED:
            return False
        (<int64_t*>job.lower.starts)[node + 1] = lower
        (<int64_t*>job.beyond.starts)[node + 1] = beyond
    return True


cdef inline void put(
    const BlockRows* rows, Py_ssize_t at, Py_ssize_t column, const real_t* block
) noexcept nogil:
    cdef int k
    (<int32_t*>rows.columns)[at] = column
    for k in range(9):
        (<real_t*>rows.values)[9 * at + k] = block[k]


cdef bint copy_blocks(
    const Job* job, const real_t* values, const index_t* indices, const index_t* indptr,
    Py_ssize_t first, Py_ssize_t last, int64_t* unmatched,
) noexcept nogil:
    """Copy from the last node back, so that an upper block finds its mirror image in place."""
    cdef Py_ssize_t node, column, lower, beyond, at, balance = 0
    cdef real_t block[9]
    cdef Walk walk
    for node in reversed(range(first, last)):
        for at in range(indptr[3 * node], indptr[3 * node + 3], 8):
            prefetch(values + at - READ_AHEAD)
        walk = begin_walk(indptr + 3 * node, job.is_regular[node])
        lower, beyond = job.lower.starts[node], job.beyond.starts[node]
        # The diagonal block ends the row, even if it is empty.
        (<int32_t*>job.lower.columns)[job.lower.starts[node + 1] - 1] = 3 * node
        while (column := next_block(&walk, values, indices, block)) >= 0:
            balance += (column < 3 * node) - (column > 3 * node)
            if column <= 3 * node:
                put(job.lower, lower, column, block)
                lower += 1
                continue
            block[1], block[2], block[5], block[3], block[6], block[7] = (
                block[3], block[6], block[7], block[1], block[2], block[5]
            )
            if column >= 3 * last:
                put(job.beyond, beyond, column, block)
                beyond += 1
            elif not holds(job.lower, column, 3 * node, block):
                return False
    unmatched[0] = balance
    return True


cdef bint seams_agree(
    const Job* job, const real_t* stored, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    cdef Py_ssize_t node, at
    for node in range(first, last):
        for at in range(job.beyond.starts[node], job.beyond.starts[node + 1]):
            if not holds(job.lower, job.beyond.columns[at], 3 * node, stored + 9 * at):
                return False
    return True


cdef bint build_share(
    const Job* job, const real_t* values, const index_t* indices, const index_t* indptr, int share
) noexcept nogil:
    cdef Py_ssize_t first = job.first_node[share], last = job.first_node[share + 1]
    if job.stage == COUNT:
        return count_blocks(job, indices, indptr, first, last)
    if job.stage == COPY:
        return copy_blocks(job, values, indices, indptr, first, last, job.unmatched + share)
    return seams_agree(job, <real_t*>job.lower.values, first, last)


cdef bint build_share_of(const Job* job, const real_t* values, int share) noexcept nogil:
    cdef const CsrRows* a = job.source
    if a.wide_indices:
        return build_share(job, values, <int64_t*>a.indices, <int64_t*>a.indptr, share)
    return build_share(job, values, <int32_t*>a.indices, <int32_t*>a.indptr, share)


cdef void build_shares(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef int share
    for share in range(
        share_start(job.shares, member, members), share_start(job.shares, member + 1, members)
    ):
        if not (
            build_share_of(job, <float*>job.source.values, share) if job.is_single
            else build_share_of(job, <double*>job.source.values, share)
        ):
            job.is_refused = True


cdef bint passes(Job* job, Stage stage) noexcept:
    job.stage = stage
    with nogil:
        run_team(build_shares, job, job.shares)
    return not job.is_refused


cdef double sampled_fill(const index_t* indices, const index_t* indptr, Py_ssize_t nodes) noexcept:
    cdef Py_ssize_t node, column, blocks = 0, entries = 0
    cdef uint64_t draw
    cdef double unused[9]
    cdef Walk walk
    for draw in range(1, SAMPLED_NODES + 1):
        node = sampled_row(draw, nodes)
        walk = begin_walk(indptr + 3 * node, False)
        while (column := next_block(&walk, <double*>NULL, indices, unused)) >= 0:
            blocks += 1
        if column == UNSORTED:
            return INFINITY
        entries += indptr[3 * node + 3] - indptr[3 * node]
    return 9.0 * blocks / entries if entries else INFINITY


def block_fill(Csr source):
    """Places in blocks for each entry, by a sample of the nodes; infinite if it cannot have any."""
    cdef const void* indices = source.stored.indices
    cdef const void* indptr = source.stored.indptr
    if source.parts == 2 or source.rows % 3 or not 0 < source.rows == source.columns < INT32_MAX:
        return INFINITY
    if source.stored.wide_indices:
        return sampled_fill(<int64_t*>indices, <int64_t*>indptr, source.rows // 3)
    return sampled_fill(<int32_t*>indices, <int32_t*>indptr, source.rows // 3)


def as_symmetric_blocks(Csr source, int threads, double most_fill=INFINITY):
    """A matrix whose `block_fill` is finite, in blocks; None if it is unsorted or not symmetric.

    None also if the blocks would have over `most_fill` places for each entry.
    """
    cdef Py_ssize_t nodes = source.rows // 3
    cdef SymmetricBlocks matrix = SymmetricBlocks.__new__(SymmetricBlocks)
    Kernel.__init__(matrix, source.rows, source.columns, source.dtype, source.work)
    matrix.shares = team_size(source.work, threads)
    even = np.arange(matrix.shares) * len(source.data) // matrix.shares
    first_node = np.append(np.searchsorted(source.indptr[::3], even), nodes).astype(np.int64)
    starts, unmatched = np.zeros(2 * nodes + 1, np.int64), np.zeros(matrix.shares, np.int64)
    regular = np.empty(nodes, np.uint8)
    matrix.first_node = first_node
    matrix.hold(np.empty(0), np.empty(0), starts)
    cdef Job job = Job(
        COUNT, &source.stored, source.real_size == sizeof(float), &matrix.lower, &matrix.beyond,
        matrix.shares, &matrix.first_node[0], <uint8_t*>address(regular),
        <int64_t*>address(unmatched), False,
    )
    if not passes(&job, COUNT):
        return None
    np.cumsum(starts, out=starts)
    if 9 * (2 * starts[nodes] - nodes) > most_fill * len(source.data):
        return None
    blocks = starts[2 * nodes]
    matrix.hold(aligned(9 * blocks + 1, source.dtype, True), np.empty(blocks, np.int32), starts)
    if passes(&job, COPY) and unmatched.sum() == 0 and passes(&job, COMPARE_SEAMS):
        return matrix
    return None
