"""Conjugate directions: the user's own, or built from a basis."""

import itertools
from functools import partial
from typing import Any, Unpack

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from spcg._display import counted, number
from spcg.descent._descents import ConjugateDirections
from spcg.descent.problem import DescentSystem, Options
from spcg.linear.events import Remark
from spcg.linear.result import Result, Status
from spcg.operators.checks import check_vector, contiguous, numeric_array
from spcg.spectral.lanczos import Map
from spcg.spectral.pencils import pencil_of

MAX_STORED_ENTRIES = 16_000_000
_MAX_ROUNDS = 3  # In theory one is enough; rounding may call for another.


class _NotDefiniteError(Exception):
    def __init__(self, direction: NDArray) -> None:
        self.direction = direction


def conjugate_directions(
    A: Any,
    b: ArrayLike,
    directions: ArrayLike | None = None,
    *,
    basis: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise along each of a set of conjugate directions, dᵢᵀAdⱼ = 0, in turn.

    No step spoils an earlier one, so n steps solve the system, and k steps give the minimum over
    x0 plus the span of the first k directions.

    Parameters
    ----------
    A, b, **options
        See `spcg.descent`.
    directions : list of vectors, or an array whose columns they are, optional
        They are checked for conjugacy.
    basis : list of vectors, or an array whose columns they are, optional
        Independent vectors from which to build the directions, by Gram-Schmidt in the inner
        product of A. With neither argument, the coordinate axes. Every direction is stored, so
        there may be at most 16 million entries in all: a full basis for 4,000 unknowns.

    Examples
    --------
    >>> import spcg
    >>> result = spcg.descent.conjugate_directions([[4, -1], [-1, 2]], [3, 1], [[1, 0], [1, 4]])
    >>> result.iterations, result.x.round(6)
    (2, array([1., 1.]))
    """
    if directions is not None and basis is not None:
        raise ValueError("Give either directions that are conjugate, or a basis, but not both.")
    problem = DescentSystem(A, b, options)
    n, dtype = problem.b.size, problem.b.dtype
    problem.keep_order(problem.operator)
    product = pencil_of(problem.operator, dtype).A
    try:
        if directions is None:
            rows = _conjugated(_orthonormal_basis(basis, problem.b), product)
        else:
            rows = _as_rows(directions, problem.b, "directions")
            _check_conjugate(rows, product, np.sqrt(np.finfo(dtype).eps))
    except _NotDefiniteError as proof:
        iteration = problem.iteration(None)
        return problem.result(problem.outcome(iteration, Status.INDEFINITE, proof.direction))

    available = len(rows) * (_MAX_ROUNDS if len(rows) == n else 1)
    problem.fix_directions(contiguous(rows, dtype), available)
    cycle = itertools.cycle(problem.directions)
    iteration = problem.iteration(partial(ConjugateDirections, next_direction=cycle.__next__))
    outcome = problem.run(iteration)
    if outcome.status == Status.MAX_ITERATIONS and iteration.steps == available:
        if len(rows) == n:
            outcome = outcome._replace(status=Status.STAGNATED, cause=None)
        else:
            cause = f"x is the best within {counted(available, 'direction')} of the {n}."
            outcome = outcome._replace(cause=Remark(cause))
    return problem.result(outcome)


def _as_rows(vectors: Any, b: NDArray, name: str) -> NDArray:
    """The user's vectors as rows of unit length, in double precision."""
    columns = numeric_array(vectors, name)
    if isinstance(vectors, list | tuple):
        columns = columns.T
    rows = check_vector(columns, b.size, name, several=True).reshape(b.size, -1).T
    if rows.dtype.kind == "c" and b.dtype.kind != "c":
        raise TypeError(f"The {name} cannot be complex while A and b are real.")
    if not 0 < len(rows) <= b.size:
        raise ValueError(f"The {name} must have from 1 to {b.size} vectors, not {len(rows)}.")
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    if not sizes.all():
        raise ValueError(f"Vector {np.argmin(sizes)} of the {name} is zero. Leave it out.")
    rows = contiguous(rows / sizes, np.promote_types(b.dtype, np.float64))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _orthonormal_basis(basis: Any, b: NDArray) -> NDArray:
    """Orthonormal rows whose first k span what the first k of the basis do, for every k."""
    rows = None if basis is None else _as_rows(basis, b, "basis")
    count = b.size if rows is None else len(rows)
    if count * b.size > MAX_STORED_ENTRIES:
        raise ValueError(
            f"Gram-Schmidt would store {count:,} directions of {b.size:,} entries, beyond the "
            f"limit of {MAX_STORED_ENTRIES:,} in all. Use CG, which needs only the latest."
        )
    if rows is None:
        return np.eye(b.size, dtype=np.promote_types(b.dtype, np.float64))
    Q, R = scipy.linalg.qr(rows.T, mode="economic")
    dependent = np.abs(R.diagonal()) <= 4 * b.size * np.finfo(R.dtype).eps
    if dependent.any():
        raise ValueError(
            f"Vector {np.argmax(dependent)} of the basis is a combination of those before it. "
            "Leave it out."
        )
    return Q.T


def _conjugated(rows: NDArray, product: Map) -> NDArray:
    """Gram-Schmidt in the inner product of A, all at once: if UᴴAU = RᴴR, then D = UR⁻¹."""
    for _ in range(2 if rows.size else 0):  # The second pass removes what rounding left.
        gram = _gram(rows, product)
        try:
            R = scipy.linalg.cholesky(gram)
        except scipy.linalg.LinAlgError:
            lowest = scipy.linalg.eigh(gram, subset_by_index=(0, 0))[1][:, 0]
            raise _NotDefiniteError(lowest @ rows) from None
        rows = scipy.linalg.solve_triangular(R, rows, trans="T")
        rows /= np.abs(rows).max(axis=1, keepdims=True)
    return rows


def _check_conjugate(rows: NDArray, product: Map, tolerance: float) -> None:
    gram = _gram(rows, product)
    energies = gram.diagonal().real
    if (energies <= 0).any():
        raise _NotDefiniteError(rows[np.argmin(energies)])
    lengths = np.sqrt(energies)
    cosines = np.triu(np.abs(gram) / lengths / lengths[:, None], 1)
    i, j = np.unravel_index(np.argmax(cosines), cosines.shape)
    if cosines[i, j] > tolerance:
        raise ValueError(
            f"Directions {i} and {j} are not conjugate: in the inner product of A their cosine is "
            f"{number(cosines[i, j], 2)}, not 0. Pass them as basis= to have them made so."
        )


def _gram(rows: NDArray, product: Map) -> NDArray:
    return rows.conj() @ np.array([product(row) for row in np.ascontiguousarray(rows)]).T
