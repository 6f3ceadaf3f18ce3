"""Finishing, under ``M="auto"``, a symmetric system that turned out not to be positive definite."""

import math
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Kernel, Space
from spcg.krylov._minres import Minres
from spcg.krylov._recurrence import Halt
from spcg.krylov.iteration import Iteration
from spcg.krylov.run import KrylovRun
from spcg.krylov.status import Status
from spcg.linear import events
from spcg.linear.analysis import Facts
from spcg.linear.equilibration import equilibrating_weights, lu_order, lu_solver
from spcg.linear.error import NO_ESTIMATE, Estimate
from spcg.linear.nullspace import moving_unknowns
from spcg.linear.outcome import Outcome
from spcg.linear.spectrum import RANDOM_DEPTH, Spectrum
from spcg.linear.tolerances import (
    ERROR_MARGIN,
    UNRESOLVED_ERROR,
    Tolerances,
    extra_steps,
    is_at_floor,
    is_unresolved,
)
from spcg.operators.operator import SparseOperator
from spcg.operators.probes import EPSILON, normalised, rounding_of_product
from spcg.operators.sampling import random_vector
from spcg.preconditioners import Jacobi
from spcg.preconditioners.resolve import NONE, Preconditioning

# These are empirical.
SINGULAR_SHIFT = 1e-10  # of the equilibrated diagonal, for a second factorisation
MAX_CONTRAST = 1e4  # ratio of estimated row norms, which scatter a hundredfold by chance
COMPLETE = Spectrum(is_complete=True)

Solve = Callable[[NDArray], NDArray]


class IndefiniteFallback:
    """An LU factorisation where A has entries and it is affordable; otherwise MINRES."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._lock = facts, threading.Lock()
        self._factors: dict[float, Solve | None] = {}

    def may_help(self, outcome: Outcome) -> bool:
        """Whether CG's failure is of a kind that the other methods do not share."""
        if outcome.status == Status.STAGNATED:
            is_double = outcome.x.dtype.char in "dD"
            return is_double and is_unresolved(outcome.residual, outcome.estimate.total)
        return outcome.status in (Status.INDEFINITE, Status.INCONSISTENT, Status.BAD_PRECONDITIONER)

    def finish(self, iteration: Iteration, failure: Outcome, tolerances: Tolerances) -> Outcome:
        """Go on from the iteration's x by another method."""
        first_step, is_singular = iteration.steps, failure.status == Status.INCONSISTENT
        if by_lu := self._by_lu(iteration, tolerances, is_singular):
            method, (status, estimate, is_singular) = "lu", by_lu
        else:
            # If LU was affordable and failed, A is singular. But bad scaling can look the same.
            is_singular = (is_singular or self._order is not None) and not self._is_badly_scaled
            method = "minres"
            status, estimate = self._by_minres(iteration, tolerances, is_singular)

        cause: events.Event | None = None
        has_ended = status in (Status.CONVERGED, Status.STAGNATED)
        has_stalled = has_ended and not is_unresolved(iteration.residual, estimate.total)
        is_met = tolerances.is_residual_met(iteration, has_stalled)
        if is_met and (tolerances.etol is None or estimate.total <= tolerances.etol):
            status = Status.CONVERGED
        elif status == Status.INCONSISTENT:  # a least-squares residual is a null vector
            moving = moving_unknowns(self._facts.operator, iteration.take_residual())
            is_least = iteration.residual <= 1  # or else x = 0 would do better
            cause = events.Inconsistent(iteration.residual if is_least else None, moving)
        elif not is_met and failure.status == Status.INCONSISTENT:
            status, cause = failure.status, failure.cause
        elif status == Status.CONVERGED:
            status = Status.STAGNATED
        elif not is_met and method == "minres":
            cause = events.Finding.MINRES_FAILED

        name = "lu" if method == "lu" else iteration.preconditioning.name
        why = events.FellBack(method, is_singular)
        return Outcome.of(iteration, status, estimate)._replace(
            preconditioner=name,
            certificate=failure.certificate,
            cause=cause,
            events=(events.Started(first_step, method, name, why), why),
        )

    @cached_property
    def _is_badly_scaled(self) -> bool:
        """Whether A is matrix-free, with rows that seem to be in different units."""
        scales = self._facts.scales
        return self._facts.operator.local is None and scales.max() > MAX_CONTRAST * scales.min()

    @cached_property
    def _weights(self) -> NDArray:
        return equilibrating_weights(self._facts.matrix)

    @cached_property
    def _order(self) -> NDArray | None:
        """That of an LU factorisation, if one is affordable."""
        matrix = self._facts.matrix
        return lu_order(matrix) if isinstance(matrix, SparseOperator) else None

    def _solver(self, shift: float) -> Solve | None:
        """The factors, made once for all the solves."""
        with self._lock:
            if shift not in self._factors and self._order is not None:
                matrix = self._facts.matrix.entries("LU")
                self._factors[shift] = lu_solver(matrix, self._weights, self._order, shift)
            return self._factors.get(shift)

    def _by_lu(
        self, iteration: Iteration, tolerances: Tolerances, is_singular: bool
    ) -> tuple[Status, Estimate, bool] | None:
        """With the factors of A, or else of A shifted; and whether A then seems singular."""
        start = iteration.x
        for shift in (0.0, SINGULAR_SHIFT):
            if solve := self._solver(shift):
                status, estimate = _refine(iteration, solve, tolerances)
                if status == Status.MAX_ITERATIONS:
                    return status, estimate, is_singular
                is_solved = iteration.residual <= tolerances.default_rtol or is_at_floor(iteration)
                if is_solved and estimate.total <= UNRESOLVED_ERROR:
                    return status, estimate, shift > 0
                iteration.accept(start, is_step=False)
        return None

    def _by_minres(
        self, iteration: Iteration, tolerances: Tolerances, is_singular: bool
    ) -> tuple[Status, Estimate]:
        """With an equilibrated residual, unless the plain one has to be the least."""
        system, limit = iteration.system, tolerances.limit
        system.operator.storage()  # settled now, since MINRES cannot move later
        M, weights = NONE, np.ones(system.space.rows)
        if not is_singular and (system.operator.local is not None or self._is_badly_scaled):
            with self._lock:
                weights = self._weights
            M = Preconditioning("jacobi", Jacobi(sp.diags_array(weights)))
        runs = MinresRuns(is_singular, weights)
        iteration.restart(M, method=runs)
        first = system.tolerance if system.tolerance < math.inf else max(tolerances.etol or 0, 1e-8)
        status = iteration.advance(first, limit)
        if status == Status.INDEFINITE:
            _drop_null_part(iteration)
            return Status.INCONSISTENT, NO_ESTIMATE
        if status in (Status.CONVERGED, Status.STAGNATED):
            runs.probe(iteration)
        estimate, before = runs.estimate(iteration), math.inf
        # MINRES's estimate tends to be low, so even an acceptable one is taken down to the target.
        wanted = tolerances.target_error(iteration.residual)
        while status == Status.CONVERGED and wanted < estimate.total < before / 2:
            status = iteration.advance_updated(ERROR_MARGIN * iteration.updated_residual, limit)
            before, estimate = estimate.total, runs.estimate(iteration)
        return Status.STAGNATED if status == Status.INDEFINITE else status, estimate


def _refine(iteration: Iteration, solve: Solve, tolerances: Tolerances) -> tuple[Status, Estimate]:
    """Iterative refinement from exact residuals. Each correction measures the error before it."""
    system, before = iteration.system, math.inf
    with np.errstate(all="ignore"):
        while True:
            x = iteration.x
            correction = system.in_range(solve(system.exact_residual(x)).astype(x.dtype))
            length, size = system.space.norm(correction), system.space.norm(x)
            error = length / size if size else math.inf if length else 0.0
            estimate = Estimate(0, max(error, EPSILON[x.dtype.char]), COMPLETE)
            is_accurate = error <= tolerances.target_error(iteration.residual)
            if iteration.residual <= system.tolerance and is_accurate:
                return Status.CONVERGED, estimate
            if not length < before / 2 or error <= EPSILON[x.dtype.char]:
                return Status.STAGNATED, estimate
            if iteration.steps >= tolerances.limit:
                return Status.MAX_ITERATIONS, estimate
            iteration.accept(x + correction, is_step=True)
            before = length


class MinresRuns:
    """MINRES as an iteration's method, with M = W⁻¹. It keeps what its runs show of ‖A⁻¹W^½‖."""

    def __init__(self, is_singular: bool, weights: NDArray) -> None:
        self._is_singular, self._roots = is_singular, np.sqrt(weights)
        self._latest: Minres | None = None
        self._earlier, self._spectrum = 0.0, Spectrum()

    @property
    def _inverse_norm(self) -> float:
        return max(self._earlier, self._latest.inverse_norm if self._latest else 0)

    def __call__(self, space: Space, A: Kernel, M: Kernel | None, r: NDArray, _: bool) -> Minres:
        """Begin a run."""
        self._earlier = self._inverse_norm
        self._latest = Minres(space, A, M, r, self._is_singular)
        return self._latest

    def probe(self, iteration: Iteration) -> None:
        """Solve for a random vector, which meets the eigenvalues near zero that b may hide."""
        system, space = iteration.system, iteration.system.space
        f = system.in_range((random_vector(space) * self._roots).astype(space.dtype))
        run = KrylovRun(
            system.operator, iteration.preconditioning, space, None, f, space.norm(f),
            definite=self._is_singular, method=Minres,
        )  # fmt: skip
        minres, limit = run.recurrence, extra_steps(iteration)
        assert isinstance(minres, Minres)
        minres.aim(0.0)
        while (is_short := minres.next_rho() > (RANDOM_DEPTH / run.unit) ** 2) and (
            minres.steps < limit and run.take_steps(1 + minres.steps // 8)
        ):
            pass
        if minres.halted() == Halt.CURVATURE:  # all that is left of f is a null vector
            self._spectrum = Spectrum(is_complete=True, is_singular=True)
        else:
            self._earlier = max(self._earlier, minres.inverse_norm)
            self._spectrum = Spectrum(is_complete=not is_short)

    def estimate(self, iteration: Iteration) -> Estimate:
        """That norm times the equilibrated residual, and times the rounding error of Ax."""
        system, space = iteration.system, iteration.system.space
        size = space.norm(iteration.x) * abs(system.operator.scale)
        if not (self._inverse_norm and size):
            return NO_ESTIMATE
        parts = iteration.take_residual(), rounding_of_product(system.operator, space, iteration.x)
        remaining, floor = (
            self._inverse_norm * space.norm((part / self._roots).astype(space.dtype)) / size
            for part in parts
        )
        if not self._spectrum.is_complete:  # x itself shows that ‖A⁻¹‖ ≳ ‖x‖ / ‖b‖
            remaining = max(remaining, iteration.residual)
        return Estimate(remaining, floor, self._spectrum)


def _drop_null_part(iteration: Iteration) -> None:
    """A least-squares residual is a null vector, and the one along which the iterates grew."""
    space, x, residual = iteration.system.space, iteration.x, iteration.residual
    null = normalised(space, iteration.take_residual())
    shorter = space.combine(1, x, -space.dot(null, x), null)
    if iteration.system.residual(shorter)[1] <= 1.01 * residual:  # else the vector was not null
        iteration.accept(shorter, is_step=False)
