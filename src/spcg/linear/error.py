"""Estimating ‖x − x*‖ / ‖x*‖, where the error is A⁻¹r.

What CG has left of it lies mostly along the eigenvectors of MA with the least eigenvalue θ, so it
is about as long as Mr / θ. Usually that is *extrapolated* from the run's coefficients, at no cost.
Where the run has not met θ itself, or rounding is as large as its residual, the error is
*measured* instead: by solving Ae = r on the side, for a residual summed without rounding.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from spcg._kernels import Diagonal, Space
from spcg.krylov._recurrence import Record
from spcg.krylov._ritz import error_per_direction
from spcg.krylov.iteration import Iteration
from spcg.krylov.run import KrylovRun
from spcg.linear.spectrum import Spectrum
from spcg.linear.tolerances import DOUBTFUL_ERROR
from spcg.operators.probes import EPSILON, normalised, rounding_of_product

# These are empirical, and bench/trust_sweep.py checks them. Errors are relative to ‖x‖.
HIDDEN = 10  # a run has not met θ if its own least Ritz value is so many times greater
MAX_TIGHTENING = 10  # how many times below its bound an extrapolation is relied on
NEGLIGIBLE_SHARE = 0.3  # of the error, up to which the part from rounding need not be measured
NEGLIGIBLE_ERROR = 1e-10  # an estimate below this is not worth steps to sharpen it
SETTLED = 2  # a measurement ends once what it has yet to find is at most so many times the rest
FLOOR_SPREAD = 30  # how many times too low one sample or guess of the error from rounding may be
FLOOR_SAMPLES = 4  # of that error, where one may be too few
MAX_SINGULAR_FLOOR = 100  # times the remaining error, where null vectors inflate that guess
# Without a probe, a side solve finds θ itself: in so many steps, or by such a fall of ‖r‖.
MIN_SIDE_STEPS, INFORMATIVE_FALL = 32, 1e-3


class Estimate(NamedTuple):
    """Relative errors: what more steps would remove, and what rounding leaves."""

    remaining: float
    floor: float = 0.0
    spectrum: Spectrum = Spectrum()

    @property
    def total(self) -> float:
        """Both together; infinite if there is no evidence."""
        total = self.remaining + self.floor
        return math.inf if math.isnan(total) else total


NO_ESTIMATE = Estimate(math.inf)


class Extrapolation(NamedTuple):
    """Relative errors from a run's coefficients."""

    remaining: float
    cautious: float  # the same, but at most MAX_TIGHTENING times below its bound
    floor: float
    is_reliable: bool  # so that no measurement is needed
    spectrum: Spectrum


class Rounding(NamedTuple):
    """What sets the rounding error of a run's x. D holds the row scales of A."""

    epsilon: float
    rows: int
    weighted: float  # ‖Dx‖ / ‖x‖, with the run's start in place of x if that gives more
    root_weighted: float  # ‖D^½x‖ / ‖x‖, likewise
    unit: float  # the share of ‖x‖ that a norm of 1 in the run stands for
    gap: float  # between the norms of the true and the updated residual, in the run's units


def estimate_error(
    iteration: Iteration,
    scales: NDArray,
    known: Spectrum,
    wanted: float = math.inf,
    hurried: bool = False,
    counted_floor: float = DOUBTFUL_ERROR,
    was_large: bool = False,
) -> Estimate:
    """The error of the iteration's x, given what is `known` of the spectrum and A's row `scales`.

    An extrapolation above `wanted` is returned as it is, since more steps will follow. If
    `hurried`, it takes no step on the side. The effect of rounding b counts as error where it
    exceeds `counted_floor`; `was_large` says that an earlier estimate gave cause to look at it.
    """
    system, x = iteration.system, iteration.x
    size, epsilon = system.space.norm(x), EPSILON[x.dtype.char]
    if not 0 < size < math.inf:
        return Estimate(0.0 if iteration.residual == 0 else math.inf if size else 1.0, 0, known)
    is_cg = iteration.method is None
    run = iteration.run if is_cg else None
    spectrum = known.including(*iteration.finished_records) if is_cg else known

    if run is not None and run.recurrence.steps:
        cg, rounding = run.recurrence, _rounding(iteration, run, scales, size)
        direction = _length(iteration, run, cg.p) / size
        guess = extrapolate(cg.record(), cg.next_rho(), direction, spectrum, rounding)
        spectrum = guess.spectrum
        if max(wanted, epsilon) < guess.cautious < math.inf:
            return Estimate(guess.cautious, 0, spectrum)
        if guess.is_reliable or hurried:
            return Estimate(guess.remaining, max(guess.floor, epsilon), spectrum)
        if spectrum.is_singular and 0 < guess.remaining < math.inf:
            floor = min(guess.floor, MAX_SINGULAR_FLOOR * guess.remaining)
            return Estimate(guess.remaining, max(floor, epsilon), spectrum)
        most_remaining, floor = guess.cautious if guess.remaining else 0, guess.floor
    else:  # if x took steps, then rounding ended their run, and more would remove nothing
        most_remaining, floor = 0 if iteration.steps else math.inf, math.inf

    if spectrum.is_singular:  # a side solve must end before it runs into the null space
        limit = spectrum.steps // 2
    else:
        limit = 0 if hurried else 2 * max(iteration.steps, known.steps, MIN_SIDE_STEPS)
    error, spectrum = _measure(iteration, system.exact_residual(x), spectrum, size, limit)

    # Rounding Ax or b moves x by about κε, which is also the relative error of a side solve.
    if not spectrum.noise_gain:
        floor = max(error, 0 if iteration.residual else 1)
    may_count = spectrum.is_complete and (was_large or floor > counted_floor / FLOOR_SPREAD)
    if system.operator.local is None:  # without A's entries, the residual was not exact
        error = max(error, _sampled_floor(iteration, spectrum, size, limit, 0))
    elif may_count and x.dtype.char in "dD" and not spectrum.is_singular:
        floor = _sampled_floor(iteration, spectrum, size, limit, counted_floor)
        error = max(error, floor) if floor > counted_floor else error
    remaining = min(most_remaining, error)
    return Estimate(remaining, max(error - remaining, epsilon), spectrum)


def _rounding(iteration: Iteration, run: KrylovRun, scales: NDArray, size: float) -> Rounding:
    """What sets the rounding error of the iteration's x, whose norm is `size`."""
    system, space, x = iteration.system, iteration.system.space, iteration.x
    norms = weighted_norms(space, scales, x, size)
    if run.start is not None:
        norms = max(norms, weighted_norms(space, scales, run.start, space.norm(run.start)))
    unit = run.unit / abs(system.operator.scale) / size
    gap = abs(iteration.residual - iteration.updated_residual) / system.over_b(run.unit)
    rows = system.operator.shape[0]
    return Rounding(EPSILON[x.dtype.char], rows, norms[0] / size, norms[1] / size, unit, gap)


def extrapolate(
    record: NDArray,
    next_rho: float,
    direction: float,
    known: Spectrum,
    rounding: Rounding,
) -> Extrapolation:
    """The error after a run of CG, from its coefficients and its next `direction` over ‖x‖."""
    met = Spectrum().including(record)
    least, greatest = min(known.least, met.least), max(known.greatest, met.greatest)
    spectrum = known._replace(least=least, greatest=greatest)
    if least == math.inf:
        return Extrapolation(math.inf, math.inf, math.inf, False, spectrum)
    is_hidden = HIDDEN * known.least < met.least
    remaining = bound = direction * error_per_direction(record, next_rho, least, is_bound=True)
    if len(record) > 1 and not is_hidden:  # the latest steps can then tighten the bound
        remaining = direction * error_per_direction(record, next_rho, least, is_bound=False)
    cautious = max(remaining, bound / MAX_TIGHTENING)
    is_sharp = not is_hidden and (cautious == remaining or cautious < DOUBTFUL_ERROR / 10)

    # The rounding error of Ax is about εDx, with random signs.
    epsilon, rows, weighted, root_weighted, unit, gap = rounding
    residual = float(record[-1, Record.NORM])
    noise = max(epsilon * weighted / unit, gap)
    floor = cautious * noise / residual if cautious and residual else math.inf
    if known.is_complete:
        # Unlike CG's residual, noise has its full part along the lowest eigenvectors.
        floor *= remaining / cautious if cautious else 1
        gain = known.noise_gain or math.inf
        floor = max(floor, gain * epsilon * root_weighted / math.sqrt(rows))
    is_reliable = is_sharp and floor <= max(NEGLIGIBLE_SHARE * remaining, NEGLIGIBLE_ERROR / 10)
    is_reliable |= cautious + floor <= NEGLIGIBLE_ERROR
    return Extrapolation(remaining, cautious, floor, is_reliable, spectrum)


def weighted_norms(space: Space, scales: NDArray, x: NDArray, size: float = 1) -> tuple[Any, Any]:
    """‖Dx‖ and ‖D^½x‖ for each column, where D holds the scales. `size` is about ‖x‖."""
    unit = 1.0
    if not 1e-9 < size < 1e9:  # the squares might leave the range of single precision
        unit, x = size, normalised(space, x)
    weighted = Diagonal(scales)(x, space.threads)
    length = space.norm(weighted) if space.width == 1 else space.dot(weighted, weighted) ** 0.5
    return unit * length, unit * space.dot(x, weighted) ** 0.5


def _length(iteration: Iteration, run: KrylovRun, vector: NDArray) -> float:
    """The norm of one of a run's vectors, at the scale of x and without its null part."""
    if iteration.system.project is not None:
        vector = iteration.system.project(run.in_users_order(vector).copy())
    return run.space.norm(vector) * (run.unit / abs(run.operator.scale))


def _unfinished(iteration: Iteration, run: KrylovRun, spectrum: Spectrum) -> float:
    """A bound on the norm of the correction that a run has yet to make."""
    if spectrum.least == math.inf:
        return math.inf
    cg = run.recurrence
    factor = error_per_direction(cg.record(), cg.next_rho(), spectrum.least, is_bound=True)
    return factor * _length(iteration, run, cg.p)


def _sampled_floor(
    iteration: Iteration, spectrum: Spectrum, size: float, limit: int, ignored: float
) -> float:
    """‖A⁻¹δ‖ / size for δ like the rounding error of Ax.

    One δ can all but miss a lone eigenvector, so near a warning it is the root mean square of many.
    """
    system, samples = iteration.system, list[float]()
    for seed in range(FLOOR_SAMPLES):
        r = system.in_range(rounding_of_product(system.operator, system.space, iteration.x, seed))
        samples.append(_measure(iteration, r, spectrum, size, limit, ignored)[0])
        if not samples[0] > DOUBTFUL_ERROR / FLOOR_SPREAD:
            break
    return math.hypot(*samples) / math.sqrt(len(samples))


def _measure(
    iteration: Iteration,
    r: NDArray,
    spectrum: Spectrum,
    size: float,
    limit: int,
    ignored: float = 0,
) -> tuple[float, Spectrum]:
    """‖A⁻¹r‖ / size from at most `limit` steps on the side, and the spectrum as they leave it.

    It ends early once the result is known to be below `ignored`.
    """
    if not 0 < (length := iteration.system.space.norm(r)) < math.inf:
        return length, spectrum
    run = iteration.side_run(r)
    cg, found = run.recurrence, 0.0
    cg.aim(0.0 if spectrum.is_complete else INFORMATIVE_FALL * cg.norm())
    unfinished = _unfinished(iteration, run, spectrum)
    # With complete evidence the bound is within the condition number of MA of the truth.
    is_tight = spectrum.condition <= SETTLED and unfinished < math.inf
    is_settled = spectrum.is_complete and (is_tight or unfinished < ignored * size)
    while not is_settled and cg.steps < limit:
        is_running = run.take_steps(min(1 + cg.steps // 3, limit - cg.steps))
        run.project_residual(iteration.system.project)
        spectrum = spectrum.including(cg.record())
        found = _length(iteration, run, cg.x)
        unfinished = _unfinished(iteration, run, spectrum)
        is_informed = spectrum.is_complete or cg.steps >= MIN_SIDE_STEPS
        is_small = unfinished <= max(
            SETTLED * found, NEGLIGIBLE_ERROR / 100 * size, ignored * size - found
        )
        is_settled = not is_running or (is_informed and is_small)
    return (found + unfinished) / size, spectrum
