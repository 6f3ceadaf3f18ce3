"""From the names and objects that `minimize` takes to the parts that run."""

from typing import Any

from spcg.operators.checks import check_count
from spcg.optimize import conjugate
from spcg.optimize._line import Point
from spcg.optimize.approximate_wolfe import ApproximateWolfe
from spcg.optimize.arguments import Box, check_matrix, unknown_name
from spcg.optimize.descent import Descent, Method
from spcg.optimize.directions import (
    DavidonFletcherPowell,
    DirectionRule,
    Precondition,
    UserDirection,
)
from spcg.optimize.exact import Exact
from spcg.optimize.limited_memory import LimitedMemory, LimitedMemoryNewton
from spcg.optimize.newton import Newton
from spcg.optimize.objective import Objective, multiply
from spcg.optimize.quadratic import QuadraticObjective
from spcg.optimize.relaxation import GaussSeidel, Relaxation
from spcg.optimize.restarts import PowellRestart, QuadraticRestart, Restart
from spcg.optimize.step_rules import Armijo, Goldstein, Schedule, StepRule, StrongWolfe, Wolfe
from spcg.preconditioners import resolve

METHODS = ("auto", *conjugate.BETAS, "steepest", "relaxation", "newton", "dfp")
MEMORYLESS = ("steepest", "newton", "relaxation")
PRECONDITIONERS = tuple(name for name in resolve.NAMES if name != "auto")
RULES: dict[str, type[StepRule]] = {
    "exact": Exact,
    "armijo": Armijo,
    "goldstein": Goldstein,
    "wolfe": Wolfe,
    "strong-wolfe": StrongWolfe,
    "approximate-wolfe": ApproximateWolfe,
}


def step_rule(choice: Any) -> StepRule | None:
    """The rule that a name, an object or a schedule stands for; None if the method is to choose."""
    if isinstance(choice, str):
        if choice != "auto" and choice not in RULES:
            raise unknown_name("line search", choice, ["auto", *RULES])
        return None if choice == "auto" else RULES[choice]()
    if isinstance(choice, type):
        return step_rule(choice())
    if choice is None:
        return Schedule(1.0)
    return choice if isinstance(choice, StepRule) else Schedule(choice)


class Plan:
    """A method and its settings, checked before the objective is first evaluated."""

    def __init__(
        self, method: Any, line_search: Any, restart: Any, M: Any, box: Box | None
    ) -> None:
        self.name = method if isinstance(method, str) else None
        if self.name not in METHODS and not (callable(method) or hasattr(method, "direction")):
            raise unknown_name("method", method, METHODS)
        if isinstance(M, str) and M not in PRECONDITIONERS:
            raise unknown_name("preconditioner", M, PRECONDITIONERS)
        if isinstance(restart, str):
            if restart not in ("auto", "powell"):
                raise unknown_name("restart", restart, ["auto", "powell", "a period", "None"])
        elif restart is not None:
            restart = check_count(restart, "restart", least=1)
        self.method, self.rule, self.restart = method, step_rule(line_search), restart
        self.M, self.box = None if isinstance(M, str) and M == "none" else M, box

        if box is not None and self.name != "relaxation":
            raise ValueError(
                "Only method='relaxation' honours bounds. Use it, or SciPy's L-BFGS-B, or change "
                "variables to remove them."
            )
        if self.name == "relaxation" and self.M is not None:
            raise ValueError(
                "Relaxation moves along the coordinates, and takes no M. Leave it out."
            )
        if self.name in MEMORYLESS and restart not in ("auto", None):
            raise ValueError(f"method={method!r} has no memory to restart. Leave restart out.")

    def build(self, objective: Objective, start: Point, gtol: float) -> Method:
        """The method, ready to run."""
        is_quadratic = isinstance(objective, QuadraticObjective)
        if self.name == "relaxation":
            Q = objective.hessian(start) if is_quadratic and self.rule in (None, Exact()) else None
            if Q and Q.has_entries and (Q.entries("Relaxation").diagonal > 0).all():
                return GaussSeidel(objective, Exact(), self.box)
            return Relaxation(objective, self.rule or Relaxation.default_step_rule, self.box)
        direction = self._direction(objective, start, gtol, is_quadratic)
        rule = self.rule or (Exact() if is_quadratic else direction.default_step_rule)
        return Descent(objective, direction, rule, self._restarts(len(start.x), is_quadratic))

    def _direction(
        self, objective: Objective, start: Point, gtol: float, is_quadratic: bool
    ) -> DirectionRule:
        if isinstance(self.M, str) and objective.hess is None:
            raise TypeError(
                f"M={self.M!r} is built from the entries of the Hessian. Pass hess, or your own M."
            )
        if self.name == "newton":
            M = self.M
            if M is not None and not isinstance(M, str):
                check_matrix(M, "M", len(start.x))
            return Newton(objective, M, gtol, is_quadratic or isinstance(self.rule, Schedule))
        M = self._precondition(objective, start)
        if self.name is None:
            if hasattr(self.method, "direction"):
                return UserDirection(objective, M, self.method)
            return conjugate.ConjugateGradient(objective, M, conjugate.user_beta(self.method))
        if self.name == "auto" and is_quadratic:
            return conjugate.ConjugateGradient(objective, M, conjugate.hager_zhang)
        if self.name == "auto" and objective.hessp is not None:
            return LimitedMemoryNewton(objective, M, gtol)
        if self.name in conjugate.BETAS:
            return conjugate.ConjugateGradient(objective, M, conjugate.BETAS[self.name])
        kinds = {"auto": LimitedMemory, "dfp": DavidonFletcherPowell, "steepest": DirectionRule}
        return kinds[self.name](objective, M)

    def _precondition(self, objective: Objective, start: Point) -> Precondition | None:
        M = self.M
        if isinstance(M, str):
            M = resolve.resolve(M, objective.hessian(start)).source if start.is_finite else None
        if M is None:
            return None
        operator = check_matrix(M, "M", len(start.x))
        return lambda g: multiply(operator, g, objective.nfev + objective.nhev)

    def _restarts(self, size: int, is_quadratic: bool) -> Restart:
        if self.restart != "auto":
            return PowellRestart() if self.restart == "powell" else Restart(self.restart)
        if is_quadratic and self.rule in (None, Exact()):
            return Restart()
        if self.name in conjugate.SELF_RESTARTING:
            return QuadraticRestart(6 * size)
        is_classical = self.name in conjugate.BETAS or callable(self.method)
        return PowellRestart() if is_classical else Restart()
