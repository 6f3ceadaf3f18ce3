"""The L-BFGS approximation to the inverse of the Hessian.

It calls no BLAS, whose idle threads would spin against those of the vector steps.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, log, sqrt

from spcg._kernels cimport Space
from spcg.optimize._sweep cimport Sweep

cdef enum:
    MAX_PAIRS = 32

# A pair (s, y) is made conjugate to the previous one, (s′, y′), under two conditions.
cdef double MAX_ASYMMETRY = 0.1  # of |sᵀy′ − s′ᵀy| / √(sᵀy·s′ᵀy′), which is zero on a quadratic
cdef double MIN_CURVATURE_KEPT = 0.01  # the fraction of sᵀy that is left afterwards

# The diagonal is used from when its mean gain exceeds MIN_GAIN until that turns negative.
cdef double MIN_GAIN = 0.1
cdef double GAIN_SMOOTHING = 0.1  # the weight of the latest pair in the mean


@cython.final
cdef class InverseHessian:
    """P is γP₀ after a BFGS update with each stored pair (s, y), oldest first.

    s is a step, y the change in the gradient along it, and γ = sᵀy / yᵀP₀y for the newest pair.

    Each new pair is first made conjugate to the one before (Vlček and Lukšan 2012). On a quadratic,
    with a fixed P₀, the pairs are then those of linear CG, although no line search was exact.

    P₀ is M if there is one. Otherwise it is I, or a diagonal D that every pair updates. A changing
    P₀ loses CG's conjugacy to older steps, so D is used only while it predicts the new pairs better
    than I does, as it will if the unknowns are badly scaled.
    """

    cdef readonly Space space
    cdef readonly bint uses_diagonal
    cdef Sweep sweep
    cdef object M, D
    cdef list pairs  # the arrays that S and Y point into
    cdef int capacity
    cdef double* S[MAX_PAIRS]
    cdef double* Y[MAX_PAIRS]
    cdef double R[MAX_PAIRS][MAX_PAIRS]  # sᵢᵀyⱼ for i ≤ j
    cdef double weights[MAX_PAIRS]  # sᵢᵀyᵢ over the pair's curvature ratio
    cdef double gamma, gain

    def __init__(self, Space space, M, int capacity):
        if not 0 < capacity <= MAX_PAIRS:
            raise ValueError(f"L-BFGS keeps from 1 to {MAX_PAIRS} pairs.")
        self.space, self.sweep, self.M, self.capacity = space, Sweep(space), M, capacity
        self.pairs, self.gamma, self.D = [], 1, np.ones(space.rows if M is None else 0)

    def update(self, s, y, double curvature_ratio=1):
        """Take over a pair, so that Py = s / `curvature_ratio`.

        Return False if P would not be positive definite. It must then be discarded.
        """
        return self.take(s, y, self.sweep.first(s), self.sweep.first(y), curvature_ratio)

    def update_with_step(self, d, double t, g, new_g, double curvature_ratio):
        """The same for s = td, which takes the place of d, and y = new_g − g."""
        y = self.space.empty()
        cdef double* first_s = self.sweep.first(d)
        cdef double* first_y = self.sweep.first(y)
        if t != 1:
            self.space.scaled(t, d, d)
        self.subtract(self.sweep.first(new_g), 1, self.sweep.first(g), first_y)
        return self.take(d, y, first_s, first_y, curvature_ratio)

    cdef bint take(self, s, y, double* first_s, double* first_y, double curvature_ratio):
        cdef int i, k
        cdef double sy, yy
        if len(self.pairs) == self.capacity:
            self.drop_oldest()
        k = len(self.pairs)
        self.S[k], self.Y[k] = first_s, first_y
        self.sweep.add(1, self.Y[k])
        self.multiply(self.S, k + 1)
        for i in range(k + 1):
            self.R[i][k] = self.sweep.products[i]
        if not 0 < self.R[k][k] < INFINITY:
            return False
        if k:
            self.make_conjugate(k)
        self.pairs.append((s, y))
        sy = self.R[k][k]
        self.weights[k] = sy / curvature_ratio
        yy = self.update_diagonal(k) if self.M is None else self.space.dot(y, self.M(y))
        self.gamma = sy / yy if yy > 0 else NAN
        return 0 < self.gamma < INFINITY

    def descent(self, g):
        """d = −Pg in a new array, gᵀd and dᵀd.

        This is the two-loop recursion, with each loop as a triangular solve and a single pass over
        the vectors (Byrd, Nocedal and Schnabel 1994).
        """
        cdef Sweep sweep = self.sweep
        cdef int i, j, count = len(self.pairs)
        cdef double alpha[MAX_PAIRS]
        cdef double beta[MAX_PAIRS]
        d = self.space.empty()
        cdef double* gradient = sweep.first(g)
        cdef double* q = sweep.first(d)

        sweep.add(1, gradient)
        self.multiply(self.S, count)
        for i in reversed(range(count)):  # α = R⁻¹Sᵀg
            alpha[i] = sweep.products[i]
            for j in range(i + 1, count):
                alpha[i] -= self.R[i][j] * alpha[j]
            alpha[i] /= self.R[i][i]
        sweep.add(1, gradient)  # q = P₀(g − Yα)
        for i in range(count):
            sweep.add(-alpha[i], self.Y[i])
        sweep.store_in(q)
        sweep.run(False)
        if self.M is not None:
            d = self.M(d)
            q = sweep.first(d)
        elif self.uses_diagonal:
            d *= self.D

        sweep.add(1, q)
        self.multiply(self.Y, count)
        for i in range(count):  # β = R⁻ᵀ(γYᵀq − weights·α)
            beta[i] = self.gamma * sweep.products[i] - self.weights[i] * alpha[i]
            for j in range(i):
                beta[i] -= self.R[j][i] * beta[j]
            beta[i] /= self.R[i][i]
        sweep.add(-self.gamma, q)  # d = Sβ − γq
        for i in range(count):
            sweep.add(beta[i], self.S[i])
        sweep.store_in(q)
        sweep.multiply_by(gradient)
        sweep.run(True)
        return d, sweep.products[0], sweep.square

    cdef int multiply(self, double** vectors, int count) except -1:
        """Finish the sweep with its products with these vectors."""
        cdef int i
        for i in range(count):
            self.sweep.multiply_by(vectors[i])
        return self.sweep.run(False)

    cdef int subtract(self, double* v, double multiple, double* w, double* out) except -1:
        self.sweep.add(1, v)
        self.sweep.add(-multiple, w)
        self.sweep.store_in(out)
        return self.sweep.run(False)

    cdef int drop_oldest(self) except -1:
        cdef int i, j
        del self.pairs[0]
        for j in range(len(self.pairs)):
            self.S[j], self.Y[j] = self.S[j + 1], self.Y[j + 1]
            self.weights[j] = self.weights[j + 1]
            for i in range(j + 1):
                self.R[i][j] = self.R[i + 1][j + 1]
        return 0

    cdef int make_conjugate(self, int k) except -1:
        """Subtract as′ from the new s and by′ from its y, so that sᵀy′ = s′ᵀy = 0."""
        cdef int i
        cdef double sy = self.R[k][k], previous_sy = self.R[k - 1][k - 1]
        self.sweep.add(1, self.S[k])
        self.multiply(&self.Y[k - 1], 1)
        cdef double a = self.sweep.products[0] / previous_sy, b = self.R[k - 1][k] / previous_sy
        cdef double kept = sy - a * b * previous_sy
        cdef bint is_symmetric = fabs(a - b) < MAX_ASYMMETRY * sqrt(sy / previous_sy)
        if is_symmetric and MIN_CURVATURE_KEPT * sy < kept < sy:
            self.subtract(self.S[k], a, self.S[k - 1], self.S[k])
            self.subtract(self.Y[k], b, self.Y[k - 1], self.Y[k])
            for i in range(k):
                self.R[i][k] -= b * self.R[i][k - 1]
            self.R[k][k] = kept
        return 0

    cdef double update_diagonal(self, int k):
        """Update D with the new pair, choose between it and I, and return yᵀP₀y.

        D is scaled so that yᵀDy = sᵀy, and then B = D⁻¹ becomes the diagonal of its BFGS update,
        B + yyᵀ/sᵀy − BssᵀB/sᵀBs (Gilbert and Lemaréchal 1989). Its gain is positive if the angle
        between s and y is smaller in the variables that the old D scales.
        """
        cdef double* D = self.sweep.first(self.D)
        cdef const double* s = self.S[k]
        cdef const double* y = self.Y[k]
        cdef Py_ssize_t i, size = self.space.rows
        cdef double yy = 0, ss = 0, yDy = 0, sBs = 0, updated = 0, scale, scaled, ratio
        cdef double sy = self.R[k][k], per_sy = 1 / sy, per_sBs
        with nogil:
            for i in range(size):
                yy += y[i] * y[i]
                ss += s[i] * s[i]
                yDy += D[i] * y[i] * y[i]
                sBs += s[i] / D[i] * s[i]
            scale, per_sBs = sy / yDy, 1 / sBs
            for i in range(size):
                scaled = scale * D[i]
                ratio = 1 - s[i] / D[i] * s[i] * per_sBs + scaled * y[i] * y[i] * per_sy
                D[i] = scaled / max(ratio, DBL_EPSILON)  # the ratio is positive but for rounding
                updated += D[i] * y[i] * y[i]
        self.gain += GAIN_SMOOTHING * (log(yy / yDy * (ss / sBs)) - self.gain)
        self.uses_diagonal = self.gain > (0 if self.uses_diagonal else MIN_GAIN)
        return updated if self.uses_diagonal else yy
