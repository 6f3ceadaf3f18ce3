"""Which nodes of a scalar problem can be eliminated at no cost in fill."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t

from spcg.preconditioners.amg._blocks cimport Blocks

cdef enum:
    UNDECIDED
    KEPT
    ELIMINATED


def independent_nodes(Blocks matrix, Py_ssize_t longest):
    """A mask of nodes that have at most `longest` entries and no link to each other; never all."""
    states = np.zeros(matrix.rows, np.uint8)
    cdef uint8_t[::1] state = states
    cdef Py_ssize_t node, at
    state[matrix.rows - 1] = KEPT
    with nogil:
        for node in range(matrix.rows):
            if state[node] == KEPT or matrix.start[node + 1] - matrix.start[node] > longest:
                continue
            for at in range(matrix.start[node], matrix.start[node + 1]):
                if state[matrix.column[at]] == ELIMINATED:
                    break
            else:
                for at in range(matrix.start[node], matrix.start[node + 1]):
                    state[matrix.column[at]] = KEPT
                state[node] = ELIMINATED
    return states == ELIMINATED


def ideal_prolongator(Blocks matrix, is_eliminated, const double[::1] diagonal, mass):
    """P, which keeps a node's value or solves its row, and a bound on the row sums of PᵀMP.

    M is the diagonal matrix of the nodes' `mass`.
    """
    cdef const uint8_t[::1] is_solved = is_eliminated.view(np.uint8)
    cdef const int32_t[::1] number = np.cumsum(~is_eliminated, dtype=np.int32)  # from 1
    cdef const double[::1] masses = mass
    cdef Py_ssize_t node, at, used = 0, kept = number[matrix.rows - 1]
    room = kept + np.diff(matrix.indptr)[is_eliminated].sum()
    data, indices = np.empty(room), np.empty(room, np.int32)
    indptr, coarse_mass = np.zeros(matrix.rows + 1, np.int64), np.zeros(kept)
    cdef double[::1] values = data, coarse = coarse_mass
    cdef int32_t[::1] columns = indices
    cdef int64_t[::1] starts = indptr
    cdef double total
    with nogil:
        for node in range(matrix.rows):
            total = 0
            if is_solved[node]:
                for at in range(matrix.start[node], matrix.start[node + 1]):
                    if matrix.column[at] != node:
                        values[used] = -matrix.value[at] / diagonal[node]
                        columns[used] = number[matrix.column[at]] - 1
                        total += abs(values[used])
                        used += 1
            else:
                values[used], columns[used], total = 1, number[node] - 1, 1
                used += 1
            starts[node + 1] = used
            for at in range(starts[node], used):
                coarse[columns[at]] += masses[node] * abs(values[at]) * total
    return Blocks(data[:used], indices[:used], indptr, kept), coarse_mass
