"""One pass over a matrix that screens it for asymmetry, and for constant null vectors."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint8_t

from spcg._kernels cimport (
    TILE, Csr, RowSums, address, index_t, real_t, simd_for, tile_count, tile_end,
)
from spcg._team cimport run_team, team_size

from spcg._kernels import aligned

# What is noted of a row.
cpdef enum Trait:
    BALANCED = 1  # it sums to zero, but for rounding
    ISOLATED = 2  # it has nothing off the diagonal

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
    cdef bint is_balanced
    totals[SKEW] = simd_for(real_size).row_sums(&(<Csr>job.matrix).stored, first, last, sums)
    for row in range(last - first):
        total, diagonal, sizes = sums[row].total, sums[row].diagonal, sums[row].sizes
        allowance = job.rounding * (sizes + fabs(diagonal))
        is_balanced = fabs(total) + fabs(sums[row].imaginary) <= allowance
        if real_size == sizeof(float):
            (<float*>job.diagonal)[first + row] = <float>diagonal
        else:
            (<double*>job.diagonal)[first + row] = diagonal
        job.traits[first + row] = BALANCED * is_balanced + ISOLATED * (sizes == 0)
        squares += sizes * sizes
        gershgorin = min(gershgorin, diagonal - sizes - job.rounding * sizes)
        deficits += (total < 0) & (not is_balanced)
        # Entries that are all real and negative sum to minus their sizes.
        links += total - diagonal + sizes > allowance
        positive += diagonal > 0
        negative += diagonal < 0
        isolated += sizes == 0
        roots += is_balanced & (sums[row].lower == 0)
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
    one would have nothing left of its diagonal. `gershgorin` is the least aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|.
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


cdef inline index_t root_of(index_t* parent, index_t row) noexcept nogil:
    """The first row of a component so far, or 0 for any that is anchored. Rows count from 1."""
    while parent[row] != row:
        parent[row] = parent[parent[row]]
        row = parent[row]
    return row


cdef void join_rows(
    Csr matrix, const real_t* values, const index_t* indices, const index_t* indptr,
    const uint8_t* traits, index_t* parent,
) noexcept nogil:
    cdef index_t row, own, other
    cdef Py_ssize_t at
    cdef int parts = matrix.parts
    parent[0] = 0
    for row in range(matrix.rows):
        own = parent[row + 1] = row + 1 if traits[row] & BALANCED else 0
        for at in range(indptr[row], indptr[row + 1]):
            if indices[at] < row and (values[parts * at] or values[parts * at + parts - 1]):
                other = root_of(parent, <index_t>(indices[at] + 1))
                parent[max(own, other)] = min(own, other)
                own = min(own, other)
    for row in range(matrix.rows):
        parent[row + 1] = parent[parent[row + 1]]


def floating_components(Csr matrix, traits, const index_t[::1] indptr):
    """For each row of a symmetric matrix, 1 + the first row of its connected component.

    That is for components whose rows are all balanced. Every other row gets 0.
    """
    roots = np.empty(matrix.rows + 1, matrix.indptr.dtype)
    cdef index_t* parent = <index_t*>address(roots)
    cdef const index_t* indices = <index_t*>matrix.stored.indices
    cdef const uint8_t* flags = <uint8_t*>address(traits)
    with nogil:
        if matrix.real_size == sizeof(float):
            join_rows(matrix, <float*>matrix.stored.values, indices, &indptr[0], flags, parent)
        else:
            join_rows(matrix, <double*>matrix.stored.values, indices, &indptr[0], flags, parent)
    return roots[1:]
