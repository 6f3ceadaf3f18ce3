"""The line search that the default methods use."""

from dataclasses import dataclass

from spcg.optimize._approximate_wolfe import approximate_wolfe_step
from spcg.optimize._line import Line
from spcg.optimize.step_rules import require


@dataclass(frozen=True)
class ApproximateWolfe:
    """Find a strong Wolfe step, using slopes alone once the decrease in f is lost to rounding.

    A step needs |φ′(t)| ≤ c₂|φ′(0)| and Armijo's decrease. Where f is too coarse to show that
    decrease, φ′(t) ≤ (2c₁ − 1)φ′(0), which means the same on a parabola, stands in for it
    (Hager and Zhang 2005). So the gradient can be driven down to its own rounding error, not
    merely to the square root of f's.

    Parameters
    ----------
    c1, c2 : float
        With 0 < c1 < c2 < 1.
    noise : float
        An upper bound on the relative error in f. No step raises f by more.

    Examples
    --------
    >>> from spcg.optimize import ApproximateWolfe, line_search
    >>> flat = lambda x: 1e20 + x @ x
    >>> line_search(flat, [1], [-4], jac=lambda x: 2 * x, rule=ApproximateWolfe()).step
    0.25
    """

    c1: float = 1e-4
    c2: float = 0.5
    noise: float = 1e-6

    def __post_init__(self) -> None:
        require(lambda: 0 < self.c1 < self.c2 < 1, self, "0 < c1 < c2 < 1")
        require(lambda: 0 <= self.noise < 1, self, "0 ≤ noise < 1")

    def step(self, line: Line) -> float | None:
        """An acceptable step, usually after two values and one slope, or one of each."""
        return approximate_wolfe_step(line, self.c1, self.c2, self.noise)
