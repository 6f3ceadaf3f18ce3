"""The multigrid cycle. Each pass is one product, finished tile by tile while it is in cache.

A block of vectors goes through the same passes, on a copy of the levels in compressed rows.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport ilogb, ldexp
from libc.string cimport memcpy

from spcg._kernels cimport (
    LANES, SLOTS, TILE, Kernel, Matrix, Space, Step, address, simd_for, real_t, tile_count,
    tile_end,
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

ctypedef struct Weights:  # w, the reciprocal diagonal
    const void* first
    bint repeats  # if so, it is one tile long
    int parts     # its reals in a row

ctypedef struct Ending:  # the last pass writes unit·out to `answer`, in the caller's precision
    void* answer
    int real_size
    double unit
    void* space  # with `step`, if the answer's dot with the residual is wanted
    const Step* step

ctypedef struct Pass:
    Finish finish
    void* matrix
    int span
    const void* x
    Weights w
    void* b
    void* out
    double step
    const Ending* ending


cdef inline void rescale(
    const outer_t* source, real_t* target, double factor, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[i] = <real_t>(factor * source[i])


cdef inline void weigh(
    const Weights* weights, real_t step, Py_ssize_t tile, Py_ssize_t rows, int span,
    const real_t* b, const real_t* q, const real_t* x, real_t* out,
) noexcept nogil:
    """out = x + step·w·(b − q) in one tile, or step·w·b if there are no x and q."""
    cdef const real_t* w = <real_t*>weights.first
    cdef Py_ssize_t i, row
    cdef real_t weight
    w += 0 if weights.repeats else tile * TILE * weights.parts
    if span == weights.parts:
        for i in range(rows * span):
            out[i] = x[i] + step * w[i] * (b[i] - q[i]) if x else step * w[i] * b[i]
        return
    for row in range(rows):
        weight = step * w[row * weights.parts]
        for i in range(row * span, (row + 1) * span):
            out[i] = x[i] + weight * (b[i] - q[i]) if x else weight * b[i]


cdef void finish_tile(const Pass* job, real_t* q, Py_ssize_t tile) noexcept nogil:
    cdef Py_ssize_t rows = tile_end(tile, (<Kernel>job.matrix).rows) - tile * TILE
    cdef Py_ssize_t i, first = job.span * tile * TILE, count = job.span * rows
    cdef const Ending* ending = job.ending
    cdef real_t* b = <real_t*>job.b + first
    cdef real_t* out = q if ending else <real_t*>job.out + first
    cdef real_t step = <real_t>job.step
    if job.finish == RELAX:
        weigh(&job.w, step, tile, rows, job.span, b, q, <real_t*>job.x + first, out)
    elif job.finish == RESIDUAL:
        for i in range(count):
            out[i] = b[i] - q[i]
    elif job.finish == RESTRICT:
        memcpy(b, q, count * sizeof(real_t))
        weigh(&job.w, step, tile, rows, job.span, q, <real_t*>NULL, <real_t*>NULL, out)
    else:
        for i in range(count):
            out[i] = (<real_t*>job.out)[first + i] + step * q[i]
    if not ending:
        return
    if ending.real_size == sizeof(float):
        rescale(q, <float*>ending.answer + first, ending.unit, count)
    else:
        rescale(q, <double*>ending.answer + first, ending.unit, count)
    if ending.space:
        (<Space>ending.space).on_tile((<Space>ending.space).simd.dot, ending.step, tile)


cdef void pass_share(void* argument, int member, int members) noexcept nogil:
    cdef const Pass* job = <Pass*>argument
    cdef double memory[LANES * TILE + 8]
    cdef void* q = <void*>((<size_t>memory + 63) // 64 * 64)
    cdef Py_ssize_t tile
    for tile in range(
        (<Matrix>job.matrix).first_tile(member, members),
        (<Matrix>job.matrix).first_tile(member + 1, members),
    ):
        (<Matrix>job.matrix).multiply_tile(tile, job.x, q, job.span)
        if (<Matrix>job.matrix).real_size == sizeof(float):
            finish_tile(job, <float*>q, tile)
        else:
            finish_tile(job, <double*>q, tile)


cdef void finish_share(void* argument, int member, int members) noexcept nogil:
    """For a storage that has no tiles, whose whole product is already in `out`."""
    cdef const Pass* job = <Pass*>argument
    cdef Py_ssize_t tile, tiles = tile_count((<Kernel>job.matrix).rows)
    for tile in range(share_start(tiles, member, members), share_start(tiles, member + 1, members)):
        if (<Kernel>job.matrix).real_size == sizeof(float):
            finish_tile(job, <float*>job.out + tile * TILE, tile)
        else:
            finish_tile(job, <double*>job.out + tile * TILE, tile)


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
    cdef Weights w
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
        parts = 2 if dtype.kind == "c" else 1
        self.memory = [aligned(rows * span // parts, dtype) for _ in range(3)]
        self.b, self.x = address(self.memory[0]), address(self.memory[1])
        self.spare = address(self.memory[2])
        self.w = Weights(self.b, False, span)  # an exact solve ignores the first sweep
        if self.exact is None:
            self.memory.append(level.weights)
            self.w = Weights(address(level.weights), len(level.weights) < rows, parts)

    cdef int run(
        self, Finish finish, Kernel matrix, const void* x, void* out, double step, int threads,
        const Ending* ending=NULL,
    ) except -1 nogil:
        cdef Pass job = Pass(finish, <void*>matrix, self.span, x, self.w, self.b, out, step, ending)
        threads = team_size(matrix.work * self.span, threads)
        if self.is_tiled or finish == RESTRICT or finish == CORRECT:
            run_team(pass_share, &job, threads)
        else:
            matrix.apply(x, out, 1, threads)
            run_team(finish_share, &job, threads)
        return 0

    cdef int smooth(self, int first, int threads, const Ending* ending) except -1 nogil:
        cdef int sweep
        for sweep in range(first, self.sweeps):
            self.run(
                RELAX, self.A, self.x, self.spare, self.steps[sweep], threads,
                ending if sweep == self.sweeps - 1 else NULL,
            )
            self.x, self.spare = self.spare, self.x
        return 0

    cdef int correct(self, const void* r, int threads, const Ending* ending) except -1 nogil:
        self.below.run(RESTRICT, self.R, r, self.below.x, self.below.steps[0], threads)
        self.below.solve(threads, NULL)
        return self.run(CORRECT, self.P, self.below.x, self.x, self.boost, threads, ending)

    cdef int solve(self, int threads, const Ending* ending) except -1 nogil:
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
    Stage top, const outer_t* r, real_t* b, double factor, Py_ssize_t tile
) noexcept nogil:
    cdef Py_ssize_t first = top.span * tile * TILE, rows = tile_end(tile, top.A.rows) - tile * TILE
    rescale(r + first, b + first, factor, top.span * rows)
    weigh(
        &top.w, <real_t>top.steps[0], tile, rows, top.span, b + first, <real_t*>NULL,
        <real_t*>NULL, <real_t*>top.x + first,
    )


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
        cdef Py_ssize_t tile, tiles = tile_count(self.rows)
        cdef bint is_single = self.top.A.real_size == sizeof(float)
        cdef double factor = 1 / self.unit
        cdef double sums[LANES * SLOTS]
        cdef Step step
        step.p, step.span = <void*>self.residual, self.top.span
        for tile in range(
            share_start(tiles, member, members), share_start(tiles, member + 1, members)
        ):
            simd_for(self.real_size).largest(&step, tile * TILE, tile_end(tile, self.rows), sums)
            self.largest[tile] = sums[0]
            if self.real_size == sizeof(float) and is_single:
                take_tile(self.top, <float*>step.p, <float*>self.top.b, factor, tile)
            elif self.real_size == sizeof(float):
                take_tile(self.top, <float*>step.p, <double*>self.top.b, factor, tile)
            elif is_single:
                take_tile(self.top, <double*>step.p, <float*>self.top.b, factor, tile)
            else:
                take_tile(self.top, <double*>step.p, <double*>self.top.b, factor, tile)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        return self.run(x, Ending(y, self.real_size, 1, NULL, NULL), span, threads)

    cdef int apply_and_dot(self, Space space, const Step* step) except -1 nogil:
        cdef Ending ending = Ending(step.q, self.real_size, 1, <void*>space, step)
        return self.run(step.p, ending, space.span, space.threads)

    cdef int run(self, const void* x, Ending ending, int span, int threads) except -1 nogil:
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
        ending.unit = self.unit * self.factor
        return self.top.solve(threads, &ending)
