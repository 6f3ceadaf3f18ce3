"""The second-order incomplete factorisation A ≈ UᵀU + UᵀR + RᵀU, in blocks (Kaporin 1998).

U has the large blocks of each row. R has smaller ones, which update later rows and are then
forgotten. As in `_incomplete`, a finished row waits in the list of the column of its next block.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memcpy, memset

from spcg._team cimport share_start
from spcg.preconditioners._incomplete cimport keep_largest, sort
from spcg.preconditioners._slab_solves cimport LANES_OF, FactorRows, SlabFactor, subtract_row
from spcg.preconditioners.amg._blocks cimport Blocks, Task

cdef enum Outcome:
    DONE
    FAILED_PIVOT
    NO_MEMORY

cdef double LEAST_PIVOT = 0.5  # of the shift, which bounds the pivots of the exact factor

# The blocks of a finished row that are still to be used: U's, and then R's.
ctypedef struct Waiting:
    Waiting* next
    int32_t* columns
    float* values
    int32_t at[2]
    int32_t end[2]

# What one thread needs, with a cell for each column.
ctypedef struct Workspace:
    float* sums
    double* sizes
    int32_t* seen
    int32_t* pattern
    int32_t turn
    Py_ssize_t room  # for blocks, in the part
    Waiting** lists
    Py_ssize_t last, beyond  # the end of the part, and the list for the columns after it


cdef inline int32_t next_column(const Waiting* row) noexcept nogil:
    """Or −1, if it has none."""
    cdef int32_t large = row.columns[row.at[0]] if row.at[0] < row.end[0] else -1
    cdef int32_t small = row.columns[row.at[1]] if row.at[1] < row.end[1] else -1
    return <int32_t>min(<unsigned int>large, <unsigned int>small)


cdef inline void wait(Waiting* row, const Workspace* work) noexcept nogil:
    """Put a row in the list of its next column, or of the separators; or free it."""
    cdef Py_ssize_t column = next_column(row)
    if column < 0:
        free(row)
    else:
        column = column if column < work.last else work.beyond
        row.next, work.lists[column] = work.lists[column], row


cdef inline Waiting* new_row(Py_ssize_t count, int area) noexcept nogil:
    cdef Waiting* row = <Waiting*>malloc(sizeof(Waiting) + 4 * (count * (area + 1) + 1))
    if row:
        row.columns = <int32_t*>(row + 1)
        row.values = <float*>(row.columns + count)
        row.values[count * area] = 0
    return row


cdef void discard(Waiting** lists, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Py_ssize_t column
    cdef Waiting* row
    for column in range(first, last):
        while lists[column]:
            row, lists[column] = lists[column], lists[column].next
            free(row)


cdef inline bint invert_root(
    const float* pivot, float* inverse, double least, int side
) noexcept nogil:
    """L⁻¹, where LLᵀ is the pivot block; False unless each of its own pivots exceeds `least`."""
    cdef double L[3][3]
    cdef double total
    cdef int i, j, k
    for i in range(side):
        for j in range(i + 1):
            total = pivot[i * LANES_OF(side) + j]
            for k in range(j):
                total -= L[i][k] * L[j][k]
            if i == j and not total > least:
                return False
            L[i][j] = sqrt(total) if i == j else total / L[j][j]
        for j in range(i + 1):
            total = i == j
            for k in range(j, i):
                total -= L[i][k] * inverse[k * side + j]
            inverse[i * side + j] = <float>(total / L[i][i])
    return True


cdef inline Py_ssize_t update(
    Workspace* work, Py_ssize_t row, Py_ssize_t length, int side
) noexcept nogil:
    """Subtract the earlier rows that reach this one. Return the new length of its pattern."""
    cdef Waiting* earlier
    cdef Py_ssize_t kind, other, at, area = side * side
    while work.lists[row]:
        earlier, work.lists[row] = work.lists[row], work.lists[row].next
        kind = not (earlier.at[0] < earlier.end[0] and earlier.columns[earlier.at[0]] == row)
        for other in range(2 - kind):  # RᵀR is left out
            at = earlier.at[other]
            length = subtract_row(
                work.sums, work.seen, work.turn, work.pattern, length,
                earlier.values + earlier.at[kind] * area, earlier.columns + at,
                earlier.values + at * area, earlier.end[other] - at, side,
            )
        earlier.at[kind] += 1
        wait(earlier, work)
    return length


cdef inline double divide(float* block, const float* inverse, int side) noexcept nogil:
    """Multiply a sum by L⁻¹, and return the square of its Frobenius norm."""
    cdef int i, j, k, lanes = LANES_OF(side)
    cdef float total, square = 0
    for i in reversed(range(side)):
        for j in range(side):
            total = 0
            for k in range(i + 1):
                total += inverse[i * side + k] * block[k * lanes + j]
            block[i * lanes + j] = total
            square += total * total
    return square


cdef Py_ssize_t select(
    int32_t* columns, Py_ssize_t count, const double* sizes, double least, Py_ssize_t most
) noexcept nogil:
    """Move up to `most` of the largest over `least` to the front, sorted. Return their number."""
    cdef Py_ssize_t at, kept = 0
    cdef int32_t column
    for at in range(count):
        column = columns[at]
        columns[at], columns[kept] = columns[kept], column
        kept += sizes[column] > least
    keep_largest(columns, kept, most, sizes)
    sort(columns, min(kept, most))
    return min(kept, most)


cdef bint append(FactorRows* part, const Waiting* row, Workspace* work, int area) noexcept nogil:
    """Store a row's large blocks in U; False if memory has run out."""
    cdef Py_ssize_t count = row.end[0]
    if part.count + count >= work.room:
        work.room = 2 * work.room + count + 1
        if not resize(part, work.room, area):
            return False
    memcpy(part.columns + part.count, row.columns, count * sizeof(int32_t))
    memcpy(part.values + part.count * area, row.values, count * area * sizeof(float))
    part.count += count
    part.values[part.count * area] = 0
    return True


cdef bint resize(FactorRows* part, Py_ssize_t count, int area) noexcept nogil:
    cdef void* memory = realloc(part.columns, (count + 1) * sizeof(int32_t))
    if memory:
        part.columns = <int32_t*>memory
        memory = realloc(part.values, (count * area + 1) * sizeof(float))
    if memory:
        part.values = <float*>memory
    return memory != NULL


cdef class Factorisation(Task):
    cdef Blocks A
    cdef SlabFactor U
    cdef const int32_t[::1] order, position
    cdef const double[::1] scale
    cdef double large, small  # the squares of the thresholds
    cdef double shift
    cdef Py_ssize_t longest
    cdef int[::1] outcomes  # by part
    cdef Waiting** lists  # by column; then, by slab, of the rows that reach its separators
    cdef bint is_of_separators

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t k, columns = self.U.nodes + self.U.copies + 1, side = self.U.side
        cdef Py_ssize_t slabs = self.U.slabs, first = slabs * self.is_of_separators
        cdef Workspace work = Workspace(
            <float*>calloc(columns * side * LANES_OF(side), sizeof(float)),
            <double*>malloc(columns * sizeof(double)), <int32_t*>calloc(columns, sizeof(int32_t)),
            <int32_t*>malloc(columns * sizeof(int32_t)), 0, 0, self.lists, 0, 0,
        )
        cdef bint has_memory = work.sums and work.sizes and work.seen and work.pattern
        for k in range(
            first + share_start(slabs, member, members),
            first + share_start(slabs, member + 1, members),
        ):
            self.outcomes[k] = self.make_part(k, &work) if has_memory else NO_MEMORY
            if self.outcomes[k] != DONE:
                break
        free(work.sums)
        free(work.sizes)
        free(work.seen)
        free(work.pattern)

    cdef Outcome make_part(self, Py_ssize_t k, Workspace* work) noexcept nogil:
        cdef FactorRows* part = self.U.parts + k
        cdef Py_ssize_t row = part.first, side = self.U.side
        work.last, work.beyond, work.room = part.last, self.U.nodes + k, 0
        cdef Outcome outcome = self.enlist_neighbours(k, work)
        while outcome == DONE and row < part.last:
            if side == 1:
                outcome = make_row(self, k, row, work, 1)
            elif side == 2:
                outcome = make_row(self, k, row, work, 2)
            else:
                outcome = make_row(self, k, row, work, 3)
            row += 1
        return outcome if resize(part, part.count, side * side) else NO_MEMORY

    cdef Outcome enlist_neighbours(self, Py_ssize_t k, Workspace* work) noexcept nogil:
        """For a separator, copy its own columns from the rows of the slabs on its two sides."""
        cdef const FactorRows* part = self.U.parts + k
        cdef const Waiting* source
        cdef Waiting* row
        cdef Py_ssize_t after, kind, at, count, column, area = self.U.side * self.U.side
        for after in range(2 if self.is_of_separators and part.first < part.last else 0):
            source = self.lists[self.U.nodes + k - self.U.slabs + after]
            while source:
                row, count = new_row(source.end[1], area), 0
                if row == NULL:
                    return NO_MEMORY
                for kind in range(2):
                    row.at[kind] = count
                    for at in range(source.at[kind], source.end[kind]):
                        column = source.columns[at] - after * self.U.copies
                        if part.first <= column < part.last:
                            row.columns[count] = column
                            memcpy(row.values + count * area, source.values + at * area, 4 * area)
                            count += 1
                    row.end[kind] = count
                row.values[count * area] = 0
                wait(row, work)
                source = source.next
        return DONE


cdef inline Py_ssize_t load_row(
    Factorisation task, Py_ssize_t k, Py_ssize_t row, Workspace* work, int side
) noexcept nogil:
    """Begin the sums with the scaled row of A. Its own column is not counted in the pattern."""
    cdef Py_ssize_t at, i, j, other, column, node = task.order[row], length = 0
    cdef Py_ssize_t lanes = LANES_OF(side), slabs = task.U.slabs
    cdef Py_ssize_t own_separator = task.U.parts[k if task.is_of_separators else k + slabs].first
    cdef float* block
    work.turn += 1
    work.seen[row] = work.turn
    for at in range(task.A.start[node], task.A.start[node + 1]):
        column = other = task.position[task.A.column[at]]
        if other < row:
            continue
        if work.last <= other < own_separator:
            column += task.U.copies
        block, work.pattern[length] = work.sums + column * side * lanes, column
        length += work.seen[column] != work.turn
        work.seen[column] = work.turn
        for i in range(side):
            for j in range(side):
                block[i * lanes + j] += <float>(
                    task.scale[row * side + i] * task.A.value[(at * side + i) * side + j]
                    * task.scale[other * side + j]
                )
    for i in range(side):
        work.sums[(row * side + i) * lanes + i] = <float>(1 + task.shift)
    return length


cdef inline Outcome make_row(
    Factorisation task, Py_ssize_t k, Py_ssize_t row, Workspace* work, int side
) noexcept nogil:
    cdef Py_ssize_t at, i, large, small, area = side * side, cell = side * LANES_OF(side)
    cdef Py_ssize_t length = update(work, row, load_row(task, k, row, work, side), side)
    cdef int32_t* pattern = work.pattern
    cdef float* inverse = &task.U.inverses[row * area]
    cdef Waiting* made = NULL
    cdef Outcome outcome = FAILED_PIVOT
    if invert_root(work.sums + row * cell, inverse, LEAST_PIVOT * task.shift, side):
        for at in range(length):
            work.sizes[pattern[at]] = divide(work.sums + pattern[at] * cell, inverse, side)
        large = select(pattern, length, work.sizes, task.large, task.longest)
        small = select(pattern + large, length - large, work.sizes, task.small, 2 * task.longest)
        made, outcome = new_row(large + small, area), NO_MEMORY
    if made:
        made.at[0], made.end[0], made.at[1], made.end[1] = 0, large, large, large + small
        for at in range(large + small):
            made.columns[at] = pattern[at]
            for i in range(side):
                memcpy(
                    made.values + at * area + i * side,
                    work.sums + pattern[at] * cell + i * LANES_OF(side), side * sizeof(float),
                )
        task.U.lengths[row] = large
        outcome = DONE if append(task.U.parts + k, made, work, area) else NO_MEMORY
        wait(made, work)
    pattern[length] = row
    for at in range(length + 1):
        memset(work.sums + pattern[at] * cell, 0, cell * sizeof(float))
    return outcome


def factorise(
    Blocks A, order, cuts, scale, double large, double small, Py_ssize_t longest, double shift,
    int threads,
):
    """The factor of SAS + shift·I in this order of the nodes; None if a pivot fails.

    S = diag(scale), in that order, gives a unit diagonal. A row keeps in U the blocks whose norm is
    over `large`, and in R those over `small`: the largest of them, if they number over `longest`
    and twice that. `cuts` is as for `SlabFactor`.
    """
    cdef Factorisation task = Factorisation()
    task.A, task.U, task.order, task.scale = A, SlabFactor(cuts, A.height), order, scale
    position, outcomes = np.empty_like(order), np.zeros(len(cuts), np.intc)
    position[order] = np.arange(len(order))
    task.position, task.shift, task.outcomes = position, shift, outcomes
    task.large, task.small, task.longest = large * large, small * small, longest
    task.lists = <Waiting**>calloc(A.rows + len(cuts), sizeof(Waiting*))
    if task.lists == NULL:
        raise MemoryError
    for is_of_separators in (False, True):
        task.is_of_separators = is_of_separators
        if not outcomes.any():
            task.run(min(threads, task.U.slabs))
    discard(task.lists, 0, A.rows + len(cuts))
    free(task.lists)
    if (outcomes == NO_MEMORY).any():
        raise MemoryError("There is not enough memory for an incomplete Cholesky factor.")
    return None if outcomes.any() else task.U
