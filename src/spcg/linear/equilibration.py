"""Scaling an indefinite A so that its units do not matter, and factorising it with pivots."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from spcg._kernels import Csr
from spcg._memory import available_bytes
from spcg.factor.plan import Planner
from spcg.linear import policy
from spcg.linear.forecast import Forecast
from spcg.operators.operator import Operator, SparseOperator, as_operator
from spcg.operators.sampling import random_vector

# Empirical: passes of Ruiz's scaling on entries; and without them, passes of so many products.
RUIZ_PASSES, MATRIX_FREE_PASSES, MATRIX_FREE_SAMPLES = 4, 8, 8
LU_BYTES_RATIO = 5  # to a Cholesky factor's: two triangles, their indices, and SuperLU's growth
MAX_LU_ENTRIES = 2**31 - 1  # SuperLU indexes them by C ints


def equilibrating_weights(operator: Operator) -> NDArray:
    """A positive w for which W^-½ A W^-½ has rows of about unit size, whatever the units.

    Rows whose diagonal has the majority's sign start from it. The others are taken for constraints,
    and start from the diagonal of their Schur complement, Σⱼ|aᵢⱼ|² / aⱼⱼ (Murphy, Golub and Wathen
    2000). A few passes of Ruiz's (2001) scaling then mend rows that fit neither.
    """
    if operator.local is None:
        return _weights_from_products(operator)
    rows, diagonal = operator.local.csr, operator.local.diagonal.astype(np.float64)
    squares = np.square(abs(rows.data), dtype=np.float64)
    magnitudes = Csr(squares, rows.indices, rows.indptr, operator.local.shape)

    def weighted_squares(reciprocals: NDArray) -> NDArray:
        return magnitudes(operator.extended(reciprocals), operator.threads)

    is_primal = diagonal * (1 if operator.total(np.sign(diagonal).sum()) >= 0 else -1) > 0
    with np.errstate(all="ignore"):
        schur = weighted_squares(np.where(is_primal, 1 / abs(diagonal), 0))
        weights = abs(diagonal) + np.where(is_primal, 0, schur)
        weights[~(np.isfinite(weights) & (weights > 0))] = 1
        for _ in range(RUIZ_PASSES):
            norms = np.sqrt(weighted_squares(1 / weights) / weights)
            weights *= np.where(np.isfinite(norms) & (norms > 0), norms, 1)
    return weights


def _weights_from_products(operator: Operator) -> NDArray:
    """Ruiz's scaling alone, with E|(Av)ᵢ|² = Σⱼ|aᵢⱼ|² for random v."""
    space, kernel = operator.space(operator.dtype), operator.storage().kernel
    weights = np.ones(space.rows)
    for _ in range(MATRIX_FREE_PASSES):
        roots = np.sqrt(weights)
        vectors = (random_vector(space, seed) / roots for seed in range(MATRIX_FREE_SAMPLES))
        images = [abs(kernel(vector.astype(space.dtype))) for vector in vectors]
        norms = np.hypot.reduce(images) / math.sqrt(len(images)) / roots
        weights *= np.where(np.isfinite(norms) & (norms > 0), norms, 1)
    return weights


def lu_order(matrix: SparseOperator) -> NDArray | None:
    """An order of the columns in which LU fits in time and memory, whatever rows it pivots on.

    Both L and U then lie within the pattern of the Cholesky factor of AᵀA (George and Ng 1985).
    """
    rows = matrix.matrix
    most_bytes = min(max(policy.MAX_FACTOR_BYTES, 4 * matrix.csr.nbytes), available_bytes())
    budget = policy.fallback_budget(Forecast(matrix, 1, ())) / policy.PIVOTING_COST
    lengths = np.diff(rows.indptr).astype(float)
    if lengths @ lengths > budget or 12 * lengths.max() ** 2 > most_bytes:  # to form AᵀA itself
        return None
    pattern = sp.csr_array((np.ones(rows.nnz, np.float32), rows.indices, rows.indptr), rows.shape)
    squared = as_operator(pattern @ pattern, threads=matrix.threads).entries("LU").csr
    parts = 2 if matrix.dtype.kind == "c" else 1
    plan = Planner(squared, most_bytes / (LU_BYTES_RATIO * parts), matrix.threads).within(budget, 1)
    if plan is None or 2 * plan.forecast.entries > MAX_LU_ENTRIES:
        return None
    return np.argsort(plan.layout(squared.dtype).position)


def lu_solver(
    matrix: SparseOperator, weights: NDArray, order: NDArray, shift: float
) -> Callable[[NDArray], NDArray] | None:
    """A function that solves with A in double precision; None if A is singular or too full.

    `shift` moves the equilibrated diagonal away from zero, which makes a singular saddle-point
    matrix quasi-definite (Vanderbei 1995).
    """
    scaling = weights**-0.5
    scaled = sp.diags_array(scaling) @ matrix.matrix @ sp.diags_array(scaling)
    if shift:
        signs = np.sign(matrix.diagonal)
        scaled += sp.diags_array(shift * np.where(signs, signs, -1 if signs.sum() >= 0 else 1))
    try:
        factors = splu(sp.csc_array(scaled)[:, order][order], permc_spec="NATURAL")
    except (RuntimeError, MemoryError):
        return None

    def solve(r: NDArray) -> NDArray:
        r, x = (scaling * r / matrix.scale)[order], np.empty(len(r), np.result_type(r, float))
        if r.dtype.kind == "c" and matrix.dtype.kind != "c":
            x[order] = factors.solve(r.real.copy()) + 1j * factors.solve(r.imag.copy())
        else:
            x[order] = factors.solve(r)
        return scaling * x

    return solve
