from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t

ctypedef fused index_t:
    int32_t
    int64_t

ctypedef fused real_t:
    float
    double

ctypedef fused sum_t:
    float
    double

ctypedef fused scalar_t:
    float
    double
    float complex
    double complex


cdef extern from "simd.h" nogil:
    enum:
        TILE
        LANES
        GROUP
        CONSECUTIVE
        PQ
        RR
        RZ
        ZQ
        QQ
        SLOTS

    ctypedef struct Step:
        void* x
        void* r
        void* z
        void* p
        void* q
        const void* diagonal
        double alpha[16]
        double beta[16]
        int span

    ctypedef void (*VectorLoop)(const Step*, ptrdiff_t, ptrdiff_t, double*) noexcept nogil

    ctypedef struct CsrRows:
        const void* values
        const void* indices
        const void* indptr
        int wide_indices, is_complex

    ctypedef struct UniformDiagonal:
        ptrdiff_t offset
        double value

    ctypedef struct VaryingDiagonal:
        ptrdiff_t offset
        const void* values

    ctypedef struct DiagonalRows:
        ptrdiff_t size, reach
        int uniform_count, varying_count
        const UniformDiagonal* uniform
        const VaryingDiagonal* varying
        const uint32_t* masks

    ctypedef struct SlicedRows:
        const void* values
        const void* columns
        const uint16_t* rows
        const int32_t* lengths
        ptrdiff_t base
        int row_count, narrow, is_complex

    ctypedef struct BlockRows:
        const void* values
        const int32_t* columns
        const int64_t* starts

    ctypedef struct RowSums:
        double total, diagonal, sizes, lower, imaginary

    ctypedef struct Sweep:
        const Step* step
        ptrdiff_t renewed, multiplied
        double* sums

    ctypedef struct SimdTable:
        VectorLoop dot, combine, weigh, descend, align, advance, renew, look_ahead, largest
        void (*csr_block)(
            const CsrRows*, ptrdiff_t, ptrdiff_t, int, const void*, void*
        ) noexcept nogil
        void (*diagonals)(
            const DiagonalRows*, ptrdiff_t, ptrdiff_t, const void*, void*
        ) noexcept nogil
        void (*slices)(const SlicedRows*, const void*, void*) noexcept nogil
        void (*symmetric_blocks)(
            const BlockRows*, const BlockRows*, ptrdiff_t, ptrdiff_t, int, const void*, void*
        ) noexcept nogil
        bint (*sweep_diagonals)(const DiagonalRows*, const Sweep*) noexcept nogil
        double (*row_sums)(const CsrRows*, ptrdiff_t, ptrdiff_t, RowSums*) noexcept nogil


cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void* address)


cdef const SimdTable* simd_for(int real_size) noexcept nogil
cdef void* address(object array) except? NULL


cdef inline Py_ssize_t tile_count(Py_ssize_t rows) noexcept nogil:
    return (rows + TILE - 1) // TILE


cdef inline Py_ssize_t tile_end(Py_ssize_t tile, Py_ssize_t rows) noexcept nogil:
    return min((tile + 1) * TILE, rows)


cdef inline Py_ssize_t sampled_row(uint64_t draw, Py_ssize_t rows) noexcept nogil:
    """By Fibonacci hashing: an even stride could keep step with a grid and miss its edges."""
    return ((draw * 0x9E3779B97F4A7C15ULL) >> 20) % rows


cdef inline sum_t row_product(
    sum_t total, const real_t* values, const index_t* indices, Py_ssize_t at, Py_ssize_t end,
    const real_t* x,
) noexcept nogil:
    """`total` plus a compressed row times x, summed in that precision and in the stored order."""
    cdef int k
    while True:
        prefetch(values + at + 256)
        prefetch(indices + at + 256)
        if at + 8 > end:
            break
        for k in range(8):
            total += <sum_t>values[at + k] * x[indices[at + k]]
        at += 8
    for at in range(at, end):
        total += <sum_t>values[at] * x[indices[at]]
    return total


cdef class Space:
    cdef readonly Py_ssize_t rows
    cdef readonly object dtype, reduction
    cdef readonly int width, span, threads
    cdef int parts, real_size
    cdef bint is_distributed
    cdef const SimdTable* simd
    cdef double* partial_sums

    cdef void* pointer(self, object vector) except? NULL
    cdef void prepare(self, Step* step) noexcept nogil
    cdef void spread(self, const double* by_column, double* by_lane) noexcept nogil
    cdef void on_tile(self, VectorLoop loop, const Step* step, Py_ssize_t tile) noexcept nogil
    cdef void on_all_tiles(self, VectorLoop loop, const Step* step) noexcept nogil
    cdef int collect(self, int first, int last, double (*totals)[16]) except -1 nogil


cdef class Kernel:
    cdef readonly Py_ssize_t rows, columns, work
    cdef readonly object dtype
    cdef int parts, real_size

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil
    cdef int apply_and_dot(self, Space space, const Step* step) except -1 nogil


cdef class Matrix(Kernel):
    cdef readonly Py_ssize_t bandwidth, nbytes
    cdef const int64_t[::1] work_before

    cdef Py_ssize_t first_tile(self, int member, int members) noexcept nogil
    cdef void multiply_tile(
        self, Py_ssize_t tile, const void* x, void* out, int span
    ) noexcept nogil
    cdef bint sweep_tile(self, const Sweep* sweep) noexcept nogil


cdef class Csr(Matrix):
    cdef readonly object data, indices, indptr
    cdef CsrRows stored


cdef class Diagonal(Kernel):
    cdef readonly object entries
    cdef const void* first_entry
