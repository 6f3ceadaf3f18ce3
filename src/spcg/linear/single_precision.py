"""A solve in single precision: finishing it in double, and the effect of A's own rounding."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spcg.krylov.iteration import Callback
from spcg.krylov.status import ORDERLY, Status
from spcg.krylov.system import LinearSystem
from spcg.linear import events
from spcg.linear.analysis import Facts
from spcg.linear.error import Estimate
from spcg.linear.nullspace import moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.tolerances import DOUBTFUL_ERROR, Tolerances
from spcg.operators.operator import Operator
from spcg.operators.probes import EPSILON


def needs_double(setup: Setup, outcome: Outcome, tolerances: Tolerances) -> bool:
    """Whether single precision, and not A or the step limit, has left x in doubt."""
    if outcome.x.dtype.char not in "fF" or setup.facts.operator.local is None or setup.facts.defect:
        return False
    if outcome.status == Status.INCONSISTENT:
        return setup.facts.nullspace is None
    if outcome.status == Status.STAGNATED:
        return outcome.estimate.total > min(DOUBTFUL_ERROR, tolerances.etol or 1)
    has_broken_down = outcome.status not in ORDERLY
    return has_broken_down or outcome.is_doubtful(tolerances)


def finished_in_double(
    solve: Callable[..., Outcome],
    operator: Operator,
    first: Outcome,
    b: NDArray,
    tolerances: Tolerances,
    callback: Callback | None,
) -> Outcome:
    """Go on by `solve(b, x0, tolerances, callback)` in double precision, and round x at the end."""
    single, double = b.dtype, np.promote_types(b.dtype, np.float64)
    rtol, atol, limit = tolerances.rtol, tolerances.atol, tolerances.limit - first.steps
    # A quarter of the tolerance leaves room for the residual that rounding x adds.
    tighter = tolerances._replace(rtol=rtol and rtol / 4, atol=atol / 4, limit=limit)
    report = callback and (lambda x: callback(x.astype(single)))
    second = solve(b.astype(double), first.x.astype(double), tighter, report)
    with np.errstate(over="ignore"):
        x, status, residual = second.x.astype(single), second.status, 0.0
    for column, solution in zip(np.atleast_2d(b.T), np.atleast_2d(x.T), strict=True):
        system = LinearSystem(operator, np.ascontiguousarray(column), rtol, atol)
        own = 0.0 if system.is_homogeneous else system.residual(solution.copy())[1]
        is_met = own <= system.tolerance or tolerances.is_default
        status = Status.STAGNATED if status == Status.CONVERGED and not is_met else status
        residual = max(own, residual)
    if not np.isfinite(residual):  # x is too large for single precision
        return first
    remaining, floor, spectrum = second.estimate
    estimate = Estimate(remaining, max(floor, EPSILON[single.char] / 2), spectrum)
    if status == Status.CONVERGED and estimate.total > (tolerances.etol or np.inf):
        status = Status.STAGNATED
    return second._replace(
        x=x,
        status=status,
        residual=residual,
        tolerance=first.tolerance,
        estimate=estimate,
        certificate=None if second.certificate is None else second.certificate.astype(single),
        events=(events.Finding.PROMOTED, *second.events),
    ).after(first)


def with_rounding_checked(outcome: Outcome, b: NDArray, facts: Facts, given: Operator) -> Outcome:
    """The outcome, with a cause if A, `given` in single precision, resists x only by its rounding.

    Rounding the entries changes xᵀAx by up to about εxᵀDx / 2. Entries that all end in zero bits,
    as whole numbers do, were not rounded. A Z-matrix has no mechanism but its floating components.
    """
    if given.local is None or facts.is_z_matrix or outcome.certificate is not None:
        return outcome
    x = np.atleast_2d(outcome.x.T).astype(np.promote_types(b.dtype, float))
    energies = np.asarray(given.total((x.conj() * b.T).real.sum(axis=1) / facts.operator.scale))
    masses = np.asarray(given.total((facts.scales * abs(x) ** 2).sum(axis=1)))
    is_null = abs(energies) < EPSILON["f"] / 2 * masses
    if not is_null.any() or not given.total((given.local.original.data.view("u4") & 15).any()):
        return outcome
    moving = moving_unknowns(facts.operator, x[is_null.argmax()])
    return outcome._replace(cause=events.SingularInSingle(moving))
