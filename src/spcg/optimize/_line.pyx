"""Points, directions, and the function φ(t) = f(x + td) that a step rule sees.

A step consults these some fifty times. On a small problem that would be most of its time in Python.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite

from spcg._kernels cimport Space
from spcg.optimize._sweep cimport Sweep

cdef int MAX_HALVINGS = 200


class UnboundedError(Exception):
    """f falls without limit. This ends a run from inside a search, and never reaches the user."""


@cython.final
cdef class Point:
    """An x with its value and gradient, none of which is ever changed."""

    cdef readonly object x, g
    cdef readonly double f
    cdef readonly double largest  # max |gᵢ|
    cdef readonly double square  # gᵀg

    def __init__(self, x, double f, g, double largest, double square):
        self.x, self.f, self.g, self.largest, self.square = x, f, g, largest, square

    @property
    def is_finite(self):
        """Whether a step can start from here."""
        return isfinite(self.f) and isfinite(self.square)


@cython.final
cdef class SearchDirection:
    """A direction d, with a guess at the step length along it."""

    cdef readonly object d
    cdef readonly double slope  # gᵀd
    cdef readonly double square  # dᵀd
    cdef public double guess, beta
    cdef public bint is_restart  # it uses no earlier steps, so a restart would give it again
    cdef public bint is_scaled  # the guess is a natural step, such as Newton's 1
    cdef public bint keeps_guess  # try the guess as it is, without refining it by interpolation

    def __init__(
        self, d, double slope, double square, double guess, *, bint is_scaled=False,
        bint keeps_guess=False,
    ):
        self.d, self.slope, self.square, self.guess = d, slope, square, guess
        self.is_scaled, self.keeps_guess = is_scaled, keeps_guess

    @property
    def descends(self):
        """Whether f falls along it."""
        return -INFINITY < self.slope < 0 and 0 < self.square < INFINITY


@cython.final
cdef class Step:
    """A step that has been taken: end.x = start.x + t·d."""

    cdef readonly Point start, end
    cdef readonly SearchDirection direction
    cdef readonly double t
    cdef readonly double slope  # g⁺ᵀd
    cdef readonly double overlap  # g⁺ᵀg

    def __init__(
        self, Point start, SearchDirection direction, double t, Point end, double slope,
        double overlap,
    ):
        self.start, self.direction, self.t, self.end = start, direction, t, end
        self.slope, self.overlap = slope, overlap

    @property
    def dy(self):
        """The inner product of d with y = g⁺ − g."""
        return self.slope - self.direction.slope

    def is_above_rounding(self, double magnitude):
        """Whether the decrease is far above the rounding error of an f of this magnitude."""
        return -self.direction.slope * self.t > 1e-9 * magnitude

    def is_quadratic(self, double tolerance):
        """Whether f fell by what the two slopes predict, as it does on a parabola."""
        cdef double predicted = self.t * (self.direction.slope + self.slope) / 2
        return fabs(self.end.f - self.start.f - predicted) < tolerance * fabs(predicted)


cdef class Line:
    """The function φ(t) = f(x + td), for t ≥ 0. Nothing is evaluated twice.

    A step rule of the user's may rely on `value`, `slope`, `guess` and `iteration`. Where f or its
    gradient is not finite, φ is +∞, which every rule takes for a step too long.
    """

    def __init__(self, double f, double slope, double guess, Py_ssize_t iteration):
        self.values, self.slopes = {0.0: f}, {0.0: slope}
        self.guess, self.iteration = guess, iteration
        self.is_restart, self.magnitude = True, fabs(f)

    cpdef double value(self, double t):
        """φ(t)."""
        cdef double value
        if (known := self.values.get(t)) is not None:
            return known
        value = self._value(t)
        value = value if isfinite(value) else INFINITY
        self.values[t] = value
        return value

    cpdef double slope(self, double t):
        """φ′(t)."""
        cdef double slope
        if (known := self.slopes.get(t)) is not None:
            return known
        slope = self._slope(t)
        if not isfinite(slope):
            self.values[t] = slope = INFINITY
        self.slopes[t] = slope
        return slope

    cpdef bint decreases(self, double t, double c1):
        """Armijo's inequality, written so that rounding cannot pass a step with no decrease."""
        cdef double change = self.value(t) - self.value(0)
        return change < 0 and change <= c1 * t * self.slope(0)

    def curvature(self):
        """φ″(0)."""
        raise NotImplementedError

    cpdef double lowest(self):
        """The first t with the lowest value so far."""
        cdef double t, value, best = 0, least = INFINITY
        for t, value in self.values.items():
            if value < least:
                best, least = t, value
        return best

    def ends_at_domain_boundary(self):
        """Whether φ was not finite where it first rose past the lowest trial."""
        lowest = self.lowest()
        higher = [
            t for t, value in self.values.items() if t > lowest and value > self.values[lowest]
        ]
        return self.values[min(higher, default=0)] == INFINITY

    cpdef double _value(self, double t):
        raise NotImplementedError

    cpdef double _slope(self, double t):
        raise NotImplementedError


cdef class Ray(Line):
    """An objective along a direction. It holds the vectors of one trial point at most."""

    cdef readonly object objective
    cdef readonly Point start
    cdef readonly SearchDirection direction
    cdef Space space
    cdef Sweep sweep
    cdef double* origin  # the entries of start.x
    cdef double* d
    cdef double last_valued
    cdef Step trial

    def __init__(self, objective, Point start, SearchDirection direction, Py_ssize_t iteration):
        Line.__init__(self, start.f, direction.slope, direction.guess, iteration)
        self.objective, self.start, self.direction = objective, start, direction
        self.is_scaled, self.is_restart = direction.is_scaled, direction.is_restart
        self.keeps_guess, self.magnitude = direction.keeps_guess, objective.rounding_scale
        self.space, self.last_valued = objective.space, NAN
        self.sweep = Sweep(self.space)
        self.origin, self.d = self.sweep.first(start.x), self.sweep.first(direction.d)

    def x(self, double t):
        """The point x + td, in a new array."""
        return self.moved(t, None)

    cdef object moved(self, double t, copy):
        """The same, which is also stored in any `copy`."""
        x = self.space.empty()
        self.sweep.add(1, self.origin)
        self.sweep.add(t, self.d)
        self.sweep.store_in(self.sweep.first(x))
        if copy is not None:
            self.sweep.store_in(self.sweep.first(copy))
        self.sweep.run(False)
        return x

    cpdef Step step(self, double t):
        """The step of length t, unless it ends where f or its gradient is not finite."""
        if self.value(t) < INFINITY and (self.trial is None or self.trial.t != t):
            self.slopes.pop(t, None)
            self.slope(t)
        if self.trial is None or self.value(t) == INFINITY:
            return None
        self.trial.end.f = self.value(t)
        return self.trial

    def finite_step(self, t):
        """The step that a rule chose, halved for as long as it ends where f or g is not finite."""
        if not 0 < t < INFINITY:
            raise ValueError(f"A step rule must return a positive step, or None, not {t}.")
        for _ in range(MAX_HALVINGS):
            if step := self.step(t):
                return step
            t = t / 2
        return None

    def record_lowest(self, double taken=0):
        """Let the objective keep the lowest trial, if that is not the step taken."""
        t = self.lowest()
        if self.values[t] < self.values[taken] and self.values[t] < self.objective.lowest:
            self.objective.record_trial(self.x(t), self.values[t])

    def curvature(self):
        d = self.direction.d
        return self.space.dot(d, self.objective.hessian_times(self.start, d))

    cpdef double _value(self, double t):
        self.last_valued = t
        if self.trial is not None and self.trial.t != t:
            self.trial = None
        return self.objective.trial(self.x, t)

    cpdef double _slope(self, double t):
        objective, f, self.trial = self.objective, None, None
        if not callable(objective.jac):
            f = self.value(t)
            if f == INFINITY:
                return NAN
            if objective.jac is True and t != self.last_valued:
                self.last_valued, f = t, None
        argument = self.space.empty()
        x = self.moved(t, argument)
        source = objective.gradient(argument, f)
        del argument
        return self._store_step(t, x, source, self.space.empty())

    cpdef double _store_step(self, double t, x, source, g):
        """Copy the gradient at x into g, measuring it on the way. Return the slope there."""
        cdef Sweep sweep = self.sweep
        sweep.add(1, sweep.first(source))
        sweep.store_in(sweep.first(g))
        sweep.multiply_by(self.d)
        sweep.multiply_by(sweep.first(self.start.g))
        sweep.run(True)
        if not isfinite(sweep.square):
            return NAN
        end = Point(x, NAN, g, sweep.largest, sweep.square)
        self.trial = Step(self.start, self.direction, t, end, sweep.products[0], sweep.products[1])
        return sweep.products[0]
