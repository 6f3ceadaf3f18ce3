"""What the descent methods share: their keywords, the driver of CG, and the Result."""

import time
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcg.descent.given_order import in_given_order
from spcg.krylov.iteration import Iteration
from spcg.krylov.run import Method
from spcg.krylov.status import ORDERLY
from spcg.krylov.system import LinearSystem
from spcg.linear.analysis import analyse
from spcg.linear.error import Estimate, estimate_error
from spcg.linear.events import Remark
from spcg.linear.messages import conclude, for_command_line
from spcg.linear.nullspace import Nullspace
from spcg.linear.outcome import Outcome
from spcg.linear.result import Result, Status
from spcg.linear.spectrum import Spectrum
from spcg.linear.tolerances import check_tolerances
from spcg.operators.checks import check_callback, check_start, check_vector
from spcg.operators.operator import Operator, as_operator
from spcg.operators.probes import EPSILON, is_null_vector, normalised, row_scales
from spcg.preconditioners.resolve import NONE, Preconditioning

DEFAULT_MAXITER = 100_000

# The Rayleigh quotient, in units of ε, up to which a vector is null. In single precision, 100 would
# include the least eigenvalues of ordinary matrices.
_NULL_EPSILONS = 4
# Causes and remedies that replace those of CG.
_CAUSES = {
    Status.MAX_ITERATIONS: "Raise {maxiter}, or use CG, which needs far fewer steps.",
    Status.DIVERGED: "The residual grew without bound: shorten the steps, and check that A is "
    "symmetric positive definite.",
    Status.INDEFINITE: "A is not positive definite, so there is no minimum to descend to: "
    "{certificate} a vector p with pᵀAp ≤ 0. {cg} copes with that.",
    Status.INCONSISTENT: "A is singular, or too nearly so for this precision, and b lies outside "
    "its range, so there is no minimum to descend to. Balance b or constrain A; {cg} gives a "
    "least-squares solution.",
}
_SEMIDEFINITE = (
    "A is singular, not positive definite as this method needs: {certificate} a null vector. "
    "{cg} copes with that."
)
_IN_PYTHON = {
    "maxiter": "maxiter",
    "certificate": "the result's certificate is",
    "cg": "spcg.solve",
}
_IN_COMMANDS = {"maxiter": "--maxiter", "certificate": "the run met", "cg": "--method cg"}


class Options(TypedDict, total=False):
    """The keywords of every method; the package's docstring explains them."""

    x0: ArrayLike | None
    rtol: float | None
    atol: float
    maxiter: int | None
    callback: Callable[[NDArray], object] | None
    threads: int | None


class DescentSystem:
    """A system and its stopping rule, checked."""

    def __init__(self, A: Any, b: ArrayLike, options: Options) -> None:
        self._created = time.perf_counter()
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"Unknown keyword {min(unknown)!r}. "
                f"The descent methods take {', '.join(Options.__annotations__)}."
            )
        operator = as_operator(A, threads=options.get("threads"))
        b = check_vector(b, operator.shape[0], "b")
        dtype = np.promote_types(operator.dtype, b.dtype)
        self.operator, self.b = operator.for_vectors(dtype), b.astype(dtype, copy=False)
        self.x0 = check_start(options.get("x0"), self.b)
        rtol, atol, maxiter = options.get("rtol"), options.get("atol", 0.0), options.get("maxiter")
        maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
        self.tolerances = check_tolerances(rtol, atol, None, maxiter, dtype, b.size)
        self.callback = options.get("callback")
        check_callback(self.callback)
        self.solution_is_zero = not b.any()
        self.has_bounds = False
        self.directions: Iterable[NDArray] = ()  # if the method fixes them beforehand

    def keep_order(self, operator: Operator) -> None:
        """Run on this form of A, with its unknowns never renumbered."""
        self.operator = in_given_order(operator)

    def confine(self, lower: NDArray, upper: NDArray) -> None:
        """Start within these bounds on x, which the method must then keep to."""
        self.x0 = np.clip(np.zeros_like(self.b) if self.x0 is None else self.x0, lower, upper)
        self.solution_is_zero &= bool((lower <= 0).all() and (upper >= 0).all())
        self.has_bounds = True

    def fix_directions(self, directions: NDArray, most_steps: int) -> None:
        """Take the rows of an array as the search directions, for at most so many steps."""
        self.directions = directions
        self.tolerances = self.tolerances._replace(limit=min(self.tolerances.limit, most_steps))

    def iteration(
        self,
        method: Method | None,
        kind: Callable[..., LinearSystem] = LinearSystem,
        preconditioning: Preconditioning = NONE,
    ) -> Iteration:
        """The driver, ready to run a recurrence on this problem; None is CG."""
        self._started = self._ended = time.perf_counter()
        reference = None
        if self.x0 is not None and not self.b.any():
            reference = self.operator.residual(self.operator.space(self.b.dtype), self.b, self.x0)
        rtol, atol = self.tolerances.rtol, self.tolerances.atol
        system = kind(self.operator, self.b, rtol, atol, reference=reference)
        return Iteration(
            system, preconditioning, self.x0, callback=self.callback, definite=True, method=method
        )

    def run(self, iteration: Iteration) -> Outcome:
        """Step until the tolerance, the limit or an interruption."""
        status, interrupt = Status.STOPPED, None
        try:
            status = iteration.advance(iteration.system.tolerance, self.tolerances.limit)
        except StopIteration:
            iteration.confirm()
        except KeyboardInterrupt as caught:
            iteration.confirm()
            interrupt = caught
        self._ended = time.perf_counter()
        outcome = self.outcome(iteration, status)._replace(interrupt=interrupt)
        if outcome.status not in ORDERLY:
            return outcome
        scales, hurried = row_scales(self.operator), interrupt is not None
        estimate = estimate_error(iteration, scales, Spectrum(), hurried=hurried)
        if self.x0 is not None and outcome.x.any() and self.solution_is_zero:
            # The solution is zero, so the error is x itself: measure it against the start.
            norm = iteration.system.space.norm
            estimate = Estimate(norm(outcome.x) / norm(self.x0), 0, estimate.spectrum)
        # These methods are for study, and make no probe for eigenvalues that b hides.
        spectrum = estimate.spectrum._replace(is_complete=True)
        return outcome._replace(estimate=estimate._replace(spectrum=spectrum))

    def outcome(
        self, iteration: Iteration, status: Status, certificate: NDArray | None = None
    ) -> Outcome:
        """The outcome with this status, or with another if a singular A is the real cause."""
        certificate = iteration.certificate if certificate is None else certificate
        met_null_vector = self._is_null(certificate)
        if met_null_vector or status in (Status.MAX_ITERATIONS, Status.STAGNATED):
            floor = max(iteration.system.tolerance, self.tolerances.default_rtol)
            if iteration.residual <= floor:
                # Past the rounding floor, a consistent system runs into its null space too.
                status = Status.STAGNATED if met_null_vector else status
            elif not self.has_bounds and (
                floor
                < self._fraction_out_of_range(iteration, certificate)
                <= 2 * iteration.residual
            ):  # a smaller residual would show that part of b to be in the range
                status = Status.INCONSISTENT
        is_semidefinite = met_null_vector and status == Status.INDEFINITE
        cause = _SEMIDEFINITE if is_semidefinite else _CAUSES.get(status)
        spellings = _IN_COMMANDS if for_command_line.get() else _IN_PYTHON
        return Outcome.of(iteration, status)._replace(
            certificate=certificate, cause=Remark(cause.format_map(spellings)) if cause else None
        )

    def _is_null(self, p: NDArray | None) -> bool:
        operator = self.operator
        if p is None or not p.any():
            return False
        diagonal = operator.entries("").diagonal if operator.has_entries else None
        space = operator.space(self.b.dtype)
        return is_null_vector(operator, space, p.astype(space.dtype), diagonal, _NULL_EPSILONS)

    def _fraction_out_of_range(self, iteration: Iteration, certificate: NDArray | None) -> float:
        """How much of b lies along a null vector that the run has met, or that `analyse` finds."""
        space, epsilon = iteration.system.space, EPSILON[self.b.dtype.char]
        # The part of b that no step can remove is what a gradient method's residual tends to.
        candidates = certificate, iteration.take_residual(), *self.directions
        found = [analyse(self.operator, None, epsilon).nullspace or Nullspace()]
        for p in candidates:
            if p is not None and self._is_null(p):
                found.append(Nullspace(vectors=(normalised(space, p.astype(space.dtype)),)))
        return max(nullspace.split(space, self.b)[2] for nullspace in found)

    def result(self, outcome: Outcome) -> Result:
        """The Result, with any warning addressed to the method's caller."""
        seconds = self._started - self._created, self._ended - self._started
        return conclude(outcome, self.tolerances, *seconds, stacklevel=3)
