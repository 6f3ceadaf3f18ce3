"""Causes that lie outside the iteration: a faulty preconditioner, or A's own rounding."""

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Kernel
from spcg.krylov.iteration import Iteration
from spcg.krylov.status import Status
from spcg.krylov.system import LinearSystem
from spcg.linear import events
from spcg.linear.analysis import Facts
from spcg.linear.nullspace import moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.operators.operator import Operator
from spcg.operators.probes import EPSILON, looks_symmetric, normalised, product, random_vector

# A solve that converges in fewer steps is not worth three more products.
SLOW_STEPS = 20


def with_preconditioner_checked(outcome: Outcome, iteration: Iteration) -> Outcome:
    """The outcome, with M as its cause if something is wrong with M."""
    preconditioning, space = iteration.preconditioning, iteration.system.space
    has_broken_down = outcome.status == Status.BAD_PRECONDITIONER
    if not preconditioning.is_user_supplied:
        if has_broken_down and preconditioning.source is not None:
            return outcome._replace(cause=events.IndefinitePreconditioner(preconditioning.name))
        return outcome
    has_run_out = outcome.status == Status.MAX_ITERATIONS
    is_slow = outcome.status == Status.CONVERGED and outcome.steps >= SLOW_STEPS
    if not (has_broken_down or has_run_out or is_slow):
        return outcome
    M = preconditioning.kernel(space)
    if not has_broken_down and _looks_like_A(M, iteration.system):
        status = Status.BAD_PRECONDITIONER if has_run_out else outcome.status
        return outcome._replace(status=status, cause=events.NotInverted()).noting(
            events.NotInverted()
        )
    if has_broken_down and not looks_symmetric(space, M):
        return outcome._replace(cause=events.NonsymmetricPreconditioner())
    return outcome


def with_rounding_checked(outcome: Outcome, b: NDArray, facts: Facts, given: Operator) -> Outcome:
    """The outcome, with a cause if A, `given` in single precision, resists x only by its rounding.

    Rounding the entries changes xᵀAx by up to about εxᵀDx / 2. Entries that all end in zero bits,
    as whole numbers do, were not rounded. A Z-matrix has no mechanism but its floating components.
    """
    if given.local is None or facts.is_z_matrix or outcome.certificate is not None:
        return outcome
    x = np.atleast_2d(outcome.x.T).astype(np.promote_types(b.dtype, float))
    energies = np.asarray(given.total((x.conj() * b.T).real.sum(axis=1) / facts.operator.scale))
    masses = np.asarray(given.total((facts.scales * abs(x) ** 2).sum(axis=1)))
    is_null = abs(energies) < EPSILON["f"] / 2 * masses
    if not is_null.any() or not given.total((given.local.original.data.view("u4") & 15).any()):
        return outcome
    moving = moving_unknowns(facts.operator, x[is_null.argmax()])
    return outcome._replace(cause=events.SingularInSingle(moving))


def _looks_like_A(M: Kernel, system: LinearSystem) -> bool:
    """Whether Mv points along Av, much more nearly than MAv points along v."""
    space = system.space
    v = normalised(space, random_vector(space))
    image = normalised(space, product(system.operator, space, v))
    as_A = abs(space.dot(normalised(space, M(v, space.threads)), image))
    if not as_A > 0.8:
        return False
    as_inverse = abs(space.dot(normalised(space, M(image, space.threads)), v))
    return 1 - as_A < (1 - as_inverse) / 2 - 1e-3
