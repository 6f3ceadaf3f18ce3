"""The loops that arrange a real matrix by nodes, whatever the numbering of its unknowns.

A node has a slot for each of its k components. `rows[node * k + component]` is the row of A in a
slot, or −1 where a constraint has removed that unknown. `slots` is the inverse, by row.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from spcg._kernels cimport Csr, Kernel, address, index_t, prefetch, real_t
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    NONE = -1
    MOST_UNKNOWNS = 6
    BUCKETS = 256


cdef inline int64_t index_at(const void* indices, Py_ssize_t at, bint is_wide) noexcept nogil:
    return (<int64_t*>indices)[at] if is_wide else (<int32_t*>indices)[at]


cdef inline double value_at(Csr matrix, Py_ssize_t at) noexcept nogil:
    if matrix.real_size == sizeof(double):
        return (<double*>matrix.stored.values)[at]
    return (<float*>matrix.stored.values)[at]


cdef void label_node(Csr matrix, int32_t* own, int k, int32_t* components) noexcept nogil:
    """Give each unknown of a node the component that pulls at it hardest.

    −Σⱼ Aᵢⱼ over the other nodes is the diagonal block, since a translation takes no force. That is
    positive definite, and no permutation of such a block has a greater trace than the right one.
    """
    cdef double pulls[MOST_UNKNOWNS][MOST_UNKNOWNS + 1]  # with a cell for rows that have no label
    cdef int32_t members[MOST_UNKNOWNS]
    cdef bint is_wide = matrix.stored.wide_indices
    cdef int count = 0, member, component, best_member = 0, best_component = 0
    cdef Py_ssize_t at
    cdef double best
    for component in range(k):
        if own[component] != NONE:
            members[count], components[own[component]] = own[component], NONE
            own[component], count = NONE, count + 1
    memset(pulls, 0, sizeof(pulls))
    for member in range(count):
        for at in range(
            index_at(matrix.stored.indptr, members[member], is_wide),
            index_at(matrix.stored.indptr, members[member] + 1, is_wide),
        ):
            pulls[member][1 + components[index_at(matrix.stored.indices, at, is_wide)]] -= (
                value_at(matrix, at)
            )
    for _ in range(count):
        best = INFINITY
        for member in range(count):
            for component in range(k):
                if components[members[member]] == NONE and own[component] == NONE and (
                    best == INFINITY or pulls[member][1 + component] > best
                ):
                    best = min(pulls[member][1 + component], 1e308)
                    best_member, best_component = member, component
        own[best_component], components[members[best_member]] = members[best_member], best_component


def label(Csr matrix, int32_t[:, ::1] rows, int32_t[::1] components, const int64_t[::1] nodes):
    """Rearrange the slots of these nodes, in turn, to agree with the `components` of other rows."""
    cdef Py_ssize_t at
    with nogil:
        for at in range(len(nodes)):
            label_node(matrix, &rows[nodes[at], 0], rows.shape[1], &components[0])


def maximum_adjacency_order(
    Csr matrix, const int32_t[:, ::1] rows, const int32_t[::1] node_of, Py_ssize_t start
):
    """The nodes, each next one that with the greatest share of its links to those before it.

    They wait in a circular list for each bucket of shares. The lists' heads follow the nodes.
    """
    cdef Py_ssize_t nodes = len(rows), row, at, taken, node, component, other, bucket, top = 0
    cdef bint is_wide = matrix.stored.wide_indices
    cdef double[::1] total = np.zeros(nodes), reached = np.zeros(nodes)
    cdef int64_t[::1] order = np.empty(nodes, np.int64)
    heads = np.arange(nodes + 1, nodes + BUCKETS + 1)
    cdef int64_t[::1] after = np.r_[1:nodes, 0, start, heads].astype(np.int64)
    cdef int64_t[::1] before = np.r_[nodes - 1, :nodes - 1, 0, heads].astype(np.int64)
    before[nodes] = before[start]
    after[before[start]] = nodes
    before[start] = nodes
    with nogil:
        for row in range(matrix.rows):
            for at in range(
                index_at(matrix.stored.indptr, row, is_wide),
                index_at(matrix.stored.indptr, row + 1, is_wide),
            ):
                other = node_of[index_at(matrix.stored.indices, at, is_wide)]
                total[other] += fabs(value_at(matrix, at)) * (other != node_of[row])
        for taken in range(nodes):
            while after[nodes + top] == nodes + top:
                top -= 1
            order[taken] = node = after[nodes + top]
            after[nodes + top], before[after[node]] = after[node], nodes + top
            total[node] = 0  # so that it waits no more
            for component in range(rows.shape[1]):
                row = rows[node, component]
                if row == NONE:
                    continue
                for at in range(
                    index_at(matrix.stored.indptr, row, is_wide),
                    index_at(matrix.stored.indptr, row + 1, is_wide),
                ):
                    other = node_of[index_at(matrix.stored.indices, at, is_wide)]
                    if not 0 < total[other] < INFINITY:
                        continue
                    reached[other] += fabs(value_at(matrix, at))
                    bucket = <Py_ssize_t>(BUCKETS * min(reached[other] / total[other], 1.0))
                    top, bucket = max(top, bucket), nodes + bucket
                    after[before[other]], before[after[other]] = after[other], before[other]
                    before[other], after[other] = before[bucket], bucket
                    after[before[bucket]] = other
                    before[bucket] = other
    return np.asarray(order)


ctypedef struct BlockJob:
    void* matrix
    const int32_t* rows
    const int32_t* slots
    Py_ssize_t nodes, longest  # no node has more entries
    int k
    bint is_lower
    int32_t* scratch  # for each member: see `Pattern`
    int64_t* starts
    int32_t* columns  # NULL while the blocks are being counted
    void* values
    int value_size


ctypedef struct Pattern:  # of one node's rows
    int32_t* places  # by node: 1 + the place of its block, or 0
    int32_t* listed  # the nodes that have a block
    int32_t* taken   # the entries that are wanted, by their place in their row
    int32_t* slots   # of their columns
    Py_ssize_t count
    Py_ssize_t firsts[MOST_UNKNOWNS]  # each row's stretch of `taken`; rows alike share one
    Py_ssize_t ends[MOST_UNKNOWNS]


cdef inline uint64_t reciprocal(int k) noexcept nogil:
    """⌊slot / k⌋ is (slot × this) >> 34 for any slot below 2³¹ (Granlund and Montgomery 1994)."""
    return ((<uint64_t>1 << 34) + k - 1) // k


cdef inline void find_pattern(
    const BlockJob* job, const index_t* indices, const index_t* indptr, Py_ssize_t node,
    Pattern* pattern,
) noexcept nogil:
    """List a node's blocks, its diagonal one first. No branch depends on a single entry."""
    cdef int32_t* places = pattern.places
    cdef int32_t* listed = pattern.listed
    cdef int32_t* taken = pattern.taken
    cdef int32_t* slots = pattern.slots
    cdef const int32_t* slot_of = job.slots
    cdef const index_t* columns
    cdef const index_t* earlier = NULL
    cdef Py_ssize_t component, row, at, other, length, earlier_length = -1, first = 0, end = 0
    cdef Py_ssize_t count = 1, limit = job.k * (node + 1 if job.is_lower else job.nodes)
    cdef uint64_t over_k = reciprocal(job.k)
    cdef int32_t slot
    for component in range(job.k):
        row = job.rows[node * job.k + component]
        columns, length = indices + indptr[max(row, 0)], indptr[row + 1] - indptr[max(row, 0)]
        if length != earlier_length or memcmp(columns, earlier, length * sizeof(index_t)):
            first, earlier, earlier_length = end, columns, length
            for at in range(length):
                slots[end] = slot = slot_of[columns[at]]
                taken[end] = at
                end += slot < limit
        pattern.firsts[component], pattern.ends[component] = first, end
    listed[0], places[node] = node, 1
    for at in range(end):
        listed[count] = other = slots[at] * over_k >> 34
        count += places[other] == 0
        places[other] = 1
    pattern.count = count


cdef inline void fill_blocks(
    const BlockJob* job, const real_t* entries, const index_t* indptr, Py_ssize_t node,
    const Pattern* pattern,
) noexcept nogil:
    cdef Py_ssize_t component, at, other, k = job.k, start = job.starts[node]
    cdef uint64_t over_k = reciprocal(job.k)
    cdef int32_t* cells = pattern.slots  # each becomes its place in the first rows of the blocks
    cdef const int32_t* taken = pattern.taken
    cdef const real_t* row
    cdef Py_ssize_t block_bytes = k * k * job.value_size
    cdef char* into = <char*>job.values + start * block_bytes
    memset(into, 0, pattern.count * block_bytes)
    for at in range(0, pattern.count * block_bytes, 64):
        prefetch(into + at + 4096)
    sort(pattern.listed, pattern.count if job.is_lower else 0)
    for at in range(pattern.count):
        job.columns[start + at], pattern.places[pattern.listed[at]] = pattern.listed[at], at + 1
    for at in range(pattern.ends[k - 1]):
        other = cells[at] * over_k >> 34
        cells[at] += ((pattern.places[other] - 1) * k - other) * k
    for component in range(k):
        row = entries + indptr[max(job.rows[node * k + component], 0)]
        if job.value_size == sizeof(double):
            for at in range(pattern.firsts[component], pattern.ends[component]):
                (<double*>into)[cells[at]] += row[taken[at]]
        else:
            for at in range(pattern.firsts[component], pattern.ends[component]):
                (<float*>into)[cells[at]] += <float>row[taken[at]]
        into += k * job.value_size


cdef void make_blocks(
    const BlockJob* job, const real_t* entries, const index_t* indices, const index_t* indptr,
    int member, int members,
) noexcept nogil:
    cdef Pattern pattern
    cdef Py_ssize_t node, at, row, k = job.k, end = share_start(job.nodes, member + 1, members)
    pattern.places = job.scratch + member * (job.nodes + 3 * job.longest)
    pattern.listed = pattern.places + job.nodes
    pattern.taken, pattern.slots = pattern.listed + job.longest, pattern.listed + 2 * job.longest
    for node in range(share_start(job.nodes, member, members), end):
        for row in range(node * k, (node + 1) * k if node + 6 < end else 0):
            prefetch(indptr + job.rows[row + 6 * k])
            at = max(job.rows[row + 2 * k], 0)
            for at in range(indptr[at], min(indptr[at + 1], indptr[at] + 128) + 15, 16):
                prefetch(indices + at)
                if job.columns:
                    prefetch(entries + at)
                    prefetch(entries + at + 8)
        find_pattern(job, indices, indptr, node, &pattern)
        if job.columns:
            fill_blocks(job, entries, indptr, node, &pattern)
        else:
            job.starts[node + 1] = pattern.count
        for at in range(pattern.count):
            pattern.places[pattern.listed[at]] = 0


cdef inline void sort(int32_t* values, Py_ssize_t count) noexcept nogil:
    """Shell's method, which on a short list is insertion."""
    cdef Py_ssize_t at, to, gap = 1
    cdef int32_t value
    while 9 * gap < count // 4:
        gap = 3 * gap + 1
    while gap:
        for at in range(gap, count):
            value, to = values[at], at
            while to >= gap and values[to - gap] > value:
                values[to], to = values[to - gap], to - gap
            values[to] = value
        gap //= 3


cdef void make_blocks_of(
    const BlockJob* job, const real_t* entries, int member, int members
) noexcept nogil:
    cdef const void* indices = (<Csr>job.matrix).stored.indices
    cdef const void* indptr = (<Csr>job.matrix).stored.indptr
    if (<Csr>job.matrix).stored.wide_indices:
        make_blocks(job, entries, <int64_t*>indices, <int64_t*>indptr, member, members)
    else:
        make_blocks(job, entries, <int32_t*>indices, <int32_t*>indptr, member, members)


cdef void block_share(void* argument, int member, int members) noexcept nogil:
    cdef BlockJob* job = <BlockJob*>argument
    if (<Csr>job.matrix).real_size == sizeof(float):
        make_blocks_of(job, <float*>(<Csr>job.matrix).stored.values, member, members)
    else:
        make_blocks_of(job, <double*>(<Csr>job.matrix).stored.values, member, members)


def block_rows(Csr matrix, rows, slots, dtype, bint is_lower, int threads):
    """The values, columns and row pointers of the k × k blocks. The values end with a spare real.

    With `is_lower`, a row has its blocks in order, up to the diagonal one.
    """
    cdef Py_ssize_t nodes = len(rows), k = rows.shape[1]
    threads = team_size(matrix.work, threads)
    cdef Py_ssize_t longest = k * np.diff(matrix.indptr).max(initial=0) + 2
    scratch = np.zeros(threads * (nodes + 3 * longest), np.int32)
    starts = np.zeros(nodes + 1, np.int64)
    cdef BlockJob job = BlockJob(
        <void*>matrix, <int32_t*>address(rows), <int32_t*>address(slots), nodes, longest, k,
        is_lower, <int32_t*>address(scratch), <int64_t*>address(starts), NULL, NULL, dtype.itemsize,
    )
    with nogil:
        run_team(block_share, &job, threads)
    np.cumsum(starts, out=starts)
    values, columns = np.empty(k * k * starts[nodes] + 1, dtype), np.empty(starts[nodes], np.int32)
    values[len(values) - 1] = 0
    job.values, job.columns = address(values), <int32_t*>address(columns)
    with nogil:
        run_team(block_share, &job, threads)
    return values, columns, starts


cdef class Padded(Kernel):
    """A real kernel on all the slots, for vectors that leave out the `empty` ones."""

    cdef readonly Kernel inner
    cdef readonly Py_ssize_t nbytes
    cdef const int64_t[::1] empty
    cdef object memory
    cdef char* argument
    cdef char* result

    def __init__(self, Kernel inner, empty):
        cdef Py_ssize_t rows = inner.rows - len(empty)
        Kernel.__init__(self, rows, rows, inner.dtype, inner.work + 2 * rows)
        self.inner, self.empty, self.nbytes = inner, empty, getattr(inner, "nbytes", 0)

    def bind(self, int span):
        inner = self.inner.bind(span)
        if inner is None:
            return None
        cdef Padded twin = Padded(inner, self.empty)
        twin.memory = [aligned(self.inner.rows * span, self.dtype, True) for _ in range(2)]
        twin.argument, twin.result = <char*>address(twin.memory[0]), <char*>address(twin.memory[1])
        return twin

    cdef void copy(self, char* packed, char* padded, int span, bint is_outward) noexcept nogil:
        cdef Py_ssize_t gap, first = 0, last, size = span * self.real_size
        for gap in range(len(self.empty) + 1):
            last = self.empty[gap] if gap < len(self.empty) else self.inner.rows
            if is_outward:
                memcpy(packed + (first - gap) * size, padded + first * size, (last - first) * size)
            else:
                memcpy(padded + first * size, packed + (first - gap) * size, (last - first) * size)
            first = last + 1

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        if self.argument == NULL:
            with gil:
                raise TypeError("A padded kernel must be bound before it is applied.")
        self.copy(<char*>x, self.argument, span, False)
        self.inner.apply(self.argument, self.result, span, threads)
        self.copy(<char*>y, self.result, span, True)
        return 0
