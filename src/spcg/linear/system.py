"""A system from set-up to outcome: inspecting A, giving it a preconditioner, and solving."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.linear.automatic import AutomaticChoice
from spcg.linear.choice import Choice, FixedChoice
from spcg.linear.columns import Columns
from spcg.linear.driver import Callback, Driver
from spcg.linear.goal import Goal
from spcg.linear.inspected import Inspected
from spcg.linear.inspection import Inspection
from spcg.linear.outcome import Outcome
from spcg.linear.probes import product, random_vector
from spcg.linear.repairs import negated
from spcg.linear.result import Status
from spcg.operators.operator import Operator
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import NAMES, NONE, Preconditioning, resolve


def set_up(
    operator: Operator,
    M: Any,
    null_vectors: NDArray | None,
    epsilon: float,
    solves: float,
    earlier: Driver | None = None,
) -> Driver:
    """Do all that is done once for A, in one precision, for about so many `solves`.

    `epsilon` is the precision in which the user gave A. If `earlier` had the same pattern, its
    choice of preconditioner is taken over and brought up to date.
    """
    inspected = Inspection(operator, null_vectors, epsilon)
    if earlier is not None and inspected.matrix is not None and inspected.obstacle is None:
        if isinstance(M, Preconditioner):
            # It may have been built from another pattern, so only its options are of use.
            M = M._updated(inspected.matrix, is_same_pattern=False)
        elif _have_one_pattern(earlier.inspected, inspected):
            earlier.choice.update(inspected.matrix)
            return Driver(inspected, earlier.choice)
    return Driver(inspected, _choose(inspected, M, solves))


def solve_system(
    driver: Driver, b: NDArray, x0: NDArray | None, goal: Goal, callback: Callback | None
) -> Outcome:
    """Solve for a checked b and x0, of one column or several. The rows may be distributed."""
    inspected = driver.inspected
    x0, notes = inspected.start(b, x0), inspected.notes
    if b.ndim == 2:
        outcome = Columns(driver, b, x0, goal, callback).solve()
    else:
        outcome = driver.solve(b, x0, goal, callback)
    if inspected.is_negative and outcome.certificate is None:
        notes = ["A is negative definite, so the solve ran on -A.", *notes]
    elif inspected.is_negative:  # that p had positive curvature, so A is indefinite after all
        outcome.certificate = inspected.negative_direction(b.dtype)
    outcome.notes = [*notes, *(() if inspected.obstacle else driver.choice.notes), *outcome.notes]
    return outcome


def _have_one_pattern(old: Inspected, new: Inspected) -> bool:
    if old.obstacle or old.is_negative != new.is_negative or not (old.matrix and new.matrix):
        return False
    one, other = old.matrix.csr, new.matrix.csr
    return (
        one.dtype == other.dtype
        and np.array_equal(one.indptr, other.indptr)
        and np.array_equal(one.indices, other.indices)
    )


def _choose(inspected: Inspected, M: Any, solves: float) -> Choice:
    operator, obstacle = inspected.matrix or inspected.operator, inspected.obstacle
    is_automatic = isinstance(M, str) and M == "auto"
    if is_automatic and not (obstacle and obstacle.status == Status.NONSYMMETRIC):
        return AutomaticChoice(operator, solves)
    if obstacle and isinstance(M, str) and M in NAMES:
        return FixedChoice(NONE)  # it would never be used, and might not be possible to build
    name, source = preconditioning = resolve(M, operator)
    if inspected.is_negative and isinstance(source, Operator) and _is_negative(source):
        preconditioning = Preconditioning(name, negated(source))
    return FixedChoice(preconditioning)


def _is_negative(M: Operator) -> bool:
    space = M.space(M.dtype)
    probe = random_vector(space)
    return space.dot(probe, product(M, space, probe)) < 0
