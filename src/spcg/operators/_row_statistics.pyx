"""One pass over a matrix that screens it for asymmetry, and for constant null vectors."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint8_t

from spcg._kernels cimport (
    TILE, Csr, RowSums, address, index_t, prefetch, real_t, simd_for, tile_count, tile_end,
)
from spcg._team cimport run_team, team_size

from spcg._kernels import aligned

# What is noted of a row.
cpdef enum Trait:
    BALANCED = 1  # it sums to zero, but for rounding
    ISOLATED = 2  # it has nothing off the diagonal
    ROOT = 4  # it is balanced, and has nothing left of the diagonal

cdef enum:
    # What is summed over a tile.
    SKEW
    SQUARES
    POSITIVE
    NEGATIVE
    ISOLATED_ROWS
    FLOATING_ROOTS
    POSITIVE_LINKS
    NEGATIVE_SUMS
    # What is the least in a tile.
    GERSHGORIN
    TOTALS

ctypedef struct StatisticsJob:
    void* matrix
    void* diagonal
    uint8_t* traits
    double* totals
    double rounding


cdef void gather_tile(const StatisticsJob* job, Py_ssize_t tile) noexcept nogil:
    cdef int real_size = (<Csr>job.matrix).real_size
    cdef Py_ssize_t row, first = tile * TILE, last = tile_end(tile, (<Csr>job.matrix).rows)
    cdef double* totals = job.totals + tile * TOTALS
    cdef RowSums sums[TILE]
    cdef double total, diagonal, sizes, allowance, squares = 0, gershgorin = INFINITY
    cdef Py_ssize_t positive = 0, negative = 0, isolated = 0, roots = 0, links = 0, deficits = 0
    cdef bint is_balanced, is_root
    totals[SKEW] = simd_for(real_size).row_sums(&(<Csr>job.matrix).stored, first, last, sums)
    for row in range(last - first):
        total, diagonal, sizes = sums[row].total, sums[row].diagonal, sums[row].sizes
        allowance = job.rounding * (sizes + fabs(diagonal))
        is_balanced = fabs(total) + fabs(sums[row].imaginary) <= allowance
        if real_size == sizeof(float):
            (<float*>job.diagonal)[first + row] = <float>diagonal
        else:
            (<double*>job.diagonal)[first + row] = diagonal
        is_root = is_balanced & (sums[row].lower == 0)
        job.traits[first + row] = BALANCED * is_balanced + ISOLATED * (sizes == 0) + ROOT * is_root
        squares += sizes * sizes
        gershgorin = min(gershgorin, diagonal - sizes - job.rounding * sizes)
        deficits += (total < 0) & (not is_balanced)
        # Entries that are all real and negative sum to minus their sizes.
        links += total - diagonal + sizes > allowance
        positive += diagonal > 0
        negative += diagonal < 0
        isolated += sizes == 0
        roots += is_root
    totals[SQUARES], totals[GERSHGORIN] = squares, gershgorin
    totals[POSITIVE_LINKS], totals[NEGATIVE_SUMS] = links, deficits
    totals[POSITIVE], totals[NEGATIVE] = positive, negative
    totals[ISOLATED_ROWS], totals[FLOATING_ROOTS] = isolated, roots


cdef void gather_share(void* argument, int member, int members) noexcept nogil:
    cdef StatisticsJob* job = <StatisticsJob*>argument
    cdef Py_ssize_t tile
    for tile in range(
        (<Csr>job.matrix).first_tile(member, members),
        (<Csr>job.matrix).first_tile(member + 1, members),
    ):
        gather_tile(job, tile)


cdef class RowStatistics:
    """What a pass shows of rows whose sums may be off by `rounding`, relatively.

    `skew` is a sum of the entries of A − Aᴴ with random weights, over the size of the entries off
    the diagonal. `positive`, `negative` and `isolated` count rows by their diagonal and `traits`.
    `may_float` is false if no connected component can have only balanced rows: the first row of
    one would be a root. `gershgorin` is the least aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|.
    `has_positive_links` is false if every entry off the diagonal is real and at most zero, and
    `has_negative_sums` if every row sums to zero or more.
    """

    cdef readonly object diagonal, traits
    cdef readonly double skew, gershgorin
    cdef readonly Py_ssize_t positive, negative, isolated
    cdef readonly bint may_float, has_positive_links, has_negative_sums

    def __init__(self, Csr matrix, double rounding, int threads):
        cdef Py_ssize_t tile, tiles = tile_count(matrix.rows)
        cdef double[:, ::1] totals = np.zeros((tiles + 1, TOTALS))
        cdef double* sums = &totals[tiles, 0]
        cdef int slot
        self.diagonal = aligned(matrix.rows, matrix.data.real.dtype)
        self.traits = np.empty(matrix.rows, np.uint8)
        cdef StatisticsJob job = StatisticsJob(
            <void*>matrix, address(self.diagonal), <uint8_t*>address(self.traits),
            &totals[0, 0], rounding,
        )
        self.gershgorin = INFINITY
        with nogil:
            run_team(gather_share, &job, team_size(matrix.work, threads))
            for tile in range(tiles):
                for slot in range(GERSHGORIN):
                    sums[slot] += totals[tile, slot]
                self.gershgorin = min(self.gershgorin, totals[tile, <int>GERSHGORIN])
        self.skew = fabs(sums[SKEW]) / sqrt(sums[SQUARES]) if sums[SQUARES] else 0
        self.has_positive_links = sums[POSITIVE_LINKS] > 0
        self.has_negative_sums = sums[NEGATIVE_SUMS] > 0
        self.positive, self.negative = <Py_ssize_t>sums[POSITIVE], <Py_ssize_t>sums[NEGATIVE]
        self.isolated, self.may_float = <Py_ssize_t>sums[ISOLATED_ROWS], sums[FLOATING_ROOTS] > 0


cdef Py_ssize_t search_from(
    Csr matrix, const real_t* values, const index_t* indices, const index_t* indptr,
    index_t* labels, index_t* queue,
) noexcept nogil:
    """Label rows breadth first from `queue[0]`, while that may be first in a floating component.

    Return their number, negated on meeting a row that is earlier, or known to be held (−1).
    """
    cdef Py_ssize_t at, head = 0, tail = 1
    cdef index_t column, root = queue[0]
    cdef int parts = matrix.parts
    labels[root] = root + 1
    while head < tail:
        if head + 24 < tail:  # fetch each link of the chain a little before it is needed
            prefetch(indptr + queue[head + 24])
            prefetch(indices + indptr[queue[head + 16]])
            prefetch(values + parts * indptr[queue[head + 16]])
            for at in range(indptr[queue[head + 8]], indptr[queue[head + 8] + 1]):
                prefetch(labels + indices[at])
        for at in range(indptr[queue[head]], indptr[queue[head] + 1]):
            column = indices[at]
            if labels[column] > 0 or not (values[parts * at] or values[parts * at + parts - 1]):
                continue
            if column < root or labels[column]:
                return -tail
            labels[column], queue[tail] = root + 1, column
            tail += 1
        head += 1
    return tail


def floating_components(Csr matrix, const uint8_t[::1] traits, const index_t[::1] indptr):
    """For each row of a symmetric matrix, 1 + the first row of its connected component.

    That is for components whose rows are all balanced. Every other row gets 0. No row is searched
    twice, and in a component that is held most searches end within a few rows.
    """
    cdef index_t[::1] labels = np.empty(matrix.rows, matrix.indptr.dtype)
    cdef index_t[::1] queue = np.empty(matrix.rows, matrix.indptr.dtype)
    cdef const index_t* indices = <index_t*>matrix.stored.indices
    cdef const index_t* starts = &indptr[0]
    cdef const void* values = matrix.stored.values
    cdef Py_ssize_t row, at, count
    with nogil:
        for row in range(matrix.rows):
            labels[row] = 0 if traits[row] & BALANCED else -1
        for row in range(matrix.rows):
            if labels[row] or not traits[row] & ROOT:
                continue
            queue[0] = row
            if matrix.real_size == sizeof(float):
                count = search_from(matrix, <float*>values, indices, starts, &labels[0], &queue[0])
            else:
                count = search_from(matrix, <double*>values, indices, starts, &labels[0], &queue[0])
            for at in range(-count):
                labels[queue[at]] = -1
    return np.maximum(labels.base, 0, out=labels.base)
