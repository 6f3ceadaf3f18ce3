"""Chebyshev smoothing: Jacobi sweeps whose step lengths are the reciprocal roots of a polynomial.

It needs products alone, so it runs on the tuned storages and on any number of threads.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel, Space
from spcg._team import team_size
from spcg.operators.sampling import random_vector

LANCZOS_STEPS = 10
MARGIN = 1.04  # Lanczos approaches the largest eigenvalue from below
NEAR_BOUND = 0.85  # an estimate this close to the bound is not worth refining
# For each degree, the lower end of the damped interval, as a share of its upper end. It is
# also how far the spectrum may overshoot that end before the smoother stops converging.
LOWER_ENDS = {1: 0.3, 2: 0.18}


def _largest_ritz_value(diagonal: list[float], beside: list[float], bound: float) -> float:
    """Bisection on a small tridiagonal matrix: LAPACK would wake the threads of the BLAS."""
    low, high = 0.0, bound
    for _ in range(12):
        shift, pivot = (low + high) / 2, 1.0
        for entry, coupling in zip(diagonal, beside, strict=True):
            pivot = shift - entry - coupling * coupling / pivot
            if not pivot > 0:
                break
        low, high = (low, shift) if pivot > 0 else (shift, high)
    return high


def largest_eigenvalue(
    A: Kernel, weights: NDArray, bound: float, threads: int, reduction: Any = None
) -> float:
    """A little more than the largest eigenvalue of diag(weights)·A, which is at most `bound`."""
    space = Space(A.rows, A.dtype, 1, team_size(A.work, threads), reduction)
    weigh = Diagonal(weights)
    r = random_vector(space)
    r /= np.sqrt(weights)
    z, q, earlier = space.empty(), space.empty(), space.zeros()
    diagonal: list[float] = []
    beside: list[float] = []
    estimate = earlier_norm = 1.0
    for _ in range(LANCZOS_STEPS):
        square = space.dot(r, weigh(r, threads, z))
        if not square > 1e-10:
            break
        norm = math.sqrt(square)
        diagonal.append(space.dot(z, A(z, threads, q)) / square)
        beside.append(norm if beside else 0.0)
        estimate = _largest_ritz_value(diagonal, beside, bound)
        if estimate > NEAR_BOUND * bound:
            return bound
        space.combine(1 / norm, q, -diagonal[-1] / norm, r, q)
        space.combine(1, q, -norm / earlier_norm, earlier, earlier)
        r, earlier, earlier_norm = earlier, r, norm
    return min(MARGIN * estimate, bound)


def chebyshev_steps(degree: int, largest: float) -> list[float]:
    """The step lengths that damp the upper part of a spectrum which ends at `largest`."""
    low = LOWER_ENDS[degree]
    angles = (math.pi * (k + 0.5) / degree for k in range(degree))
    return [2 / (largest * (1 + low + (1 - low) * math.cos(angle))) for angle in angles]
