"""All that is kept for one matrix in one precision, and shared by its solves."""

import threading

import numpy as np

from spcg.krylov.iteration import Iteration
from spcg.krylov.seed import GalerkinProjection
from spcg.krylov.system import LinearSystem
from spcg.linear.analysis import Facts
from spcg.linear.fallback import IndefiniteFallback
from spcg.linear.nullspace import Nullspace
from spcg.linear.selection import Request, Selection, select
from spcg.linear.spectrum import Spectrum, amplified_noise, probe, probe_vector
from spcg.operators.checks import contiguous
from spcg.operators.operator import SparseOperator
from spcg.operators.probes import EPSILON, NULL_EPSILONS, is_null_vector
from spcg.preconditioners import Cholesky
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import Preconditioning

EXACT = Spectrum(1.0, 1.0, is_complete=True)
MAX_NULL_VECTORS = 100  # that are taken from a factor; each costs two passes in every projection
# Entries of A, above which a step is long beside the calls from Python that a seed adds to it.
MIN_PROJECTED_WORK = {"amg": 100_000, "jacobi": 500_000}


class Setup:
    """The facts about A, its preconditioner, and the evidence on the spectrum of the two."""

    def __init__(self, facts: Facts, selection: Selection, is_own: bool, solves: float) -> None:
        self.facts, self.selection, self.solves = facts, selection, solves
        self.fallback = IndefiniteFallback(facts) if selection.is_automatic else None
        self.is_own = is_own  # the preconditioner was built here, from this very matrix
        self._probed: dict[np.dtype, tuple[Preconditioning, Spectrum]] = {}
        self._singular_factor: Preconditioning | None = None  # whose null vectors are in the facts
        self._lock = threading.Lock()
        self.adopt_null_vectors()

    def adopt_null_vectors(self) -> None:
        """Replace the facts with ones that have the null vectors of a factor's zero pivots.

        In single precision such a vector may belong to a small eigenvalue that is not zero, so it
        is left alone unless A is already taken to be singular.
        """
        with self._lock:
            facts, M = self.facts, self.selection.preconditioning
            factor, operator = M.source, facts.operator
            if not (self.is_own and isinstance(factor, Cholesky)) or M is self._singular_factor:
                return
            is_single = factor._epsilon == EPSILON["f"]
            if facts.is_nullspace_known or (is_single and facts.nullspace is None):
                return
            if not 0 < len(factor._zero_pivots) <= MAX_NULL_VECTORS:
                return
            space = operator.space(operator.dtype)
            vectors = [contiguous(column, space.dtype) for column in factor._null_vectors().T]
            epsilons = NULL_EPSILONS * factor._epsilon / EPSILON[space.dtype.char]
            if all(is_null_vector(facts.matrix, space, v, facts.scales, epsilons) for v in vectors):
                noise = factor._epsilon**0.5
                nullspace = (facts.nullspace or Nullspace()).with_vectors(space, vectors, noise)
                nullspace = nullspace._replace(noise=noise * is_single)
                self.facts, self._singular_factor = facts._replace(nullspace=nullspace), M

    def is_exact_in_double(self, M: Preconditioning) -> bool:
        """Whether M is A⁻¹, to the rounding of doubles."""
        is_regular = self.is_own and self.facts.nullspace is None and self.facts.defect is None
        return is_regular and getattr(M.source, "_is_exact_in_double", False)

    def known_spectrum(
        self, M: Preconditioning, dtype: np.dtype, with_gain: bool = False
    ) -> Spectrum:
        """The evidence that is to hand: an exact factor, or an earlier probe.

        A factor's `noise_gain` takes an application, so it is found only `with_gain`.
        """
        if M is self._singular_factor or (self.is_own and getattr(M.source, "_is_exact", False)):
            return EXACT._replace(noise_gain=self._gain(M, dtype)) if with_gain else EXACT
        probed, spectrum = self._probed.get(dtype, (None, Spectrum()))
        return spectrum if probed is M else Spectrum()

    def _gain(self, M: Preconditioning, dtype: np.dtype) -> float:
        with self._lock:
            if self._probed.get(dtype, (None,))[0] is not M:
                space = self.facts.operator.space(dtype)
                gain = space.norm(amplified_noise(self.facts, space, M.kernel(space), None))
                self._probed[dtype] = M, EXACT._replace(noise_gain=gain)
            return self._probed[dtype][1].noise_gain

    def projection(self, system: LinearSystem) -> GalerkinProjection | None:
        """A start for the probe, to be made during a solve, if a large A is likely to need one."""
        # Each kind of A is seeded under the M that would make it probe. An M-matrix needs no probe
        # under AMG, and perhaps none at all if Gershgorin's bound is positive. A seed adds much to
        # a step of Jacobi, so it pays only in the short runs that the policy allows.
        facts = self.facts
        name = "jacobi" if facts.is_m_matrix else "amg"
        is_needed = name == "amg" or (self.selection.is_automatic and not facts.gershgorin)
        if not is_needed or facts.nullspace or system.b.dtype in self._probed:
            return None
        if facts.operator.work < MIN_PROJECTED_WORK[name]:
            return None
        return GalerkinProjection(lambda: probe_vector(facts, system.space), name)

    def probed_spectrum(self, iteration: Iteration, limit: int) -> Spectrum:
        """The evidence after a probe of up to so many steps, unless as much is known already."""
        M, dtype = iteration.preconditioning, iteration.system.b.dtype
        with self._lock:
            spectrum = self.known_spectrum(M, dtype)
            if not spectrum.is_complete and spectrum.limit < limit:
                spectrum = probe(self.facts, iteration, limit)
                self._probed[dtype] = M, spectrum
        return spectrum


def set_up(facts: Facts, request: Request, earlier: Setup | None = None) -> Setup:
    """Give A a preconditioner; that of `earlier`, with new values, if its choice still holds."""
    M, solves, is_own = request.M, request.solves, isinstance(request.M, str)
    if earlier is not None and facts.operator.local is not None and facts.defect is None:
        if isinstance(M, Preconditioner):
            # It may have been built from another pattern, so only its options are of use.
            M = M._updated(facts.matrix.entries(M.name), is_same_pattern=False)
            request, is_own = request._replace(M=M), True
        elif _is_like(facts, earlier.facts):
            selection = earlier.selection.updated(facts.matrix, request.builders)
            return Setup(facts, selection, is_own, solves)
    return Setup(facts, select(facts, request), is_own, solves)


def _is_like(new: Facts, old: Facts) -> bool:
    """Whether a choice made for the old matrix holds for the new."""
    if old.defect or new.matrix.is_distributed:
        return not old.defect
    if old.is_negative != new.is_negative or not isinstance(old.matrix, SparseOperator):
        return False
    one, other = old.matrix.csr, new.matrix.entries("update").csr
    return (
        one.dtype == other.dtype
        and np.array_equal(one.indptr, other.indptr)
        and np.array_equal(one.indices, other.indices)
    )
