"""Restart criteria. A direction that does not descend is restarted under all of them."""

from spcg.optimize._line import Step
from spcg.optimize.directions import DirectionRule


class Restart:
    """Every `period` steps after the last restart, whatever its cause; never if that is None."""

    def __init__(self, period: int | None = None) -> None:
        self.period = period

    def is_due(self, step: Step, age: int, rule: DirectionRule) -> bool:
        """Whether to restart after a step, the `age`-th since the last restart."""
        return self.period is not None and age >= self.period


class PowellRestart(Restart):
    """When successive gradients are far from orthogonal: |g⁺ᵀg| ≥ 0.2‖g⁺‖² (Powell 1977)."""

    def is_due(self, step: Step, age: int, rule: DirectionRule) -> bool:
        rule.precondition(step.end)
        return abs(rule.overlap(step)) >= 0.2 * rule.gz


class QuadraticRestart(Restart):
    """On entering a region where f is quadratic, since CG is finite only from a restart.

    This is Dai and Kou's test (2013), with a period as a backstop.
    """

    TOLERANCE, STEPS = 3e-3, 3

    def __init__(self, period: int) -> None:
        super().__init__(period)
        self.run = 0

    def is_due(self, step: Step, age: int, rule: DirectionRule) -> bool:
        self.run = self.run + 1 if step.is_quadratic(self.TOLERANCE) else 0
        return self.run == self.STEPS < age or super().is_due(step, age, rule)
