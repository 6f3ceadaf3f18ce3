"""Which nodes of a high-order mesh are its vertices, from the graph alone."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t


def dominated(const int32_t[::1] column, const int64_t[::1] start, Py_ssize_t count):
    """For each of the first `count` nodes, whether a neighbour has all its neighbours and more.

    The elements at an edge or a face are some of those at each of its vertices, so every node but
    the vertices is dominated. The other nodes' rows may have the column −1, which is no node's.
    """
    cdef Py_ssize_t node, at, other, inner, length, nodes = len(start) - 1
    result = np.zeros(nodes, bool)
    cdef uint8_t[::1] is_dominated = result.view(np.uint8)
    cdef int32_t[::1] reached_from = np.full(nodes + 1, -1, np.int32)  # by 1 + the column
    with nogil:
        for node in range(nodes):
            if is_dominated[node]:
                continue
            length = start[node + 1] - start[node]
            for at in range(start[node], start[node + 1]):
                reached_from[1 + column[at]] = node
            for at in range(start[node], start[node + 1]):
                other = column[at]
                if not 0 <= other < count or is_dominated[other]:
                    continue
                if start[other + 1] - start[other] >= length:
                    continue
                for inner in range(start[other], start[other + 1]):
                    if reached_from[1 + column[inner]] != node:
                        break
                else:
                    is_dominated[other] = True
    return result[:count]
