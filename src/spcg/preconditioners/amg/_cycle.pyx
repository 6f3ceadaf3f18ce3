"""The multigrid cycle. Each pass is one product, finished tile by tile while it is in cache.

A block of vectors goes through the same passes, on a copy of the levels in compressed rows.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport ilogb, ldexp

from spcg._kernels cimport (
    LANES, SLOTS, TILE, Kernel, Matrix, Step, address, simd_for, real_t, tile_count, tile_end,
)
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned
from spcg.operators.adapters import MIN_BLOCK_WIDTH, Action, adapt

ctypedef fused outer_t:
    float
    double

cdef enum:
    MOST_SWEEPS = 8

# A residual whose largest entry is further than this from 1 is scaled before it is rounded.
cdef double SAFE_RANGE = 2.0**30

cdef enum Finish:  # what becomes of the product q
    RELAX     # out = x + step·w·(b − q)
    RESIDUAL  # out = b − q
    RESTRICT  # b = q;  out = step·w·q
    CORRECT   # out += step·q

ctypedef struct Pass:
    Finish finish
    void* matrix
    int span
    const void* x
    const void* w
    bint w_repeats  # if so, it is one tile long
    void* b
    void* out
    double step
    void* answer  # if not NULL, where `out` goes instead, in the caller's precision
    int answer_size
    double unit


cdef inline void rescale(
    const outer_t* source, real_t* target, double factor, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[i] = <real_t>(factor * source[i])


cdef void finish_tile(
    const Pass* job, real_t* q, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    cdef const real_t* x = <real_t*>job.x + first
    cdef const real_t* w = <real_t*>job.w + (0 if job.w_repeats else first)
    cdef real_t* b = <real_t*>job.b + first
    cdef real_t* out = q if job.answer else <real_t*>job.out + first
    cdef real_t step = <real_t>job.step
    cdef Py_ssize_t i
    if job.finish == RELAX:
        for i in range(count):
            out[i] = x[i] + step * w[i] * (b[i] - q[i])
    elif job.finish == RESIDUAL:
        for i in range(count):
            out[i] = b[i] - q[i]
    elif job.finish == RESTRICT:
        for i in range(count):
            b[i], out[i] = q[i], step * w[i] * q[i]
    else:
        for i in range(count):
            out[i] = (<real_t*>job.out)[first + i] + step * q[i]
    if job.answer and job.answer_size == sizeof(float):
        rescale(q, <float*>job.answer + first, job.unit, count)
    elif job.answer:
        rescale(q, <double*>job.answer + first, job.unit, count)


cdef void pass_share(void* argument, int member, int members) noexcept nogil:
    cdef const Pass* job = <Pass*>argument
    cdef double memory[LANES * TILE + 8]
    cdef void* q = <void*>((<size_t>memory + 63) // 64 * 64)
    cdef Py_ssize_t tile, first, count
    for tile in range(
        (<Matrix>job.matrix).first_tile(member, members),
        (<Matrix>job.matrix).first_tile(member + 1, members),
    ):
        (<Matrix>job.matrix).multiply_tile(tile, job.x, q, job.span)
        first = job.span * tile * TILE
        count = job.span * tile_end(tile, (<Matrix>job.matrix).rows) - first
        if (<Matrix>job.matrix).real_size == sizeof(float):
            finish_tile(job, <float*>q, first, count)
        else:
            finish_tile(job, <double*>q, first, count)


cdef void finish_share(void* argument, int member, int members) noexcept nogil:
    """For a storage that has no tiles, whose whole product is already in `out`."""
    cdef const Pass* job = <Pass*>argument
    cdef Py_ssize_t tile, first, count, rows = (<Kernel>job.matrix).rows, tiles = tile_count(rows)
    for tile in range(share_start(tiles, member, members), share_start(tiles, member + 1, members)):
        first, count = tile * TILE, tile_end(tile, rows) - tile * TILE
        if (<Kernel>job.matrix).real_size == sizeof(float):
            finish_tile(job, <float*>job.out + first, first, count)
        else:
            finish_tile(job, <double*>job.out + first, first, count)


cdef class Stage:
    """A level with the vectors of one caller. `x` and `spare` trade places at every sweep."""

    cdef Matrix P, R
    cdef Kernel A, exact
    cdef bint is_tiled  # whether A is a Matrix too; if not, it is real
    cdef bint is_eliminated
    cdef Stage below
    cdef object memory
    cdef double steps[MOST_SWEEPS]
    cdef double boost
    cdef int span, sweeps, visits
    cdef const void* w
    cdef bint w_repeats
    cdef void* b
    cdef void* x
    cdef void* spare

    def __init__(self, level, Stage below, int span):
        self.below, self.span = below, span
        if isinstance(level, Kernel):
            rows, dtype = level.rows, level.dtype
            self.exact = adapt(Action(level), dtype, span, None)
        else:
            self.A, self.P, self.R = level.A, level.P, level.R
            self.is_tiled, self.is_eliminated = isinstance(self.A, Matrix), level.is_eliminated
            self.sweeps, self.visits, self.boost = len(level.steps), level.visits, level.boost
            if not 0 < self.sweeps <= MOST_SWEEPS:
                raise ValueError(f"A smoother has from 1 to {MOST_SWEEPS} steps.")
            for sweep, step in enumerate(level.steps):
                self.steps[sweep] = step
            rows, dtype = self.A.rows, self.A.dtype
        width = span // (2 if dtype.kind == "c" else 1)
        self.memory = [aligned(rows * width, dtype) for _ in range(3)]
        self.b, self.x = address(self.memory[0]), address(self.memory[1])
        self.spare = address(self.memory[2])
        self.w = self.b
        if self.exact is None:
            self.memory.append(level.weights if width == 1 else np.repeat(level.weights, width))
            self.w, self.w_repeats = address(self.memory[3]), len(level.weights) < rows

    cdef int run(
        self, Finish finish, Kernel matrix, const void* x, void* out, double step, int threads,
        const Pass* ending=NULL,
    ) except -1 nogil:
        cdef Pass job = Pass(
            finish, <void*>matrix, self.span, x, self.w, self.w_repeats, self.b, out, step,
            NULL, 0, 1,
        )
        if ending:
            job.answer, job.answer_size, job.unit = ending.answer, ending.answer_size, ending.unit
        threads = team_size(matrix.work * self.span, threads)
        if self.is_tiled or finish == RESTRICT or finish == CORRECT:
            run_team(pass_share, &job, threads)
        else:
            matrix.apply(x, out, 1, threads)
            run_team(finish_share, &job, threads)
        return 0

    cdef int smooth(self, int first, int threads, const Pass* ending) except -1 nogil:
        cdef int sweep
        for sweep in range(first, self.sweeps):
            self.run(
                RELAX, self.A, self.x, self.spare, self.steps[sweep], threads,
                ending if sweep == self.sweeps - 1 else NULL,
            )
            self.x, self.spare = self.spare, self.x
        return 0

    cdef int correct(self, const void* residual, int threads, const Pass* ending) except -1 nogil:
        self.below.run(RESTRICT, self.R, residual, self.below.x, self.below.steps[0], threads)
        self.below.solve(threads, NULL)
        return self.run(CORRECT, self.P, self.below.x, self.x, self.boost, threads, ending)

    cdef int solve(self, int threads, const Pass* ending) except -1 nogil:
        """Approximate A⁻¹b in x, which holds the first sweep from zero: steps[0]·w·b."""
        cdef int visit
        if self.exact is not None:
            threads = team_size(self.exact.work * self.span, threads)
            return self.exact.apply(self.b, self.x, self.span, threads)
        if self.is_eliminated:
            self.correct(self.b, threads, ending)
            return 0
        self.smooth(1, threads, NULL)
        for visit in range(self.visits):
            if self.below is not None:
                self.run(RESIDUAL, self.A, self.x, self.spare, 0, threads)
                self.correct(self.spare, threads, NULL)
            self.smooth(0, threads, ending if visit == self.visits - 1 else NULL)
        return 0


cdef void take_tile(
    Stage top, const outer_t* r, real_t* b, double factor, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    cdef real_t* x = <real_t*>top.x + first
    cdef const real_t* w = <real_t*>top.w + (0 if top.w_repeats else first)
    cdef real_t step = <real_t>top.steps[0]
    cdef Py_ssize_t i
    b += first
    rescale(r + first, b, factor, last - first)
    for i in range(last - first):
        x[i] = step * w[i] * b[i]


cdef void take_share(void* cycle, int member, int members) noexcept nogil:
    (<Cycle>cycle).take(member, members)


cdef class Cycle(Kernel):
    """One cycle from zero, on vectors of `dtype`; the levels may be of another precision.

    `levels` ends with a kernel that solves exactly, or with a level that has no P. They hold
    `factor` times the matrix, which the cycle undoes.
    """

    cdef readonly tuple levels
    cdef list levels_for_blocks
    cdef double factor, unit
    cdef Stage top
    cdef object memory
    cdef const void* residual
    cdef double* largest  # in each tile of the residual

    def __init__(self, levels, dtype, double factor, Py_ssize_t work):
        self.levels, self.factor = tuple(levels), factor
        Kernel.__init__(self, levels[0].A.rows, levels[0].A.rows, dtype, work)

    def bind(self, int span):
        if self.parts < span < self.parts * MIN_BLOCK_WIDTH:
            return None
        if span > self.parts and self.levels_for_blocks is None:
            self.levels_for_blocks = [
                level if isinstance(level, Kernel) else level.for_blocks() for level in self.levels
            ]
        cdef Cycle twin = Cycle(self.levels, self.dtype, self.factor, self.work)
        for level in reversed(self.levels if span == self.parts else self.levels_for_blocks):
            twin.top = Stage(level, twin.top, span)
        twin.memory = np.empty(tile_count(self.rows))
        twin.largest = <double*>address(twin.memory)
        return twin

    cdef void take(self, int member, int members) noexcept nogil:
        """Copy the residual over `unit` to the top level, and make the first sweep."""
        cdef Py_ssize_t tile, first, last, tiles = tile_count(self.rows)
        cdef bint is_single = self.top.A.real_size == sizeof(float)
        cdef double factor = 1 / self.unit
        cdef double sums[LANES * SLOTS]
        cdef Step step
        step.p, step.span = <void*>self.residual, self.top.span
        for tile in range(
            share_start(tiles, member, members), share_start(tiles, member + 1, members)
        ):
            first, last = tile * TILE, tile_end(tile, self.rows)
            simd_for(self.real_size).largest(&step, first, last, sums)
            self.largest[tile], first, last = sums[0], step.span * first, step.span * last
            if self.real_size == sizeof(float) and is_single:
                take_tile(self.top, <float*>step.p, <float*>self.top.b, factor, first, last)
            elif self.real_size == sizeof(float):
                take_tile(self.top, <float*>step.p, <double*>self.top.b, factor, first, last)
            elif is_single:
                take_tile(self.top, <double*>step.p, <float*>self.top.b, factor, first, last)
            else:
                take_tile(self.top, <double*>step.p, <double*>self.top.b, factor, first, last)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef Pass ending
        cdef Py_ssize_t tile
        cdef double largest = 0
        if self.top is None:
            with gil:
                raise TypeError("A cycle must be bound before it is applied.")
        self.residual, self.unit = x, 1
        run_team(take_share, <void*>self, team_size(self.rows * span, threads))
        for tile in range(tile_count(self.rows)):
            largest = max(self.largest[tile], largest)
        if largest > 0 and not 1 / SAFE_RANGE < largest < SAFE_RANGE:
            self.unit = ldexp(1, max(ilogb(min(largest, DBL_MAX)), -1022))
            run_team(take_share, <void*>self, team_size(self.rows * span, threads))
        ending.answer, ending.answer_size, ending.unit = y, self.real_size, self.unit * self.factor
        return self.top.solve(threads, &ending)
