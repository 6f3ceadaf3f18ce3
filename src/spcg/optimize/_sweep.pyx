"""The one fused vector step that every nonlinear method is written in.

It runs the kernels' own loops one after another on each tile, while the tile is in cache, so any
number of terms, copies and inner products costs a single pass through memory.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport isnan
from libc.string cimport memcpy

from spcg._kernels cimport LANES, PQ, SLOTS, TILE, Space, Step, tile_count, tile_end
from spcg._team cimport run_team, share_start

cdef enum:
    LARGEST = 0  # places in a tile's row of results
    SQUARE = 1
    PRODUCTS = 2


def sweep(Space space, weights, terms, into=(), against=()):
    """Form v = Σ weights[i]·terms[i], and store it in each vector of `into`.

    Return max|v|, vᵀv, and vᵀw for each w in `against`. A term may also be in `into`. The space
    is of single vectors of doubles.
    """
    cdef Sweep plan = Sweep(space)
    cdef int at
    if not 0 < len(weights) == len(terms):
        raise ValueError("A sweep takes one or more vectors of doubles, each with a weight.")
    for at in range(len(terms)):
        plan.add(weights[at], plan.first(terms[at]))
    for vector in into:
        plan.store_in(plan.first(vector))
    for vector in against:
        plan.multiply_by(plan.first(vector))
    plan.run(True)
    return [plan.largest, plan.square] + [plan.products[at] for at in range(len(against))]


@cython.final
cdef class Sweep:
    """The same for compiled callers, who name the vectors one by one and keep them alive."""

    def __cinit__(self, Space space):
        if space.span != 1 or space.real_size != sizeof(double):
            raise ValueError("A sweep takes one or more vectors of doubles, each with a weight.")
        self.space, self.job.simd, self.job.rows = space, space.simd, space.rows

    cdef double* first(self, object vector) except? NULL:
        return <double*>self.space.pointer(vector)

    cdef int add(self, double weight, double* term) except -1:
        append(&self.job.terms, term)
        self.job.weights[self.job.terms.count - 1] = weight
        return 0

    cdef int store_in(self, double* vector) except -1:
        return append(&self.job.into, vector)

    cdef int multiply_by(self, double* vector) except -1:
        return append(&self.job.against, vector)

    cdef int run(self, bint measures) except -1:
        """Set `products`, and if it `measures` v, `largest` and `square`. Forget the vectors."""
        cdef Job* job = &self.job
        cdef Py_ssize_t tile, tiles = tile_count(job.rows)
        cdef int at, count = job.against.count
        cdef const double* found
        job.measures = measures
        job.results = <double*>PyMem_Malloc(tiles * (PRODUCTS + count) * sizeof(double))
        if job.results == NULL:
            raise MemoryError
        if tiles == 1:  # over sooner than the GIL could be handed on
            sweep_share(job, 0, 1)
        else:
            with nogil:
                run_team(sweep_share, job, self.space.threads)
        self.largest = self.square = 0
        for at in range(count):
            self.products[at] = 0
        for tile in range(tiles):
            found = job.results + tile * (PRODUCTS + count)
            for at in range(count):
                self.products[at] += found[PRODUCTS + at]
            if measures:
                self.square += found[SQUARE]
                if found[LARGEST] > self.largest or isnan(found[LARGEST]):
                    self.largest = found[LARGEST]
        PyMem_Free(job.results)
        job.terms.count = job.into.count = job.against.count = 0
        return 0


cdef int append(Vectors* vectors, double* vector) except -1:
    if vectors.count == MAX_VECTORS:
        raise ValueError(f"A sweep takes at most {MAX_VECTORS} vectors of a kind.")
    vectors.first[vectors.count] = vector
    vectors.count += 1
    return 0


cdef void sweep_share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t tile, tiles = tile_count(job.rows), first, rows
    cdef double scratch[TILE]
    cdef double sums[SLOTS]
    cdef double* results
    cdef Step step
    cdef int at
    step.span, step.diagonal = 1, NULL
    for tile in range(share_start(tiles, member, members), share_start(tiles, member + 1, members)):
        first = tile * TILE
        rows = tile_end(tile, job.rows) - first
        results = job.results + tile * (PRODUCTS + job.against.count)
        step.p = step.q = combination(job, first, rows, &step, scratch)
        if job.measures:
            job.simd.largest(&step, 0, rows, sums)
            results[LARGEST] = sums[0]
            job.simd.dot(&step, 0, rows, sums)
            results[SQUARE] = sums[PQ]
        for at in range(job.against.count):
            step.q = job.against.first[at] + first
            job.simd.dot(&step, 0, rows, sums)
            results[PRODUCTS + at] = sums[PQ]
        for at in range(job.into.count):
            if job.into.first[at] + first != step.p:
                memcpy(job.into.first[at] + first, step.p, rows * sizeof(double))


cdef double* combination(
    const Job* job, Py_ssize_t first, Py_ssize_t rows, Step* step, double* scratch
) noexcept nogil:
    """One tile of v: in the scratch, unless v is just the first term."""
    cdef double* v = job.terms.first[0] + first
    cdef double weight = job.weights[0]
    cdef int at
    for at in range(1, job.terms.count):
        combine(job, rows, step, weight, v, job.weights[at], job.terms.first[at] + first, scratch)
        v, weight = scratch, 1
    if weight != 1:
        combine(job, rows, step, weight, v, 0, v, scratch)
        return scratch
    return v


cdef inline void combine(
    const Job* job, Py_ssize_t rows, Step* step,
    double a, double* x, double b, double* y, double* out,
) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        step.alpha[lane], step.beta[lane] = a, b
    step.p, step.q, step.x = x, y, out
    job.simd.combine(step, 0, rows, NULL)
