"""Which nodes of a scalar problem can be eliminated at no cost in fill."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t

from spcg.preconditioners.amg._blocks cimport Blocks

cdef enum:
    UNDECIDED
    KEPT
    ELIMINATED


def independent_nodes(Blocks matrix, is_allowed):
    """A mask of some of the allowed nodes, which have no link to each other; never all nodes."""
    states = np.full(matrix.columns, KEPT, np.uint8)
    states[:matrix.rows - 1] = ~is_allowed[:matrix.rows - 1]
    cdef uint8_t[::1] state = states
    cdef Py_ssize_t node, at
    with nogil:
        for node in range(matrix.rows):
            if state[node] == KEPT:
                continue
            for at in range(matrix.start[node], matrix.start[node + 1]):
                if state[matrix.column[at]] == ELIMINATED:
                    break
            else:
                for at in range(matrix.start[node], matrix.start[node + 1]):
                    state[matrix.column[at]] = KEPT
                state[node] = ELIMINATED
    return states[:matrix.rows] == ELIMINATED


def ideal_prolongator(
    Blocks matrix, const int32_t[::1] number, Py_ssize_t kept, const double[::1] diagonal, mass,
    const double[::1] sizes,
):
    """P, which keeps a node's value or solves its row, and a bound on the row sums of PᵀMP.

    Each column of the matrix has a `number` below `kept`, or −1 if it is eliminated. M is the
    diagonal matrix of the nodes' `mass`. The bound holds for any positive `sizes` of the columns,
    and is sharp for those of a near-null vector.
    """
    cdef const double[::1] masses = mass
    cdef Py_ssize_t node, at, used = 0, room = 0
    for node in range(matrix.rows):
        room += matrix.start[node + 1] - matrix.start[node] if number[node] < 0 else 1
    data, indices = np.empty(room), np.empty(room, np.int32)
    indptr, coarse_mass = np.zeros(matrix.rows + 1, np.int64), np.zeros(kept)
    cdef double[::1] values = data, coarse = coarse_mass
    cdef int32_t[::1] columns = indices
    cdef int64_t[::1] starts = indptr
    cdef double total
    with nogil:
        for node in range(matrix.rows):
            total = 0
            if number[node] < 0:
                for at in range(matrix.start[node], matrix.start[node + 1]):
                    if matrix.column[at] != node:
                        values[used] = -matrix.value[at] / diagonal[node]
                        columns[used] = number[matrix.column[at]]
                        total += abs(values[used]) * sizes[matrix.column[at]]
                        used += 1
            else:
                values[used], columns[used], total = 1, number[node], sizes[node]
                used += 1
            starts[node + 1] = used
            for at in range(starts[node], used):
                coarse[columns[at]] += masses[node] * abs(values[at]) * total
        for node in range(matrix.columns):
            if number[node] >= 0:
                coarse[number[node]] /= sizes[node]
    return Blocks(data[:used], indices[:used], indptr, kept), coarse_mass
