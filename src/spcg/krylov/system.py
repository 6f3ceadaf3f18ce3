"""Ax = b for one right-hand side, and its residuals relative to ‖b‖."""

import math
from collections.abc import Callable

from numpy.typing import NDArray

from spcg._kernels import power_of_two
from spcg.krylov.run import KrylovRun
from spcg.operators.operator import Operator
from spcg.operators.probes import rounding_of_product


class LinearSystem:
    """Every global quantity comes from the operator's space, so the rows may be distributed.

    `tolerance` is the relative residual to meet: the looser of `rtol` and `atol`, and infinite if
    `rtol` is None. `project` removes, in place, a vector's part in the null space of A; b must have
    none. `reference` stands in for b in ‖b‖, for a solve from a first guess.
    """

    new_run: Callable[..., KrylovRun] = KrylovRun  # a system with constraints brings its own

    def __init__(
        self,
        operator: Operator,
        b: NDArray,
        rtol: float | None = 0.0,
        atol: float = 0.0,
        project: Callable[[NDArray], NDArray] | None = None,
        reference: NDArray | None = None,
    ) -> None:
        self.operator, self.b, self.project = operator, b, project
        self.space = operator.space(b.dtype)
        reference = b if reference is None else reference
        # ‖b‖ is kept as unit × size, since it may lie beyond the largest float.
        self._unit = power_of_two(self.space.largest(reference))
        self._size = self.space.norm(reference, self._unit)
        self.is_homogeneous = self._size == 0
        from_atol = 0.0 if self.is_homogeneous else self.over_b(atol)
        self.tolerance = math.inf if rtol is None else max(rtol, from_atol)

    def in_range(self, vector: NDArray) -> NDArray:
        """The vector, having lost any part that it had in the null space."""
        return vector if self.project is None else self.project(vector)

    def relative(self, vector: NDArray) -> float:
        """A vector's norm over ‖b‖."""
        return self.space.norm(vector, self._unit) / self._size

    def over_b(self, length: float) -> float:
        """A length over ‖b‖."""
        return length / self._unit / self._size

    def times_b(self, ratio: float) -> float:
        """A multiple of ‖b‖, or the largest float if that is less."""
        return min(ratio * self._size * self._unit, 1e308)

    def residual(self, x: NDArray) -> tuple[NDArray, float]:
        """The vector b − Ax, and its relative norm."""
        r = self.in_range(self.operator.residual(self.space, self.b, x))
        return r, self.relative(r)

    def exact_residual(self, x: NDArray) -> NDArray:
        """The vector b − Ax, free of the rounding of its sums if A has entries."""
        return self.in_range(self.operator.exact_residual(self.space, self.b, x))

    def rounding_floor(self, x: NDArray) -> float:
        """The relative residual that rounding x alone would leave: about u‖|A||x|‖ / ‖b‖."""
        return self.relative(rounding_of_product(self.operator, self.space, x))
