"""A matrix under examination, with what several of the diagnostics need of it."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from spcg.linear.analysis import SLIGHT_ASYMMETRY
from spcg.linear.api import Solver
from spcg.linear.result import AccuracyWarning, ConvergenceWarning, Result, Status
from spcg.operators.operator import MatrixFreeOperator, SparseOperator, as_operator
from spcg.operators.symmetry import Asymmetry, find_asymmetry
from spcg.preconditioners.base import positive_diagonal
from spcg.preconditioners.resolve import NAMES, Preconditioning, resolve
from spcg.spectral import pencils
from spcg.spectral.extremes import MAX_DENSITY_STEPS, Extremes, find_extremes
from spcg.spectral.inverse import Solution
from spcg.spectral.lanczos import IndefinitePreconditionerError, Map, Pencil

_MAX_STEPS_A_SOLVE = 3000
_ROUNDING_SKEW = 1e-12


class AnalysedMatrix:
    """A square operator in double precision. Every part is made when it is first needed."""

    def __init__(self, A: Any, threads: int | None = None, dtype: DTypeLike = np.float64) -> None:
        operator = as_operator(A, threads=threads)
        if operator.shape[0] == 0:
            raise ValueError("A has no rows, so there is nothing to examine.")
        self.dtype = np.result_type(operator.dtype, dtype, np.float64)
        self.operator = operator.for_vectors(self.dtype)
        self.size = operator.shape[0]

    @cached_property
    def pencil(self) -> Pencil:
        """A, as Lanczos applies it."""
        return pencils.pencil_of(self.operator, self.dtype)

    @cached_property
    def entries(self) -> SparseOperator | None:
        """The stored matrix, if there is one."""
        return self.operator.entries("") if self.operator.has_entries else None

    @cached_property
    def diagonal(self) -> NDArray | None:
        """The magnitudes on the diagonal, with the largest standing in for any zero."""
        entries = self.entries
        return None if entries is None else positive_diagonal(entries) * abs(entries.scale)

    @cached_property
    def _skew(self) -> float:
        pencil = self.pencil
        if self.diagonal is not None:  # Scaled, or a few huge rows would hide all the others.
            pencil = pencils.equilibrated(pencil, self.diagonal)
        return _asymmetry(pencil, pencil.A)

    @cached_property
    def asymmetry(self) -> Asymmetry | None:
        """The worst pair of entries, if they differ by more than rounding."""
        if self.entries is None or self._skew <= _ROUNDING_SKEW:
            return None
        return find_asymmetry(self.entries, SLIGHT_ASYMMETRY)

    @property
    def symmetric(self) -> bool:
        """Whether A is as nearly Hermitian as the solver needs it to be."""
        if self.entries is None:
            return self._skew <= SLIGHT_ASYMMETRY
        return self.asymmetry is None or self.asymmetry.relative <= SLIGHT_ASYMMETRY

    def symmetric_part(self) -> "AnalysedMatrix":
        """(A + Aᴴ)/2, if A is not that already and has entries to make it from."""
        if self.asymmetry is None or self.entries is None:
            return self
        half = self.entries.matrix * (self.entries.scale / 2)
        return AnalysedMatrix(half + half.conj().T, self.operator.threads)

    def made_positive(self) -> tuple["AnalysedMatrix", bool]:
        """−A and True if A may well be negative definite; otherwise A and False."""
        threads = self.operator.threads
        if self.entries is not None:
            signs = np.sign(self.entries.diagonal) * np.sign(self.entries.scale)
            if signs.max() > 0 or signs.min() == 0:
                return self, False
            return AnalysedMatrix(self.entries.matrix * -self.entries.scale, threads), True
        if self.pencil.rayleigh_quotient(self.pencil.random_vector()) >= 0:
            return self, False
        minus_A = pencils.negated(self.pencil.A)
        negative = AnalysedMatrix(MatrixFreeOperator(minus_A, self.size, self.dtype, threads))
        # If A is indefinite after all, no harm is done: the eigenvalues are reported with A's sign.
        return negative, True

    def preconditioning(self, M: Any) -> Preconditioning:
        """M, built if it is a name; "auto" is whichever the solver ends up with."""
        if isinstance(M, str) and M == "auto":
            M = self.solve(self.pencil.A(self.pencil.random_vector()), 1e-8).preconditioner
            M = M if M in NAMES else None
        return resolve(M, self.operator)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.operator)

    def solve(self, b: NDArray, rtol: float) -> Result:
        """Solve as well as can be done in a bounded time; the caller judges the result."""
        with quietly():
            return self._solver.solve(b, rtol=rtol, maxiter=_MAX_STEPS_A_SOLVE)

    def inverse(self, b: NDArray, rtol: float) -> Solution:
        """A⁻¹b."""
        result = self.solve(b, rtol)
        certificate = result.certificate
        if result.status == Status.INCONSISTENT:
            # A least-squares residual is a null vector, once a second solve has cleaned it.
            rest = b - self.pencil.A(result.x)
            certificate = rest - self.pencil.A(self.solve(rest, rtol).x)
        return Solution(result.x, result.status, certificate)

    def extremes(self, rtol: float = 0.02, invert: bool = True) -> Extremes:
        """The ends of the spectrum of A. Without `invert`, only what a short run shows."""
        if not invert:
            return find_extremes(self.pencil, None, rtol, MAX_DENSITY_STEPS)
        return find_extremes(self.pencil, self.inverse if self.entries else None, rtol)

    def scaled_extremes(self, rtol: float = 0.02) -> Extremes:
        """The same after Jacobi. Only for a matrix with entries."""
        assert self.diagonal is not None
        root = np.sqrt(self.diagonal)

        def inverse(b: NDArray, tolerance: float) -> Solution:
            x, status, certificate = self.inverse(root * b, tolerance)
            return Solution(root * x, status, None if certificate is None else root * certificate)

        found = find_extremes(pencils.equilibrated(self.pencil, self.diagonal), inverse, rtol)
        return found.with_rounded_entries()

    def preconditioned_extremes(
        self, M: Preconditioning, rtol: float = 0.02, negate: bool = False
    ) -> Extremes:
        """The same for MA; with `negate`, M may be negative definite.

        Raises IndefinitePreconditionerError if M is not fit for CG.
        """
        pencil = pencils.preconditioned(self.pencil, M, self.diagonal)
        assert pencil.M is not None
        if M.is_user_supplied and _asymmetry(pencil, pencil.M) > SLIGHT_ASYMMETRY:
            raise IndefinitePreconditionerError
        if negate and pencil.space.dot(v := pencil.random_vector(), pencil.M(v)) < 0:
            pencil = replace(pencil, M=pencils.negated(pencil.M))
        return find_extremes(pencil, None, rtol)

    def energy_norm(self, v: NDArray) -> float:
        """The root of vᴴAv."""
        space = self.pencil.space
        size = space.norm(v)
        if not 0 < size < math.inf:
            return size
        return size * math.sqrt(max(0.0, self.pencil.rayleigh_quotient(v)))


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the warnings of solves whose results are judged here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def _asymmetry(pencil: Pencil, apply: Map) -> float:
    """About the size of a map's skew part relative to the whole, from products alone."""
    space, worst = pencil.space, 0.0
    for seed in (1, 3):
        u, v = pencil.random_vector(seed), pencil.random_vector(seed + 1)
        if space.dtype.kind == "c":
            v += 1j * pencil.random_vector(seed + 4)
        Au, Av = apply(u), apply(v)
        terms = space.norm(u.conj() * Av) + space.norm(v.conj() * Au)
        if terms:
            worst = max(worst, abs(space.dot(u, Av) - space.dot(Au, v)) / terms)
    return worst
