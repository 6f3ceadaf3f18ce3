"""The distributed cycle, as the solvers take a preconditioner."""

from typing import Any, Self

from spcg.mpi.amg.hierarchy import build_cycle
from spcg.mpi.operator import DistributedOperator
from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.preconditioners import AMG
from spcg.preconditioners.base import Preconditioner


class DistributedAMG(Preconditioner):
    """Every rank must build it, and apply it, at the same time. Its shape is the block's."""

    name = "amg"

    def __init__(self, operator: DistributedOperator, adapts: bool = False) -> None:
        self._whole, self._adapts = operator, adapts
        super().__init__(operator.block)

    def _build(self, operator: SparseOperator) -> Action:
        if self._whole.ranks.size == 1:
            serial = AMG(operator)
            serial = (self._adapts and serial._adapted(operator)) or serial
            action, hierarchy = serial._action, serial._hierarchy
        else:
            cycle, hierarchy = build_cycle(self._whole, self._adapts)
            action = Action(cycle)
        self._lost_modes, self._hierarchy = hierarchy.lost_modes, hierarchy
        return action

    @property
    def _may_adapt(self) -> bool:
        return self.dtype.kind != "c" and not (self._hierarchy.has_rotations or self._adapts)

    def _adapted(self, operator: Any) -> Self | None:
        twin = type(self)(operator, adapts=True)
        return twin if twin._hierarchy.is_adapted else None
