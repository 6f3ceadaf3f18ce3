"""One right-hand side and an exact inverse M: x = Mb, whose error is Mr.

It is the first step of CG without the recurrence. Unless it settles the matter, CG goes on from x.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.krylov.system import LinearSystem
from spcg.linear.error import Estimate
from spcg.linear.setup import EXACT, Setup
from spcg.linear.tolerances import ERROR_MARGIN, Tolerances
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
    inverse = M.kernel(space)
    x = inverse(system.b, space.threads, space.empty())
    residual, length = system.residual(x)[1], space.norm(x)
    if not (residual < 1 and SAFE_NORMS[0] < length < SAFE_NORMS[1]):
        return None
    if residual > tolerance:
        return DirectStep(x, residual)
    error = error_of(x, system, inverse) / length
    is_settled = error <= ERROR_MARGIN * tolerances.acceptable_error(0)
    return DirectStep(x, residual, Estimate(error, EPSILON["d"], EXACT) if is_settled else None)


def error_of(x: NDArray, system: LinearSystem, inverse: Kernel) -> float:
    """‖A⁻¹r‖ for the exact r. The rounded one can vanish in the very rows that hold the error."""
    return system.space.norm(inverse(system.exact_residual(x), system.space.threads))
