"""DIA storage, by diagonals, for matrices from structured grids.

It needs no indices and no gathers. A diagonal whose entries are all alike takes one bit a row, and
in a symmetric matrix a lower diagonal reads its upper twin's values while they are still in cache.

The plan is guessed from a sample of rows and verified while the values are copied, so the usual
cost is one pass over the matrix. A row that does not fit joins the sample, and we try again.
"""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport UINT32_MAX, int32_t, int64_t, uint32_t, uint64_t

from spcg._kernels cimport (
    GROUP, TILE, Csr, DiagonalRows, Matrix, Sweep, UniformDiagonal, VaryingDiagonal, address,
    index_t, simd_for, prefetch, real_t, sampled_row, tile_count, tile_end,
)
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    MOST_DIAGONALS = 160
    SAMPLED_ROWS = 768
    ATTEMPTS = 4
    LINE = 16  # entries in a cache line, at most
    READ_AHEAD = 1024  # entries

# What a row of a diagonal costs in a product, where one that is read from memory costs 1.
cdef double UNIFORM_COST = 0.25, TWIN_COST = 0.45
SLICED_COST = 1.25  # of an entry in slices, in the same unit

cdef enum Kind:
    UNIFORM
    VARYING
    TWIN

ctypedef struct Band:
    Py_ssize_t offset
    Kind kind
    double value  # if uniform
    int mask      # its place among the uniform diagonals
    void* values  # by row, unless uniform

ctypedef struct Outcome:
    Py_ssize_t misfit  # a row that the plan does not allow for, or -1
    Py_ssize_t unmatched  # upper entries less the lower ones found equal to them
    bint twins_differ


cdef class Dia(Matrix):
    """A real square matrix stored by diagonals. `as_dia` makes one."""

    cdef readonly bint is_mirrored  # the upper triangle stands for a lower one that differs
    cdef DiagonalRows stored
    cdef UniformDiagonal uniform[MOST_DIAGONALS]
    cdef VaryingDiagonal varying[MOST_DIAGONALS]
    cdef object values, masks

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        simd_for(self.real_size).diagonals(
            &self.stored, tile * TILE, tile_end(tile, self.rows), x, out
        )

    cdef bint sweep_tile(self, const Sweep* sweep) noexcept nogil:
        return simd_for(self.real_size).sweep_diagonals(&self.stored, sweep)

    def converted(self, convert):
        """A twin that shares the pattern. `convert` scales an array, or changes its precision."""
        cdef Dia twin = Dia.__new__(Dia)
        cdef int d
        twin.values, twin.masks, twin.stored = convert(self.values), self.masks, self.stored
        Matrix.__init__(
            twin, (self.rows, self.columns), twin.values.dtype, self.work_before, self.bandwidth,
            twin.values.nbytes,
        )
        twin.work_before, twin.work = self.work_before, self.work
        twin.stored.uniform, twin.stored.varying = &twin.uniform[0], &twin.varying[0]
        for d in range(self.stored.uniform_count):
            twin.uniform[d].offset = self.uniform[d].offset
            twin.uniform[d].value = convert(np.full(1, self.uniform[d].value, self.dtype))[0]
        for d in range(self.stored.varying_count):
            twin.varying[d].offset = self.varying[d].offset
            twin.varying[d].values = <char*>address(twin.values) + twin.real_size * (
                (<char*>self.varying[d].values - <char*>address(self.values)) // self.real_size
            )
        return twin

    def to_scipy(self):
        """Its nonzero entries."""
        cdef int d, uniform = self.stored.uniform_count, count = uniform + self.stored.varying_count
        cdef Py_ssize_t start, rows = self.rows
        table, offsets = np.empty((count, rows), self.dtype), np.empty(count, int)
        for d in range(uniform):
            bits = np.unpackbits(self.masks[d::uniform].astype("<u4").view("u1"), bitorder="little")
            table[d], offsets[d] = bits[:rows] * self.uniform[d].value, self.uniform[d].offset
        for d in range(self.stored.varying_count):
            start = (<char*>self.varying[d].values - <char*>address(self.values)) // self.real_size
            table[uniform + d] = self.values[start:start + rows]
            offsets[uniform + d] = self.varying[d].offset
        # SciPy lists a diagonal by columns, so these are the diagonals of the transpose.
        return sp.dia_array((table, -offsets), shape=(rows, rows)).tocsr().T


cdef class Plan:
    """The diagonals seen so far, by rising offset."""

    cdef Csr source
    cdef object is_symmetric
    cdef Band bands[MOST_DIAGONALS]
    cdef int count, chunks, masks_per_group
    cdef bint symmetric, checking_seams
    cdef uint32_t* masks
    cdef Outcome* outcomes

    cdef Py_ssize_t index(self, const void* array, Py_ssize_t at) noexcept nogil:
        return (<int64_t*>array)[at] if self.source.stored.wide_indices else (<int32_t*>array)[at]

    cdef double value(self, Py_ssize_t at) noexcept:
        if self.source.real_size == sizeof(float):
            return (<float*>self.source.stored.values)[at]
        return (<double*>self.source.stored.values)[at]

    cdef double entry(self, Py_ssize_t row, Py_ssize_t column) noexcept:
        cdef Py_ssize_t at, first = self.index(self.source.stored.indptr, row)
        cdef Py_ssize_t last = self.index(self.source.stored.indptr, row + 1)
        for at in range(first, min(last, first + MOST_DIAGONALS)):
            if self.index(self.source.stored.indices, at) == column:
                return self.value(at)
        return 0

    cdef bint note(self, Py_ssize_t offset, double value) noexcept:
        cdef int d = 0, later
        while d < self.count and self.bands[d].offset < offset:
            d += 1
        if d < self.count and self.bands[d].offset == offset:
            if value != self.bands[d].value:
                self.bands[d].kind = VARYING
            return True
        if self.count == MOST_DIAGONALS:
            return False
        for later in range(self.count, d, -1):
            self.bands[later] = self.bands[later - 1]
        self.bands[d] = Band(offset, UNIFORM, value, 0, NULL)
        self.count += 1
        return True

    cdef bint sample(self, Py_ssize_t row) except -1:
        """Allow for this row; False if there are too many diagonals."""
        cdef Py_ssize_t at, column
        cdef const void* indptr = self.source.stored.indptr
        for at in range(self.index(indptr, row), self.index(indptr, row + 1)):
            if self.value(at) == 0:
                continue
            column = self.index(self.source.stored.indices, at)
            if self.symmetric and self.entry(column, row) != self.value(at):
                self.symmetric = self.is_symmetric()
            if not self.note(column - row, self.value(at)):
                return False
            if self.symmetric and not self.note(row - column, self.value(at)):
                return False
        return True

    cdef double cost(self) noexcept:
        """Decide which diagonals are twins, and say what a product would cost."""
        cdef double total = 0
        cdef Band* band
        for band in self.bands[:self.count]:
            if band.kind == UNIFORM:
                total += UNIFORM_COST * self.source.rows
            elif self.symmetric and band.offset < 0:
                band.kind = TWIN
                total += max(TWIN_COST * self.source.rows, <double>-band.offset)
            else:
                band.kind = VARYING
                total += self.source.rows
        return total

    cdef Dia allocate(self):
        cdef Dia matrix = Dia.__new__(Dia)
        cdef Py_ssize_t rows = self.source.rows, groups = (rows + GROUP - 1) // GROUP, length = 0
        cdef Py_ssize_t starts[MOST_DIAGONALS]
        cdef int d, uniform = 0, varying = 0, size = self.source.real_size
        cdef Band* band
        for d in range(self.count):
            if self.bands[d].kind == VARYING:
                # Zeros ahead of it for its twin's first rows; an odd number of cache lines
                # in all, so that the diagonals do not compete for one cache set.
                starts[d] = length + (self.bands[d].offset // LINE + 1) * LINE * self.symmetric
                length = (starts[d] + groups * GROUP) // (2 * LINE) * (2 * LINE) + 3 * LINE
        matrix.values = aligned(length, self.source.dtype, True)
        cdef char* values = <char*>address(matrix.values)
        for _, d in sorted([(self.bands[d].value, d) for d in range(self.count)]):
            band = &self.bands[d]
            if band.kind == UNIFORM:
                matrix.uniform[uniform] = UniformDiagonal(band.offset, band.value)
                band.mask = uniform
                uniform += 1
        for d in range(self.count):
            band = &self.bands[d]
            if band.kind == UNIFORM:
                continue
            if band.kind == TWIN:  # offsets come in pairs, so its twin is as far from the end
                band.values = values + size * (starts[self.count - 1 - d] + band.offset)
            else:
                band.values = values + size * starts[d]
            matrix.varying[varying] = VaryingDiagonal(band.offset, band.values)
            varying += 1
        matrix.masks = np.zeros(groups * uniform, np.uint32)
        self.masks, self.masks_per_group = <uint32_t*>address(matrix.masks), uniform
        matrix.stored = DiagonalRows(
            rows, max(-self.bands[0].offset, self.bands[self.count - 1].offset, 0),
            uniform, varying, &matrix.uniform[0], &matrix.varying[0], self.masks,
        )
        Matrix.__init__(
            matrix, (rows, rows), self.source.dtype,
            np.arange(tile_count(rows) + 1) * int(self.cost() / rows * TILE),
            self.source.bandwidth, matrix.values.nbytes + matrix.masks.nbytes,
        )
        return matrix


cdef inline Py_ssize_t run_end(
    const index_t* indices, const index_t* indptr, Py_ssize_t first, Py_ssize_t limit
) noexcept nogil:
    """The first row, or `limit`, that has other offsets than row `first`."""
    cdef Py_ssize_t at, row = first + 1, length = indptr[first + 1] - indptr[first]
    cdef index_t differs = 0
    while (
        row < limit and indptr[row + 1] - indptr[row] == length > 0
        and indices[indptr[row]] - row == indices[indptr[first]] - first
    ):
        row += 1
    for at in range(indptr[first + 1], indptr[row]):
        differs |= indices[at] - indices[at - length] - 1
    if not differs:
        return row
    at = indptr[first + 1]
    while indices[at] == indices[at - length] + 1:
        at += 1
    return first + (at - indptr[first]) // length


ctypedef struct Run:  # rows of one group that have the same offsets
    Py_ssize_t first, count, length


cdef inline bint set_mask(
    uint32_t* mask, const real_t* entries, Run run, real_t value
) noexcept nogil:
    """Mark the rows that have a uniform diagonal's value; False if one has another."""
    cdef uint32_t absent = 0
    cdef Py_ssize_t i
    for i in range(run.count):
        if entries[i * run.length] != value:
            if entries[i * run.length] != 0:
                return False
            absent |= <uint32_t>1 << i
    mask[0] |= (UINT32_MAX >> (GROUP - run.count) & ~absent) << run.first % GROUP
    return True


cdef inline bint copy_run(
    Plan plan, const real_t* values, const index_t* indices, Run run, Py_ssize_t chunk_start,
    Py_ssize_t* filled_in_run, Outcome* outcome,
) noexcept nogil:
    """Copy a run, where `values` and `indices` begin, by diagonals. False if it does not fit."""
    cdef Py_ssize_t k, i, offset, before_chunk, unmatched = 0
    cdef uint32_t* masks = plan.masks + run.first // GROUP * plan.masks_per_group
    cdef const Band* bands = plan.bands
    cdef int d = 0, twin, twins = 0, last_band = plan.count - 1
    cdef int twin_band[MOST_DIAGONALS]
    cdef Py_ssize_t twin_entry[MOST_DIAGONALS]
    cdef real_t* stored
    cdef real_t value
    cdef bint seams = plan.checking_seams, differ = False
    for k in range(run.length):
        offset = indices[k] - run.first
        if bands[d].offset > offset:
            d = 0
        while d < last_band and bands[d].offset < offset:
            d += 1
        if bands[d].offset != offset or filled_in_run[d] == run.first:
            for i in range(run.count):
                if values[i * run.length + k] != 0:
                    return False
            continue
        filled_in_run[d] = run.first
        if bands[d].kind == TWIN:  # it waits, as its twin may be in this very run
            twin_band[twins], twin_entry[twins] = d, k
            twins += 1
        elif seams:
            pass
        elif bands[d].kind == UNIFORM:
            if not set_mask(masks + bands[d].mask, values + k, run, <real_t>bands[d].value):
                return False
        else:
            stored = <real_t*>bands[d].values + run.first
            prefetch(stored + GROUP)
            for i in range(run.count):
                stored[i] = value = values[i * run.length + k]
                unmatched += (offset > 0) & (value != 0)
    for twin in range(twins):
        stored, k = <real_t*>bands[twin_band[twin]].values + run.first, twin_entry[twin]
        before_chunk = min(max(chunk_start - indices[k], 0), run.count)
        for i in range(0 if seams else before_chunk, before_chunk if seams else run.count):
            differ |= stored[i] != values[i * run.length + k]
            unmatched -= values[i * run.length + k] != 0
    outcome.unmatched += unmatched
    outcome.twins_differ |= differ
    return True


cdef void copy_rows(
    Plan plan, const real_t* values, const index_t* indices, const index_t* indptr, int chunk
) noexcept nogil:
    """Copy a chunk of rows, comparing each lower entry with its twin.

    Twins in an earlier chunk may not be there yet: a second call, `checking_seams`, compares those.
    """
    cdef Py_ssize_t rows = plan.source.rows, row, end, at
    cdef Py_ssize_t first = TILE * share_start(tile_count(rows), chunk, plan.chunks)
    cdef Py_ssize_t last = tile_end(share_start(tile_count(rows), chunk + 1, plan.chunks) - 1, rows)
    cdef Py_ssize_t filled_in_run[MOST_DIAGONALS]
    cdef Outcome outcome = plan.outcomes[chunk]
    cdef Run run
    for at in range(plan.count):
        filled_in_run[at] = -1
    if plan.checking_seams:
        last = min(last, first + plan.source.bandwidth)
    row = first
    while row < last and outcome.misfit < 0:
        end = run_end(indices, indptr, row, min(last, (row // GROUP + 1) * GROUP))
        for at in range(indptr[row] // 8, indptr[end] // 8):
            prefetch(values + 8 * at + READ_AHEAD)
            prefetch(indices + 8 * at + READ_AHEAD)
        at, run = indptr[row], Run(row, end - row, indptr[row + 1] - indptr[row])
        if not copy_run(plan, values + at, indices + at, run, first, filled_in_run, &outcome):
            outcome.misfit = row
        row = end
    plan.outcomes[chunk] = outcome


cdef void copy_chunk(Plan plan, const real_t* values, int chunk) noexcept nogil:
    cdef const void* indices = plan.source.stored.indices
    cdef const void* indptr = plan.source.stored.indptr
    if plan.source.stored.wide_indices:
        copy_rows(plan, values, <int64_t*>indices, <int64_t*>indptr, chunk)
    else:
        copy_rows(plan, values, <int32_t*>indices, <int32_t*>indptr, chunk)


cdef void copy_share(void* plan, int member, int members) noexcept nogil:
    cdef int chunk, chunks = (<Plan>plan).chunks
    for chunk in range(
        share_start(chunks, member, members), share_start(chunks, member + 1, members)
    ):
        if (<Plan>plan).source.real_size == sizeof(float):
            copy_chunk(<Plan>plan, <float*>(<Plan>plan).source.stored.values, chunk)
        else:
            copy_chunk(<Plan>plan, <double*>(<Plan>plan).source.stored.values, chunk)


cdef Outcome fill(Plan plan, int threads) except *:
    """Copy the matrix as planned. The outcome is the same for any number of threads."""
    cdef Outcome whole = Outcome(-1, 0, False)
    cdef int chunk
    plan.chunks = team_size(plan.source.work, threads)
    memory = np.empty(plan.chunks * sizeof(Outcome), np.uint8)
    plan.outcomes = <Outcome*>address(memory)
    for chunk in range(plan.chunks):
        plan.outcomes[chunk] = whole
    with nogil:
        plan.checking_seams = False
        run_team(copy_share, <void*>plan, plan.chunks)
        plan.checking_seams = True
        if plan.symmetric:
            run_team(copy_share, <void*>plan, plan.chunks)
    for chunk in reversed(range(plan.chunks)):
        if plan.outcomes[chunk].misfit >= 0:
            whole.misfit = plan.outcomes[chunk].misfit
        whole.unmatched += plan.outcomes[chunk].unmatched
        whole.twins_differ |= plan.outcomes[chunk].twins_differ
    return whole


def as_dia(Csr source, int threads, double rival=SLICED_COST, is_symmetric=bool):
    """The matrix stored by diagonals, or None if that would cost more than `rival` an entry.

    Should the triangles differ, `is_symmetric()` says whether the upper one may stand for both.
    """
    cdef Py_ssize_t rows = source.rows, row
    cdef uint64_t draw
    cdef Plan plan = Plan()
    cdef Outcome outcome
    cdef Dia matrix
    if source.parts == 2 or rows != source.columns or rows == 0:
        return None
    plan.source, plan.symmetric, plan.is_symmetric = source, True, is_symmetric
    for draw in range(1, min(SAMPLED_ROWS, rows // 8) + 1):
        if not plan.sample(sampled_row(draw, rows)):
            return None
    if not (plan.sample(0) and plan.sample(rows - 1)) or plan.count == 0:
        return None
    for _ in range(ATTEMPTS):
        if plan.cost() > rival * len(source.data):
            return None
        matrix = None  # freed before the next is made
        matrix = plan.allocate()
        outcome = fill(plan, threads)
        if outcome.misfit >= 0:
            for row in range(outcome.misfit, min(outcome.misfit + GROUP, rows)):
                if not plan.sample(row):
                    return None
        elif plan.symmetric and (outcome.twins_differ or outcome.unmatched) and not is_symmetric():
            plan.symmetric = False
        else:
            matrix.is_mirrored = plan.symmetric and (outcome.twins_differ or outcome.unmatched != 0)
            return matrix
    return None
