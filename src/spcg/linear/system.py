"""A matrix that is ready to be solved with: inspected, repaired, and given its preconditioner."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.linear.automatic import AutomaticChoice
from spcg.linear.choice import Choice, FixedChoice
from spcg.linear.columns import Columns
from spcg.linear.driver import Callback, Driver
from spcg.linear.goal import Goal
from spcg.linear.inspection import Inspection
from spcg.linear.outcome import Outcome
from spcg.linear.probes import product, random_vector
from spcg.linear.repairs import Eliminated, negated
from spcg.linear.result import Status
from spcg.operators.operator import Operator, SparseOperator
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import NAMES, NONE, Preconditioning, resolve


class System:
    """All that is done once for A, in one precision, for about so many `solves`.

    `epsilon` is the precision in which the user gave A. If `earlier` had the same pattern, its
    choice of preconditioner is taken over and brought up to date.
    """

    def __init__(
        self,
        operator: Operator,
        M: Any,
        null_vectors: NDArray | None,
        epsilon: float,
        solves: float,
        earlier: "System | None" = None,
    ) -> None:
        self.inspection = inspection = Inspection(operator, null_vectors, epsilon)
        entries = inspection.entries
        if earlier is not None and isinstance(M, Preconditioner):
            # It may have been built from another pattern, so only its options are of use.
            if entries is not None and inspection.obstacle is None:
                M = M._updated(inspection.definite.entries("update"), is_same_pattern=False)
            earlier = None
        if earlier is not None and earlier._has_the_pattern_of(inspection):
            self.choice: Choice = earlier.choice
            self.choice.update(inspection.definite)
        else:
            self.choice = self._choose(M, solves)
        self.driver = Driver(
            inspection.operator,
            self.choice,
            diagonal=None if entries is None else entries.diagonal,
            nullspace=inspection.nullspace,
            matrix=entries and inspection.definite.entries("solve"),
            obstacle=inspection.obstacle,
            may_hide_eigenvalues=inspection.may_hide_eigenvalues,
        )

    def _has_the_pattern_of(self, new: Inspection) -> bool:
        old = self.inspection
        if old.obstacle or new.obstacle or old.is_negative != new.is_negative:
            return False
        if old.entries is None or new.entries is None or old.entries.dtype != new.entries.dtype:
            return False
        one, other = (each.definite.entries("update").csr for each in (old, new))
        return np.array_equal(one.indptr, other.indptr) and np.array_equal(
            one.indices, other.indices
        )

    def _choose(self, M: Any, solves: float) -> Choice:
        inspection = self.inspection
        operator, obstacle = inspection.definite, inspection.obstacle
        is_automatic = isinstance(M, str) and M == "auto"
        if is_automatic and not (obstacle and obstacle.status == Status.NONSYMMETRIC):
            return AutomaticChoice(operator, solves)
        if obstacle and isinstance(M, str) and M in NAMES:
            return FixedChoice(NONE)  # it would never be used, and might not be possible to build
        name, source = preconditioning = resolve(M, operator)
        if inspection.is_negative and isinstance(source, Operator) and _is_negative(source):
            preconditioning = Preconditioning(name, negated(source))
        return FixedChoice(preconditioning)

    def solve(
        self, b: NDArray, x0: NDArray | None, goal: Goal, callback: Callback | None
    ) -> Outcome:
        """Solve for a checked b and x0, of one column or several."""
        inspection, driver = self.inspection, self.driver
        if isinstance(inspection.operator, Eliminated):
            x0 = inspection.operator.start(b, x0)
        if b.ndim == 2:
            outcome = Columns(driver, b, x0, goal, callback).solve()
        else:
            outcome = driver.solve(b, x0, goal, callback)
        notes = inspection.notes
        if outcome.certificate is not None and inspection.is_negative:
            # That p had positive curvature, so A is indefinite after all.
            outcome.certificate = self._negative_direction(b.dtype)
            notes = [note for note in notes if "negative definite" not in note]
        outcome.notes = [*notes, *(() if driver.obstacle else self.choice.notes), *outcome.notes]
        return outcome

    def _negative_direction(self, dtype: np.dtype) -> NDArray:
        entries: SparseOperator | None = self.inspection.entries
        space = self.driver.operator.space(dtype)
        if entries is None:
            return random_vector(space)
        weights = entries.diagonal.copy()
        if isinstance(entries, Eliminated):
            weights[entries.fixed] = 0
        direction = space.zeros()
        direction[weights.argmax()] = 1
        return direction


def _is_negative(M: Operator) -> bool:
    space = M.space(M.dtype)
    probe = random_vector(space)
    return space.dot(probe, product(M, space, probe)) < 0
