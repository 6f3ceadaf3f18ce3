"""The incomplete factorisation A ≈ UᴴDU, a row of U at a time (Jones and Plassmann 1995).

Row k of U updates row j if it has an entry in column j. So each finished row waits in a list, that
of the column of its next entry, and moves on to another once it has been used.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

cdef enum:
    LONG_ROW = 16

ctypedef fused number_t:
    double
    double complex


cdef inline double squared(number_t value) noexcept nogil:
    if number_t is double:
        return value * value
    else:
        return value.real * value.real + value.imag * value.imag


cdef void sort(int32_t* columns, Py_ssize_t count) noexcept nogil:
    """Shell's method, which on a short list is insertion."""
    cdef Py_ssize_t unsorted, at, gap = 1
    cdef int32_t column
    while 16 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for unsorted in range(gap, count):
            column, at = columns[unsorted], unsorted
            while at >= gap and columns[at - gap] > column:
                columns[at] = columns[at - gap]
                at -= gap
            columns[at] = column
        gap //= 3


cdef Py_ssize_t place_of(
    int32_t column, const int32_t* columns, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    """The first place in a sorted range whose column is no less than this one."""
    cdef Py_ssize_t middle
    while first < last:
        middle = (first + last) // 2
        if columns[middle] < column:
            first = middle + 1
        else:
            last = middle
    return first


cdef void keep_largest(
    int32_t* columns, Py_ssize_t count, Py_ssize_t kept, const double* size
) noexcept nogil:
    """Move the `kept` columns of largest size to the front, by Hoare's selection."""
    cdef Py_ssize_t left, right, low = 0, high = count - 1
    cdef double bar
    while low < kept <= high:
        left, right, bar = low, high, size[columns[(low + high) // 2]]
        while left <= right:
            while size[columns[left]] > bar:
                left += 1
            while size[columns[right]] < bar:
                right -= 1
            if left <= right:
                columns[left], columns[right] = columns[right], columns[left]
                left, right = left + 1, right - 1
        if kept <= right:
            high = right
        else:
            low = left


def factorise(
    const number_t[::1] data, const int32_t[::1] indices, const int64_t[::1] indptr,
    const double[::1] diagonal, double least_pivot, double threshold, Py_ssize_t extra,
):
    """U's data, indices and row pointers, and the pivots; None if a pivot fails.

    The arguments are A's strict upper triangle and its positive diagonal, relative to which pivots
    and entries are measured. With `extra` = 0, U has A's pattern. Otherwise a row keeps its entries
    above the threshold: the largest of them, if they outnumber A's by more than `extra`.
    """
    cdef Py_ssize_t rows = len(diagonal), row, at, earlier, later, column, count, kept, used = 0
    cdef Py_ssize_t first, last, room = 0
    for row in range(rows):
        room += min(indptr[row + 1] - indptr[row] + extra, rows - 1 - row)
    dtype = np.asarray(data).dtype
    U_data, U_indices = np.empty(room, dtype), np.empty(room, np.int32)
    U_indptr, D = np.zeros(rows + 1, np.int64), np.array(diagonal)
    cdef number_t[::1] values = U_data, dense_row = np.empty(rows, dtype)
    cdef int32_t[::1] columns = U_indices, pattern = np.empty(rows + 1, np.int32)
    cdef int64_t[::1] starts = U_indptr, next_entry = np.empty(rows, np.int64)
    cdef double[::1] pivots = D, size = np.empty(rows)
    cdef int32_t[::1] seen_in = np.full(rows, -1, np.int32)
    cdef int32_t[::1] first_waiting = np.full(rows, -1, np.int32)
    cdef int32_t[::1] next_waiting = np.empty(rows, np.int32)
    cdef number_t multiplier
    cdef double pivot

    with nogil:
        for row in range(rows):
            pivot = pivots[row]
            if not pivot > least_pivot * diagonal[row]:
                with gil:
                    return None
            count = 0
            for at in range(indptr[row], indptr[row + 1]):
                column = indices[at]
                if seen_in[column] != row:
                    seen_in[column], dense_row[column], pattern[count] = row, 0, column
                    count += 1
                dense_row[column] += data[at]

            earlier = first_waiting[row]
            while earlier >= 0:
                later, at = next_waiting[earlier], next_entry[earlier]
                if number_t is double:
                    multiplier = values[at] * pivots[earlier]
                else:
                    multiplier = values[at].conjugate() * pivots[earlier]
                next_entry[earlier] = at + 1
                if at + 1 < starts[earlier + 1]:
                    next_waiting[earlier] = first_waiting[columns[at + 1]]
                    first_waiting[columns[at + 1]] = earlier
                first, last = at + 1, starts[earlier + 1]
                if not extra and last - first > LONG_ROW * (count + 1):
                    # Reading all of a hub's row for each of its neighbours would be quadratic.
                    for kept in range(count):
                        at = place_of(pattern[kept], &columns[0], first, last)
                        if at < last and columns[at] == pattern[kept]:
                            dense_row[pattern[kept]] -= multiplier * values[at]
                    last = first
                for at in range(first, last):
                    column = columns[at]
                    if seen_in[column] == row:
                        dense_row[column] -= multiplier * values[at]
                    elif extra:
                        seen_in[column], pattern[count] = row, column
                        dense_row[column] = -multiplier * values[at]
                        count += 1
                earlier = later

            if extra:
                kept = 0
                for at in range(count):
                    column = pattern[at]
                    size[column] = squared(dense_row[column]) / diagonal[column]
                    pattern[kept] = column
                    kept += size[column] > threshold * threshold * pivot
                count = min(kept, indptr[row + 1] - indptr[row] + extra)
                keep_largest(&pattern[0], kept, count, &size[0])
            sort(&pattern[0], count)
            for at in range(count):
                column = pattern[at]
                columns[used + at], values[used + at] = column, dense_row[column] * (1 / pivot)
                pivots[column] -= squared(values[used + at]) * pivot
            if count:
                next_entry[row], next_waiting[row] = used, first_waiting[pattern[0]]
                first_waiting[pattern[0]] = row
            used += count
            starts[row + 1] = used
    if used < room:
        U_data, U_indices = U_data[:used].copy(), U_indices[:used].copy()
    return U_data, U_indices, U_indptr, D
