"""From whatever a user passes as M to what a recurrence applies."""

from typing import Any, NamedTuple

import numpy as np

from spcg import preconditioners
from spcg._kernels import Diagonal, Kernel, Space
from spcg.operators._ordering import Ordering
from spcg.operators.adapters import Action, adapt
from spcg.operators.operator import Operator, SparseOperator, as_operator
from spcg.preconditioners.base import Preconditioner

CLASSES: dict[str, type[Preconditioner]] = {
    kind.name: kind for kind in (getattr(preconditioners, name) for name in preconditioners.__all__)
}
NAMES = ("auto", "none", *CLASSES)


class Preconditioning(NamedTuple):
    """M as a solve uses it. CG does not care about its scale, so none is kept."""

    name: str
    source: Preconditioner | Operator | None = None

    @property
    def is_user_supplied(self) -> bool:
        """Whether it came from the user, so that nothing is known of its symmetry or sign."""
        return isinstance(self.source, Operator)

    def action(self, dtype: np.dtype, products: float = 0) -> Action | None:
        """Its kernel for vectors of this dtype, or None for the identity."""
        if self.source is None:
            return None
        if isinstance(self.source, Preconditioner):
            return self.source._action
        operator = self.source
        if isinstance(operator, SparseOperator):
            csr = operator.csr
            if csr.bandwidth == 0 and (csr.dtype.kind == "f" or not csr.data.imag.any()):
                return Action(Diagonal(operator.diagonal))
            dtype = np.promote_types(dtype, operator.dtype)
        return operator.for_vectors(dtype).storage(products)

    def kernel(self, space: Space, ordering: Ordering | None = None) -> Kernel:
        """It as one caller's kernel, for vectors in this order. There must be an M."""
        action = self.action(space.dtype)
        assert action is not None
        return adapt(action, space.dtype, space.span, ordering)


NONE = Preconditioning("none")


def resolve(M: Any, operator: Operator) -> Preconditioning:
    """Build a preconditioner from its name, or check one that the user made."""
    if M is None:
        return NONE
    if isinstance(M, str):
        if M == "none":
            return NONE
        if M not in CLASSES:
            raise ValueError(f"There is no preconditioner {M!r}. Choose from {', '.join(NAMES)}.")
        M = CLASSES[M](operator)
    source = M if isinstance(M, Preconditioner) else as_operator(M, "M", operator.threads)
    if source.shape != operator.shape:
        raise ValueError(
            f"The matrix {operator.shape} and the preconditioner {source.shape} have different "
            "shapes. M must approximate the inverse of A."
        )
    if isinstance(source, SparseOperator) and isinstance(operator, SparseOperator):
        source = _scaled_with(source, operator)
    return Preconditioning(M.name if isinstance(M, Preconditioner) else "custom", source)


def _scaled_with(M: SparseOperator, A: SparseOperator) -> SparseOperator:
    """If A was scaled into range and M is about its inverse, undo that scaling in M too."""
    if abs(A.scale) == 1:
        return M
    agreement = float(np.abs(M.diagonal).min()) * abs(M.scale) * A.largest
    if not 1e-6 < agreement < 1e6:
        return M
    return SparseOperator(M.original, M.largest, M.threads, scale=1 / abs(A.scale))
