"""The search of `ApproximateWolfe`, which documents it."""

from libc.math cimport INFINITY, isnan, pow

from spcg.optimize._interpolation cimport between, beyond, clip, is_below_rounding, parabola, secant
from spcg.optimize._line cimport Line

cdef int MAX_TRIALS = 60
# The first step after a restart scales all later ones, so it is accurate.
cdef double RESTART_C2 = 0.1
# The factors by which interpolation may change a guess.
cdef double MIN_CORRECTION = 1e-3, MAX_CORRECTION = 1e4
# The relative error assumed in f at first, and the failed trials after which `noise` replaces it.
cdef double INITIAL_NOISE = 1e-10
cdef int TRIALS_AT_INITIAL_NOISE = 6


def approximate_wolfe_step(Line line not None, double c1, double c2, double noise):
    """An acceptable step, or None."""
    cdef double first = first_trial(line)
    cdef double usual = min(INITIAL_NOISE, noise) * line.magnitude, most = noise * line.magnitude
    if line.is_restart:
        c2 = min(c2, max(RESTART_C2, 2 * c1))
    if -line.slope(0) * first < most:
        t = search(line, first, c1, c2, usual, TRIALS_AT_INITIAL_NOISE)
        return t or search(line, first, c1, c2, most, MAX_TRIALS)
    return search(line, first, c1, c2, usual, MAX_TRIALS)


cdef object search(Line line, double t, double c1, double c2, double noise, int trials):
    cdef double f = line.value(0), fall = -line.slope(0), steepest_rise, margin
    cdef double before = 0, low = 0, high = INFINITY, width = INFINITY, growth = 5
    cdef int trial
    for trial in range(trials):
        is_in_noise = fall * t < noise
        is_low = line.value(t) <= f + noise if is_in_noise else line.decreases(t, c1)
        steepest_rise = min(c2, 1 - 2 * c1) if is_in_noise else c2
        if is_low and -c2 * fall <= line.slope(t) <= steepest_rise * fall:
            return t
        if is_low and line.slope(t) < 0:
            before, low = low, t
        else:
            high = t

        if high == INFINITY:
            t = beyond(line, before, low)
            if isnan(t):
                t, growth = growth * low, 2 * growth
            else:
                t = min(max(t, 1.1 * low), 20 * growth * low)
        elif line.value(high) == INFINITY:
            t = low + (high - low) * (0.3 if low else pow(0.1, 1 + trial // 4))
        else:
            margin = 0.01 if high in line.slopes else 0.1
            t = clip(between(line, low, high), low, high, margin)
        if trial % 2 and high < INFINITY:
            t, width = t if high - low <= width / 2 else (low + high) / 2, high - low
        if not low < t < high:
            break
    return None


cdef double first_trial(Line line):
    """The guess, corrected by one interpolation unless the direction asks to keep it.

    A value costs no more than a gradient, so the correction comes from values wherever they have
    the digits. On a quadratic it gives the exact step.
    """
    cdef double better, t = line.guess
    if is_below_rounding(line, 0, t):
        better = secant(line, 0, t)
        return t if isnan(better) else corrected(line, t, better)
    for _ in range(3):
        if line.value(t) == INFINITY:
            break
        better = parabola(line, 0, t)
        if line.keeps_guess and MIN_CORRECTION * t < better < t / 2:
            return max(better, 0.35 * t)  # f rose; if faster than a parabola, `better` is too short
        if MIN_CORRECTION * t < better < MAX_CORRECTION * t:
            return corrected(line, t, better)
        t = 5 * t if isnan(better) else corrected(line, t, better)
    return t


cdef double corrected(Line line, double t, double better):
    if line.keeps_guess:
        return t
    return min(max(better, MIN_CORRECTION * t), MAX_CORRECTION * t)
