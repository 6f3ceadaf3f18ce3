"""A second right-hand side, projected on the directions of a run of CG as they go by.

This is the seed method (Chan and Wan 1997). It costs no product, and leaves the second system
without the slow modes that the run has resolved.
"""

from collections.abc import Callable

from numpy.typing import NDArray

from spcg.krylov._recurrence import ConjugateGradient, Record
from spcg.krylov.run import KrylovRun
from spcg.operators._ordering import Ordering
from spcg.operators.adapters import reorder
from spcg.preconditioners.resolve import Preconditioning


class GalerkinProjection:
    """An x for Ax = f, and its residual r. It follows runs whose M has a certain name."""

    def __init__(self, make_f: Callable[[], NDArray], name: str) -> None:
        self._make_f, self._name = make_f, name
        self.preconditioning: Preconditioning | None = None
        self._ordering: Ordering | None = None

    def follows(self, run: KrylovRun) -> bool:
        """Whether that run's steps are to be taken through `take_step`."""
        return run.preconditioning.name == self._name and type(run.recurrence) is ConjugateGradient

    def take_step(self, run: KrylovRun) -> bool:
        """One step of the run, which leaves Ap in q. Say whether more could follow."""
        cg, space = run.recurrence, run.space
        if self.preconditioning is not run.preconditioning:
            self._x, self._r, self._p = space.zeros(), self._make_f(), space.empty()
            self.preconditioning, self._ordering, self._space = run.preconditioning, None, space
        self._x, self._r = self.vectors(run.storage.ordering)
        self._ordering, before = run.storage.ordering, cg.steps
        p = space.scaled(1, cg.p, self._p)
        is_running = run.take_steps(1)
        if cg.steps > before:
            last = cg.record()[-1]
            length = space.dot(p, self._r) * last[Record.ALPHA] / last[Record.RHO]  # pᵀr / pᵀAp
            space.combine(1, self._x, length, p, self._x)
            space.combine(1, self._r, -length, cg.q, self._r)
        return is_running

    def vectors(self, ordering: Ordering | None = None) -> tuple[NDArray, NDArray]:
        """Its x and r, in this ordering. They may be its own arrays."""
        x, r = (reorder(self._space, v, self._ordering, ordering) for v in (self._x, self._r))
        return x, r
