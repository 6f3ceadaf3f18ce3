"""A complete factorisation as a preconditioner."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Diagonal
from spcg.factor._layout import Layout
from spcg.factor._narrow_band import BandSolves, narrow_band
from spcg.factor.plan import Plan, Planner, forecast, is_narrow
from spcg.factor.supernodal import SINGLE, FailedPivot, PivotLimits, SupernodalFactor
from spcg.operators.adapters import Action
from spcg.operators.operator import SparseOperator
from spcg.operators.state import STATE_VERSION, check_version
from spcg.preconditioners.base import Preconditioner, positive_diagonal
from spcg.preconditioners.shifts import describe_shift, in_double, with_least_shift

APPLICATIONS = 3  # of a factor in a solve, with those that estimate the error
# A factor in single precision is given up at a pivot that has lost all but two of its digits, or if
# a step of refinement with it would keep more than this share of the error.
SINGLE_LIMITS = PivotLimits(1e-5, 1e-5)
MOST_CONTRACTION = 0.3
SURE_IN_FREE_BODY = 0.25  # of its diagonal entry, for a pivot that is not examined
SHIFTS = (1e-4, 1e-2, 1.0)  # of the diagonal, tried in turn on an indefinite matrix
_STATE = (
    "factor",
    "band",
    "diagonal",
    "scale",
    "shift",
    "epsilon",
    "zero",
    "is_exact",
    "method",
    "refined_solves",
)


class Cholesky(Preconditioner):
    """The inverse of A, to rounding: CG only refines its answer, in a step or two.

    It suits small matrices, thin or flat domains, and conditioning that defeats everything else.
    In three dimensions its time and memory grow fast. A pivot that vanishes is replaced, so a
    singular A is solved for any b in its range. An indefinite A has its diagonal raised until it
    is positive definite, and a negative definite one is negated. The factor is in double precision.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system.

    Raises
    ------
    MemoryError
        If the factor would not fit. That is known, and the size given, before it is allocated.

    See Also
    --------
    spcg.cholesky : The factor itself, with its determinant.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(30)
    >>> M = spcg.preconditioners.Cholesky(A)
    >>> bool(np.allclose(M @ (A @ np.ones(900)), 1))
    True
    """

    name = "cholesky"
    # The solves that CG will refine, which allows single precision; None where a user applies it.
    _refined_solves: float | None = None
    _applications: float = APPLICATIONS  # that its ordering is chosen for
    _layout: Layout | None = None

    @classmethod
    def _planned(
        cls,
        operator: SparseOperator,
        plan: Plan | None = None,
        solves: float | None = None,
        applications: float = APPLICATIONS,
    ) -> Self:
        """The factorisation by a plan, if one is already made, for so many solves by CG."""
        cholesky = cls.__new__(cls)
        cholesky._refined_solves, cholesky._applications = solves, applications
        cholesky._set_up(operator, lambda operator: cholesky._build(operator, plan))
        return cholesky

    def _build(self, operator: SparseOperator, plan: Plan | None = None) -> Action:
        self._layout = None
        return self._rebuild(operator, plan)

    def _rebuild(self, operator: SparseOperator, plan: Plan | None = None) -> Action:
        matrix = operator.csr
        self.__dict__.pop("_singular_columns", None)
        self._diagonal, self._shift = in_double(positive_diagonal(operator)), 0.0
        self._epsilon = max(float(np.finfo(operator.dtype).eps), operator.epsilon)
        # The last pivot of a singular matrix is the sum of the rounding errors in all its rows.
        self._zero = min(4 * self._epsilon * math.sqrt(matrix.rows), self._epsilon**0.75)
        # In a free body given in single precision, the pivot of a rotation can be of any size.
        self._sure = SURE_IN_FREE_BODY if operator.epsilon > 1e-10 else self._epsilon**0.375
        self._factor: SupernodalFactor | None = None
        self._band: NDArray | None = None
        if matrix.bandwidth == 0:
            self._method = "diagonal"
            self._is_exact = bool((operator.diagonal == self._diagonal).all())
            return self._kernel()
        if is_narrow(matrix) and len(matrix.data):
            # Only the supernodal factor examines and replaces small pivots.
            self._band = narrow_band(matrix, in_double(matrix.data), self._sure)
        if self._band is not None:
            self._method, self._is_exact = "banded", True
            return self._kernel()
        if self._layout is None:
            plan = plan or Planner(matrix, threads=operator.threads).best(self._applications)
            self._layout, self._method = plan.layout(operator.dtype), plan.method
        self._factor = self._in_single(operator) or self._in_double(operator)
        self._is_exact = not self._shift and self._factor.least_pivot > self._zero
        return self._kernel()

    def _kernel(self) -> Action:
        if self._factor is not None:
            return Action(self._factor.inverse)
        return Action(
            Diagonal(1 / self._diagonal) if self._band is None else BandSolves(self._band)
        )

    def _factorise(
        self, operator: SparseOperator, limits: PivotLimits, **options: Any
    ) -> SupernodalFactor | None:
        assert self._layout is not None
        factor = SupernodalFactor.of(
            self._layout, operator.csr, self._diagonal, limits, operator.threads, **options
        )
        return None if isinstance(factor, FailedPivot) else factor

    def _in_single(self, operator: SparseOperator) -> SupernodalFactor | None:
        """The factor in single precision, if that is faster and proves accurate enough."""
        layout, solves = self._layout, self._refined_solves
        assert layout is not None
        if not (
            solves and forecast(operator.csr, layout.below, layout.flops).gains_in_single(solves)
        ):
            return None
        factor = self._factorise(operator, SINGLE_LIMITS, precision=SINGLE)
        matrix = operator.for_vectors(np.dtype(float))
        if factor and factor.contraction(matrix.csr, operator.threads) <= MOST_CONTRACTION:
            return factor
        self._refined_solves = None  # nor is it tried again for new values
        return None

    def _in_double(self, operator: SparseOperator) -> SupernodalFactor:
        """Pivots that rounding could have made negative count as zero. Worse ones take a shift."""
        rounding = self._epsilon**0.375

        def with_shift(shift: float) -> SupernodalFactor | None:
            if shift:
                return self._factorise(operator, PivotLimits(self._zero, self._zero), shift=shift)
            # A pivot of pure rounding that is kept spoils the later ones, so more may have to go.
            for zero in (self._zero, self._epsilon**0.625, self._epsilon**0.5):
                if factor := self._factorise(operator, PivotLimits(zero, -rounding)):
                    self._zero = zero
                    return factor
                if operator.diagonal.min() < 0:
                    break
            return None

        shifts = 0.0, rounding, *(shift for shift in SHIFTS if shift > 10 * rounding)
        factor, self._shift = with_least_shift(with_shift, shifts, operator.csr, self._diagonal)
        return factor

    @property
    def _is_exact_in_double(self) -> bool:
        return self._is_exact and (self._factor is None or self._factor.values.dtype != SINGLE)

    @cached_property
    def _singular_columns(self) -> NDArray:
        if self._factor is None or self._shift or self._factor.least_pivot >= self._sure:
            return np.zeros(0, np.intp)
        return self._factor.singular_columns(self._diagonal, self._zero, self._sure, self._epsilon)

    @property
    def _zero_pivots(self) -> NDArray:
        """The rows of A whose pivots vanished. If A is semidefinite, each marks a null vector."""
        return (
            self._factor.order[self._singular_columns] if self._factor else self._singular_columns
        )

    def _null_vectors(self, most: int | None = None) -> NDArray:
        """Those vectors, or the first so many, as columns."""
        if self._factor is None:
            return np.zeros((self.shape[0], 0))
        return self._factor.weakest_modes(self._singular_columns[:most])

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        held = self._diagonal, self._factor, self._band
        return sum(part.nbytes for part in held if part is not None)

    def _details(self) -> str:
        form = (
            self._method if self._method in ("banded", "diagonal") else f"sparse by {self._method}"
        )
        if self._factor is not None:
            form += ", in single precision" * (self._factor.values.dtype == SINGLE)
            if replaced := np.count_nonzero(self._factor.pivots <= self._zero):
                form += f", zero pivots replaced: {replaced:,}"
        return f", {form}{describe_shift(self._shift)}"

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: getattr(self, f"_{name}") for name in _STATE}
        return (
            object.__new__,
            (type(self),),
            state | {"version": STATE_VERSION, "dtype": self.dtype},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        for name in _STATE:
            setattr(self, f"_{name}", state[name])
        self._sure = self._epsilon**0.375
        self._layout = self._factor.layout if self._factor else None
        super(Preconditioner, self).__init__(state["dtype"], (len(self._diagonal),) * 2)
        self._action = self._kernel()
