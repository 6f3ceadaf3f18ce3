"""Evidence on the low end of the spectrum of MA, on which every error estimate rests.

A solve meets only the eigenvectors that b excites. One with a tiny eigenvalue λ adds λ times its
error to the residual, so it can hold a large error unseen. The probe is a second solve, whose
right-hand side f has a part along every such eigenvector u. CG's residual polynomial is 1 at
λ = 0, so it cannot shrink uᵀf before it has a Ritz value near λ.

- In general f is random, with a part of size 1 along any u once A is equilibrated, and the probe
  runs until the whole residual is well below that (Kuczyński and Woźniakowski 1992).
- If no entry off the diagonal is positive, the lowest u is positive (Perron and Frobenius). Then f
  is positive too, and it is enough to halve it in every row, which takes fewer steps.

The probe may start from an x that was found otherwise, if the Ritz values behind that x count too.
An exact factor, Gershgorin's bound or the coarse levels of AMG can make the probe unnecessary.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr, Diagonal, Kernel, Space
from spcg.krylov._recurrence import Halt
from spcg.krylov._ritz import extreme_ritz_values
from spcg.krylov.iteration import Iteration
from spcg.krylov.run import KrylovRun
from spcg.linear.analysis import ROW_ROUNDING, Facts
from spcg.operators._ordering import Ordering
from spcg.operators._row_statistics import RowStatistics
from spcg.operators.adapters import reorder
from spcg.operators.probes import EPSILON, NULL_EPSILONS, is_null_vector, product
from spcg.operators.sampling import random_vector

# The equilibrated residual at which a random probe ends. It is also about the chance that f has
# so little along a given eigenvector.
RANDOM_DEPTH = 0.03
POSITIVE_DEPTH = 0.5  # the share of f that a positive probe may leave in any row
# AMG is evidence only where its run shows that it suits A: by a condition number of MA below the
# first, found in at least as many steps as the second. Both are empirical.
MAX_MULTIGRID_CONDITION, MIN_MULTIGRID_STEPS = 500, 6


class Spectrum(NamedTuple):
    """The extreme Ritz values of MA. It `is_complete` if no eigenvalue lies far below `least`.

    With `is_singular`, that holds apart from null vectors. `certificate` is a p with pᵀAp < 0.
    """

    least: float = math.inf
    greatest: float = 0.0
    is_complete: bool = False
    is_singular: bool = False
    certificate: NDArray | None = None
    noise_gain: float = 0.0  # ‖A⁻¹D^½g‖ for a random g with entries of size 1; 0 if unknown
    steps: int = 0  # that the probe took
    limit: float = 0  # the steps that it was allowed; infinite if more would not help

    @property
    def condition(self) -> float:
        """An estimate, from below, of the condition number of MA."""
        return max(1.0, self.greatest / self.least)

    def including(self, *records: NDArray, skipped: int = 0) -> "Spectrum":
        """With the Ritz values of some runs of CG, but for the `skipped` least of each."""
        least, greatest = self.least, self.greatest
        for record in records:
            if extremes := extreme_ritz_values(record, skipped):
                least, greatest = min(least, extremes[0]), max(greatest, extremes[1])
        return Spectrum(least, greatest, *self[2:])


def dominant_spectrum(facts: Facts) -> Spectrum:
    """The evidence of Gershgorin's bound on λmin, where that is enough."""
    largest = facts.operator.greatest(float(facts.scales.max(initial=0)))
    gain = math.sqrt(largest * facts.operator.shape[0]) / facts.gershgorin
    return Spectrum(is_complete=True, noise_gain=gain)


def amplified_noise(facts: Facts, space: Space, M: Kernel, ordering: Ordering | None) -> NDArray:
    """M D^½ g for a random g, whose norm is the `noise_gain` if M is close to A⁻¹."""
    f = random_vector(space, first_row=facts.operator.first_row)
    f *= np.sqrt(facts.scales if ordering is None else facts.scales[ordering.order])
    return M(f, space.threads)


def multigrid_spectrum(facts: Facts, iteration: Iteration) -> Spectrum | None:
    """The evidence of AMG's coarse levels, for the cost of one cycle; None where it falls short.

    Aggregates follow strong links, so the coarse levels hold every vector that is constant between
    weak ones. Those are all the soft modes of a diagonally dominant Z-matrix, and MA has no small
    eigenvalue (Napov and Notay 2012), unless rounding has erased their energy, which the set-up
    counts. The same holds after a change of signs that AMG has found. In any other matrix one
    rescaled unknown can hide a soft mode from the coarse levels.
    """
    operator, space, M = facts.operator, iteration.system.space, iteration.preconditioning
    record = max(iteration.records, key=len, default=np.empty((0, 4)))
    met = Spectrum().including(record)
    if len(record) < MIN_MULTIGRID_STEPS or met.condition > MAX_MULTIGRID_CONDITION:
        return None
    # Over ranks A is not grounded, so its known null vectors are among the modes without energy.
    known = facts.nullspace.dimension if facts.nullspace and operator.is_distributed else 0
    if operator.total(getattr(M.source, "_lost_modes", 0)) > known:
        return None
    if not (facts.is_m_matrix or _is_m_matrix_under(facts, getattr(M.source, "_signs", None))):
        return None
    run = iteration.run  # whose kernel has its memory already
    cycle, ordering = (run.recurrence.M, run.storage.ordering) if run else (None, None)
    noise = amplified_noise(facts, space, cycle or M.kernel(space), ordering)
    if facts.nullspace:
        noise = iteration.system.in_range(reorder(space, noise, ordering, None))
    # M falls short of A⁻¹ on the softest modes by a factor between 1 and 1 / θ.
    return met._replace(is_complete=True, noise_gain=space.norm(noise) / met.least**0.5)


def _is_m_matrix_under(facts: Facts, signs: NDArray | None) -> bool:
    """Whether SᴴAS has the property `is_m_matrix`, for S = diag(signs)."""
    if signs is None or not facts.operator.has_entries:
        return False
    A = facts.operator.entries("solve").csr
    signs = signs.astype(A.dtype)
    data = np.repeat(signs.conj(), np.diff(A.indptr)) * A.data * signs[A.indices]
    turned = Csr(data, A.indices, A.indptr, (A.rows, A.columns))
    rows = RowStatistics(turned, ROW_ROUNDING * EPSILON[A.dtype.char], facts.operator.threads)
    return not (rows.has_positive_links or rows.has_negative_sums)


def probe_vector(facts: Facts, space: Space) -> NDArray:
    """The probe's right-hand side f."""
    first_row = facts.operator.first_row
    signs = 1 if facts.is_inverse_positive else random_vector(space, first_row=first_row)
    return (signs * np.sqrt(facts.scales)).astype(space.dtype, copy=False)


def _probe_start(facts: Facts, iteration: Iteration) -> tuple[Any, NDArray, Spectrum]:
    """A first x for the probe, its residual, and the Ritz values of what went into that x."""
    system, M, space = iteration.system, iteration.preconditioning, iteration.system.space
    if iteration.projection and iteration.projection.preconditioning is M:
        x, r = iteration.projection.vectors()
        return x, r.copy(), Spectrum().including(*iteration.records)
    f = system.in_range(probe_vector(facts, space))
    inverse = (action := M.action(space.dtype)) and action.kernel
    if facts.is_m_matrix and facts.nullspace is None and isinstance(inverse, Diagonal):
        # The lowest mode is often nearly constant, and CG is slow to find it. So start from the
        # Galerkin solution on the vector 1, whose Ritz value is 1ᵀA1 / 1ᵀM⁻¹1.
        ones = np.ones(space.rows, space.dtype)
        sums = space.scaled(1 / facts.operator.scale, product(facts.operator, space, ones))
        mass = facts.operator.total(np.sum(1 / inverse.entries, dtype=float))
        energy = space.dot(ones, sums)
        if energy > EPSILON[space.dtype.char] ** 0.75 * space.dot(ones, ones * facts.scales):
            level = space.dot(ones, f) / energy
            return level, space.combine(1, f, -level, sums, f), Spectrum(energy / mass)
    return 0, f, Spectrum()


def probe(facts: Facts, iteration: Iteration, limit: int) -> Spectrum:
    """What at most `limit` steps of the probe show of the iteration's MA."""
    system, space = iteration.system, iteration.system.space
    is_positive, weights = facts.is_inverse_positive, np.sqrt(facts.scales)
    start, r, met = _probe_start(facts, iteration)
    run = iteration.side_run(r)
    cg, depth = run.recurrence, POSITIVE_DEPTH if is_positive else RANDOM_DEPTH
    weights = run.in_own_order(np.divide(run.unit, weights, out=weights))
    root_n = math.sqrt(system.operator.shape[0])
    while cg.halted() in (Halt.RUNNING, Halt.REACHED):
        left = cg.r * weights
        excess = (space.largest(left) if is_positive else space.norm(left)) / depth
        if excess <= 1:
            # A positive f has √n times as much along the lowest eigenvector as a random one.
            x = space.scaled(run.unit, run.in_users_order(cg.x)) + start
            gain = space.norm(x) * (3 / root_n if is_positive else 1)
            met = met._replace(is_complete=True, noise_gain=gain, steps=cg.steps)
            return met.including(cg.record())
        if cg.steps >= limit or (cg.steps and _has_met_null_vector(facts, run)):
            break
        cg.aim(cg.norm() / max(excess, 1.2))
        run.take_steps(min(limit - cg.steps, 2 + cg.steps // 2))
        run.project_residual(system.project)

    spectrum = Spectrum(steps=cg.steps, limit=limit if cg.steps >= limit else math.inf)
    if _has_met_null_vector(facts, run) or _is_null(facts, run, cg.p):
        # What is left of f lies in the null space, so the rest of it has been resolved. But in
        # single precision, or if A can have no more null vectors, the eigenvalue is only small.
        is_null = space.dtype.char in "dD" and not facts.is_nullspace_known
        spectrum = spectrum._replace(is_complete=is_null, is_singular=is_null)
    elif cg.halted() == Halt.CURVATURE:
        spectrum = spectrum._replace(certificate=run.in_users_order(cg.p).copy())
    return spectrum.including(cg.record(), skipped=spectrum.is_singular)


def _has_met_null_vector(facts: Facts, run: KrylovRun) -> bool:
    """Whether the probe's iterate has grown along a null vector, until it is one."""
    cg, root = run.recurrence, math.sqrt(EPSILON[run.space.dtype.char])
    # Two things are necessary, and free of a product: ‖Dx‖ ≥ ‖f‖ / √ε, and a Ritz value near 0.
    # An M that inverts A along the vector gives no such value, and the probe will converge.
    has_grown = run.space.norm(cg.x * run.in_own_order(facts.scales)) * root > 1
    is_possible = has_grown and Spectrum().including(cg.record()).condition > root**-0.5
    return is_possible and _is_null(facts, run, cg.x)


def _is_null(facts: Facts, run: KrylovRun, vector: NDArray) -> bool:
    vector = run.in_users_order(vector)
    is_finite = 0 < run.space.largest(vector) < math.inf
    return is_finite and is_null_vector(
        run.operator, run.space, vector, facts.scales, NULL_EPSILONS
    )
