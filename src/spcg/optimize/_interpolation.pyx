"""Where a polynomial through what is known of φ has its minimum. Each is NaN if it has none."""

from libc.math cimport INFINITY, NAN, isnan, sqrt

from spcg.optimize._line cimport Line

# A change in f below this fraction of |f| has too few digits to interpolate.
MIN_RELATIVE_CHANGE = 1e-12


cpdef double parabola(Line line, double a, double b):
    """From the value and slope at a, and the value at b."""
    fall = -line.slope(a) * (b - a)
    bend = line.value(b) - line.value(a) + fall
    return a + (b - a) * fall / (2 * bend) if 0 < bend < INFINITY else NAN


cpdef double secant(Line line, double a, double b):
    """From the slopes at a < b."""
    rise = line.slope(b) - line.slope(a)
    return b - (b - a) * line.slope(b) / rise if 0 < rise < INFINITY else NAN


cpdef double cubic(Line line, double a, double b):
    """From the values and slopes at a < b."""
    left, right = line.slope(a), line.slope(b)
    mixed = left + right - 3 * (line.value(b) - line.value(a)) / (b - a)
    discriminant = mixed * mixed - left * right
    if not 0 <= discriminant < INFINITY:
        return NAN
    root = sqrt(discriminant)
    divisor = right - left + 2 * root
    return b - (b - a) * (right + root - mixed) / divisor if divisor else NAN


cpdef bint is_below_rounding(Line line, double a, double b):
    """Whether rounding would spoil the change in f from a to b."""
    return -line.slope(a) * (b - a) <= <double>MIN_RELATIVE_CHANGE * abs(line.value(0))


cpdef double between(Line line, double low, double high):
    """The best estimate inside a bracket, from what has been evaluated at its ends."""
    if line.value(high) == INFINITY:
        return NAN
    if high not in line.slopes or line.slopes[high] < 0:
        return parabola(line, low, high)
    t = NAN if is_below_rounding(line, low, high) else cubic(line, low, high)
    return t if low < t < high else secant(line, low, high)


cpdef double beyond(Line line, double a, double b):
    """The best estimate past a < b, at both of which φ is falling."""
    t = NAN if is_below_rounding(line, a, b) else cubic(line, a, b)
    return t if t > b else secant(line, a, b)


cpdef double clip(double t, double low, double high, double margin):
    """Keep t a fraction of the bracket away from its ends; bisect if there is no t."""
    width = high - low
    if isnan(t):
        return low + width / 2
    return min(max(t, low + margin * width), high - margin * width)
