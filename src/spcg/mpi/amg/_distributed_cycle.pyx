"""The multigrid cycle over ranks. Every pass is one product, with its messages under way."""

from spcg._kernels cimport TILE, Diagonal, Kernel, Matrix, address, real_t, tile_end
from spcg._team cimport run_team, team_size
from spcg.mpi._product cimport Distributed

from spcg._kernels import aligned

# y = start + factor·w·(Ax − b), where w, or start and w, or b and w are left out if NULL. As it is
# linear in Ax, the ghosts' share can be added afterwards.
ctypedef struct Pass:
    void* matrix
    const void* x
    void* y
    const void* start
    double factor
    const void* w
    const void* b


cdef void finish_tile(
    const Pass* job, const real_t* product, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    cdef real_t* y = <real_t*>job.y + first
    cdef const real_t* start = <real_t*>job.start + first
    cdef const real_t* w = <real_t*>job.w + first
    cdef const real_t* b = <real_t*>job.b + first
    cdef real_t factor = <real_t>job.factor
    cdef Py_ssize_t i
    if job.w:
        for i in range(count):
            y[i] = start[i] + factor * w[i] * (product[i] - b[i])
    elif job.b:
        for i in range(count):
            y[i] = factor * (product[i] - b[i])
    else:
        for i in range(count):
            y[i] += factor * product[i]


cdef void pass_share(void* argument, int member, int members) noexcept nogil:
    cdef const Pass* job = <Pass*>argument
    cdef double memory[2 * TILE + 8]
    cdef void* product = <void*>((<size_t>memory + 63) // 64 * 64)
    cdef int parts = (<Matrix>job.matrix).parts
    cdef Py_ssize_t tile, count, rows = (<Matrix>job.matrix).rows
    for tile in range(
        (<Matrix>job.matrix).first_tile(member, members),
        (<Matrix>job.matrix).first_tile(member + 1, members),
    ):
        (<Matrix>job.matrix).multiply_tile(tile, job.x, product, parts)
        count = parts * (tile_end(tile, rows) - tile * TILE)
        if (<Matrix>job.matrix).real_size == sizeof(float):
            finish_tile(job, <float*>product, parts * tile * TILE, count)
        else:
            finish_tile(job, <double*>product, parts * tile * TILE, count)


cdef int run_pass(Distributed matrix, Pass job, int threads) except -1 nogil:
    job.matrix = <void*>matrix.local
    matrix.pack(job.x, matrix.outbox, threads)
    matrix.send()
    run_team(pass_share, &job, team_size(matrix.local.work, threads))
    return matrix.receive(job.y, job.factor, job.w, threads)


cdef class Correction(Kernel):
    """P·inner·R: a solve on other unknowns, which other ranks may own."""

    cdef Distributed P, R
    cdef Kernel inner
    cdef object memory
    cdef void* b
    cdef void* x

    def __init__(self, Distributed P, Kernel inner, Distributed R):
        Kernel.__init__(self, P.rows, P.rows, P.dtype, P.work + inner.work + R.work)
        self.P, self.inner, self.R = P, inner, R
        self.memory = aligned(R.rows, R.dtype), aligned(R.rows, R.dtype)
        self.b, self.x = address(self.memory[0]), address(self.memory[1])

    cdef int descend(self, const void* r, int threads) except -1 nogil:
        self.R.apply(r, self.b, self.parts, threads)
        return self.inner.apply(self.b, self.x, self.parts, team_size(self.inner.work, threads))

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        self.descend(x, threads)
        return self.P.apply(self.x, y, span, threads)


cdef class Elimination(Kernel):
    """A level whose nodes are solved for by their `weights`, or else by the `correction`."""

    cdef Diagonal weights
    cdef Correction correction

    def __init__(self, weights, Correction correction):
        Kernel.__init__(self, len(weights), len(weights), correction.dtype, correction.work)
        self.weights, self.correction = Diagonal(weights), correction

    cdef int apply(self, const void* b, void* y, int span, int threads) except -1 nogil:
        self.weights.apply(b, y, 1, team_size(self.rows, threads))
        self.correction.descend(b, threads)
        return run_pass(
            self.correction.P, Pass(NULL, self.correction.x, y, y, 1, NULL, NULL), threads
        )


cdef class Stage(Kernel):
    """One level of a cycle from zero: sweeps, a `correction` if there is one, and sweeps again.

    `weights` is the reciprocal diagonal, once for each real in a vector, and `steps` has the
    length of each sweep. The correction counts `boost` times.
    """

    cdef Distributed A
    cdef Correction correction
    cdef double boost
    cdef Diagonal first_sweep
    cdef const double[::1] steps  # over the first, which is part of the weights
    cdef object memory
    cdef void* spare

    def __init__(self, Distributed A, weights, steps, Correction correction, double boost):
        work = 2 * len(steps) * A.work + (correction.work if correction else 0)
        Kernel.__init__(self, A.rows, A.rows, A.dtype, work)
        self.A, self.correction, self.boost = A, correction, boost
        self.first_sweep, self.steps = Diagonal(weights * float(steps[0])), steps / steps[0]
        self.memory = aligned(A.rows, A.dtype)
        self.spare = address(self.memory)

    cdef int apply(self, const void* b, void* y, int span, int threads) except -1 nogil:
        cdef const void* w = self.first_sweep.first_entry
        cdef Py_ssize_t sweep, sweeps = self.steps.shape[0]
        cdef Pass correct
        cdef void* x = self.spare  # it trades places with y an odd number of times
        self.first_sweep.apply(b, x, 1, team_size(self.rows, threads))
        for sweep in range(1, 2 * sweeps):
            if sweep == sweeps and self.correction is not None:
                run_pass(self.A, Pass(NULL, x, y, NULL, -1, NULL, b), threads)
                self.correction.descend(y, threads)
                correct = Pass(NULL, self.correction.x, x, x, self.boost, NULL, NULL)
                run_pass(self.correction.P, correct, threads)
            run_pass(self.A, Pass(NULL, x, y, x, -self.steps[sweep % sweeps], w, b), threads)
            x, y = y, x
        return 0
