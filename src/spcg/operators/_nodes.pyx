"""The loops that arrange a real matrix by nodes, whatever the numbering of its unknowns.

A node has a slot for each of its k components. `rows[node * k + component]` is the row of A in a
slot, or −1 where a constraint has removed that unknown. `slots` is the inverse, by row.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcpy, memset

from spcg._kernels cimport Csr, Kernel, address, index_t, prefetch, real_t
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    NONE = -1
    MOST_UNKNOWNS = 6


cdef inline int64_t index_at(const void* indices, Py_ssize_t at, bint is_wide) noexcept nogil:
    return (<int64_t*>indices)[at] if is_wide else (<int32_t*>indices)[at]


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
                (<double*>matrix.stored.values)[at] if matrix.real_size == sizeof(double)
                else (<float*>matrix.stored.values)[at]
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


ctypedef struct BlockJob:
    void* matrix
    const int32_t* rows
    const int32_t* slots
    Py_ssize_t nodes
    int k
    bint is_lower
    int32_t* places  # for each member, two cells a node
    int64_t* starts
    int32_t* columns  # NULL while the blocks are being counted
    void* values
    int value_size


cdef inline uint32_t node_of(uint32_t slot, int k) noexcept nogil:
    return slot // 3 if k == 3 else slot // k  # a constant divisor is far quicker


cdef void make_blocks(
    const BlockJob* job, const real_t* entries, const index_t* indices, const index_t* indptr,
    int member, int members,
) noexcept nogil:
    cdef int32_t* places = job.places + member * (2 * job.nodes + 1)
    cdef int32_t* listed = places + job.nodes
    cdef const int32_t* slots = job.slots
    cdef Py_ssize_t node, at, place, row, count, k = job.k, component, other, slot, last
    cdef Py_ssize_t end = share_start(job.nodes, member + 1, members)
    for node in range(share_start(job.nodes, member, members), end):
        for component in range(k if node + 2 < end else 0):
            at = indptr[max(job.rows[(node + 2) * k + component], 0)]
            for place in range(4):
                prefetch(indices + at + 16 * place)
            for place in range(6 if job.columns else 0):
                prefetch(entries + at + 8 * place)
        last = node if job.is_lower else job.nodes
        listed[0], places[node], count = node, 1, 1
        for component in range(k):
            row = job.rows[node * k + component]
            for at in range(indptr[row] if row != NONE else 0, indptr[row + 1]):
                other = node_of(slots[indices[at]], k)
                listed[count] = other
                count += (places[other] == 0) & (other < last)
                places[other] = other <= last
        if job.columns == NULL:
            job.starts[node + 1] = count
        else:
            sort(listed, count if job.is_lower else 0)
            for place in range(count):
                job.columns[job.starts[node] + place] = listed[place]
                places[listed[place]] = place + 1
            for component in range(k):
                row = job.rows[node * k + component]
                for at in range(indptr[row] if row != NONE else 0, indptr[row + 1]):
                    slot = slots[indices[at]]
                    other = node_of(slot, k)
                    if places[other]:
                        place = ((job.starts[node] + places[other] - 1) * k + component - other) * k
                        if job.value_size == sizeof(double):
                            (<double*>job.values)[place + slot] += entries[at]
                        else:
                            (<float*>job.values)[place + slot] += <float>entries[at]
        for place in range(count):
            places[listed[place]] = 0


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
    places, starts = np.zeros(threads * (2 * nodes + 1), np.int32), np.zeros(nodes + 1, np.int64)
    cdef BlockJob job = BlockJob(
        <void*>matrix, <int32_t*>address(rows), <int32_t*>address(slots), nodes, k, is_lower,
        <int32_t*>address(places), <int64_t*>address(starts), NULL, NULL, dtype.itemsize,
    )
    with nogil:
        run_team(block_share, &job, threads)
    np.cumsum(starts, out=starts)
    values, columns = np.zeros(k * k * starts[nodes] + 1, dtype), np.empty(starts[nodes], np.int32)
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
