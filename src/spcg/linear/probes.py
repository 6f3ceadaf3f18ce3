"""Learning about A from a few products, with no need of its entries."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Space
from spcg.linear.iteration import EPSILON
from spcg.operators.operator import Operator


@cache
def _table(pattern: int) -> NDArray:
    period = 16_381 + 2 * pattern  # no grid is likely to share it
    values = np.random.default_rng(pattern).uniform(-1, 1, period)
    return (values + np.copysign(0.5, values)).astype(np.float32)


def random_vector(space: Space, pattern: int = 0) -> NDArray:
    """Entries of either sign and a size near 1, the same every time but not on every process."""
    table = _table(pattern)
    if rank := getattr(space.reduction, "rank", 0):
        table = np.roll(table, 6007 * rank)
    table = table[: space.rows] if space.rows <= len(table) else np.resize(table, space.rows)
    return table.astype(space.dtype)


def product(operator: Operator, space: Space, x: NDArray) -> NDArray:
    """The vector Ax, at the user's scale and sign."""
    image = operator.residual(space, space.zeros(), x)
    return space.scaled(-1, image, image)


def normalised(space: Space, x: NDArray) -> NDArray:
    """A new vector of length 1 in the direction of x, or zero."""
    return space.scaled(1 / max(space.norm(x), 1e-307), x)


def typical_gain(operator: Operator, space: Space) -> float:
    """‖Av‖ / ‖v‖ for a random v: the root mean square of the eigenvalues."""
    return space.norm(product(operator, space, normalised(space, random_vector(space))))


def rounding_of_product(operator: Operator, space: Space, x: NDArray, pattern: int = 0) -> NDArray:
    """A vector like the error made in rounding Ax: ±u·√Σⱼ|aᵢⱼxⱼ|² in row i."""
    scattered = random_vector(space)
    scattered *= x
    noise = operator.residual(space, space.zeros(), scattered)
    noise *= random_vector(space, pattern + 1)
    return space.scaled(EPSILON[space.dtype.char] / 2, noise, noise)


def is_null_vector(
    operator: Operator, space: Space, p: NDArray, diagonal: NDArray | None, epsilons: float = 100
) -> bool:
    """Whether pᵀAp and Ap vanish to so many ε, once A is scaled to a unit diagonal."""
    p = normalised(space, p)
    image = space.scaled(1 / operator.scale, product(operator, space, p))
    if diagonal is None:
        image = space.scaled(abs(operator.scale) / (typical_gain(operator, space) or 1), image)
    else:
        root = np.sqrt(np.abs(diagonal) + (diagonal == 0)).astype(p.real.dtype)
        p, image = p * root, image / root
    rounding, length = epsilons * EPSILON[space.dtype.char], space.norm(p)
    return (
        abs(space.dot(p, image)) <= rounding * length**2
        and space.norm(image) <= math.sqrt(rounding) * length
    )
