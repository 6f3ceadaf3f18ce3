"""Passes over a matrix as the user stored it: its indices, its diagonal, the true residual."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport (
    LANES, TILE, Csr, CsrRows, address, index_t, prefetch, real_t, row_product, tile_end,
)
from spcg._team cimport run_team, share_start, team_size

from spcg._kernels import aligned

ctypedef struct ScanJob:
    const void* indices
    const void* indptr
    bint wide
    Py_ssize_t rows, columns, stored
    int64_t* bad_row  # by member
    int64_t* bandwidth


cdef void scan_rows(
    ScanJob* job, const index_t* indices, const index_t* indptr, int member, int members
) noexcept nogil:
    cdef Py_ssize_t row, at, low, high, bandwidth = 0
    for row in range(
        share_start(job.rows, member, members), share_start(job.rows, member + 1, members)
    ):
        if not 0 <= indptr[row] <= indptr[row + 1] <= job.stored:
            job.bad_row[member] = row
            return
        if indptr[row] == indptr[row + 1]:
            continue
        low = high = indices[indptr[row]]
        for at in range(indptr[row], indptr[row + 1], 16):
            prefetch(indices + at + 512)
        for at in range(indptr[row] + 1, indptr[row + 1]):
            low, high = min(low, indices[at]), max(high, indices[at])
        if low < 0 or high >= job.columns:
            job.bad_row[member] = row
            return
        bandwidth = max(bandwidth, row - low, high - row)
    job.bandwidth[member] = bandwidth


cdef void scan_share(void* argument, int member, int members) noexcept nogil:
    cdef ScanJob* job = <ScanJob*>argument
    if job.wide:
        scan_rows(job, <int64_t*>job.indices, <int64_t*>job.indptr, member, members)
    else:
        scan_rows(job, <int32_t*>job.indices, <int32_t*>job.indptr, member, members)


def scan_indices(indices, indptr, Py_ssize_t columns, int threads):
    """The first row whose pointers or indices are out of range, or None; and the bandwidth."""
    cdef int member, members = team_size(len(indices), threads)
    cdef int64_t[:, ::1] found = np.empty((2, members), np.int64)
    cdef int64_t bandwidth = 0
    cdef ScanJob job = ScanJob(
        address(indices), address(indptr), indices.itemsize == 8,
        len(indptr) - 1, columns, len(indices), &found[0, 0], &found[1, 0],
    )
    found[:, :] = -1
    with nogil:
        run_team(scan_share, &job, members)
    for member in range(members):
        if job.bad_row[member] >= 0:
            return job.bad_row[member], 0
        bandwidth = max(bandwidth, job.bandwidth[member])
    return None, bandwidth


ctypedef struct ResidualJob:
    void* matrix
    const void* b
    const void* x
    void* r
    int span
    bint is_exact


cdef extern from "operators/_compensated.h" nogil:
    void subtract_product(double a, double x, double* high, double* low)
    bint has_fma()
    void fused_exact_rows(
        const double* values, const int32_t* indices, const int32_t* indptr, ptrdiff_t first,
        ptrdiff_t last, const double* b, const double* x, double* r,
    )


cdef void exact_rows(
    const ResidualJob* job, const real_t* values, const index_t* indices, const index_t* indptr,
    bint is_complex, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef const real_t* x
    cdef Py_ssize_t row, at
    cdef int lane
    cdef double high, low, sign
    if real_t is double and index_t is int32_t:
        if job.span == 1 and has_fma():
            fused_exact_rows(
                values, indices, indptr, first, last, <double*>job.b, <double*>job.x, <double*>job.r
            )
            return
    for row in range(first, last):
        for lane in range(job.span):
            high, low, sign = (<real_t*>job.b)[row * job.span + lane], 0, 1 if lane & 1 else -1
            for at in range(indptr[row], indptr[row + 1]):
                x = <real_t*>job.x + <Py_ssize_t>indices[at] * job.span
                subtract_product(values[at << is_complex], x[lane], &high, &low)
                if is_complex:
                    subtract_product(sign * values[2 * at + 1], x[lane ^ 1], &high, &low)
            (<real_t*>job.r)[row * job.span + lane] = high + low


cdef void block_rows(
    const ResidualJob* job, const real_t* values, const index_t* indices, const index_t* indptr,
    bint is_complex, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef const real_t* x
    cdef Py_ssize_t row, at
    cdef int lane, span = job.span
    cdef double u, v
    cdef double sums[LANES]
    for row in range(first, last):
        for lane in range(LANES):
            sums[lane] = 0
        for at in range(indptr[row], indptr[row + 1]):
            x, u = <real_t*>job.x + <Py_ssize_t>indices[at] * span, values[at << is_complex]
            if is_complex:
                v = values[2 * at + 1]
                for lane in range(0, span, 2):
                    sums[lane] += u * x[lane] - v * x[lane + 1]
                    sums[lane + 1] += u * x[lane + 1] + v * x[lane]
            elif span == LANES:  # a known length, so that the sums stay in registers
                for lane in range(LANES):
                    sums[lane] += u * x[lane]
            else:
                for lane in range(span):
                    sums[lane] += u * x[lane]
        for lane in range(span):
            (<real_t*>job.r)[row * span + lane] = (<real_t*>job.b)[row * span + lane] - sums[lane]


cdef inline void residual_rows(
    const ResidualJob* job, const real_t* values, const index_t* indices, const index_t* indptr,
    bint is_complex, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef const real_t* b = <real_t*>job.b
    cdef const real_t* x = <real_t*>job.x
    cdef real_t* r = <real_t*>job.r
    cdef Py_ssize_t row, at
    cdef double real, imaginary, u, v, s, t
    if job.is_exact:
        exact_rows(job, values, indices, indptr, is_complex, first, last)
        return
    if job.span > 2:
        block_rows(job, values, indices, indptr, is_complex, first, last)
        return
    for row in range(first, last):
        real = imaginary = 0
        if job.span == 1:
            r[row] = b[row] - row_product(real, values, indices, indptr[row], indptr[row + 1], x)
            continue
        for at in range(indptr[row], indptr[row + 1]):
            u, v = values[at << is_complex], values[2 * at + 1] if is_complex else 0
            s, t = x[2 * <Py_ssize_t>indices[at]], x[2 * <Py_ssize_t>indices[at] + 1]
            real += u * s - v * t
            imaginary += u * t + v * s
        r[2 * row], r[2 * row + 1] = b[2 * row] - real, b[2 * row + 1] - imaginary


cdef void residual_share_of(
    const ResidualJob* job, const real_t* values, int member, int members
) noexcept nogil:
    cdef const CsrRows* a = &(<Csr>job.matrix).stored
    cdef Py_ssize_t rows = (<Csr>job.matrix).rows
    cdef Py_ssize_t first = TILE * (<Csr>job.matrix).first_tile(member, members)
    cdef Py_ssize_t last = tile_end((<Csr>job.matrix).first_tile(member + 1, members) - 1, rows)
    if a.wide_indices:
        residual_rows(
            job, values, <int64_t*>a.indices, <int64_t*>a.indptr, a.is_complex, first, last
        )
    else:
        residual_rows(
            job, values, <int32_t*>a.indices, <int32_t*>a.indptr, a.is_complex, first, last
        )


cdef void residual_share(void* argument, int member, int members) noexcept nogil:
    cdef ResidualJob* job = <ResidualJob*>argument
    if (<Csr>job.matrix).real_size == sizeof(float):
        residual_share_of(job, <float*>(<Csr>job.matrix).stored.values, member, members)
    else:
        residual_share_of(job, <double*>(<Csr>job.matrix).stored.values, member, members)


def residual(Csr matrix, b, x, out, int threads, bint is_exact=False):
    """b − Ax into `out`, for vectors or blocks, summed in double precision and in the stored order.

    That is how a user would check it, so the two verdicts agree even at the rounding floor. With
    `is_exact` it is summed as if in twice that precision.
    """
    cdef int span = x.itemsize // matrix.real_size * (x.shape[1] if x.ndim == 2 else 1)
    if not (
        b.dtype == x.dtype == out.dtype == np.result_type(matrix.dtype, x.dtype)
        and x.real.itemsize == matrix.real_size and span <= LANES and len(x) == matrix.columns
        and b.shape == out.shape == (matrix.rows, *x.shape[1:])
    ):
        raise TypeError("The vectors do not fit the matrix.")
    cdef ResidualJob job = ResidualJob(
        <void*>matrix, address(b), address(x), address(out), span, is_exact
    )
    with nogil:
        run_team(residual_share, &job, team_size(matrix.work * (span + 3 * is_exact), threads))
    return out


ctypedef struct DiagonalJob:
    void* matrix
    void* out


cdef inline void diagonal_rows(
    const real_t* values, const index_t* indices, const index_t* indptr, int parts,
    Py_ssize_t first, Py_ssize_t last, real_t* out,
) noexcept nogil:
    cdef Py_ssize_t row, at
    for row in range(first, last):
        for at in range(indptr[row], indptr[row + 1]):
            if indices[at] == row:
                out[row] += values[parts * at]


cdef void diagonal_share_of(Csr matrix, real_t* out, int member, int members) noexcept nogil:
    cdef const CsrRows* a = &matrix.stored
    cdef const real_t* values = <real_t*>a.values
    cdef Py_ssize_t first = TILE * matrix.first_tile(member, members)
    cdef Py_ssize_t last = tile_end(matrix.first_tile(member + 1, members) - 1, matrix.rows)
    if a.wide_indices:
        diagonal_rows(
            values, <int64_t*>a.indices, <int64_t*>a.indptr, matrix.parts, first, last, out
        )
    else:
        diagonal_rows(
            values, <int32_t*>a.indices, <int32_t*>a.indptr, matrix.parts, first, last, out
        )


cdef void diagonal_share(void* argument, int member, int members) noexcept nogil:
    cdef DiagonalJob* job = <DiagonalJob*>argument
    if (<Csr>job.matrix).real_size == sizeof(float):
        diagonal_share_of(<Csr>job.matrix, <float*>job.out, member, members)
    else:
        diagonal_share_of(<Csr>job.matrix, <double*>job.out, member, members)


def diagonal(Csr matrix, int threads):
    """The real part of the main diagonal."""
    out = aligned(matrix.rows, matrix.data.real.dtype, True)
    cdef DiagonalJob job = DiagonalJob(<void*>matrix, address(out))
    with nogil:
        run_team(diagonal_share, &job, team_size(matrix.work, threads))
    return out
