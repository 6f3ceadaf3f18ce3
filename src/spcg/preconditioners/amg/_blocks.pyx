"""The sparse matrix that the set-up works on: compressed rows of small dense blocks of doubles.

A row of blocks belongs to a node, and a scalar problem has blocks of 1 × 1. A complex entry a + ib
is the real block [[a, −b], [b, a]], so that one real set-up serves both kinds of matrix.
"""

import numpy as np

from spcg._kernels cimport Csr, address, index_t, real_t
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

cdef enum:
    MOST_TALLIES = 8  # of a transposition; each is as long as a row


cdef void task_share(void* task, int member, int members) noexcept nogil:
    (<Task>task).share(member, members)


cdef class Task:
    """Work for a team of threads. A subclass holds the operands and supplies `share`."""

    cdef void share(self, int member, int members) noexcept nogil:
        pass

    cdef void run(self, int threads) noexcept:
        with nogil:
            run_team(task_share, <void*>self, threads)


cdef class Blocks:
    """`rows` × `columns` blocks, of which `count` are stored, holding `size` numbers in all.

    `data` has the shape (count, height, width), or (count,) for scalars. The indices are trusted,
    and need not be sorted. Arrays of the right dtype are used in place.
    """

    def __init__(self, data, indices, indptr, Py_ssize_t columns):
        self.data = np.ascontiguousarray(data, np.float64)
        self.indices = np.ascontiguousarray(indices, np.int32)
        self.indptr = np.ascontiguousarray(indptr, np.int64)
        self.height, self.width = data.shape[1:] or (1, 1)
        self.rows, self.columns = len(indptr) - 1, columns
        self.count, self.size = indptr[self.rows], data.size
        self.value = <double*>address(self.data)
        self.column = <int32_t*>address(self.indices)
        self.start = <int64_t*>address(self.indptr)

    cdef Py_ssize_t first_row(self, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
        """Where one of several runs of rows begins, if each is to be as much work."""
        cdef Py_ssize_t middle, low = 0, high = self.rows
        cdef Py_ssize_t before = (self.count + self.rows) * part // parts
        while low < high:
            middle = (low + high) // 2
            if self.start[middle] + middle < before:
                low = middle + 1
            else:
                high = middle
        return low

    def narrow_indptr(self):
        """The row pointers in 32 bits if they fit, or else SciPy would widen the indices."""
        return self.indptr.astype(np.int32) if self.count < 2147483648 else self.indptr

    def to_scipy(self):
        """The same matrix as a `csr_array` of its own."""
        import scipy.sparse as sp

        data = self.data.reshape(self.count, self.height, self.width)
        shape = self.rows * self.height, self.columns * self.width
        return sp.bsr_array((data, self.indices, self.indptr), shape=shape).tocsr(copy=True)


cdef class Transposition(Task):
    """A counting sort, in which each run of rows keeps a tally of its own."""

    cdef Blocks source, target
    cdef int64_t* tallies
    cdef int runs

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t run, at, first, last
        cdef int64_t* tally
        for run in range(member, self.runs):
            if run % members != member:
                continue
            tally = self.tallies + run * self.source.columns
            first = self.source.first_row(run, self.runs)
            last = self.source.first_row(run + 1, self.runs)
            if self.target is None:
                for at in range(self.source.start[first], self.source.start[last]):
                    tally[self.source.column[at]] += 1
            else:
                self.place(first, last, tally)

    cdef void place(self, Py_ssize_t first, Py_ssize_t last, int64_t* next_free) noexcept nogil:
        cdef int i, j, height = self.source.height, width = self.source.width, area = height * width
        cdef const double* value = self.source.value
        cdef const int32_t* column = self.source.column
        cdef double* new_value = self.target.value
        cdef int32_t* new_column = self.target.column
        cdef Py_ssize_t row, at, to
        for row in range(first, last):
            for at in range(self.source.start[row], self.source.start[row + 1]):
                to = next_free[column[at]]
                next_free[column[at]] = to + 1
                new_column[to] = row
                if area == 1:
                    new_value[to] = value[at]
                    continue
                for i in range(height):
                    for j in range(width):
                        new_value[to * area + j * height + i] = value[at * area + i * width + j]


def transposed(Blocks matrix, int threads):
    """The transpose, with sorted indices."""
    cdef Transposition task = Transposition()
    cdef Py_ssize_t column, run, at, total = 0
    task.source, task.runs = matrix, min(team_size(matrix.size, threads), MOST_TALLIES)
    tallies = np.zeros(task.runs * matrix.columns, np.int64)
    task.tallies = <int64_t*>address(tallies)
    task.run(task.runs)
    task.target = Blocks(
        np.empty((matrix.count, matrix.width, matrix.height)), np.empty(matrix.count, np.int32),
        np.zeros(matrix.columns + 1, np.int64), matrix.rows,
    )
    for column in range(matrix.columns):
        for run in range(task.runs):
            at = run * matrix.columns + column
            task.tallies[at], total = total, total + task.tallies[at]
        task.target.start[column + 1] = total
    task.target.count = total
    task.run(task.runs)
    return task.target


cdef class Rounding(Task):
    cdef const double* source
    cdef float* target
    cdef Py_ssize_t count
    cdef double factor

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t at
        cdef double factor = self.factor
        for at in range(
            share_start(self.count, member, members), share_start(self.count, member + 1, members)
        ):
            self.target[at] = <float>(factor * self.source[at])


def scaled_as(values, double factor, dtype, int threads):
    """factor × values in the precision of `dtype`; the same array if that changes nothing."""
    if values.dtype.char not in "dD" or dtype.char not in "fF":
        values = values.astype(dtype, copy=False)
        return values if factor == 1 else values * factor
    cdef Rounding task = Rounding()
    rounded = aligned(values.size, dtype)
    task.source, task.target = <double*>address(values), <float*>address(rounded)
    task.count, task.factor = values.nbytes // sizeof(double), factor
    task.run(team_size(task.count, threads))
    return rounded


cdef class Expansion(Task):
    """Writes blocks out as rows of scalars. Of a complex entry it reads the first column."""

    cdef Blocks source
    cdef Csr target
    cdef double factor

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t first = self.source.first_row(member, members)
        cdef Py_ssize_t last = self.source.first_row(member + 1, members)
        cdef const void* values = self.target.stored.values
        cdef const void* indices = self.target.stored.indices
        if self.target.real_size == sizeof(float) and self.target.stored.wide_indices:
            expand(self, first, last, <float*>values, <int64_t*>indices)
        elif self.target.real_size == sizeof(float):
            expand(self, first, last, <float*>values, <int32_t*>indices)
        elif self.target.stored.wide_indices:
            expand(self, first, last, <double*>values, <int64_t*>indices)
        else:
            expand(self, first, last, <double*>values, <int32_t*>indices)


cdef void expand(
    Expansion task, Py_ssize_t first, Py_ssize_t last, real_t* values, index_t* indices
) noexcept nogil:
    cdef int i, j, parts = task.target.parts, stride = task.source.width
    cdef int height = task.source.height // parts, width = stride // parts
    cdef Py_ssize_t row, at, to = task.source.start[first] * height * width
    cdef const double* line
    for row in range(first, last):
        for i in range(height):
            for at in range(task.source.start[row], task.source.start[row + 1]):
                line = task.source.value + (at * height + i) * parts * stride
                for j in range(width):
                    indices[to] = task.source.column[at] * width + j
                    values[parts * to] = <real_t>(task.factor * line[parts * j])
                    if parts == 2:
                        values[2 * to + 1] = <real_t>(task.factor * line[stride + 2 * j])
                    to += 1


def as_csr(Blocks matrix, dtype, double factor, int threads):
    """factor × the matrix, as a kernel of this dtype, which may be complex."""
    cdef int parts = 2 if dtype.kind == "c" else 1
    cdef int height = matrix.height // parts, width = matrix.width // parts
    cdef Py_ssize_t count = matrix.count * height * width
    shape = matrix.rows * height, matrix.columns * width
    index = np.int32 if count < 2**31 else np.int64
    if matrix.height == matrix.width == 1:
        return Csr(
            scaled_as(matrix.data.reshape(count), factor, dtype, threads),
            matrix.indices.astype(index, copy=False), matrix.indptr.astype(index), shape,
        )
    indptr = np.zeros(shape[0] + 1, index)
    np.cumsum(np.repeat(np.diff(matrix.indptr) * width, height), out=indptr[1:])
    cdef Expansion task = Expansion()
    task.source, task.factor = matrix, factor
    task.target = Csr(np.empty(count, dtype), np.empty(count, index), indptr, shape)
    task.run(team_size(count, threads))
    return task.target


cdef class LowerTriangle(Task):
    cdef Blocks matrix
    cdef int side, real_size
    cdef double factor
    cdef const int64_t* places  # of the blocks below the diagonal, in order, row after row
    cdef const int64_t* firsts  # of each row among those
    cdef const int64_t* starts
    cdef int32_t* columns
    cdef void* values

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(
            self.matrix.first_row(member, members), self.matrix.first_row(member + 1, members)
        ):
            if self.real_size == sizeof(float):
                copy_lower_row(self, row, <float*>self.values)
            else:
                copy_lower_row(self, row, <double*>self.values)


cdef void copy_lower_row(LowerTriangle task, Py_ssize_t row, real_t* values) noexcept nogil:
    cdef int down, across, i, j, side = task.side, height = task.matrix.height
    cdef Py_ssize_t at, place, to, column, own = -1, pieces = height // side
    cdef const double* piece
    for at in range(task.matrix.start[row], task.matrix.start[row + 1]):
        own = at if task.matrix.column[at] == row else own
    for down in range(pieces):
        to = task.starts[row * pieces + down]
        for at in range(task.firsts[row], task.firsts[row + 1] + 1):
            place = task.places[at] if at < task.firsts[row + 1] else own
            column = row if place == own else task.matrix.column[place]
            for across in range(down + 1 if place == own else pieces):
                task.columns[to] = column * pieces + across
                piece = task.matrix.value + (place * height + down * side) * height + across * side
                for i in range(side):
                    for j in range(side):
                        values[(to * side + i) * side + j] = (
                            <real_t>(task.factor * piece[i * height + j]) if place >= 0 else 0
                        )
                to += 1


def lower_triangle(Blocks matrix, int side, dtype, double factor, int threads):
    """That of factor × the matrix, cut into blocks of this side, as `block_rows` gives it."""
    cdef LowerTriangle task = LowerTriangle()
    pieces, rows = matrix.height // side, np.arange(matrix.rows).repeat(np.diff(matrix.indptr))
    places = np.flatnonzero(matrix.indices < rows)
    places = places[np.argsort(rows[places] * matrix.rows + matrix.indices[places])]
    counts = np.bincount(rows[places], minlength=matrix.rows)
    firsts = np.append(0, counts.cumsum())
    starts = np.append(0, (pieces * counts[:, None] + np.arange(1, pieces + 1)).cumsum())
    columns = np.empty(starts[len(starts) - 1], np.int32)
    values = np.empty(side * side * len(columns) + 1, dtype)
    values[len(values) - 1] = 0
    task.matrix, task.side, task.real_size, task.factor = matrix, side, dtype.itemsize, factor
    task.places, task.firsts = <int64_t*>address(places), <int64_t*>address(firsts)
    task.starts, task.columns = <int64_t*>address(starts), <int32_t*>address(columns)
    task.values = address(values)
    task.run(team_size(matrix.size, threads))
    return values, columns, starts
