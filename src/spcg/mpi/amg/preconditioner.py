"""The distributed cycle, as the solvers take a preconditioner."""

from spcg.mpi.amg.hierarchy import build_cycle
from spcg.mpi.operator import DistributedOperator
from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.preconditioners import AMG
from spcg.preconditioners.base import Preconditioner


class DistributedAMG(Preconditioner):
    """Every rank must build it, and apply it, at the same time. Its shape is the block's."""

    name = "amg"

    def __init__(self, operator: DistributedOperator) -> None:
        self._whole = operator
        super().__init__(operator.block)

    def _build(self, operator: SparseOperator) -> Action:
        whole = self._whole
        if whole.ranks.size == 1:
            serial = AMG(operator)
            self._lost_modes = serial._lost_modes
            return serial._action
        cycle, self._lost_modes = build_cycle(whole)
        return Action(cycle)
