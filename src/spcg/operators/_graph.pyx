"""The graph of a matrix, for ordering it and for finding its nodes.

Rows with the same pattern, as the unknowns of a node have, become one weighted vertex (Ashcraft
1995). Dense rows are set aside, to be eliminated last. The vertices are numbered breadth first,
which keeps neighbours near in memory and yields the level structure.
"""

import os

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport uint64_t

from spcg._kernels cimport Csr, address, index_t, prefetch
from spcg._team cimport run_team, share_start, team_size

cdef enum:
    LOOK_AHEAD = 4
    LONG_ROW = 100  # entries, beyond ten times the mean
    LINK_FLOPS = 180  # the flops that take as long as minimum degree does to read a link

# Patterns are compared by 64-bit hashes. With a secret seed no input can make two collide, and no
# result depends on the seed.
cdef uint64_t SEED = int.from_bytes(os.urandom(8), "little")


cdef inline uint64_t scrambled(uint64_t value) noexcept nogil:
    value = (value + SEED) * 0x9E3779B97F4A7C15ULL
    value = (value ^ (value >> 32)) * 0xD6E8FEB86659FD93ULL
    return value ^ (value >> 32)


ctypedef struct PatternJob:
    const void* indices
    const void* indptr
    bint is_wide
    Py_ssize_t rows
    uint64_t* hashes  # of each row's columns, its own always among them
    uint64_t* skews   # by member; their sum is zero if the pattern is symmetric


cdef void hash_rows(
    PatternJob* job, const index_t* indices, const index_t* indptr, int member, int members
) noexcept nogil:
    """Σ f(i)g(j) − g(i)f(j) over the entries (i, j) vanishes if each has its mirror image."""
    cdef Py_ssize_t row, at
    cdef uint64_t f, own, sum_f, sum_g, skew = 0
    for row in range(
        share_start(job.rows, member, members), share_start(job.rows, member + 1, members)
    ):
        own, sum_f, sum_g = scrambled(row), 0, 0
        for at in range(indptr[row], indptr[row + 1]):
            prefetch(indices + at + 512)
            f = scrambled(indices[at]) * (indices[at] != row)
            sum_f += f
            sum_g += f << 32 | f >> 32
        job.hashes[row] = own + sum_f
        skew += own * sum_g - (own << 32 | own >> 32) * sum_f
    job.skews[member] = skew


cdef void pattern_share(void* argument, int member, int members) noexcept nogil:
    cdef PatternJob* job = <PatternJob*>argument
    if job.is_wide:
        hash_rows(job, <int64_t*>job.indices, <int64_t*>job.indptr, member, members)
    else:
        hash_rows(job, <int32_t*>job.indices, <int32_t*>job.indptr, member, members)


cdef void find_leaders(
    const uint64_t* hashes, Py_ssize_t rows, int32_t* table, uint64_t mask, int32_t* leaders
) noexcept nogil:
    """By open addressing. A cell has 1 + the first row with some hash, or 0."""
    cdef Py_ssize_t row
    cdef uint64_t cell
    for row in range(rows):
        prefetch(table + (hashes[min(row + 4 * LOOK_AHEAD, rows - 1)] & mask))
        prefetch(hashes + table[hashes[min(row + 2 * LOOK_AHEAD, rows - 1)] & mask])
        cell = hashes[row] & mask
        while table[cell] and hashes[table[cell] - 1] != hashes[row]:
            cell = (cell + 1) & mask
        if not table[cell]:
            table[cell] = row + 1
        leaders[row] = table[cell] - 1


cdef object leaders_of(indices, indptr, int threads):
    """For each row, the first row with the same pattern; None if the pattern is not symmetric."""
    cdef Py_ssize_t rows = len(indptr) - 1
    threads = team_size(len(indices), threads)
    hashes, skews = np.empty(rows, np.uint64), np.zeros(threads, np.uint64)
    leaders = np.empty(rows, np.int32)
    cdef PatternJob job = PatternJob(
        address(indices), address(indptr), indices.itemsize == 8, rows,
        <uint64_t*>address(hashes), <uint64_t*>address(skews),
    )
    cdef uint64_t skew = 0
    cdef int member
    with nogil:
        run_team(pattern_share, &job, threads)
        for member in range(threads):
            skew += job.skews[member]
    if skew:
        return None
    cdef int32_t[::1] table = np.zeros(2 << int(rows).bit_length(), np.int32)
    cdef int32_t* found = <int32_t*>address(leaders)
    with nogil:
        find_leaders(job.hashes, rows, &table[0], len(table) - 1, found)
    return leaders


cdef tuple symmetrised(Csr matrix):
    """The indices and row pointers of A + Aᵀ, whatever its values."""
    arrays = np.ones(len(matrix.indices), bool), matrix.indices, matrix.indptr
    pattern = sp.csr_array(arrays, shape=(matrix.rows, matrix.rows), copy=True)
    pattern.sum_duplicates()
    pattern = sp.csr_array(pattern + pattern.T)
    return pattern.indices, pattern.indptr.astype(pattern.indices.dtype, copy=False)


ctypedef struct Search:
    Py_ssize_t rows
    const int32_t* leaders
    int32_t* vertex_of  # by leading row; NONE until it is reached
    int32_t* row_of     # by vertex
    int32_t* listed_by  # by leading row: the latest vertex whose list took it
    int32_t* level_ends
    Py_ssize_t dense, levels  # the dense rows are the last vertices


cdef void search(
    Search* s, Adjacency* graph, const index_t* indices, const index_t* indptr
) noexcept nogil:
    """Number the leading rows breadth first, and write their lists on the way."""
    cdef Py_ssize_t row, at, head, leader, start = 0, unseen = 0, tail = 0, level_end = 0
    cdef Py_ssize_t ordinary = graph.size - s.dense
    cdef int64_t used = 0
    cdef bint is_new
    # A short row is likely to be a corner, from which the levels are narrowest.
    for row in range(s.rows):
        if 1 < indptr[row + 1] - indptr[row] < indptr[start + 1] - indptr[start]:
            start = row
    start = s.leaders[start] if s.rows else 0
    for head in range(graph.size):
        if head == tail < ordinary:
            while s.vertex_of[start] != NONE:
                start, unseen = s.leaders[unseen], unseen + 1
            s.row_of[tail], s.vertex_of[start] = start, tail
            tail += 1
        if head == level_end < ordinary:
            s.level_ends[s.levels] = level_end = tail
            s.levels += 1
        if head + 2 * LOOK_AHEAD < tail:
            prefetch(indptr + s.row_of[head + 2 * LOOK_AHEAD])
            at = indptr[s.row_of[head + LOOK_AHEAD]]
            prefetch(indices + at)
            prefetch(indices + at + 16)
        row, graph.starts[head] = s.row_of[head], used
        s.listed_by[row] = head
        if head < ordinary:
            for at in range(indptr[row], indptr[row + 1]):
                leader = s.leaders[indices[at]]
                if s.vertex_of[leader] == NONE:
                    s.row_of[tail], s.vertex_of[leader] = leader, tail
                    tail += 1
                is_new = s.listed_by[leader] != head
                graph.adjacent[used], s.listed_by[leader] = s.vertex_of[leader], head
                used += is_new
        else:
            for at in range(indptr[row], indptr[row + 1]):
                leader = s.leaders[indices[at]]
                if s.listed_by[leader] != head:
                    graph.adjacent[used], s.listed_by[leader] = s.vertex_of[leader], head
                    used += 1
    graph.starts[graph.size] = used


cdef Py_ssize_t longest_sparse_row(lengths, leaders, Py_ssize_t size, Py_ssize_t entries) except -1:
    """The length above which rows are best set aside.

    Minimum degree reads a row of d neighbours about d times. Setting k rows aside saves that, and
    at worst makes a dense block of k³/3 flops.
    """
    rows = np.flatnonzero(lengths > LONG_ROW + 10 * entries / size)
    rows = rows[np.argsort(-lengths[rows], kind="stable")]
    neighbours = lengths[rows] * (size / <double>len(lengths)) * (leaders[rows] == rows)
    gains = LINK_FLOPS * np.cumsum(neighbours**2) - np.arange(1.0, len(rows) + 1) ** 3 / 3
    return lengths[rows[gains.argmax()]] - 1 if len(rows) else lengths.max()


cdef class Graph:
    """The graph of A + Aᵀ. Vertex v stands for the rows members[member_starts[v]:…[v + 1]].

    The last `dense_count` vertices are dense. The others lie in levels, of `level_weights` rows
    each, and an edge between two of them spans at most one level.
    """

    def __init__(self, Csr matrix, int threads):
        cdef Py_ssize_t row, vertex, level, entries = 0, size = 0, longest = 0, rows = matrix.rows
        indices, indptr = matrix.indices, matrix.indptr
        if (found := leaders_of(indices, indptr, threads)) is None:
            indices, indptr = symmetrised(matrix)
            found = leaders_of(indices, indptr, threads)
        cdef const int32_t[::1] leaders = found
        cdef const int64_t[::1] row_starts = indptr.astype(np.int64, copy=False)
        cdef int32_t[:, ::1] work = np.full((4, rows + 1), NONE, np.int32)
        cdef Search s = Search(
            rows, <int32_t*>address(found), &work[0, 0], &work[1, 0], &work[2, 0], &work[3, 0], 0, 0
        )
        for row in range(rows):
            if leaders[row] == row:
                size += 1
                entries += row_starts[row + 1] - row_starts[row]
                longest = max(longest, row_starts[row + 1] - row_starts[row])
        if longest > LONG_ROW + 10 * entries / max(size, 1):
            longest = longest_sparse_row(np.diff(indptr), found, size, entries)
        for row in range(rows):
            if leaders[row] == row and row_starts[row + 1] - row_starts[row] > longest:
                s.dense += 1
                s.vertex_of[row], s.row_of[size - s.dense] = size - s.dense, row

        self.starts, self.adjacent = np.empty(size + 1, np.int64), np.empty(entries + 1, np.int32)
        self.weights = np.zeros(size, np.int32)
        self.lists = Adjacency(
            size, <int64_t*>address(self.starts), <int32_t*>address(self.adjacent),
            <int32_t*>address(self.weights), NULL,
        )
        cdef void* columns = address(indices)
        cdef void* pointers = address(indptr)
        cdef bint is_wide = indices.itemsize == 8
        with nogil:
            if is_wide:
                search(&s, &self.lists, <int64_t*>columns, <int64_t*>pointers)
            else:
                search(&s, &self.lists, <int32_t*>columns, <int32_t*>pointers)
        self.size, self.edges, self.dense_count = size, self.lists.starts[size], s.dense

        self.member_starts, self.members = np.zeros(size + 1, np.int32), np.empty(rows, np.int32)
        self.level_weights = np.empty(s.levels, np.int32)
        cdef int32_t[::1] ends = self.member_starts, members = self.members
        cdef int32_t[::1] level_weights = self.level_weights
        for row in range(rows):
            self.lists.weights[s.vertex_of[leaders[row]]] += 1
        for vertex in range(1, size):
            ends[vertex + 1] = ends[vertex] + self.lists.weights[vertex - 1]
        for row in range(rows):
            vertex = s.vertex_of[leaders[row]]
            members[ends[vertex + 1]] = row
            ends[vertex + 1] += 1
        for level in range(s.levels):
            level_weights[level] = ends[s.level_ends[level]] - ends[
                s.level_ends[level - 1] if level else 0
            ]

    def rows_in(self, const int32_t[::1] order):
        """The rows of the matrix, for this order of the vertices."""
        result = np.empty(len(self.members), np.int32)
        cdef int32_t[::1] rows = result
        cdef const int32_t[::1] starts = self.member_starts, members = self.members
        cdef Py_ssize_t place, at, count = 0
        for place in range(len(order)):
            for at in range(starts[order[place]], starts[order[place] + 1]):
                rows[count] = members[at]
                count += 1
        return result
