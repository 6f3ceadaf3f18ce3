"""The exact solve on the coarsest level, which stays bounded and positive if A is singular."""

from libc.math cimport fabs

from spcg._kernels cimport Kernel, address, real_t

cdef enum:
    MOST_REALS = 1024


cdef class Inverse(Kernel):
    """A small dense inverse as V D⁻¹ Vᵀ, where the columns of V are conjugate: VᵀAV = D.

    `matrix` is real, in the 2 × 2 form if `dtype` is complex, and is overwritten. The mass of a
    column v is Σ massᵢ vᵢ². If its energy vᵀAv is under `noise` times that, v is a null vector up
    to rounding, and its mass stands in. `softest` is the least energy for mass among the others,
    and `lost_modes` counts the null ones.
    """

    cdef readonly double softest
    cdef readonly Py_ssize_t nbytes, lost_modes
    cdef object memory
    cdef int size
    cdef double* packed  # row k holds column k of V up to the diagonal, and there 1 / D

    def __init__(self, matrix, mass, double noise, dtype):
        self.size = len(matrix)
        if self.size > MOST_REALS:
            raise ValueError(f"A dense inverse takes at most {MOST_REALS} real unknowns.")
        rows = self.size // (2 if dtype.kind == "c" else 1)
        Kernel.__init__(self, rows, rows, dtype, matrix.size)
        self.memory, self.nbytes, self.packed = matrix, matrix.nbytes, <double*>address(matrix)
        cdef const double* masses = <double*>address(mass)
        with nogil:
            self.conjugate(masses, noise)

    cdef void conjugate(self, const double* mass, double noise) noexcept nogil:
        """Gaussian elimination on the upper triangle, which builds Vᵀ in the lower one."""
        cdef int i, j, k, n = self.size
        cdef double energy, weight, multiple
        cdef double* pivot_row
        cdef double* row
        self.softest = 1
        for k in range(n):
            for j in range(k):
                self.packed[k * n + j] = 0
        for k in range(n):
            pivot_row = self.packed + k * n
            energy, weight = pivot_row[k], mass[k]
            for j in range(k):
                weight += mass[j] * pivot_row[j] * pivot_row[j]
            if not energy > noise * weight:
                pivot_row[k] = 1 / max(weight, fabs(energy))
                self.lost_modes += 1
                continue
            self.softest = min(self.softest, energy / weight)
            pivot_row[k] = 1 / energy
            for i in range(k + 1, n):
                row, multiple = self.packed + i * n, pivot_row[i] / energy
                if multiple == 0:
                    continue
                for j in range(k):
                    row[j] -= multiple * pivot_row[j]
                row[k] = -multiple
                for j in range(i, n):
                    row[j] -= multiple * pivot_row[j]
        for k in range(n):  # V in the upper triangle, so that both products run along rows
            for j in range(k):
                self.packed[j * n + k] = self.packed[k * n + j]

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        if self.real_size == sizeof(float):
            solve(self.packed, self.size, <float*>x, <float*>y)
        else:
            solve(self.packed, self.size, <double*>x, <double*>y)
        return 0


cdef void solve(const double* packed, int n, const real_t* b, real_t* x) noexcept nogil:
    cdef double sums[MOST_REALS]
    cdef double factor
    cdef int j, k
    for k in range(n):
        sums[k] = b[k]
    for k in range(n):
        factor = b[k]
        for j in range(k + 1, n):
            sums[j] += factor * packed[k * n + j]
    for k in range(n):
        factor = sums[k] = sums[k] * packed[k * n + k]
        for j in range(k):
            sums[j] += factor * packed[k * n + j]
    for k in range(n):
        x[k] = <real_t>sums[k]
