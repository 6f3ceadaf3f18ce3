"""Answering by one substitution with an exact factor, x = Mb, and no CG.

For a vector, the error is measured as Mr. For a block that would double the cost, so the residual
bounds it: ‖A⁻¹r‖ ≤ ‖A⁻¹D^½‖·‖D^-½r‖, where `noise_gain` samples the Frobenius norm of A⁻¹D^½.
CG takes over wherever the residual or the error is too large.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel
from spcg.krylov.status import Status
from spcg.krylov.system import LinearSystem
from spcg.linear.error import Estimate
from spcg.linear.outcome import Outcome
from spcg.linear.setup import EXACT, Setup
from spcg.linear.tolerances import ERROR_MARGIN, Tolerances
from spcg.operators.probes import EPSILON

SAFE_NORMS = 1e-100, 1e100  # between which no square of a residual underflows or overflows


def substitute_vector(setup: Setup, system: LinearSystem, tolerances: Tolerances) -> Outcome | None:
    """Mb, converged or for CG to go on from; None unless M is exact and nothing needs scaling."""
    M, space = setup.selection.preconditioning, system.space
    is_unscaled = system.operator.scale == 1 and _is_safe(system.times_b(1))
    if not (is_unscaled and setup.is_exact_in_double(M) and space.dtype.char in "dD"):
        return None
    inverse = M.kernel(space)
    x = inverse(system.b, space.threads, space.empty())
    residual, length = system.residual(x)[1], space.norm(x)
    if not (residual < 1 and _is_safe(length)):
        return None
    error = error_of(x, system, inverse) / length if residual <= system.tolerance else math.inf
    is_met = residual <= system.tolerance and error <= ERROR_MARGIN * tolerances.acceptable_error(0)
    status = Status.CONVERGED if is_met else Status.MAX_ITERATIONS
    history, estimate = np.array([1, residual]), Estimate(error, EPSILON["d"], EXACT)
    figures = 1, residual, history, system.tolerance, M.name, estimate
    return Outcome(x, status, *figures, events=(setup.selection.started(M.name),))


def error_of(x: NDArray, system: LinearSystem, inverse: Kernel) -> float:
    """‖A⁻¹r‖ for the exact r. The rounded one can vanish in the very rows that hold the error."""
    return system.space.norm(inverse(system.exact_residual(x), system.space.threads))


def substituted(
    setup: Setup, b: NDArray, x: NDArray, groups: Sequence[range], tolerances: Tolerances
) -> Iterator[tuple[int, Outcome]]:
    """Write to x the groups of columns that the factor settles, until one needs more."""
    facts, M = setup.facts, setup.selection.preconditioning
    operator, epsilon = facts.operator, EPSILON[b.dtype.char]
    known = setup.known_spectrum(M, b.dtype, with_gain=True)
    if not known.is_complete or facts.nullspace or facts.defect:
        return
    space = operator.space(b.dtype, max(2, 1 << (len(groups[0]) - 1).bit_length()))
    inverse = M.kernel(space)
    weigh, stress = Diagonal(1 / facts.scales), Diagonal(facts.scales)
    gain, rtol = known.noise_gain / abs(operator.scale), tolerances.rtol
    loads, solutions, spare = space.zeros(), space.empty(), space.empty()
    for group in groups:
        columns, count = slice(group.start, group.stop), len(group)
        loads[:, :count] = b[:, columns]
        inverse(loads, space.threads, solutions)
        if operator.scale != 1:
            space.scaled(1 / operator.scale, solutions, solutions)
        r = operator.residual(space, loads, solutions)
        pairs = (loads, loads), (solutions, solutions), (r, r), (r, weigh(r, space.threads, spare))
        with np.errstate(all="ignore"):
            sizes, lengths, norms, weighted = (space.dot(*pair)[:count] ** 0.5 for pair in pairs)
            # r is known only to the rounding error of Ax, which is about εDx.
            noise = space.dot(solutions, stress(solutions, space.threads, spare))[:count] ** 0.5
            weighted = np.hypot(weighted, epsilon / 2 * abs(operator.scale) * noise)
            residuals, bounds = norms / sizes, gain * weighted / lengths
            wanted = np.maximum(math.inf if rtol is None else rtol, tolerances.atol / sizes)
        is_accurate = bounds + epsilon <= ERROR_MARGIN * tolerances.acceptable_error(0)
        if not (_is_safe(sizes) & _is_safe(lengths) & is_accurate & (residuals <= wanted)).all():
            return
        x[:, columns] = solutions[:, :count]
        # Random signs would leave 1/√n of the bound. Rows that round alike leave more.
        errors = np.maximum(bounds * min(3 / math.sqrt(space.rows), 1), epsilon)
        for column, residual, tolerance, error in zip(
            group, residuals.tolist(), wanted.tolist(), errors.tolist(), strict=True
        ):
            history, estimate = np.array([1, residual]), Estimate(0, error, known)
            figures = 1, residual, history, tolerance, M.name, estimate
            yield column, Outcome(x, Status.CONVERGED, *figures)


def _is_safe(norms: Any) -> Any:
    return (SAFE_NORMS[0] < norms) & (norms < SAFE_NORMS[1])
