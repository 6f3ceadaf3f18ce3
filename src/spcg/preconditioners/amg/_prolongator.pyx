"""The prolongator: the near-null vectors B, cut into aggregates and smoothed by a Jacobi step.

For the node i and the aggregate J it is (Σ Sᵢⱼ Bⱼ) W_J, summed over the nodes j of J, where
S = I − ωD⁻¹A and W_J makes the piece of B orthonormal. A sum that is too weak to keep is added to
that of the node's own aggregate, so the rows are short and B is reproduced just as well.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from spcg._kernels cimport address
from spcg.preconditioners.amg._assembly cimport (
    Bench, Entries, RowMaker, add_scalar, block_at, forget, reserve,
)
from spcg.preconditioners.amg._blocks cimport Blocks, add_product

cdef enum:
    LEFT_OUT = -1
    LONGEST_ROW = 12

# A vector with less than this share of its square left by the earlier ones depends on them.
cdef double DEPENDENT = 1e-11


def total_mass(owners, Py_ssize_t count, mass):
    """The sum over each aggregate of `mass`, which has a row for each node."""
    cdef int i, side = mass.shape[1]
    totals = np.zeros(count * side)
    cdef const int32_t* owner = <int32_t*>address(owners)
    cdef const double* term = <double*>address(mass)
    cdef double* total = <double*>address(totals)
    cdef Py_ssize_t node
    for node in range(len(owners)):
        if owner[node] >= 0:
            for i in range(side):
                total[<Py_ssize_t>owner[node] * side + i] += term[node * side + i]
    return totals


cdef void factorise(double* R, double* W, int k) noexcept nogil:
    """Turn a Gram matrix into its Cholesky factor R, with W = R⁻¹; both skip dependent vectors."""
    cdef int i, j, m
    cdef double square
    for i in range(k):
        square, W[i * k + i] = R[i * k + i], 1
        for m in range(i):
            for j in range(i, k):
                R[i * k + j] -= R[m * k + i] * R[m * k + j]
            for j in range(i):
                W[j * k + i] -= R[m * k + i] * W[j * k + m]
        square = 1 / sqrt(R[i * k + i]) if R[i * k + i] > DEPENDENT * square else 0
        for j in range(k):
            R[i * k + j] *= square if j >= i else 0
            W[j * k + i] *= square


def orthonormalise(owners, Py_ssize_t count, candidates, mass):
    """For each aggregate W, its rows of the coarse near-null vectors, and its unknowns' mass.

    `candidates` has the shape (nodes, unknowns of a node, k). The inner product is the mean that
    `mass` weighs, which does not change with the units of an unknown.
    """
    cdef int i, j, side = candidates.shape[1], k = candidates.shape[2]
    totals = total_mass(owners, count, mass.reshape(-1, side)).reshape(count, side).sum(axis=1)
    coarse, bases = np.zeros((count, k, k)), np.zeros((count, k, k))
    cdef const int32_t* owner = <int32_t*>address(owners)
    cdef const double* B = <double*>address(candidates)
    cdef const double* weight = <double*>address(mass)
    cdef const double* total = <double*>address(totals)
    cdef double* R = <double*>address(coarse)
    cdef double* W = <double*>address(bases)
    cdef Py_ssize_t row, at, rows = mass.size
    cdef double share
    with nogil:
        for row in range(rows):
            at = owner[row // side]
            if at >= 0:
                share = weight[row] / total[at]
                for i in range(k):
                    for j in range(i, k):
                        R[(at * k + i) * k + j] += share * B[row * k + i] * B[row * k + j]
        for at in range(count):
            factorise(R + at * k * k, W + at * k * k, k)
    return bases, coarse, np.repeat(totals, k)


cdef double least_kept(const double* pulls, int stride, Py_ssize_t count) noexcept nogil:
    """The pull that an aggregate must exceed, for a row not to grow too long."""
    cdef double top[LONGEST_ROW]
    cdef Py_ssize_t at
    cdef int place
    if count < LONGEST_ROW:
        return 0
    memset(top, 0, sizeof(top))
    for at in range(count):
        place = LONGEST_ROW - 1
        if pulls[at * stride] > top[place]:
            while place > 0 and pulls[at * stride] > top[place - 1]:
                top[place] = top[place - 1]
                place -= 1
            top[place] = pulls[at * stride]
    return top[LONGEST_ROW - 1]


cdef class Smoothing(RowMaker):
    cdef Blocks A, graph
    cdef const int32_t* owner
    cdef const double* diagonal
    cdef const double* strongest
    cdef const double* B  # NULL for the identity at every node, and then so is W
    cdef const double* W
    cdef double damping, weak, cut
    cdef int width

    cdef bint make_row(self, Py_ssize_t row, Bench* bench) noexcept nogil:
        cdef Py_ssize_t length = self.A.start[row + 1] - self.A.start[row] + 1
        if self.owner[row] < 0:
            return True
        if not (reserve(&bench.draft, length) and reserve(&bench.made, LONGEST_ROW)):
            return False
        if self.A.height == 1 and self.B == NULL:
            self.row_of_scalars(row, <double*>bench.table + 1, &bench.draft, &bench.made)
        else:
            self.sum_blocks(row, <int32_t*>bench.table, &bench.draft)
            self.keep_blocks(row, &bench.draft, &bench.made)
        return True

    cdef void row_of_scalars(
        self, Py_ssize_t row, double* sums, Entries* draft, Entries* made
    ) noexcept nogil:
        """`sums` has a cell at −1 too, for the nodes that are in no aggregate."""
        cdef const double* value = self.A.value
        cdef const int32_t* column = self.A.column
        cdef const int32_t* owner = self.owner
        cdef int32_t other, own = owner[row]
        cdef Py_ssize_t at, count = 0, first = made.count, to = first + 1
        cdef double pull, least, rest, step = self.damping / self.diagonal[row]
        cdef double weak = self.weak * self.strongest[row]
        cdef bint is_kept
        for at in range(self.A.start[row], self.A.start[row + 1]):
            other = owner[column[at]]
            other = other if -value[at] >= weak else own
            count = add_scalar(sums, draft.column, count, other, -value[at])
        rest = sums[own]
        sums[own] = sums[LEFT_OUT] = 0
        for at in range(count):
            draft.value[at], sums[draft.column[at]] = sums[draft.column[at]], 0
        least = max(least_kept(draft.value, 1, count), self.cut * self.diagonal[row])
        for at in range(count):
            pull = draft.value[at]
            is_kept = pull > least
            if to < first + LONGEST_ROW:
                made.column[to], made.value[to] = draft.column[at], step * pull
            to += is_kept
            rest += pull * (not is_kept)
        made.column[first], made.value[first], made.count = own, 1 + step * rest, to

    cdef void sum_blocks(self, Py_ssize_t row, int32_t* places, Entries* draft) noexcept nogil:
        """List Σ Aᵢⱼ Bⱼ for each aggregate, the node's own first. Its pull follows each block."""
        cdef int i, side = self.A.height, area = side * self.width
        cdef double weak = self.weak * self.strongest[row]
        cdef Py_ssize_t at, node
        cdef const double* entry
        cdef double* block
        block_at(draft, places, self.owner[row])
        for at in range(self.A.start[row], self.A.start[row + 1]):
            node, entry = self.A.column[at], self.A.value + at * side * side
            if self.owner[node] < 0:
                continue
            block = draft.value
            if -self.graph.value[at] >= weak:
                block = block_at(draft, places, self.owner[node])
            block[area] += self.graph.value[at] if node == row else -self.graph.value[at] * (
                block != draft.value
            )
            if self.B:
                add_product(block, entry, self.B + node * area, side, side, self.width)
            else:
                for i in range(area):
                    block[i] += entry[i]
        forget(draft, 0, places)

    cdef void keep_blocks(self, Py_ssize_t row, Entries* draft, Entries* made) noexcept nogil:
        cdef int i, j, side = self.A.height, k = self.width, area = side * k
        cdef double* own = draft.value
        cdef double* block
        cdef double step, least = max(
            least_kept(own + 2 * area + 1, area + 1, draft.count - 1), self.cut * own[area]
        )
        cdef Py_ssize_t at
        for at in reversed(range(draft.count)):
            block = own + at * (area + 1)
            if at > 0 and not block[area] > least:
                for i in range(area):
                    own[i] += block[i]
                continue
            for i in range(side):
                step = -self.damping / self.diagonal[row * side + i]
                for j in range(k):
                    block[i * k + j] *= step
                    if at == 0 and self.B:
                        block[i * k + j] += self.B[(row * side + i) * k + j]
                if at == 0 and not self.B:
                    block[i * k + i] += 1
            made.column[made.count] = draft.column[at]
            if self.B:
                memset(made.value + made.count * area, 0, area * sizeof(double))
                add_product(
                    made.value + made.count * area, block,
                    self.W + <Py_ssize_t>draft.column[at] * k * k, side, k, k,
                )
            else:
                memcpy(made.value + made.count * area, block, area * sizeof(double))
            made.count += 1


def smoothed_prolongator(
    Blocks A, Blocks graph, strongest, diagonal, owners, Py_ssize_t count, candidates, bases,
    double damping, double weak, double cut, int threads,
):
    """The prolongator from `count` aggregates, with ω = `damping`.

    `owners` and `candidates` have a row for each column of A. If `candidates` and `bases` are None,
    each unknown of a node is interpolated from constants. Links under `weak` of a node's strongest
    and aggregates that pull with under `cut` of its diagonal count as the node's own aggregate.
    """
    cdef Smoothing task = Smoothing()
    task.A, task.graph, task.width = A, graph, A.height
    task.owner, task.diagonal = <int32_t*>address(owners), <double*>address(diagonal)
    task.strongest = <double*>address(strongest)
    task.damping, task.weak, task.cut = damping, weak, cut
    if candidates is not None:
        task.B, task.W = <double*>address(candidates), <double*>address(bases)
        task.width = candidates.shape[2]
    return task.assemble(
        A, (count, A.height, task.width), A.height * task.width + 1, (count + 1) * sizeof(double),
        2 * A.size, threads,
    )
