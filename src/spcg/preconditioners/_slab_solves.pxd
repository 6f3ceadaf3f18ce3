from libc.stdint cimport int32_t, int64_t


cdef extern from "preconditioners/small_blocks.h" nogil:
    ctypedef struct FactorRows:
        int64_t first, last
        const int32_t* lengths
        const float* inverses
        int32_t* columns
        float* values
        int64_t count

    int LANES_OF(int side)
    int64_t subtract_row(
        float* sums, int32_t* seen, int32_t turn, int32_t* pattern, int64_t length, const float* a,
        const int32_t* columns, const float* b, int64_t count, int side,
    )
    void substitute(const FactorRows* U, double* w, int side, bint is_forward)


cdef class SlabFactor:
    cdef readonly Py_ssize_t nodes, slabs, copies
    cdef readonly int side
    cdef FactorRows* parts
    cdef int32_t[::1] lengths
    cdef float[::1] inverses
