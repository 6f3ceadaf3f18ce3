"""Several right-hand sides with an exact factor: one substitution for each block, and no CG.

CG would apply the factor a second time, only to estimate the error. Here the residual bounds it:
‖A⁻¹r‖ ≤ ‖A⁻¹D^½‖·‖D^-½r‖, and the set-up's `noise_gain` samples the Frobenius norm of A⁻¹D^½.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal
from spcg.krylov.status import Status
from spcg.linear.direct_step import SAFE_NORMS
from spcg.linear.error import Estimate
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.tolerances import ERROR_MARGIN, Tolerances
from spcg.operators.probes import EPSILON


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
        is_safe = [(SAFE_NORMS[0] < v) & (v < SAFE_NORMS[1]) for v in (sizes, lengths)]
        is_accurate = bounds + epsilon <= ERROR_MARGIN * tolerances.acceptable_error(0)
        if not (np.all(is_safe) and is_accurate.all() and (residuals <= wanted).all()):
            return
        x[:, columns] = solutions[:, :count]
        # Random signs would leave 1/√n of the bound. Rows that round alike leave more.
        errors = np.maximum(bounds * min(3 / math.sqrt(space.rows), 1), epsilon)
        for column, residual, tolerance, error in zip(
            group, residuals.tolist(), wanted.tolist(), errors.tolist(), strict=True
        ):
            history, estimate = np.array([1, residual]), Estimate(0, error, known)
            yield (
                column,
                Outcome(x, Status.CONVERGED, 1, residual, history, tolerance, M.name, estimate),
            )
