"""CSR products and fused vector steps, and the two ideas that everything compiled is built on.

A `Space` is a set of vectors, with their inner product and the threads that work on them. A
`Kernel` is a linear map between such vectors: a matrix in some storage, or a preconditioner.

A vector is a C-contiguous array with `span` reals in each row: one if it is real, two if it is
complex, and k times as many for a block of k. Rows are cut into tiles of a fixed size. A thread
takes whole tiles, and the tiles' sums are added in order, so no result depends on the threads.
"""

import os

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport frexp, isfinite, isnan, ldexp, sqrt
from libc.string cimport memset

from spcg._team cimport run_team, share_start, team_size


cdef extern from "simd.h" nogil:
    const SimdTable* const* spcg_simd(int instruction_set)

cdef enum:
    CACHE_LINE = 64
    ROW_WORK = 4  # a row's share of the vector steps, in matrix entries

TILE_ROWS = TILE
WIDEST_SPAN = LANES

cdef tuple INSTRUCTION_SETS = ("portable", "avx2", "avx512", "neon")
cdef const SimdTable* const* tables


def instruction_sets():
    """The instruction sets that this build and processor can run, the widest last."""
    return [name for i, name in enumerate(INSTRUCTION_SETS) if spcg_simd(i) != NULL]


def instruction_set():
    """The instruction set in use."""
    return [name for i, name in enumerate(INSTRUCTION_SETS) if spcg_simd(i) == tables][0]


def use_instruction_set(name):
    """Run the kernels on another instruction set from now on."""
    global tables
    if name not in instruction_sets():
        raise ValueError(
            f"This machine cannot run the instruction set {name!r}. "
            f"Set SPCG_SIMD to one of {', '.join(instruction_sets())}, or unset it."
        )
    tables = spcg_simd(INSTRUCTION_SETS.index(name))


use_instruction_set(os.environ.get("SPCG_SIMD") or instruction_sets().pop())


cdef const SimdTable* simd_for(int real_size) noexcept nogil:
    return tables[real_size == sizeof(double)]


cdef void* address(object array) except? NULL:
    """The first byte of a contiguous array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* first = view.buf
    PyBuffer_Release(&view)
    return first


def aligned(Py_ssize_t count, dtype, bint zeroed=False):
    """An array that starts on a cache line, so that no vector load straddles two."""
    cdef Py_ssize_t size = dtype.itemsize, skip
    allocate = np.zeros if zeroed else np.empty
    if count < TILE:
        return allocate(count, dtype)
    padded = allocate(count + CACHE_LINE // size, dtype)
    skip = (-<size_t>address(padded)) % CACHE_LINE // size
    return padded[skip:skip + count]


cpdef double power_of_two(double magnitude) noexcept:
    """A power of two near a magnitude, with a finite reciprocal: scaling by it rounds nothing."""
    cdef int exponent = 1
    if magnitude > 0 and isfinite(magnitude):
        frexp(magnitude, &exponent)
    return ldexp(1, max(exponent - 1, -1022))


ctypedef struct SpaceJob:
    void* space
    VectorLoop loop
    const Step* step


cdef void space_share(void* argument, int member, int members) noexcept nogil:
    cdef SpaceJob* job = <SpaceJob*>argument
    cdef Py_ssize_t tile, tiles = tile_count((<Space>job.space).rows)
    for tile in range(share_start(tiles, member, members), share_start(tiles, member + 1, members)):
        (<Space>job.space).on_tile(job.loop, job.step, tile)


cdef class Space:
    """Vectors of `rows` entries, or blocks of `width` of them, for one caller at a time.

    Inner products are real: of complex vectors they give Re(xᴴy), which is all that a Hermitian
    problem needs. If the rows are spread over processes, `reduction.sum(array)` and
    `reduction.max(array)` combine an array of doubles across them, in place.
    """

    def __init__(self, Py_ssize_t rows, dtype, int width=1, int threads=1, reduction=None):
        self.rows, self.dtype, self.width, self.threads = rows, np.dtype(dtype), width, threads
        self.reduction, self.is_distributed = reduction, reduction is not None
        self.parts = 2 if self.dtype.kind == "c" else 1
        self.real_size = self.dtype.itemsize // self.parts
        self.span = self.parts * width
        if width < 1 or LANES % self.span:
            raise ValueError(f"A row's {self.span} reals must divide {LANES}.")
        self.simd = simd_for(self.real_size)
        self.partial_sums = <double*>PyMem_Malloc(
            tile_count(rows) * SLOTS * self.span * sizeof(double)
        )
        if self.partial_sums == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.partial_sums)

    def empty(self, bint zeroed=False):
        vector = aligned(self.rows * self.width, self.dtype, zeroed)
        return vector if self.width == 1 else vector.reshape(self.rows, self.width)

    def zeros(self):
        return self.empty(True)

    def dot(self, x, y):
        """Re(xᴴy): a float, or for blocks an array with one for each column."""
        cdef Step step
        cdef double totals[SLOTS][LANES]
        self.prepare(&step)
        step.p, step.q = self.pointer(x), self.pointer(y)
        with nogil:
            self.on_all_tiles(self.simd.dot, &step)
            self.collect(PQ, PQ, totals)
        if self.width == 1:
            return totals[PQ][0]
        return np.array([totals[PQ][column] for column in range(self.width)])

    def combine(self, double a, x, double b, y, out=None):
        """a·x + b·y, into `out`, which may be x or y."""
        cdef Step step
        cdef int lane
        if out is None:
            out = self.empty()
        self.prepare(&step)
        step.p, step.q, step.x = self.pointer(x), self.pointer(y), self.pointer(out)
        for lane in range(LANES):
            step.alpha[lane], step.beta[lane] = a, b
        with nogil:
            self.on_all_tiles(self.simd.combine, &step)
        return out

    def scaled(self, double factor, x, out=None):
        """factor·x, even where the factor itself lies outside single precision."""
        if self.real_size == sizeof(float) and not 1e-37 < abs(factor) < 1e38:
            out = self.empty() if out is None else out
            with np.errstate(all="ignore"):
                out[...] = x.astype(np.result_type(x, np.float64)) * factor
            return out
        return self.combine(factor, x, 0, x, out)

    def largest(self, x):
        """The largest magnitude of a real or imaginary part; NaN if there is one."""
        cdef Step step
        cdef Py_ssize_t tile
        cdef double most = 0, found
        self.prepare(&step)
        step.p = self.pointer(x)
        with nogil:
            self.on_all_tiles(self.simd.largest, &step)
            for tile in range(tile_count(self.rows)):
                found = self.partial_sums[tile * SLOTS * self.span]
                if found > most or isnan(found):
                    most = found
        if self.is_distributed:
            everywhere = np.array([0 if isnan(most) else most, isnan(most)], float)
            self.reduction.max(everywhere)
            most = np.nan if everywhere[1] else everywhere[0]
        return most

    def norm(self, x, double unit=1):
        """‖x‖ / unit for a single vector, safe from overflow and underflow on the way."""
        cdef double squared = self.dot(x, x), size
        cdef double safe = 1e20 if self.real_size == sizeof(float) else 1e200
        if 1 / safe < squared < safe:
            return sqrt(squared) / unit
        size = self.largest(x)
        if size == 0 or not isfinite(size):
            return size
        size = power_of_two(size)
        x = self.scaled(1 / size, x)
        return sqrt(self.dot(x, x)) * (size / unit)

    cdef void* pointer(self, object vector) except? NULL:
        if vector.dtype != self.dtype or vector.size != self.rows * self.width:
            raise TypeError(f"An array {vector.dtype}{vector.shape} is not in this space.")
        return address(vector)

    cdef void prepare(self, Step* step) noexcept nogil:
        memset(step, 0, sizeof(Step))
        step.span = self.span

    cdef void spread(self, const double* by_column, double* by_lane) noexcept nogil:
        cdef int lane
        for lane in range(LANES):
            by_lane[lane] = by_column[(lane & (self.span - 1)) >> (self.parts - 1)]

    cdef void on_tile(self, VectorLoop loop, const Step* step, Py_ssize_t tile) noexcept nogil:
        cdef double* sums = self.partial_sums + tile * SLOTS * self.span
        loop(step, tile * TILE, tile_end(tile, self.rows), sums)

    cdef void on_all_tiles(self, VectorLoop loop, const Step* step) noexcept nogil:
        cdef SpaceJob job = SpaceJob(<void*>self, loop, step)
        run_team(space_share, &job, self.threads)

    cdef int collect(self, int first, int last, double (*totals)[16]) except -1 nogil:
        """Add up the tiles' sums in slots first to last, into totals[slot][column]."""
        cdef double flat[SLOTS * LANES]
        cdef int slot, column, at, count = (last + 1 - first) * self.span
        cdef Py_ssize_t tile
        cdef const double* sums = self.partial_sums + first * self.span
        memset(flat, 0, count * sizeof(double))
        for tile in range(tile_count(self.rows)):
            for at in range(count):
                flat[at] += sums[tile * SLOTS * self.span + at]
        if self.is_distributed:
            with gil:
                self.reduction.sum(np.asarray(<double[:count]>flat))
        sums = flat
        for slot in range(first, last + 1):
            for column in range(self.width):
                totals[slot][column] = sums[0] + sums[1] if self.parts == 2 else sums[0]
                sums += self.parts
        return 0


cdef class Kernel:
    """A linear map that a recurrence can apply without Python.

    `work` is the cost of applying it, in matrix entries read. A real kernel also applies to
    complex vectors, as to a block of two. Unless it says otherwise, a kernel takes single vectors
    of its own dtype; `operators.adapters.adapt` fits it to anything else.
    """

    def __init__(self, Py_ssize_t rows, Py_ssize_t columns, dtype, Py_ssize_t work):
        self.rows, self.columns, self.dtype, self.work = rows, columns, np.dtype(dtype), work
        self.parts = 2 if self.dtype.kind == "c" else 1
        self.real_size = self.dtype.itemsize // self.parts

    def bind(self, int span):
        """This map for one caller's vectors of `span` reals a row; None if it cannot take them.

        A kernel that needs scratch memory returns a twin that has its own, so that solves on
        several threads can share a preconditioner.
        """
        return self if span == self.parts else None

    def __call__(self, x, int threads=1, out=None):
        """Apply a bound kernel to a contiguous vector or block of its precision."""
        cdef int span = x.itemsize // self.real_size * (x.shape[1] if x.ndim == 2 else 1)
        if out is None:
            out = np.empty((self.rows, *x.shape[1:]), x.dtype)
        if (
            x.real.itemsize != self.real_size or span % self.parts
            or len(x) != self.columns or out.nbytes != self.rows * span * self.real_size
        ):
            raise TypeError(f"An array {x.dtype}{x.shape} does not fit this kernel.")
        cdef const void* source = address(x)
        cdef void* target = address(out)
        with nogil:
            self.apply(source, target, span, team_size(self.work * span, threads))
        return out

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        """y = Ax, where x and y do not overlap."""
        with gil:
            raise NotImplementedError

    cdef int apply_and_dot(self, Space space, const Step* step) except -1 nogil:
        """q = Ap, leaving pᵀq for `space.collect`."""
        self.apply(step.p, step.q, space.span, space.threads)
        space.on_all_tiles(space.simd.dot, step)
        return 0


ctypedef struct ProductJob:
    void* matrix
    const void* x
    char* y
    int span
    void* space  # with `step`, if the product's dot with x is wanted
    const Step* step


cdef void product_share(void* argument, int member, int members) noexcept nogil:
    cdef ProductJob* job = <ProductJob*>argument
    cdef Py_ssize_t tile, tile_size = TILE * job.span * (<Matrix>job.matrix).real_size
    for tile in range(
        (<Matrix>job.matrix).first_tile(member, members),
        (<Matrix>job.matrix).first_tile(member + 1, members),
    ):
        (<Matrix>job.matrix).multiply_tile(tile, job.x, job.y + tile * tile_size, job.span)
        if job.space:
            (<Space>job.space).on_tile((<Space>job.space).simd.dot, job.step, tile)


cdef class Matrix(Kernel):
    """A stored matrix, multiplied a tile at a time so that other steps can join in its pass.

    `entries_before[tile]` counts the entries in earlier tiles, and ends with the total. No entry
    lies further than `bandwidth` from the diagonal.
    """

    def __init__(self, shape, dtype, entries_before, Py_ssize_t bandwidth, Py_ssize_t nbytes):
        cdef Py_ssize_t tile, rows = shape[0], tiles = tile_count(rows)
        cdef int64_t[::1] work_before = np.array(entries_before, np.int64)
        for tile in range(tiles):
            work_before[tile + 1] += ROW_WORK * tile_end(tile, rows)
        Kernel.__init__(self, rows, shape[1], dtype, work_before[tiles])
        self.work_before, self.bandwidth, self.nbytes = work_before, bandwidth, nbytes

    cdef Py_ssize_t first_tile(self, int member, int members) noexcept nogil:
        """Where a member's share of the work begins."""
        cdef Py_ssize_t middle, low = 0, high = tile_count(self.rows)
        cdef Py_ssize_t start = share_start(self.work, member, members)
        while low < high:
            middle = (low + high) // 2
            if self.work_before[middle] + self.work_before[middle + 1] < 2 * start:
                low = middle + 1
            else:
                high = middle
        return low

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        """Write one tile's rows of Ax to `out`."""

    cdef bint sweep_tile(self, const Sweep* sweep) noexcept nogil:
        """Do a `Sweep` in one loop, if this storage can, and say whether it did."""
        return False

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef ProductJob job = ProductJob(<void*>self, x, <char*>y, span, NULL, NULL)
        run_team(product_share, &job, threads)
        return 0

    cdef int apply_and_dot(self, Space space, const Step* step) except -1 nogil:
        cdef ProductJob job = ProductJob(
            <void*>self, step.p, <char*>step.q, space.span, <void*>space, step
        )
        run_team(product_share, &job, space.threads)
        return 0


cdef inline void csr_rows(
    const real_t* values, const index_t* indices, const index_t* indptr,
    Py_ssize_t first, Py_ssize_t last, const real_t* x, real_t* out,
) noexcept nogil:
    cdef Py_ssize_t row
    cdef real_t zero = 0
    for row in range(first, last):
        out[row - first] = row_product(zero, values, indices, indptr[row], indptr[row + 1], x)


cdef inline void csr_rows_of(
    const CsrRows* a, Py_ssize_t first, Py_ssize_t last, const real_t* x, real_t* out
) noexcept nogil:
    if a.wide_indices:
        csr_rows(<real_t*>a.values, <int64_t*>a.indices, <int64_t*>a.indptr, first, last, x, out)
    else:
        csr_rows(<real_t*>a.values, <int32_t*>a.indices, <int32_t*>a.indptr, first, last, x, out)


cdef class Csr(Matrix):
    """Compressed rows, used in place. They are trusted; they need not be sorted or distinct."""

    def __init__(self, data, indices, indptr, shape, bandwidth=None):
        cdef Py_ssize_t rows = shape[0]
        Matrix.__init__(
            self, shape, data.dtype,
            [indptr[min(tile * TILE, rows)] for tile in range(tile_count(rows) + 1)],
            max(shape) if bandwidth is None else bandwidth,
            data.nbytes + indices.nbytes + indptr.nbytes,
        )
        if indices.dtype != indptr.dtype:
            raise TypeError("The indices and row pointers must have one dtype.")
        self.data, self.indices, self.indptr = data, indices, indptr
        self.stored = CsrRows(
            address(data), address(indices), address(indptr), indices.itemsize == 8, self.parts == 2
        )

    def bind(self, int span):
        return self

    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil:
        cdef Py_ssize_t first = tile * TILE, last = tile_end(tile, self.rows)
        if span > 1:
            simd_for(self.real_size).csr_block(&self.stored, first, last, span, x, out)
        elif self.real_size == sizeof(float):
            csr_rows_of(&self.stored, first, last, <float*>x, <float*>out)
        else:
            csr_rows_of(&self.stored, first, last, <double*>x, <double*>out)


ctypedef struct WeighJob:
    VectorLoop loop
    Step step
    Py_ssize_t rows


cdef void weigh_share(void* argument, int member, int members) noexcept nogil:
    cdef WeighJob* job = <WeighJob*>argument
    cdef Py_ssize_t first = share_start(job.rows, member, members)
    job.loop(&job.step, first, share_start(job.rows, member + 1, members), NULL)


cdef class Diagonal(Kernel):
    """A real diagonal matrix. A recurrence folds it into its vector steps."""

    def __init__(self, entries):
        Kernel.__init__(self, len(entries), len(entries), entries.dtype, len(entries))
        self.entries, self.first_entry = entries, address(entries)

    def bind(self, int span):
        return self

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef WeighJob job
        job.loop, job.rows = simd_for(self.real_size).weigh, self.rows
        job.step.r, job.step.z, job.step.span = <void*>x, y, span
        job.step.diagonal = self.first_entry
        run_team(weigh_share, &job, threads)
        return 0
