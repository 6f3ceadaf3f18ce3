"""Telling whether the preconditioner is the cause of a failure, or of a slow solve."""

from spcg._kernels import Kernel
from spcg.krylov.iteration import Iteration
from spcg.krylov.status import Status
from spcg.krylov.system import LinearSystem
from spcg.linear.events import Finding, IndefinitePreconditioner
from spcg.linear.outcome import Outcome
from spcg.operators.probes import looks_symmetric, normalised, product
from spcg.operators.sampling import random_vector

# These are empirical.
SLOW_STEPS = 20  # a solve that converges in fewer is not worth three more products
MIN_COSINE, COSINE_MARGIN = 0.8, 1e-3  # of the angle between Mv and Av, for M to look like A


def with_preconditioner_checked(outcome: Outcome, iteration: Iteration) -> Outcome:
    """The outcome, with M as its cause if something is wrong with M."""
    preconditioning, space = iteration.preconditioning, iteration.system.space
    has_broken_down = outcome.status == Status.BAD_PRECONDITIONER
    if not preconditioning.is_user_supplied:
        if has_broken_down and preconditioning.source is not None:
            return outcome._replace(cause=IndefinitePreconditioner(preconditioning.name))
        return outcome
    has_run_out = outcome.status == Status.MAX_ITERATIONS
    is_slow = outcome.status == Status.CONVERGED and outcome.steps >= SLOW_STEPS
    if not (has_broken_down or has_run_out or is_slow):
        return outcome
    M = preconditioning.kernel(space)
    if not has_broken_down and _looks_like_A(M, iteration.system):
        status = Status.BAD_PRECONDITIONER if has_run_out else outcome.status
        return outcome._replace(status=status, cause=Finding.M_LIKE_A).noting(Finding.M_LIKE_A)
    if has_broken_down and not looks_symmetric(space, M):
        return outcome._replace(cause=Finding.M_NONSYMMETRIC)
    return outcome


def _looks_like_A(M: Kernel, system: LinearSystem) -> bool:
    """Whether Mv points along Av, much more nearly than MAv points along v."""
    space = system.space
    v = normalised(space, random_vector(space))
    image = normalised(space, product(system.operator, space, v))
    as_A = abs(space.dot(normalised(space, M(v, space.threads)), image))
    if not as_A > MIN_COSINE:
        return False
    as_inverse = abs(space.dot(normalised(space, M(image, space.threads)), v))
    return 1 - as_A < (1 - as_inverse) / 2 - COSINE_MARGIN
