"""The distributed cycle, as the solvers take a preconditioner."""

from typing import Any, Self

from numpy.typing import NDArray

from spcg.mpi.amg.hierarchy import build_cycle
from spcg.mpi.operator import DistributedOperator
from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.preconditioners import AMG
from spcg.preconditioners.base import Preconditioner


class DistributedAMG(Preconditioner):
    """Every rank must build it, and apply it, at the same time. Its shape is the block's."""

    name = "amg"

    def __init__(
        self, operator: DistributedOperator, adapts: bool = False, found: NDArray | None = None
    ) -> None:
        self._whole, self._adapts, self._found = operator, adapts, found
        super().__init__(operator.block)

    def _build(self, operator: SparseOperator) -> Action:
        if self._whole.ranks.size == 1 and not self._adapts and self._found is None:
            serial = AMG(operator)
            action, hierarchy = serial._action, serial._hierarchy
        else:
            cycle, hierarchy = build_cycle(self._whole, self._adapts, self._found)
            action = Action(cycle)
        self._lost_modes, self._hierarchy = hierarchy.lost_modes, hierarchy
        return action

    @property
    def _may_adapt(self) -> bool:
        is_settled = self._hierarchy.has_rotations or self._hierarchy.is_adapted
        return self.dtype.kind != "c" and not is_settled

    def _updated(self, operator: Any, is_same_pattern: bool = True) -> Self:
        return type(self)(operator, found=self._hierarchy.found)

    def _adapted(self, operator: Any) -> Self | None:
        twin = type(self)(operator, adapts=True)
        return twin if twin._hierarchy.is_adapted else None
