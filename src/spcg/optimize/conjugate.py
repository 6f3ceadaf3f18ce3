"""Nonlinear conjugate gradients: d⁺ = −Mg⁺ + βd, for each classical β."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg.optimize._line import Point, SearchDirection, Step
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.directions import DirectionRule, Precondition
from spcg.optimize.objective import Objective


class BetaTerms(NamedTuple):
    """The inner products that β is made of, with y = g⁺ − g.

    Those between two gradients are weighted by M, which is all that preconditioning changes.
    """

    old: float  # gᵀg
    new: float  # g⁺ᵀg⁺
    overlap: float  # g⁺ᵀg
    length: float  # dᵀd, weighted by the inverse of M
    step: Step
    z: NDArray  # Mg⁺
    objective: Objective

    @property
    def gy(self) -> float:
        """g⁺ᵀy."""
        return self.new - self.overlap

    @property
    def yy(self) -> float:
        """yᵀy."""
        return max(self.new - 2 * self.overlap + self.old, 0)


Beta = Callable[[BetaTerms], float]


def fletcher_reeves(terms: BetaTerms) -> float:
    """‖g⁺‖² / ‖g‖² (1964)."""
    return terms.new / terms.old


def polak_ribiere(terms: BetaTerms) -> float:
    """g⁺ᵀy / ‖g‖² (1969)."""
    return terms.gy / terms.old


def polak_ribiere_plus(terms: BetaTerms) -> float:
    """The same, but never negative (Gilbert and Nocedal 1992)."""
    return max(polak_ribiere(terms), 0)


def hestenes_stiefel(terms: BetaTerms) -> float:
    """g⁺ᵀy / dᵀy (1952)."""
    return terms.gy / terms.step.dy


def conjugate_descent(terms: BetaTerms) -> float:
    """−‖g⁺‖² / dᵀg (Fletcher 1987)."""
    return -terms.new / terms.step.direction.slope


def dai_yuan(terms: BetaTerms) -> float:
    """‖g⁺‖² / dᵀy (1999)."""
    return terms.new / terms.step.dy


def daniel(terms: BetaTerms) -> float:
    """g⁺ᵀH⁺d / dᵀH⁺d (1967)."""
    d, space = terms.step.direction.d, terms.objective.space
    Hd = terms.objective.hessian_times(terms.step.end, d)
    return space.dot(terms.z, Hd) / space.dot(d, Hd)


def hager_zhang(terms: BetaTerms) -> float:
    """(g⁺ᵀy − ‖y‖²·g⁺ᵀd / dᵀy) / dᵀy, kept above 0.4·dᵀg / ‖d‖² (2013, with θ = 1)."""
    step = terms.step
    beta = (terms.gy - terms.yy * (step.slope / step.dy)) / step.dy
    return max(beta, 0.4 * step.direction.slope / terms.length)


def user_beta(function: Callable[[NDArray, NDArray, NDArray], float]) -> Beta:
    """The user's β(g⁺, g, d)."""

    def beta(terms: BetaTerms) -> float:
        step = terms.step
        value = np.asarray(
            function(step.end.g.copy(), step.start.g.copy(), step.direction.d.copy())
        )
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise TypeError("A β function takes (g_new, g_old, d) and must return one real number.")
        return float(value.item())

    return beta


BETAS: dict[str, Beta] = {
    "fletcher-reeves": fletcher_reeves,
    "polak-ribiere": polak_ribiere,
    "polak-ribiere+": polak_ribiere_plus,
    "hestenes-stiefel": hestenes_stiefel,
    "conjugate-descent": conjugate_descent,
    "dai-yuan": dai_yuan,
    "daniel": daniel,
    "hager-zhang": hager_zhang,
}

# After a poor step these give β ≈ 0 by themselves. The others jam without Powell's restart.
SELF_RESTARTING = ("polak-ribiere", "polak-ribiere+", "hestenes-stiefel", "daniel", "hager-zhang")


class ConjugateGradient(DirectionRule):
    """One β, and the direction that it makes in a single pass over the vectors."""

    default_step_rule = ApproximateWolfe(c2=0.4)  # below ½, so that Fletcher-Reeves descends

    def __init__(self, objective: Objective, M: Precondition | None, beta: Beta) -> None:
        super().__init__(objective, M)
        self.beta = beta
        self.old = self.length = math.nan

    def restarted(self, point: Point, last: Step | None) -> SearchDirection:
        direction = super().restarted(point, last)
        self.old = self.length = self.gz
        return direction

    def updated(self, last: Step) -> SearchDirection | None:
        end, d = last.end, last.direction.d
        self.precondition(end)
        terms = BetaTerms(
            self.old, self.gz, self.overlap(last), self.length, last, self.z, self.objective
        )
        try:
            beta = self.beta(terms)
        except ZeroDivisionError:
            return None
        if not math.isfinite(beta):
            return None
        direction = self.combination(end, (-1, beta), (self.z, d), last, into=d)
        direction.beta, self.old = beta, self.gz
        self.length = self.gz + beta * (beta * self.length - 2 * last.slope)
        return direction
