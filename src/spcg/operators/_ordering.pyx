"""Renumbering the unknowns so that a row's neighbours lie near it in memory."""

import numpy as np

from libc.stdint cimport INT32_MAX, int32_t, int64_t
from libc.string cimport memcpy

from spcg._kernels cimport TILE, Csr, address, index_t, prefetch, tile_count, tile_end
from spcg._team cimport run_team, share_start, team_size

cdef enum:
    CACHE_LINE = 64
    CACHED_BYTES = 128 * 1024  # a vector this small is quick to read in any order
    SAMPLED_TILES = 16
    SAMPLED_ENTRIES = 8192  # of a tile
    LOOK_AHEAD = 8

# Entries of a tile for each cache line of x that it reads: meshes in a good order have over ten.
cdef double LEAST_REUSE = 4
# An entry this share of the rows from the diagonal is far: another thread may have just written its
# x, and it needs a wide index. A mesh numbered by kind of unknown has more than the second share.
cdef double FAR = 0.125, MOST_FAR = 0.25
# A search whose front takes in this share of the rows is in a small world, which no order helps.
cdef double WIDEST_FRONT = 0.125


cdef class Ordering:
    """A renumbering: `order` gives the old number of each new one, and `position` the reverse."""

    cdef readonly object order, position
    cdef readonly Py_ssize_t bandwidth
    cdef readonly bint is_connected  # whether a search found the pattern to be in one piece

    def __init__(self, order, position, Py_ssize_t bandwidth, bint is_connected=False):
        self.order, self.position, self.bandwidth = order, position, bandwidth
        self.is_connected = is_connected


def is_scattered(Csr matrix, numbers=None, double most_far=MOST_FAR):
    """Whether a product reads x all over the place, judging by a sample of the tiles.

    `numbers` has a place for each row, if they are not to keep their own. `most_far` is the share
    of the entries that may lie far from the diagonal.
    """
    cdef Py_ssize_t sample, tile, entries = 0, lines = 0, far = 0, tiles = tile_count(matrix.rows)
    cdef Py_ssize_t size = matrix.dtype.itemsize
    if not CACHED_BYTES < matrix.columns * size or not matrix.rows == matrix.columns <= INT32_MAX:
        return False
    if matrix.bandwidth * size < CACHED_BYTES // 8:
        return False
    for sample in range(SAMPLED_TILES):
        tile = (2 * sample + 1) * tiles // (2 * SAMPLED_TILES)
        first, last = matrix.indptr[tile * TILE], matrix.indptr[tile_end(tile, matrix.rows)]
        touched, row = matrix.indices[first:last][:SAMPLED_ENTRIES], tile * TILE
        if numbers is not None:
            touched, row = numbers[touched], numbers[row]
        far += np.count_nonzero(abs(touched - row) > FAR * matrix.rows + TILE)
        touched = np.sort(touched // (CACHE_LINE // size))
        entries += len(touched)
        lines += np.count_nonzero(touched[1:] != touched[:len(touched) - 1])
    return entries < LEAST_REUSE * lines or far > most_far * entries


cdef Py_ssize_t search(
    const index_t* indices, const index_t* indptr, Py_ssize_t rows, int32_t* order,
    int32_t* position, double widest, Py_ssize_t* pieces,
) noexcept nogil:
    """Number the rows breadth first. Return the bandwidth, or -1 on meeting a small world."""
    cdef Py_ssize_t row, at, head, column, start = 0, unseen = 0, tail = 0, bandwidth = 0
    cdef bint is_new
    # A short row is likely to be a corner, from which the fronts are narrowest.
    for row in range(rows):
        if 1 < indptr[row + 1] - indptr[row] < indptr[start + 1] - indptr[start]:
            start = row
    for head in range(rows):
        if head == tail:
            while position[start] >= 0:
                start, unseen = unseen, unseen + 1
            order[tail], position[start] = start, tail
            tail, pieces[0] = tail + 1, pieces[0] + 1
        # The queue tells the future: fetch each link of the chain a little before it is needed.
        if head + 3 * LOOK_AHEAD < tail:
            prefetch(indptr + order[head + 3 * LOOK_AHEAD])
            at = indptr[order[head + 2 * LOOK_AHEAD]]
            prefetch(indices + at)
            prefetch(indices + at + 7)
            row = order[head + LOOK_AHEAD]
            for at in range(indptr[row], indptr[row + 1]):
                prefetch(position + indices[at])
        row = order[head]
        for at in range(indptr[row], indptr[row + 1]):
            # Without a branch, which would be a coin toss; `order` has a spare place at its end.
            column = indices[at]
            is_new = position[column] < 0
            order[tail] = column
            position[column] += is_new * (tail + 1)
            tail += is_new
            bandwidth = max(bandwidth, head - position[column])
        bandwidth = max(bandwidth, tail - 1 - head)
        if tail - head > widest:
            return -1
    return bandwidth


def breadth_first(Csr matrix, double widest_front=WIDEST_FRONT):
    """The Cuthill-McKee order, less its sorting by degree; None if it would not help."""
    cdef Py_ssize_t bandwidth, pieces = 0, rows = matrix.rows
    cdef double widest = widest_front * rows
    order, position = np.empty(rows + 1, np.int32), np.full(rows, -1, np.int32)
    cdef int32_t* new = <int32_t*>address(order)
    cdef int32_t* old = <int32_t*>address(position)
    cdef const void* indices = matrix.stored.indices
    cdef const void* indptr = matrix.stored.indptr
    with nogil:
        if matrix.stored.wide_indices:
            bandwidth = search(<int64_t*>indices, <int64_t*>indptr, rows, new, old, widest, &pieces)
        else:
            bandwidth = search(<int32_t*>indices, <int32_t*>indptr, rows, new, old, widest, &pieces)
    return None if bandwidth < 0 else Ordering(order[:rows], position, bandwidth, pieces == 1)


ctypedef struct RenumberJob:
    void* source
    void* target
    const int32_t* order
    const int32_t* position


cdef void renumber_rows(
    const RenumberJob* job, const index_t* indices, const index_t* indptr, int member, int members
) noexcept nogil:
    cdef Py_ssize_t rows = (<Csr>job.source).rows, row, at, first
    cdef Py_ssize_t size = (<Csr>job.source).parts * (<Csr>job.source).real_size
    cdef const char* values = <char*>(<Csr>job.source).stored.values
    cdef char* new_values = <char*>(<Csr>job.target).stored.values
    cdef index_t* new_indices = <index_t*>(<Csr>job.target).stored.indices
    cdef const index_t* new_indptr = <index_t*>(<Csr>job.target).stored.indptr
    cdef Py_ssize_t start = share_start(rows, member, members)
    cdef Py_ssize_t end = share_start(rows, member + 1, members)
    for row in range(start, end):
        if row + 2 * LOOK_AHEAD < rows:
            prefetch(indptr + job.order[row + 2 * LOOK_AHEAD])
            first = indptr[job.order[row + LOOK_AHEAD]]
            prefetch(indices + first)
            prefetch(values + size * first)
            prefetch(values + size * (first + 7))
        at, first = new_indptr[row], indptr[job.order[row]]
        memcpy(new_values + size * at, values + size * first, size * (new_indptr[row + 1] - at))
        memcpy(new_indices + at, indices + first, sizeof(index_t) * (new_indptr[row + 1] - at))
    for at in range(new_indptr[start], new_indptr[end]):
        new_indices[at] = job.position[new_indices[at]]


cdef void renumber_share(void* argument, int member, int members) noexcept nogil:
    cdef RenumberJob* job = <RenumberJob*>argument
    cdef const void* indices = (<Csr>job.source).stored.indices
    cdef const void* indptr = (<Csr>job.source).stored.indptr
    if (<Csr>job.source).stored.wide_indices:
        renumber_rows(job, <int64_t*>indices, <int64_t*>indptr, member, members)
    else:
        renumber_rows(job, <int32_t*>indices, <int32_t*>indptr, member, members)


def renumbered(Csr source, Ordering ordering, int threads):
    """A copy with rows and columns renumbered. Its rows' indices are not sorted."""
    indptr = np.zeros_like(source.indptr)
    np.cumsum(np.diff(source.indptr).take(ordering.order), out=indptr[1:])
    target = Csr(
        np.empty_like(source.data), np.empty_like(source.indices), indptr,
        (source.rows, source.columns), ordering.bandwidth,
    )
    cdef RenumberJob job = RenumberJob(
        <void*>source, <void*>target,
        <int32_t*>address(ordering.order), <int32_t*>address(ordering.position),
    )
    with nogil:
        run_team(renumber_share, &job, team_size(source.work, threads))
    return target
