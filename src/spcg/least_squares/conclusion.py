"""From the outcomes of the right-hand sides to the Result, its message and its warning."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._display import counted, number
from spcg.least_squares.solve import LeastSquares, Outcome
from spcg.linear.events import Started
from spcg.linear.messages import for_command_line
from spcg.linear.result import AccuracyWarning, ConvergenceWarning, Result, Status
from spcg.linear.tolerances import DOUBTFUL_ERROR

_REMEDIES = {
    Status.MAX_ITERATIONS: "Raise {flag}maxiter or {flag}damp, or try {cholesky}.",
    Status.STAGNATED: "Rounding allows no less: raise {flag}rtol or {flag}damp.",
    Status.BAD_PRECONDITIONER: "M is not positive definite. It must approximate (AᴴA)⁻¹.",
    Status.STOPPED: "The callback raised StopIteration.",
}
_NOT_LEAST_NORM = (
    "x minimises the residual, but may not be the solution of least norm: the null space of A is "
    "too large, or too slow to find. Raise {flag}damp, or use {none} with a larger {flag}maxiter."
)
_INACCURATE = "Lower {flag}rtol or, if A is nearly rank-deficient, raise {flag}damp."
_UNEXAMINED = (
    "The rank of A was not examined. If columns are nearly dependent, a tiny singular value may "
    "have been taken for zero, unseen by the error estimate. Use {jacobi} to examine it."
)
_DROPPED = (
    "The null space of A is too large, or too slow to find. The preconditioner was dropped, so "
    "that x has the least norm."
)


class Column(NamedTuple):
    """The solve for one right-hand side, with the residuals of x as it was stored."""

    outcome: Outcome
    residual: float
    misfit: float  # ‖b − Ax‖ / ‖b‖
    history: list[float]
    stages: list[Started]


def conclude(
    problem: LeastSquares,
    x: NDArray,
    columns: list[Column],
    seconds: tuple[float, float],
    is_accuracy_expected: bool,
) -> Result:
    """The figures of the worst column, with any warning addressed to the caller of `lstsq`."""
    worst, longest = max(columns, key=_badness), max(columns, key=lambda c: len(c.history))
    status, N, steps = worst.outcome.status, worst.outcome.N, len(longest.history) - 1
    error = max(column.outcome.error for column in columns)
    notes = (_note(problem, column.outcome) for column in columns)

    warning: type[Warning] | None = None
    remedy = ""
    if status != Status.CONVERGED:
        remedy = _REMEDIES[status]
        warning = None if status == Status.STOPPED else ConvergenceWarning
    elif not all(column.outcome.is_least_norm for column in columns):
        remedy, warning = _NOT_LEAST_NORM, AccuracyWarning
    elif error > DOUBTFUL_ERROR:
        size = f"may be {number(error, 2)}" if error < 1 else "may exceed 1"
        remedy = f"The relative error in x {size}. {_INACCURATE}"
        warning = AccuracyWarning if is_accuracy_expected else None
    message = (
        f"{'Converged' if status == Status.CONVERGED else 'Not converged'} after "
        f"{counted(steps, 'step')}: the normal equations have a relative residual of "
        f"{number(worst.residual, 2)}, and ‖b − Ax‖ / ‖b‖ is {number(worst.misfit)}. "
        f"{_spelt(remedy)}"
    ).rstrip()
    if warning:
        warnings.warn(message, warning, stacklevel=3)
    return Result(
        x=x,
        converged=status == Status.CONVERGED,
        status=status,
        message=message,
        iterations=steps,
        residual=max(column.residual for column in columns),
        residual_history=np.array(longest.history),
        error_estimate=error,
        condition_estimate=max(N.greatest / N.least, 1.0),
        preconditioner=N.preconditioning.name,
        setup_seconds=seconds[0],
        solve_seconds=seconds[1],
        notes=tuple(dict.fromkeys(note for note in notes if note)),
    )._with_events(tuple(longest.stages))


def _badness(column: Column) -> tuple[bool, bool, float]:
    status = column.outcome.status
    return status == Status.STOPPED, status != Status.CONVERGED, column.residual


def _note(problem: LeastSquares, outcome: Outcome) -> str:
    if not outcome.is_least_norm:
        return _spelt(_NOT_LEAST_NORM)
    if outcome.N is not problem.N:
        return _DROPPED
    if outcome.may_be_truncated:
        return _spelt(_UNEXAMINED)
    if outcome.nullity:
        rank = outcome.N.space.rows - outcome.nullity
        return f"A is rank-deficient: its rank is {rank:,}. x is the solution of least norm."
    return ""


def _spelt(text: str) -> str:
    """With the settings named as Python's arguments, or as the command's flags."""
    if for_command_line.get():
        return text.format(flag="--", cholesky="-M cholesky", jacobi="-M jacobi", none="-M none")
    return text.format(flag="", cholesky="M='cholesky'", jacobi="M='jacobi'", none="M='none'")
