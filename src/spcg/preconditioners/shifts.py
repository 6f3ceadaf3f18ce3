"""Factorising A + σD, for the diagonal D of A and the least shift σ that lets it succeed."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr

Factor = TypeVar("Factor")


def in_double(data: NDArray) -> NDArray:
    """The values in double precision, for working out a factor or its scaling."""
    return data if data.dtype.char in "dD" else data.astype(np.promote_types(data.dtype, float))


def dominating_shift(matrix: Csr, diagonal: NDArray) -> float:
    """A shift that makes the scaled matrix diagonally dominant, so that no pivot can be small."""
    rows = np.repeat(np.arange(matrix.rows), np.diff(matrix.indptr))
    roots = np.sqrt(in_double(diagonal))
    with np.errstate(over="ignore"):
        scaled = np.abs(matrix.data) / roots[rows] / roots[matrix.indices]
        sums = np.bincount(rows, scaled, matrix.rows)
        sums += np.bincount(matrix.indices, scaled, matrix.rows)
    return float(sums.max(initial=0)) + 1


def with_least_shift(
    factorise: Callable[[float], Factor | None],
    shifts: Iterable[float],
    matrix: Csr,
    diagonal: NDArray,
) -> tuple[Factor, float]:
    """The first factor that these shifts give, or that of a dominating one; and the shift."""
    for shift in shifts:
        if (factor := factorise(shift)) is not None:
            return factor, shift
    shift = dominating_shift(matrix, diagonal)
    is_in_range = shift * float(diagonal.max()) < 1e300
    factor = factorise(shift) if is_in_range else None
    if factor is None:
        raise ValueError(
            "A cannot be factorised: its other entries outweigh its diagonal beyond the range of "
            "floating point, so it is not positive definite. Use a solver for general matrices."
        )
    return factor, shift


def describe_shift(shift: float) -> str:
    """A shift, as part of a repr."""
    return f", diagonal shifted by {shift:.2g} of itself" if shift else ""
