"""The passes over a stiffness matrix K that the search for its nodes' coordinates makes."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport address
from spcg._team cimport team_size
from spcg.preconditioners.amg._blocks cimport Blocks, Task


cdef extern from "preconditioners/amg/link_forces.h" nogil:
    void forces_in_space(
        const float* blocks, const int32_t* columns, int64_t first, int64_t last, const double* x,
        int64_t row, double* strain, double* gradient,
    )


cdef class RowSums(Task):
    """One pass over a matrix of square blocks.

    `sums` is Σⱼ Kᵢⱼ for each node. `is_linked` tells the unknowns that are coupled to another node.
    `laplacian` is the graph Laplacian whose weights are −tr Kᵢⱼ, where that is positive, with its
    `diagonal` raised by `shift` of itself. A node with no link has its own trace there.
    """

    cdef readonly object sums, is_linked, diagonal
    cdef readonly Blocks laplacian
    cdef Blocks matrix
    cdef double shift
    cdef double* sums_at
    cdef double* diagonal_at
    cdef unsigned char* linked_at

    def __init__(self, Blocks matrix, double shift, int threads):
        self.matrix, self.shift = matrix, shift
        self.sums = np.zeros((matrix.rows, matrix.height, matrix.height))
        self.is_linked = np.zeros((matrix.rows, matrix.height), bool)
        self.diagonal = np.empty(matrix.rows)
        self.laplacian = Blocks(
            np.empty(matrix.count), matrix.indices, matrix.indptr, matrix.columns
        )
        self.sums_at = <double*>address(self.sums)
        self.diagonal_at = <double*>address(self.diagonal)
        self.linked_at = <unsigned char*>address(self.is_linked)
        self.run(team_size(matrix.size, threads))
        self.matrix = None

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(
            self.matrix.first_row(member, members), self.matrix.first_row(member + 1, members)
        ):
            if self.matrix.height == 3:
                sum_row(self, row, 3)
            else:
                sum_row(self, row, 2)


cdef inline void sum_row(RowSums task, Py_ssize_t row, int side) noexcept nogil:
    cdef Py_ssize_t at, own = -1
    cdef int i, j
    cdef const double* block
    cdef double* weights = task.laplacian.value
    cdef double* sums = task.sums_at + row * side * side
    cdef double sizes[3]
    cdef double trace, own_trace = 0, total = 0
    sizes[0] = sizes[1] = sizes[2] = 0
    for at in range(task.matrix.start[row], task.matrix.start[row + 1]):
        block, trace = task.matrix.value + at * side * side, 0
        for i in range(side):
            trace += block[i * side + i]
            for j in range(side):
                sums[i * side + j] += block[i * side + j]
        if task.matrix.column[at] == row:
            own, own_trace = at, trace
            continue
        weights[at] = min(trace, 0)
        total -= weights[at]
        for i in range(side):
            for j in range(side):
                sizes[i] += fabs(block[i * side + j])
    task.diagonal_at[row] = (1 + task.shift) * total if total > 0 else own_trace
    if own >= 0:
        weights[own] = task.diagonal_at[row]
    for i in range(side):
        task.linked_at[row * side + i] = sizes[i] > 0


cdef class LinkForces(Task):
    cdef Blocks matrix
    cdef const float* values
    cdef const double* x
    cdef double* strain
    cdef double* gradient

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(
            self.matrix.first_row(member, members), self.matrix.first_row(member + 1, members)
        ):
            if self.matrix.height == 3 and self.matrix.start[row + 1] < self.matrix.count:
                forces_in_space(
                    self.values, self.matrix.column, self.matrix.start[row],
                    self.matrix.start[row + 1], self.x, row, self.strain, self.gradient,
                )
            elif self.matrix.height == 3:  # nothing follows the last block
                force_on(self, row, 3)
            else:
                force_on(self, row, 2)


cdef inline void force_on(LinkForces task, Py_ssize_t row, int side) noexcept nogil:
    cdef Py_ssize_t at
    cdef int i, j
    cdef const float* block
    cdef const double* other
    cdef double strain[3]
    cdef double gradient[3]
    cdef double edge[3]
    cdef double trace, weight, pull
    for i in range(side):
        strain[i] = gradient[i] = 0
    for at in range(task.matrix.start[row], task.matrix.start[row + 1]):
        block, trace = task.values + at * side * side, 0
        other = task.x + <Py_ssize_t>task.matrix.column[at] * side
        for i in range(side):
            edge[i] = other[i] - task.x[row * side + i]
            trace += block[i * side + i]
        weight = (trace - fabs(trace)) / 2
        for i in range(side):
            pull = trace * edge[i]
            for j in range(side):
                pull -= block[j * side + i] * edge[j]
            strain[i] += pull
            gradient[i] += weight * edge[i]
    for i in range(side):
        task.strain[row * side + i], task.gradient[row * side + i] = strain[i], gradient[i]


def link_forces(Blocks matrix, values, const double[::1] x, int threads):
    """Σⱼ (tr Kᵢⱼ − Kᵢⱼᵀ)(xⱼ − xᵢ) and Σⱼ min(tr Kᵢⱼ, 0)(xⱼ − xᵢ), for blocks of side 2 or 3.

    K has the matrix's pattern and these `values`, in single precision, as reading them is the cost.
    """
    cdef LinkForces task = LinkForces()
    strain, gradient = np.empty((2, matrix.rows * matrix.height))
    if matrix.rows:
        task.matrix, task.values, task.x = matrix, <float*>address(values), &x[0]
        task.strain, task.gradient = <double*>address(strain), <double*>address(gradient)
        task.run(team_size(matrix.size, threads))
    return strain, gradient
