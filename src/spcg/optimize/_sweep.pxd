cimport cython

from spcg._kernels cimport SimdTable, Space

cdef enum:
    MAX_VECTORS = 64

ctypedef struct Vectors:
    int count
    double* first[MAX_VECTORS]

ctypedef struct Job:
    const SimdTable* simd
    Py_ssize_t rows
    double weights[MAX_VECTORS]
    Vectors terms, into, against
    bint measures
    double* results


@cython.final
cdef class Sweep:
    cdef Space space
    cdef Job job
    cdef double largest, square
    cdef double products[MAX_VECTORS]

    cdef double* first(self, object vector) except? NULL
    cdef int add(self, double weight, double* term) except -1
    cdef int store_in(self, double* vector) except -1
    cdef int multiply_by(self, double* vector) except -1
    cdef int run(self, bint measures) except -1
