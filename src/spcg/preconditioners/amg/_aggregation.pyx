"""Which nodes belong together: the strength of their links, and aggregates of strong neighbours.

Strength is read from a graph, a matrix of scalars in which a link pulls with minus its entry, as
in a Laplacian. It is judged against the strongest link of each node, not against the diagonal, so
one threshold suits stencils of 5 and of 500 points.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport address
from spcg._team cimport share_start, team_size
from spcg.preconditioners.amg._blocks cimport Blocks, Task

cdef enum:
    LEFT_OUT = -1
    FREE = -2
    ON_SEAM = -3
    RUN_ROWS = 200000  # at least; seams spoil the regular aggregates of a grid
    LONGEST_CHAIN = 64

# A node whose links add up to less than this share of its diagonal is left to the smoother.
cdef double DOMINATED = 0.2
# A row is far from diagonally dominant if Σⱼ|aᵢⱼ| / aᵢᵢ exceeds this. A Laplacian has 2.
cdef double NONDOMINANT = 2.4


cdef class LevelStatistics(Task):
    """One pass over a square matrix, or over some of its rows with their own columns first.

    `diagonal` has an entry for each unknown. `bound` is Gershgorin's, on the eigenvalues of D⁻¹A.
    For a matrix of scalars, `strongest` is each node's strongest pull, or zero to leave it out;
    `safe_diagonal` is raised where that brings the bound down to 2; and `nondominant` counts the
    rows that are far from diagonally dominant.
    """

    cdef readonly object diagonal, safe_diagonal, strongest
    cdef readonly double bound
    cdef readonly Py_ssize_t nondominant
    cdef Blocks matrix
    cdef double* diagonal_at
    cdef double* strongest_at
    cdef double* safe_at
    cdef double* bounds
    cdef int64_t* nondominant_counts

    def __init__(self, Blocks matrix, int threads):
        threads = team_size(matrix.size, threads)
        bounds, counts = np.ones(threads), np.zeros(threads, np.int64)
        self.bounds, self.nondominant_counts = <double*>address(bounds), <int64_t*>address(counts)
        self.matrix = matrix
        self.diagonal = np.empty(matrix.rows * matrix.height)
        self.diagonal_at = <double*>address(self.diagonal)
        if matrix.height == 1:
            self.strongest, self.safe_diagonal = np.empty(matrix.rows), np.empty(matrix.rows)
            self.safe_at = <double*>address(self.safe_diagonal)
            self.strongest_at = <double*>address(self.strongest)
        self.run(threads)
        self.matrix, self.bound, self.nondominant = None, bounds.max(), counts.sum()

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t first = self.matrix.first_row(member, members)
        cdef Py_ssize_t last = self.matrix.first_row(member + 1, members)
        if self.matrix.height == 1:
            self.bounds[member] = self.of_scalars(first, last, self.nondominant_counts + member)
        else:
            self.bounds[member] = self.of_blocks(first, last)

    cdef double of_scalars(self, Py_ssize_t first, Py_ssize_t last, int64_t* count) noexcept nogil:
        cdef const double* value = self.matrix.value
        cdef const int32_t* column = self.matrix.column
        cdef Py_ssize_t row, at, nondominant = 0
        cdef double diagonal, total, lowest, bound = 1
        for row in range(first, last):
            diagonal = total = lowest = 0
            for at in range(self.matrix.start[row], self.matrix.start[row + 1]):
                if column[at] == row:
                    diagonal += value[at]
                total += fabs(value[at])
                lowest = min(value[at], lowest)
            self.diagonal_at[row], self.safe_at[row] = diagonal, max(diagonal, total / 2)
            nondominant += total > NONDOMINANT * diagonal
            self.strongest_at[row] = -lowest if total > (1 + DOMINATED) * diagonal > 0 else 0
            if total > bound * fabs(diagonal):
                bound = total / fabs(diagonal)
        count[0] = nondominant
        return bound

    cdef double of_blocks(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        cdef int i, j, side = self.matrix.height
        cdef Py_ssize_t row, at
        cdef const double* line
        cdef double diagonal, total, part, bound = 1
        for row in range(first, last):
            for i in range(side):
                diagonal = total = 0
                for at in range(self.matrix.start[row], self.matrix.start[row + 1]):
                    line, part = self.matrix.value + (at * side + i) * side, 0
                    if self.matrix.column[at] == row:
                        diagonal += line[i]
                    for j in range(side):
                        part += fabs(line[j])
                    total += part
                self.diagonal_at[row * side + i] = diagonal
                if total > bound * fabs(diagonal):
                    bound = total / fabs(diagonal)
        return bound


cdef class Linking(Task):
    cdef Blocks matrix, graph
    cdef const double* scale
    cdef bint keeps_signs

    cdef void share(self, int member, int members) noexcept nogil:
        cdef int i, j, side = self.matrix.height
        cdef Py_ssize_t row, at, column
        cdef const double* block
        cdef double total, entry
        for row in range(
            self.matrix.first_row(member, members), self.matrix.first_row(member + 1, members)
        ):
            for at in range(self.matrix.start[row], self.matrix.start[row + 1]):
                block, column = self.matrix.value + at * side * side, self.matrix.column[at]
                if self.keeps_signs:
                    self.graph.value[at] = self.scale[row] * block[0] * self.scale[column]
                    continue
                total = 0
                for i in range(side):
                    for j in range(side):
                        entry = block[i * side + j] * self.scale[row * side + i]
                        entry *= self.scale[column * side + j]
                        total += entry * entry
                self.graph.value[at] = sqrt(total) if column == row else -sqrt(total)


def link_graph(Blocks matrix, scale, int threads, bint keep_signs=False):
    """The graph of SAS, where S = diag(scale): its blocks' norms, or its scalars as they are."""
    cdef Linking task = Linking()
    scale = np.ascontiguousarray(scale, np.float64)
    task.matrix, task.scale, task.keeps_signs = matrix, <double*>address(scale), keep_signs
    task.graph = Blocks(np.empty(matrix.count), matrix.indices, matrix.indptr, matrix.columns)
    task.run(team_size(matrix.size, threads))
    return task.graph


cdef class Aggregation(Task):
    """Vaněk's greedy aggregation, in an order that lets threads share it.

    Roots are chosen within fixed runs of rows, and then along the seams between the runs. Until
    they are numbered, aggregates go by their root's row.
    """

    cdef Blocks graph
    cdef const double* strongest
    cdef int32_t* rooted
    cdef int32_t* owner  # NULL while the roots are being chosen
    cdef double threshold
    cdef Py_ssize_t runs

    cdef void try_root(self, Py_ssize_t row, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Make an aggregate of a node and its neighbours, strong both ways, if all are free."""
        cdef const double* value = self.graph.value
        cdef const int32_t* column = self.graph.column
        cdef const double* strongest = self.strongest
        cdef int32_t* rooted = self.rooted
        cdef Py_ssize_t at, other, begin = self.graph.start[row], end = self.graph.start[row + 1]
        cdef double threshold = self.threshold, least = threshold * strongest[row]
        cdef bint has_neighbours = False
        for at in range(begin, end):
            other = column[at]
            if -value[at] < least or other >= self.graph.rows:
                continue
            if not first <= other < last:
                rooted[row] = ON_SEAM
                return
            if 0 < threshold * strongest[other] <= -value[at]:
                if rooted[other] >= 0:
                    return
                has_neighbours = True
        if not has_neighbours:
            return
        for at in range(begin, end):
            other = column[at]
            if -value[at] >= least and other < last:
                if 0 < threshold * strongest[other] <= -value[at]:
                    rooted[other] = row
        rooted[row] = row

    cdef void choose_roots(self, Py_ssize_t run) noexcept nogil:
        cdef Py_ssize_t row, first = self.graph.first_row(run, self.runs)
        cdef Py_ssize_t last = self.graph.first_row(run + 1, self.runs)
        for row in range(first, last):
            self.rooted[row] = FREE if self.strongest[row] > 0 else LEFT_OUT
        for row in range(first, last):
            if self.rooted[row] == FREE:
                self.try_root(row, first, last)

    cdef Py_ssize_t number_roots(self, int32_t* numbers) noexcept nogil:
        """Finish the seams, and number the aggregates in the order of their roots."""
        cdef Py_ssize_t row, count = 0, rows = self.graph.rows
        for row in range(rows):
            if self.rooted[row] == ON_SEAM:
                self.rooted[row] = FREE
                self.try_root(row, 0, rows)
            numbers[row] = count
            count += self.rooted[row] == row
        for row in range(rows):
            if self.rooted[row] >= 0:
                self.rooted[row] = numbers[self.rooted[row]]
        return count

    cdef int32_t host(self, Py_ssize_t row) noexcept nogil:
        """The aggregate that pulls hardest at a free node, or at the node that it hangs on."""
        cdef Py_ssize_t at, other, leader
        cdef int32_t best
        cdef double pull, most
        for _ in range(LONGEST_CHAIN):
            best, leader, most = LEFT_OUT, -1, self.threshold * self.strongest[row]
            for at in range(self.graph.start[row], self.graph.start[row + 1]):
                other, pull = self.graph.column[at], -self.graph.value[at]
                if other >= self.graph.rows:
                    continue
                if pull >= most and self.rooted[other] >= 0:
                    best, most = self.rooted[other], pull * (1 + 1e-9)  # the first of equals
                elif pull == self.strongest[row] and self.rooted[other] == FREE:
                    leader = other
            if best >= 0 or leader < 0:
                break
            row = leader
        return best

    cdef void share(self, int member, int members) noexcept nogil:
        cdef Py_ssize_t row, run
        if self.owner == NULL:
            for run in range(
                share_start(self.runs, member, members), share_start(self.runs, member + 1, members)
            ):
                self.choose_roots(run)
            return
        for row in range(
            self.graph.first_row(member, members), self.graph.first_row(member + 1, members)
        ):
            self.owner[row] = self.host(row) if self.rooted[row] == FREE else self.rooted[row]


def aggregate(Blocks graph, strongest, double threshold, int threads):
    """The aggregate of each node, −1 for none, and the number of aggregates.

    A link is strong for a node if it pulls with `threshold` of that node's strongest. Columns
    beyond the last row are ignored. Every aggregate has two nodes or more.
    """
    cdef Aggregation task = Aggregation()
    cdef Py_ssize_t count
    rooted, owners = np.empty(graph.rows, np.int32), np.empty(graph.rows, np.int32)
    task.graph, task.strongest, task.threshold = graph, <double*>address(strongest), threshold
    task.rooted, task.runs = <int32_t*>address(rooted), 1
    while 2 * task.runs * RUN_ROWS <= graph.rows:
        task.runs *= 2
    task.run(min(task.runs, threads))
    task.owner = <int32_t*>address(owners)
    with nogil:
        count = task.number_roots(task.owner)
    task.run(team_size(graph.count, threads))
    return owners, count


def aligned_phases(Blocks matrix):
    """A sign for each node, or for 2 × 2 blocks a complex phase, under which most links pull.

    A breadth-first search turns each node to agree with the neighbours that it has already turned.
    Columns beyond the last row are ignored. Also return the node at which each one's search began.
    """
    cdef int parts = matrix.height
    phases = np.zeros(matrix.rows, complex)
    queue, seen = np.empty(matrix.rows, np.int32), np.zeros(matrix.rows, np.uint8)
    cdef int32_t[::1] roots = np.empty(matrix.rows, np.int32)
    cdef double complex* phase = <double complex*>address(phases)
    cdef int32_t* order = <int32_t*>address(queue)
    cdef unsigned char* is_seen = <unsigned char*>address(seen)
    cdef Py_ssize_t head, row, at, other, tail = 0, start = 0
    cdef double complex pull
    with nogil:
        for head in range(matrix.rows):
            if head == tail:
                while is_seen[start]:
                    start += 1
                order[tail], is_seen[start] = start, True
                tail += 1
            row, pull = order[head], 0
            roots[row] = start
            for at in range(matrix.start[row], matrix.start[row + 1]):
                other = matrix.column[at]
                if other >= matrix.rows:
                    continue
                pull -= matrix.value[at * parts * parts] * phase[other]
                if parts == 2:
                    pull -= 1j * matrix.value[4 * at + 2] * phase[other]
                if not is_seen[other] and (parts == 2 or matrix.value[at] != 0):
                    order[tail], is_seen[other] = other, True
                    tail += 1
            phase[row] = pull * (1 / abs(pull)) if abs(pull) > 1e-300 else 1
    return phases if parts == 2 else phases.real.copy(), np.asarray(roots)
