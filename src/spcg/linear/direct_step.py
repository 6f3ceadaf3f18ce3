"""One right-hand side and an exact inverse M: x = Mb, whose error is Mr.

It is the first step of CG without the recurrence. Unless it settles the matter, CG goes on from x.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from spcg.krylov.system import LinearSystem
from spcg.linear.error import Estimate
from spcg.linear.setup import EXACT, Setup
from spcg.linear.tolerances import ERROR_MARGIN, Tolerances
from spcg.operators.adapters import adapt
from spcg.operators.probes import EPSILON

SAFE_NORMS = 1e-100, 1e100  # between which no square of a residual underflows or overflows


class DirectStep(NamedTuple):
    """Mb and its relative residual. It has an `estimate` if it needs no more work."""

    x: NDArray
    residual: float
    estimate: Estimate | None = None


def direct_step(
    setup: Setup, system: LinearSystem, tolerance: float, tolerances: Tolerances
) -> DirectStep | None:
    """None unless M is exact in double precision, and A and b need no scaling."""
    M, space, size = setup.selection.preconditioning, system.space, system.times_b(1)
    is_plain = system.operator.scale == 1 and SAFE_NORMS[0] < size < SAFE_NORMS[1]
    if not (is_plain and setup.is_exact_in_double(M) and space.dtype.char in "dD"):
        return None
    action = M.action(space.dtype)
    assert action is not None
    inverse = adapt(action, space.dtype, space.span, None)
    x = inverse(system.b, space.threads, space.empty())
    (r, residual), length = system.residual(x), space.norm(x)
    if not (residual < 1 and SAFE_NORMS[0] < length < SAFE_NORMS[1]):
        return None
    if residual > tolerance:
        return DirectStep(x, residual)
    # The rounded residual can vanish in the very rows that hold the error.
    error = space.norm(inverse(system.exact_residual(x), space.threads, r)) / length
    is_settled = error <= ERROR_MARGIN * tolerances.acceptable_error(0)
    return DirectStep(x, residual, Estimate(error, EPSILON["d"], EXACT) if is_settled else None)
