"""Run several methods on one system, and set what they do beside what theory says."""

import math
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcg._display import number
from spcg.diagnostics.comparison import Comparison, Run
from spcg.diagnostics.rates import asymptotic_rate, mean_rate
from spcg.diagnostics.reference import EIGENVALUE_RTOL, ReferenceProblem, StepMonitor, check_methods
from spcg.diagnostics.theory import CLASSICAL_METHODS, check_reduction, error_bound, predict
from spcg.operators.checks import check_count
from spcg.preconditioners.resolve import NONE, Preconditioning
from spcg.spectral.extremes import Extremes

# The default budget: the entries that each method may read, within these numbers of steps.
_MAX_ENTRIES_READ, _MIN_STEPS, _MAX_STEPS = 2_000_000_000, 200, 10_000
_NOISY_SECONDS = 0.05  # A shorter run is timed twice.
# For these, the mean rate of the whole run is given.
_WITHOUT_ASYMPTOTIC_RATE = ("cg", "conjugate-directions", "variable-step")

# Called with a run's name and the share of it that is done, for a front end that shows progress.
progress: ContextVar[Callable[[str, float], None]] = ContextVar("progress", default=lambda *_: None)


def compare(
    A: Any,
    b: ArrayLike | None = None,
    maxiter: int | None = None,
    *,
    x0: ArrayLike | None = None,
    methods: Sequence[str] = CLASSICAL_METHODS,
    M: Any = None,
    rtol: float = 1e-8,
    threads: int | None = None,
) -> Comparison:
    """Run fixed step, optimal step and CG on one system, measuring the true error at every step.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        Symmetric positive definite.
    b : array_like, optional
        By default, A times a seeded random x.
    maxiter : int, optional
        Each method's budget of steps: by default 10,000, and fewer for a large matrix.
    x0 : array_like, optional
        The start; zero by default.
    methods : sequence of str
        Any of "fixed-step", "variable-step", "optimal-step", "relaxation",
        "conjugate-directions" and "cg".
    M : str, sparse matrix, ndarray or LinearOperator, optional
        Adds a run of CG with this preconditioner, named "preconditioned-cg".
    rtol : float
        The factor by which the A-norm of the error is to fall.
    threads : int, optional
        The most threads to use.

    Returns
    -------
    Comparison
        Maps each method's name to its `errors`, `predicted_rate`, `measured_rate` and more.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.with_spectrum(np.linspace(1, 100, 200))
    >>> run = spcg.compare(A)["fixed-step"]
    >>> round(run.predicted_rate, 3), round(run.measured_rate, 3)
    (0.98, 0.98)
    """
    names, rtol = check_methods(methods), check_reduction(rtol)
    maxiter = None if maxiter is None else check_count(maxiter, "maxiter", least=1)
    reference = ReferenceProblem(A, b, x0, threads)
    matrix, ends = reference.matrix, reference.extremes
    if maxiter is None:
        maxiter = int(np.clip(_MAX_ENTRIES_READ // matrix.operator.work, _MIN_STEPS, _MAX_STEPS))
    first_error = matrix.energy_norm(reference.x0 - reference.solution)
    if first_error <= 100 * reference.solution_error:
        raise ValueError(
            "The start is already as near to the solution as float64 can tell, so there is nothing "
            "to compare. Give another right-hand side or start."
        )

    notes = []
    if (floor := 10 * reference.solution_error / first_error) > rtol:
        rtol = 10.0 ** min(-1, math.ceil(math.log10(floor)))
        notes.append(f"The solution itself is known only well enough for a tolerance of {rtol:g}.")
    if reference.is_nearly_singular():
        notes.append("A is singular as far as float64 can tell, so κ and its rates mean little.")
    if ends.smallest.width > 0.05:
        notes.append(f"κ could not be settled: it may be well above {number(_condition(ends))}.")

    runs = {name: _measure(reference, name, ends, maxiter, rtol) for name in names}
    if M is not None:
        started = time.perf_counter()
        preconditioning = matrix.preconditioning(M)
        setup = time.perf_counter() - started
        if preconditioning.source is not None:
            ends = matrix.preconditioned_extremes(preconditioning, 4 * EIGENVALUE_RTOL)
        runs["preconditioned-cg"] = _measure(
            reference, "cg", ends, maxiter, rtol, preconditioning, setup
        )
    if any(run.extrapolated for run in runs.values()):
        notes.append(
            f"Extrapolated: the run ended short of the tolerance, within {maxiter:,} steps. A "
            "gradient method needs the fewest steps if its last rate holds, and the most if it "
            "slows to the predicted rate, as it usually does."
        )
    return Comparison(runs, _condition(reference.extremes), rtol, maxiter, tuple(notes))


def _measure(
    reference: ReferenceProblem,
    method: str,
    ends: Extremes,
    maxiter: int,
    rtol: float,
    M: Preconditioning = NONE,
    setup_seconds: float = 0.0,
) -> Run:
    monitor = StepMonitor(
        lambda x: reference.matrix.energy_norm(x - reference.solution), reference.x0
    )
    goal = rtol * monitor.values[0]
    report, name = progress.get(), method if M is NONE else "preconditioned-cg"

    def is_enough(error: float) -> bool:
        gained = math.log(error / monitor.values[0], rtol) if 0 < error < math.inf else 0.0
        report(name, min(1.0, max(gained, (len(monitor.values) - 1) / maxiter)))
        return error <= goal

    monitor.enough = is_enough
    reference.run(method, maxiter, monitor, M)
    errors = np.array(monitor.values)
    taken = errors.size - 1
    seconds = reference.run(method, taken, None, M)
    if seconds < _NOISY_SECONDS:
        seconds = min(seconds, reference.run(method, taken, None, M))

    rate = mean_rate(errors) if method in _WITHOUT_ASYMPTOTIC_RATE else asymptotic_rate(errors)
    steps = taken if monitor.is_done else taken + _steps_left(errors, goal, rate)
    predicted, bound, most = math.nan, None, math.inf
    if method in CLASSICAL_METHODS:
        # Use the upper bound on κ if λmin is bracketed within 5%, and otherwise its estimate.
        safe = ends.smallest.width <= 0.05
        condition = ends.largest.high / (ends.smallest.low if safe else ends.smallest.value)
        predicted = predict(method, condition, rtol).rate
        bound = errors[0] * error_bound(method, condition, np.arange(errors.size))
        if safe and method == "cg":
            most = predict(method, condition, rtol).steps
        elif safe and errors[-1] > goal:
            most = taken + predict(method, condition, goal / errors[-1]).steps
    # The rate of a gradient method rises from step to step (Akaike 1959), but CG's may fall.
    least = (
        taken + 1 if method in _WITHOUT_ASYMPTOTIC_RATE or math.isinf(steps) else min(steps, most)
    )
    return Run(
        errors=errors,
        bound=bound,
        predicted_rate=predicted,
        measured_rate=rate,
        steps=steps,
        seconds=setup_seconds + seconds * steps / max(1, taken),
        extrapolated=not monitor.is_done,
        condition=_condition(ends),
        steps_bounds=(taken, taken)
        if monitor.is_done
        else (least, most if most >= least else math.inf),
    )


def _steps_left(errors: NDArray, goal: float, rate: float) -> float:
    return math.ceil(math.log(goal / errors[-1], rate)) if 0 < rate < 1 else math.inf


def _condition(ends: Extremes) -> float:
    return ends.largest.value / ends.smallest.value
