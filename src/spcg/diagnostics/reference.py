"""One system with a known solution, on which any of the methods can be run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcg import descent
from spcg._display import number
from spcg.descent.gradient import best_step, chebyshev_steps
from spcg.descent.problem import DescentSystem
from spcg.diagnostics.matrix import AnalysedMatrix, quietly
from spcg.linear.messages import for_command_line
from spcg.operators.checks import check_start, check_vector, numeric_array
from spcg.preconditioners.resolve import NONE, Preconditioning

METHODS = (
    "fixed-step",
    "variable-step",
    "optimal-step",
    "relaxation",
    "conjugate-directions",
    "cg",
)

# The relative width of the bracket on λmin. The error bounds use its ends, so they stay bounds.
EIGENVALUE_RTOL = 5e-3


class ReferenceProblem:
    """A positive definite A, a b, the solution and a start; by default a random x and zero."""

    def __init__(
        self, A: Any, b: ArrayLike | None, x0: ArrayLike | None, threads: int | None = None
    ) -> None:
        dtype = np.float64 if b is None else numeric_array(b, "b").dtype
        self.matrix = matrix = AnalysedMatrix(A, threads, dtype)
        if b is not None:
            b = check_vector(b, matrix.size, "b").astype(matrix.dtype)
        if not matrix.symmetric:
            raise _no_energy_norm("not symmetric")
        self.extremes = ends = matrix.extremes(EIGENVALUE_RTOL)
        if ends.singular:
            raise _no_energy_norm("singular as far as float64 can tell, not positive definite")
        if not ends.smallest.value > 0:
            raise _no_energy_norm(
                "not positive definite: its eigenvalues run from "
                f"{number(ends.smallest.value)} to {number(ends.largest.value)}"
            )
        if b is None:
            self.solution = matrix.pencil.random_vector(seed=1)
            self.b, self.solution_error = matrix.pencil.A(self.solution), 0.0
        else:
            self.b = b
            self.solution, self.solution_error = self._solve()
        start = check_start(x0, self.b)
        self.x0 = np.zeros_like(self.b) if start is None else start

    def is_nearly_singular(self) -> bool:
        """Whether λmin is at the level of rounding, and not only because A is badly scaled."""
        matrix = self.matrix
        if not self.extremes.with_rounded_entries().singular:
            return False
        return matrix.entries is None or matrix.scaled_extremes().singular

    def _solve(self) -> tuple[NDArray, float]:
        """The solution, refined once, and about the A-norm of its own error."""
        x = self.matrix.solve(self.b, 1e-12).x
        for _ in range(2):
            correction = self.matrix.solve(self.b - self.matrix.pencil.A(x), 1e-3).x
            x = x + correction
        return x, self.matrix.energy_norm(correction)

    def run(
        self,
        method: str,
        steps: int,
        callback: "StepMonitor | None" = None,
        M: Preconditioning = NONE,
    ) -> float:
        """Take so many steps, or until the callback stops them; return the seconds they took."""
        options: Any = {"x0": self.x0, "rtol": 0.0, "maxiter": steps, "callback": callback}
        operator, ends = self.matrix.operator, (self.extremes.smallest, self.extremes.largest)
        if method == "fixed-step":
            options["step"] = best_step(*ends)
        elif method == "variable-step":
            options["step"] = chebyshev_steps(*ends)
        with quietly():
            if method == "cg":
                problem = DescentSystem(operator, self.b, options)
                iteration = problem.iteration(None, preconditioning=M)
                result = problem.result(problem.run(iteration))
            else:
                result = getattr(descent, method.replace("-", "_"))(operator, self.b, **options)
        return result.setup_seconds + result.solve_seconds


class StepMonitor:
    """A callback that keeps `measure(x)` for every step, until `enough` says to stop."""

    def __init__(self, measure: Callable[[NDArray], Any], x0: NDArray) -> None:
        self._measure = measure
        self.values = [measure(x0)]
        self.enough: Callable[[Any], bool] = lambda value: False

    @property
    def is_done(self) -> bool:
        """Whether the latest value is enough."""
        return self.enough(self.values[-1])

    def __call__(self, x: NDArray) -> None:
        """Take note of the next iterate."""
        self.values.append(self._measure(x))
        if self.is_done:
            raise StopIteration


def _no_energy_norm(fault: str) -> ValueError:
    return ValueError(
        f"A is {fault}, so it has no A-norm in which to compare errors. "
        f"See what would help with spcg{' ' if for_command_line.get() else '.'}diagnose."
    )


def check_methods(methods: Sequence[str]) -> list[str]:
    """The names of the methods to run, each once."""
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    unknown = [name for name in names if name not in METHODS]
    if unknown or not names:
        fault = f"There is no method {unknown[0]!r}" if unknown else "No method was named"
        raise ValueError(f"{fault}. Choose from {', '.join(METHODS)}.")
    return names
