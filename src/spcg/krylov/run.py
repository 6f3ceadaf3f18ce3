"""One unbroken run of a recurrence, and the translation between its vectors and the user's."""

from collections.abc import Callable

from numpy.typing import NDArray

from spcg._kernels import Diagonal, Kernel, Matrix, Space, power_of_two
from spcg.krylov._recurrence import ConjugateGradient, FlexibleConjugateGradient, Recurrence
from spcg.krylov._single_pass import SinglePass
from spcg.operators.adapters import Action, adapt, reorder
from spcg.operators.operator import Operator
from spcg.operators.storage import REPAYS_DIAGONALS
from spcg.preconditioners.resolve import Preconditioning

# A recurrence's class, or a function that takes the same arguments: space, A, M, r, definite.
Method = Callable[[Space, Kernel, Kernel | None, NDArray, bool], Recurrence]

# Shorter vectors stay in cache between passes, so the extra sums of single-pass CG do not pay.
MIN_SINGLE_PASS_BYTES = 400_000
# Entries read in one burst of compiled steps: some 50 ms, after which Ctrl-C is heard.
BURST_WORK = 50_000_000


def conjugate_gradient(space: Space, A: Kernel, M: Kernel | None, is_user_supplied: bool) -> Method:
    """The member of the CG family that suits these kernels."""
    if M is not None and not isinstance(M, Diagonal):
        return FlexibleConjugateGradient if is_user_supplied else ConjugateGradient
    is_large = space.rows * space.width * space.dtype.itemsize >= MIN_SINGLE_PASS_BYTES
    return SinglePass if is_large and isinstance(A, Matrix) else ConjugateGradient


class KrylovRun:
    """A recurrence at work on a correction: it solves A d = r, for the residual r of `start`.

    Its r is scaled to about unit length, so any scale of b works: the user's residual is `unit`
    times its own. Its vectors are in the order of the operator's storage. It takes over r.
    """

    def __init__(
        self,
        operator: Operator,
        preconditioning: Preconditioning,
        space: Space,
        start: NDArray | None,
        r: NDArray,
        size_of_r: float,
        *,
        definite: bool,
        method: Method | None = None,
        most_steps: float = REPAYS_DIAGONALS,
    ) -> None:
        self.operator, self.preconditioning, self.space = operator, preconditioning, space
        self.start, self.unit = start, power_of_two(size_of_r)
        self.storage = operator.storage(min(most_steps, REPAYS_DIAGONALS), space.span)
        A, M = self._kernels(self.storage)
        r = reorder(space, space.scaled(1 / self.unit, r, r), None, self.storage.ordering)
        method = method or operator.recurrence
        method = method or conjugate_gradient(space, A, M, preconditioning.is_user_supplied)
        self.recurrence = method(space, A, M, r, definite)

    @property
    def is_flexible(self) -> bool:
        """Whether its recurrence copes with some asymmetry."""
        return isinstance(self.recurrence, FlexibleConjugateGradient)

    def _kernels(self, storage: Action, products: float = 0) -> tuple[Kernel, Kernel | None]:
        vectors = self.space.dtype, self.space.span, storage.ordering
        inverse = self.preconditioning.action(self.space.dtype, products)
        return adapt(storage, *vectors), inverse and adapt(inverse, *vectors)

    def expect(self, steps: float) -> None:
        """Move to a better storage, without losing a step, if so many more would repay it."""
        old, new = self.storage, self.operator.storage(steps, self.space.span)
        if new.kernel is not old.kernel:
            x = self.recurrence.x
            try:
                self.recurrence.move(
                    *self._kernels(new, steps),
                    lambda vector: reorder(self.space, vector, old.ordering, new.ordering),
                )
            finally:  # even after Ctrl-C, x must be read in the order that it is in
                if self.recurrence.x is not x or new.ordering is old.ordering:
                    self.storage = new

    def take_steps(self, count: int) -> bool:
        """Take up to so many steps, in one burst at most. Say whether more could follow."""
        M = self.recurrence.M
        # Ranks must take the same steps, and only the work of A is the same on all.
        work = self.operator.work + (M.work if M and not self.operator.is_distributed else 0)
        return self.recurrence.run(min(count, BURST_WORK // (work + 1) + 1))

    def in_users_order(self, vector: NDArray) -> NDArray:
        """One of the recurrence's vectors, or a reordered copy of it."""
        return reorder(self.space, vector, self.storage.ordering, None)

    def in_own_order(self, values: NDArray) -> NDArray:
        """An array with a value for each row, in the order of the recurrence's vectors."""
        return values if self.storage.ordering is None else values[self.storage.ordering.order]

    def project_residual(self, project: Callable[[NDArray], NDArray] | None) -> None:
        """Remove the updated residual's part in any null space, on which CG would diverge."""
        if project is not None:
            projected = project(self.in_users_order(self.recurrence.r))
            self.recurrence.r[...] = reorder(self.space, projected, None, self.storage.ordering)

    def x(self) -> NDArray:
        """The current iterate, in an array of its own."""
        correction = self.in_users_order(self.recurrence.x)
        spare = None if correction is self.recurrence.x else correction
        x = self.space.scaled(self.unit / self.operator.scale, correction, spare)
        return x if self.start is None else self.space.combine(1, self.start, 1, x, x)
