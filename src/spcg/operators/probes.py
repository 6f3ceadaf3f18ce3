"""Learning about A from a few products, with no need of its entries."""

import math

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel, Space
from spcg.operators.operator import Operator
from spcg.operators.sampling import random_vector

EPSILON = {char: float(np.finfo(char).eps) for char in "fdFD"}
ROW_NORM_SAMPLES = 3
NULL_EPSILONS = 8  # a Rayleigh quotient of the equilibrated A below so many ε is zero


def product(operator: Operator, space: Space, x: NDArray) -> NDArray:
    """The vector Ax, at the user's scale and sign."""
    image = operator.residual(space, space.zeros(), x)
    return space.scaled(-1, image, image)


def normalised(space: Space, x: NDArray) -> NDArray:
    """A new vector of length 1 in the direction of x, or zero."""
    return space.scaled(1 / max(space.norm(x), 1e-307), x)


def rms_eigenvalue(operator: Operator, space: Space) -> float:
    """‖Av‖ / ‖v‖ for a random v, which estimates the root mean square of the eigenvalues."""
    return space.norm(product(operator, space, normalised(space, random_vector(space))))


def row_scales(operator: Operator, samples: int = ROW_NORM_SAMPLES) -> NDArray:
    """A positive size for each local row of A / scale.

    It is |aᵢᵢ| if that is known, and otherwise the row's norm, estimated by E|(Av)ᵢ|² = Σⱼ|aᵢⱼ|²
    for random v.
    """
    if operator.local is not None:
        scales = np.abs(operator.local.diagonal)
    else:
        space, kernel = operator.space(operator.dtype), operator.storage().kernel
        images = [np.abs(kernel(random_vector(space, seed))) for seed in range(samples)]
        scales = np.hypot.reduce(images) / math.sqrt(samples)
    is_usable = scales >= np.finfo(scales.dtype).tiny
    largest = operator.greatest(scales.max(initial=0)) if operator.is_distributed else 0
    if not is_usable.all():
        scales[~is_usable] = largest or scales[is_usable].max(initial=0) or 1
    return scales


def rounding_of_product(operator: Operator, space: Space, x: NDArray, seed: int = 0) -> NDArray:
    """A vector like the error made in rounding Ax: ±u·√Σⱼ|aᵢⱼxⱼ|² in row i."""
    scattered = random_vector(space)
    scattered *= x
    noise = operator.residual(space, space.zeros(), scattered)
    noise *= random_vector(space, seed + 1)
    return space.scaled(EPSILON[space.dtype.char] / 2, noise, noise)


def is_null_vector(
    operator: Operator, space: Space, p: NDArray, scales: NDArray | None, epsilons: float = 100
) -> bool:
    """Whether pᵀAp and Ap vanish to so many ε, once A is equilibrated by its row `scales`."""
    p = normalised(space, p)
    image = space.scaled(1 / operator.scale, product(operator, space, p))
    if scales is None:
        image = space.scaled(abs(operator.scale) / (rms_eigenvalue(operator, space) or 1), image)
    else:
        root = np.sqrt(np.abs(scales) + (scales == 0)).astype(p.real.dtype)
        p, image = p * root, image / root
    rounding, length = epsilons * EPSILON[space.dtype.char], space.norm(p)
    return (
        abs(space.dot(p, image)) <= rounding * length**2
        and space.norm(image) <= math.sqrt(rounding) * length
    )


def looks_symmetric(space: Space, kernel: Kernel) -> bool:
    """Compare uᵀAv with vᵀAu for random u and v, against the size that such a term has."""
    u, v, generator = space.empty(), space.empty(), np.random.default_rng(0)
    for vector in (u, v):
        reals = vector.view(vector.real.dtype)
        generator.standard_normal(dtype=reals.dtype, out=reals)
    one_way = space.dot(u, kernel(v, space.threads))
    image = kernel(u, space.threads, space.empty())
    noise = np.finfo(space.dtype).eps ** (1 / 3)
    return bool(abs(one_way - space.dot(v, image)) <= noise * space.norm(image))
