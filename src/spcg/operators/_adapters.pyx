"""Kernels that stand in for something else: a Python function, or a kernel on other vectors."""

import numpy as np

from cpython.buffer cimport PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport int32_t

from spcg._kernels cimport Kernel, Space, Step, address, prefetch, real_t
from spcg._team cimport run_team, share_start

from spcg._kernels import aligned

ctypedef fused other_t:
    float
    double

cdef enum:
    LOOK_AHEAD = 16  # rows


cdef class Callback(Kernel):
    """A Python function of one vector. It gets an array of its own, to keep or to change.

    With `gauge`, the first nonzero result sets `scale = gauge(largest result / largest argument)`,
    and the kernel is the function divided by it.
    """

    cdef object function, gauge
    cdef readonly double scale

    def __init__(self, function, Py_ssize_t size, dtype, Py_ssize_t work, gauge=None):
        Kernel.__init__(self, size, size, dtype, work)
        self.function, self.gauge, self.scale = function, gauge, 1

    cdef object view(self, const void* vector):
        cdef Py_ssize_t size = self.rows * self.parts * self.real_size
        return np.frombuffer(PyMemoryView_FromMemory(<char*>vector, size, PyBUF_WRITE), self.dtype)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        with gil:
            result = np.asarray(self.function(self.view(x).copy()))
            if result.size != self.rows:
                raise ValueError(
                    f"An operator of size {self.rows} returned an array of shape {result.shape}. "
                    "Its matvec must return one entry for each row."
                )
            if result.dtype.kind == "c" and self.parts == 1:
                if result.imag.any():
                    raise TypeError(
                        "An operator returned complex values in a real system. "
                        "Give A or b a complex dtype."
                    )
                result = result.real
            if self.gauge is not None and result.any():
                self.scale = self.gauge(float(abs(result).max()), float(abs(self.view(x)).max()))
                self.gauge = None
            self.view(y)[:] = result.reshape(-1) if self.scale == 1 else (
                result.reshape(-1) / self.scale
            )
        return 0


ctypedef struct Strided:
    void* first
    Py_ssize_t stride  # reals from row to row
    int real_size

ctypedef struct CopyJob:
    Strided source, target
    const int32_t* rows_of_source  # for each row of the target, or NULL for the same
    Py_ssize_t rows
    int count  # reals to copy from each row


cdef void copy_rows(
    const CopyJob* job, const real_t* source, other_t* target, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    cdef Py_ssize_t row, origin, source_stride = job.source.stride, stride = job.target.stride
    cdef const int32_t* origins = job.rows_of_source
    cdef int part, count = job.count
    if source_stride == stride == count and not origins:
        for row in range(first * count, last * count):
            target[row] = <other_t>source[row]
    elif count == 1:
        for row in range(first, last):
            origin = origins[row] if origins else row
            target[row * stride] = <other_t>source[origin * source_stride]
    else:
        for row in range(first, last):
            if origins and row + LOOK_AHEAD < last:
                for part in range(0, count, 8):
                    prefetch(source + origins[row + LOOK_AHEAD] * source_stride + part)
            origin = origins[row] if origins else row
            for part in range(count):
                target[row * stride + part] = <other_t>source[origin * source_stride + part]


cdef void copy_share(void* argument, int member, int members) noexcept nogil:
    cdef CopyJob* job = <CopyJob*>argument
    cdef Py_ssize_t first = share_start(job.rows, member, members)
    cdef Py_ssize_t last = share_start(job.rows, member + 1, members)
    if job.source.real_size == job.target.real_size == sizeof(float):
        copy_rows(job, <float*>job.source.first, <float*>job.target.first, first, last)
    elif job.source.real_size == sizeof(float):
        copy_rows(job, <float*>job.source.first, <double*>job.target.first, first, last)
    elif job.target.real_size == sizeof(float):
        copy_rows(job, <double*>job.source.first, <float*>job.target.first, first, last)
    else:
        copy_rows(job, <double*>job.source.first, <double*>job.target.first, first, last)


def take_rows(vector, const int32_t[::1] rows, out, int threads):
    """out[i] = vector[rows[i]], where `rows` is a permutation."""
    cdef int real_size = vector.real.itemsize
    if vector.shape != out.shape or vector.dtype != out.dtype or len(vector) != len(rows):
        raise TypeError("The vectors do not fit the permutation.")
    cdef int span = vector.nbytes // len(vector) // real_size
    cdef CopyJob job = CopyJob(
        Strided(address(vector), span, real_size), Strided(address(out), span, real_size),
        &rows[0], len(rows), span,
    )
    with nogil:
        run_team(copy_share, &job, threads)
    return out


def scaled_columns(Space space, const double[::1] factors, block, out):
    """Each column of a block times its factor, into `out`, which may be the block."""
    cdef Step step
    if len(factors) != space.width:
        raise TypeError("A block needs one factor for each column.")
    space.prepare(&step)
    space.spread(&factors[0], step.alpha)
    step.p = step.q = space.pointer(block)
    step.x = space.pointer(out)
    with nogil:
        space.on_all_tiles(space.simd.combine, &step)
    return out


cdef class Adapted(Kernel):
    """A bound kernel on vectors of another order, precision or width, for one caller.

    `inner` takes `inner_span` reals a row. Its row i is the caller's row `inward[i]`, and
    `outward` is the inverse; both are None if the orders agree.
    """

    cdef Kernel inner
    cdef object memory
    cdef int inner_span
    cdef const int32_t* inward
    cdef const int32_t* outward
    cdef Strided argument, result

    def __init__(self, Kernel inner, int inner_span, dtype, inward, outward):
        Kernel.__init__(
            self, inner.rows, inner.columns, dtype, inner.work + inner.rows + inner.columns
        )
        reals = np.dtype(f"f{inner.real_size}")
        argument = aligned(inner.columns * inner_span, reals)
        result = aligned(inner.rows * inner_span, reals)
        self.inner, self.inner_span = inner, inner_span
        self.memory = argument, result, inward, outward
        self.argument = Strided(address(argument), inner_span, inner.real_size)
        self.result = Strided(address(result), inner_span, inner.real_size)
        if inward is not None:
            self.inward, self.outward = <int32_t*>address(inward), <int32_t*>address(outward)

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef CopyJob job
        cdef int piece, skip
        for piece in range(span // self.inner_span):
            skip = piece * self.inner_span * self.real_size
            job = CopyJob(
                Strided(<char*>x + skip, span, self.real_size), self.argument,
                self.inward, self.columns, self.inner_span,
            )
            run_team(copy_share, &job, threads)
            self.inner.apply(self.argument.first, self.result.first, self.inner_span, threads)
            job = CopyJob(
                self.result, Strided(<char*>y + skip, span, self.real_size),
                self.outward, self.rows, self.inner_span,
            )
            run_team(copy_share, &job, threads)
        return 0
