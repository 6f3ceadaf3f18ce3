"""Sliced ELLPACK storage (SELL-C-σ), for any pattern: sixteen rows of like length advance together.

Within a tile the rows are sorted by length, so little is padding and the loops end where the
processor expects. A tile whose columns lie close together stores them as 16-bit offsets. A row
that is far longer than the next ones, as a graph's hub is, has a slice to itself and runs across
its lanes. The length of such a slice is stored negated. A slice whose lanes read consecutive
columns, as on a grid with holes or with complex entries, loads x by whole vectors.
"""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport INT32_MAX, UINT16_MAX, int32_t, int64_t, uint16_t
from libc.string cimport memcpy, memset

from spcg._kernels cimport (
    CONSECUTIVE, LANES, TILE, Csr, Matrix, SlicedRows, address, index_t, simd_for, prefetch, real_t,
    tile_count, tile_end,
)
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    MOST_LONG_ROWS = 96  # in a tile
    SLICES = 128  # in a tile: one for each long row, and TILE / LANES
    PLACES = 528  # in a tile: TILE, and the LANES that a last slice may leave over
    RADIX = 256
    LOOK_AHEAD = 8  # rows

# A row is long if it has this many times the entries of the last that would share its slice.
cdef double LONG_RATIO = 1.4
# Beyond this many stored entries for each real one, the slices would be slower than the rows.
cdef double MOST_PADDING = 1.3


ctypedef struct Place:  # of a row in a tile: its entry k is the one at first + k * stride
    Py_ssize_t first, stride, room


cdef int find_places(const SlicedRows* tile, Place* places) noexcept nogil:
    """Those of the sorted rows, and then of the lanes left over. Return how many there are."""
    cdef const int32_t* length = tile.lengths
    cdef Py_ssize_t start = 0
    cdef int lane, count = 0
    while count < tile.row_count:
        if length[0] < 0:
            places[count] = Place(start, 1, -LANES * <Py_ssize_t>length[0])
            count += 1
        else:
            for lane in range(LANES):
                places[count + lane] = Place(start + lane, LANES, length[0] % CONSECUTIVE)
            count += LANES
        start += LANES * <Py_ssize_t>max(length[0] % CONSECUTIVE, -length[0])
        length += 1
    return count


cdef inline Py_ssize_t real_part(Py_ssize_t at, int parts) noexcept nogil:
    """Where an entry's value lies. Its imaginary part is LANES further on."""
    return at + (parts - 1) * (at & -LANES)


cdef class SlicedEll(Matrix):
    """A matrix stored by slices. `as_sliced_ell` makes one."""

    cdef SlicedRows* tiles
    cdef object memory

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        simd_for(self.real_size).slices(self.tiles + tile, x, out)

    def converted(self, convert):
        """A twin that shares the pattern. `convert` scales an array, or changes its precision."""
        cdef SlicedEll twin = SlicedEll.__new__(SlicedEll)
        cdef Py_ssize_t tile
        headers, rows, lengths, values, columns = self.memory
        headers, new_values = headers.copy(), convert(values)
        twin.memory = headers, rows, lengths, new_values, columns
        twin.tiles = <SlicedRows*>address(headers)
        Matrix.__init__(
            twin, (self.rows, self.columns), new_values.dtype, self.work_before, self.bandwidth,
            headers.nbytes + new_values.nbytes,
        )
        twin.work_before, twin.work = self.work_before, self.work
        cdef char* old = <char*>address(values)
        cdef char* new = <char*>address(new_values)
        for tile in range(tile_count(self.rows)):
            twin.tiles[tile].values = (
                new + (<char*>self.tiles[tile].values - old) // self.real_size * twin.real_size
            )
        return twin

    def to_scipy(self):
        """Its nonzero entries."""
        cdef Py_ssize_t tile
        cdef int row
        cdef Place places[PLACES]
        cdef int64_t[::1] starts = np.zeros(self.rows + 1, np.int64)
        for tile in range(tile_count(self.rows)):
            find_places(self.tiles + tile, places)
            for row in range(self.tiles[tile].row_count):
                starts[tile * TILE + self.tiles[tile].rows[row] + 1] = places[row].room
        indptr = np.cumsum(starts, out=starts.base)
        data, indices = np.empty(indptr[self.rows], self.dtype), np.empty(indptr[self.rows], "i4")
        cdef int32_t* columns = <int32_t*>address(indices)
        for tile in range(tile_count(self.rows)):
            if self.real_size == sizeof(float):
                unpack(self.tiles + tile, &starts[tile * TILE], <float*>address(data), columns)
            else:
                unpack(self.tiles + tile, &starts[tile * TILE], <double*>address(data), columns)
        if len(data) <= INT32_MAX:
            indptr = indptr.astype(np.int32)
        matrix = sp.csr_array((data, indices, indptr), shape=(self.rows, self.columns))
        matrix.eliminate_zeros()
        return matrix


cdef void unpack(
    const SlicedRows* tile, const int64_t* starts, real_t* values, int32_t* columns
) noexcept nogil:
    """Copy a tile's rows, with their padding, to compressed rows."""
    cdef Place places[PLACES]
    cdef int row, part, parts = 1 + tile.is_complex
    cdef Py_ssize_t k, at, to
    find_places(tile, places)
    for row in range(tile.row_count):
        for k in range(places[row].room):
            at, to = places[row].first + k * places[row].stride, starts[tile.rows[row]] + k
            columns[to] = (
                tile.base + (<uint16_t*>tile.columns)[at] if tile.narrow
                else (<int32_t*>tile.columns)[at]
            )
            for part in range(parts):
                values[parts * to + part] = (
                    (<real_t*>tile.values)[real_part(at, parts) + part * LANES]
                )


ctypedef struct Job:
    void* source
    void* matrix  # NULL while the rows are being sorted
    const int32_t* order     # the source's row for each of ours, or NULL for the same
    const int32_t* position  # its inverse
    SlicedRows* tiles
    int most_long_rows


cdef inline Py_ssize_t source_row(const Job* job, Py_ssize_t row) noexcept nogil:
    return job.order[row] if job.order else row


cdef void sort_tile(const Job* job, const index_t* indptr, Py_ssize_t tile) noexcept nogil:
    """Order a tile's rows by falling length, with a stable radix sort."""
    cdef SlicedRows* stored = job.tiles + tile
    cdef uint16_t* rows = <uint16_t*>stored.rows
    cdef uint16_t unsorted[TILE]
    cdef int64_t length[TILE]
    cdef int place[RADIX]
    cdef int64_t longest = 0
    cdef Py_ssize_t source
    cdef int row, digit, total, shift = 0, count = stored.row_count
    for row in range(count):
        source = source_row(job, tile * TILE + row)
        rows[row], length[row] = row, indptr[source + 1] - indptr[source]
        longest = max(longest, length[row])
    while longest >> shift:
        memcpy(unsorted, rows, count * sizeof(uint16_t))
        memset(place, 0, sizeof(place))
        for row in range(count):
            place[length[row] >> shift & (RADIX - 1)] += 1
        total = 0
        for digit in reversed(range(RADIX)):
            place[digit], total = total, total + place[digit]
        for row in range(count):
            digit = length[unsorted[row]] >> shift & (RADIX - 1)
            rows[place[digit]] = unsorted[row]
            place[digit] += 1
        shift += 8
    cdef int32_t* lengths = <int32_t*>stored.lengths
    cdef int first = 0
    while first < min(count, job.most_long_rows) and length[rows[first]] >= max(
        2 * LANES, LONG_RATIO * length[rows[first + LANES - 1]] if first + LANES <= count else 0
    ):
        lengths[first] = -((length[rows[first]] + LANES - 1) // LANES)
        first += 1
    for row in range((count - first + LANES - 1) // LANES):
        lengths[first + row] = length[rows[first + row * LANES]]
    for row in range(count, first + (count - first + LANES - 1) // LANES * LANES):
        rows[row] = rows[row - (row - first) % LANES]


cdef void mark_consecutive(SlicedRows* tile, Py_ssize_t entries) noexcept nogil:
    cdef const int32_t* columns = <int32_t*>tile.columns
    cdef int32_t* length = <int32_t*>tile.lengths
    cdef Py_ssize_t at, end = 0
    cdef int lane, differs
    while end < entries:
        at, end, differs = end, end + LANES * <Py_ssize_t>max(length[0], -length[0]), length[0] < 0
        while at < end and not differs:
            for lane in range(LANES):
                differs |= columns[at + lane] - columns[at] - lane
            at += LANES
        length[0] += 0 if differs else CONSECUTIVE
        length += 1


cdef void fill_tile(
    const Job* job, const real_t* values, const index_t* indices, const index_t* indptr,
    Py_ssize_t tile,
) noexcept nogil:
    cdef SlicedRows* stored = job.tiles + tile
    cdef real_t* into = <real_t*>stored.values
    cdef int32_t* columns = <int32_t*>stored.columns
    cdef Place places[PLACES]
    cdef index_t firsts[PLACES]
    cdef index_t lengths[PLACES]
    cdef int parts = 1 + stored.is_complex, row, count = find_places(stored, places)
    cdef Py_ssize_t source, first, length, k, at, stride, start = 0
    cdef int32_t column = 0, low = INT32_MAX, high = 0
    cdef uint16_t offset
    for row in range(count):  # in a loop of their own, the misses of the cache overlap
        source = source_row(job, tile * TILE + stored.rows[row])
        firsts[row], lengths[row] = indptr[source], indptr[source + 1] - indptr[source]
        start += places[row].room
    # Written in order, the tile comes into the cache far sooner than it would lane by lane.
    memset(into, 0, parts * start * sizeof(real_t))
    memset(columns, 0, start * sizeof(int32_t))
    for row in range(count):
        if row + LOOK_AHEAD < count:
            first = firsts[row + LOOK_AHEAD]
            for k in range(first, first + min(lengths[row + LOOK_AHEAD], 64) + 7, 8):
                prefetch(indices + k)
                prefetch(values + parts * k)
        first, length = firsts[row], lengths[row]
        at, stride = places[row].first, places[row].stride
        for k in range(first, first + length):
            columns[at] = column = indices[k]
            into[real_part(at, parts)] = values[parts * k]
            if parts == 2:
                into[real_part(at, 2) + LANES] = values[2 * k + 1]
            at += stride
        for _ in range(length, places[row].room):
            columns[at] = column  # its value is already zero
            at += stride
    if job.order:
        for at in range(start):
            columns[at] = job.position[columns[at]]
    mark_consecutive(stored, start)
    for at in range(start):
        low, high = min(low, columns[at]), max(high, columns[at])
    stored.narrow = 0 <= high - low <= UINT16_MAX
    if stored.narrow:
        stored.base = low
        for at in range(start):
            offset = columns[at] - low
            memcpy(<uint16_t*>columns + at, &offset, sizeof(offset))


cdef void share_of(
    const Job* job, const index_t* indices, const index_t* indptr, int member, int members
) noexcept nogil:
    cdef Py_ssize_t tile, tiles = tile_count((<Csr>job.source).rows)
    cdef const void* values = (<Csr>job.source).stored.values
    if not job.matrix:
        for tile in range(
            share_start(tiles, member, members), share_start(tiles, member + 1, members)
        ):
            sort_tile(job, indptr, tile)
        return
    for tile in range(
        (<Matrix>job.matrix).first_tile(member, members),
        (<Matrix>job.matrix).first_tile(member + 1, members),
    ):
        if (<Csr>job.source).real_size == sizeof(float):
            fill_tile(job, <float*>values, indices, indptr, tile)
        else:
            fill_tile(job, <double*>values, indices, indptr, tile)


cdef void share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef const void* indices = (<Csr>job.source).stored.indices
    cdef const void* indptr = (<Csr>job.source).stored.indptr
    if (<Csr>job.source).stored.wide_indices:
        share_of(job, <int64_t*>indices, <int64_t*>indptr, member, members)
    else:
        share_of(job, <int32_t*>indices, <int32_t*>indptr, member, members)


def as_sliced_ell(Csr source, int threads, ordering=None):
    """The matrix stored by slices, renumbered by `ordering`; None if padding would outweigh it."""
    cdef Py_ssize_t tile, tiles = tile_count(source.rows)
    cdef SlicedEll matrix = SlicedEll.__new__(SlicedEll)
    cdef Job job = Job(<void*>source, NULL, NULL, NULL, NULL, 0)
    cdef int members = team_size(source.work, threads)
    if source.columns > INT32_MAX or tiles == 0:
        return None
    if ordering is not None:
        job.order = <int32_t*>address(ordering.order)
        job.position = <int32_t*>address(ordering.position)

    headers = np.zeros(tiles * sizeof(SlicedRows), np.uint8)
    rows, lengths = np.empty((tiles, PLACES), np.uint16), np.zeros((tiles, SLICES), np.int32)
    job.tiles = matrix.tiles = <SlicedRows*>address(headers)
    cdef uint16_t* first_row = <uint16_t*>address(rows)
    cdef int32_t* first_length = <int32_t*>address(lengths)
    for tile in range(tiles):
        job.tiles[tile].rows = first_row + tile * PLACES
        job.tiles[tile].lengths = first_length + tile * SLICES
        job.tiles[tile].row_count = tile_end(tile, source.rows) - tile * TILE
        job.tiles[tile].is_complex = source.parts == 2
    cdef int64_t[::1] before
    # Slices for long rows change the order of the sums: a second choice, and none in a lone tile.
    for most_long_rows in [0, MOST_LONG_ROWS][:tiles]:
        job.most_long_rows, lengths[:] = most_long_rows, 0
        with nogil:
            run_team(share, &job, members)
        before = np.append(0, LANES * abs(lengths).sum(1, np.int64).cumsum())
        if before[tiles] <= MOST_PADDING * len(source.data):
            break
    else:
        return None
    values = aligned(before[tiles], source.dtype)
    columns = aligned(before[tiles], np.dtype(np.int32))
    cdef char* first_value = <char*>address(values)
    cdef int32_t* first_column = <int32_t*>address(columns)
    for tile in range(tiles):
        job.tiles[tile].values = first_value + before[tile] * source.parts * source.real_size
        job.tiles[tile].columns = first_column + before[tile]
    matrix.memory = headers, rows, lengths, values, columns
    Matrix.__init__(
        matrix, (source.rows, source.columns), source.dtype, before,
        source.bandwidth if ordering is None else ordering.bandwidth,
        sum([array.nbytes for array in matrix.memory]),
    )
    job.matrix = <void*>matrix
    with nogil:
        run_team(share, &job, members)
    return matrix
