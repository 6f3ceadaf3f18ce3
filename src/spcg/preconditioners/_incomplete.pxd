from libc.stdint cimport int32_t


cdef void sort(int32_t* columns, Py_ssize_t count) noexcept nogil
cdef void keep_largest(
    int32_t* columns, Py_ssize_t count, Py_ssize_t kept, const double* size
) noexcept nogil
