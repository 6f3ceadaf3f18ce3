"""The facts about A, gathered once: symmetry, sign, Dirichlet rows and null space.

It reads the local rows and sums over the operator's ranks, so it serves MPI as it stands.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Csr
from spcg.krylov.status import Status
from spcg.linear import events
from spcg.linear.nullspace import Components, Nullspace, grounded
from spcg.operators._row_statistics import RowStatistics, Trait, floating_components
from spcg.operators.operator import Operator, SparseOperator
from spcg.operators.probes import product, row_scales
from spcg.operators.sampling import random_vector
from spcg.operators.symmetry import Asymmetry, estimate_asymmetry, find_asymmetry

# In ε, and empirical: how far from zero assembly may leave the sum of a row, and of a component.
ROW_ROUNDING, COMPONENT_ROUNDING = 32, 1
# Relatively, mirrored entries may differ by as much as printing them to six digits would make them.
SLIGHT_ASYMMETRY = 2e-5
# `RowStatistics.skew` up to this is rounding, in double and in single precision.
DOUBLE_SKEW, SINGLE_SKEW = 1e-12, 1e-6
# λmin / max aᵢᵢ above which no eigenvalue lies far below those that a run meets.
MIN_DOMINANCE = 1e-2


class InputDefect(NamedTuple):
    """A reason, known from A's entries, not to start CG."""

    status: Status
    cause: events.Event
    certificate: NDArray | None = None


class Facts(NamedTuple):
    """What is known of A before CG starts."""

    operator: Operator  # to iterate on: its kernels are of A repaired, its residual of A as given
    matrix: Operator  # to build preconditioners from: the same, made nonsingular if it can be
    scales: NDArray  # a positive size for each local row of A / scale: |aᵢᵢ|, if that is known
    notes: tuple[events.Event, ...] = ()
    defect: InputDefect | None = None
    nullspace: Nullspace | None = None
    is_negative: bool = False  # so that `operator` has the kernels of −A
    dirichlet: tuple[NDArray, NDArray] | None = None  # eliminated rows, and their diagonal entries
    is_z_matrix: bool = False  # no entry off the diagonal is positive
    is_m_matrix: bool = False  # nor is the sum of any row negative
    gershgorin: float = 0.0  # a lower bound on the eigenvalues of A / scale, if it is positive

    @property
    def is_nullspace_known(self) -> bool:
        """Whether none can be missing: an M-matrix has only the constants on its components."""
        return self.is_m_matrix and not self.operator.is_distributed

    @property
    def is_inverse_positive(self) -> bool:
        """Whether A⁻¹, should A be definite, has no negative entry (Stieltjes)."""
        return self.is_z_matrix and self.nullspace is None

    @property
    def is_dominant(self) -> bool:
        """Whether Gershgorin's bound alone leaves no room for a hidden eigenvalue."""
        largest = self.operator.greatest(self.scales.max(initial=0))
        return self.gershgorin > MIN_DOMINANCE * largest

    def start(self, b: NDArray, x0: NDArray | None) -> NDArray | None:
        """A first guess, for one right-hand side or several, with any eliminated unknowns right."""
        if self.dirichlet is None:
            return x0
        (rows, pivots), x = self.dirichlet, np.zeros_like(b) if x0 is None else x0.copy()
        with np.errstate(over="ignore"):
            x[rows] = (b[rows].T / pivots).T
        return x

    def negative_direction(self, dtype: np.dtype) -> NDArray:
        """A vector p with pᵀAp < 0, for an A that `is_negative`."""
        if self.operator.local is None:
            return random_vector(self.operator.space(dtype))
        is_negative = self.operator.local.diagonal > 0
        if self.dirichlet is not None:
            is_negative[self.dirichlet[0]] = False
        return self.operator.first_of(np.flatnonzero(is_negative))[1].astype(dtype)


def analyse(operator: Operator, null_vectors: NDArray | None, epsilon: float) -> Facts:
    """The facts about A, which the user gave in a precision `epsilon` and with these vectors."""
    if operator.shape[0] == 0:
        return Facts(operator, operator, np.empty(0))
    if operator.has_entries and operator.entries("solve").scale != 1:
        operator = operator.entries("solve")  # a dense kernel finds its scale only on first use
    facts = (_from_products if operator.local is None else _from_entries)(operator, epsilon)
    nullspace = facts.nullspace or Nullspace()
    if null_vectors is not None:
        nullspace = nullspace.with_given(operator, null_vectors)
    if not nullspace.dimension:
        return facts
    matrix = facts.matrix
    if isinstance(matrix, SparseOperator):
        matrix = grounded(matrix, nullspace, 0 if facts.is_m_matrix else epsilon)
    return facts._replace(matrix=matrix, nullspace=nullspace)


def looks_negative(operator: Operator) -> bool:
    """Whether vᵀAv < 0 for a random v, whose mean is a multiple of the trace."""
    space = operator.space(operator.dtype)
    v = random_vector(space)
    return space.dot(v, product(operator, space, v)) < 0


def _from_products(operator: Operator, epsilon: float) -> Facts:
    """What products show of a matrix-free A: its sign, and whether constants are null."""
    space = operator.space(operator.dtype)
    ones = np.ones(space.rows, space.dtype)
    sums, is_negative = product(operator, space, ones), looks_negative(operator)
    operator = operator.negated() if is_negative else operator
    scales, nullspace = row_scales(operator), None
    sums = space.scaled(1 / operator.scale, sums, sums)
    with np.errstate(all="ignore"):
        is_balanced = space.norm(sums / scales) <= ROW_ROUNDING * epsilon * math.sqrt(space.rows)
    rounding = _allowance(space.rows, epsilon) * scales.sum(dtype=float)
    if is_balanced and abs(space.dot(ones, sums)) <= rounding:
        nullspace = Nullspace(Components(operator, np.ones(space.rows, np.intp), 1))
    return Facts(operator, operator, scales, nullspace=nullspace, is_negative=is_negative)


def _from_entries(given: Operator, epsilon: float) -> Facts:
    """What a pass over the entries shows, and another after each repair."""
    operator, dirichlet, notes = given, None, list[events.Event]()
    rows = _statistics(given, epsilon)
    asymmetry = _asymmetry(given, rows, epsilon)
    positive, negative, isolated = given.total([rows.positive, rows.negative, rows.isolated])
    is_negative = negative > 0 and positive == 0
    # Dirichlet rows, which hold only a diagonal entry, can cause an asymmetry or mixed signs.
    if (asymmetry or (negative and positive)) and 0 < isolated < given.shape[0]:
        is_fixed = (rows.traits & Trait.ISOLATED != 0) & (rows.diagonal != 0)
        rest = rows.diagonal[~is_fixed]
        count, positive, negative = given.total([m.sum() for m in (is_fixed, rest > 0, rest < 0)])
        if count and (asymmetry or (negative and not positive)):
            is_negative, fixed = negative > 0 and positive == 0, np.flatnonzero(is_fixed)
            dirichlet = fixed, rows.diagonal[fixed].astype(np.float64) * given.scale
            operator = _without_columns(given, is_fixed, dirichlet[1], -1 if is_negative else 1)
            notes.append(events.Eliminated(int(count)))
    if is_negative and operator is given:
        operator = given.negated()
    if operator is not given:
        rows = _statistics(operator, epsilon)
        asymmetry = _asymmetry(operator, rows, epsilon)

    if asymmetry and asymmetry.relative > SLIGHT_ASYMMETRY:
        refusal = InputDefect(Status.NONSYMMETRIC, events.Nonsymmetric(asymmetry))
        return Facts(given, given, row_scales(given), defect=refusal)
    if asymmetry:
        notes.insert(0, events.SlightlyAsymmetric(asymmetry.relative))
    defect, components = _indefinite_row(operator, rows), _components(operator, rows, epsilon)
    positive_links, negative_sums, gershgorin = operator.greatest(
        [rows.has_positive_links, rows.has_negative_sums, -rows.gershgorin]
    )
    has_positive_diagonal = rows.positive == len(rows.diagonal) and not operator.is_distributed
    return Facts(
        operator,
        matrix=operator.entries("solve") if operator.has_entries else operator,
        scales=rows.diagonal if has_positive_diagonal else row_scales(operator),
        notes=tuple(notes),
        defect=defect,
        nullspace=Nullspace(components) if components else None,
        is_negative=is_negative and defect is None,
        dirichlet=dirichlet,
        is_z_matrix=not positive_links,
        is_m_matrix=not (positive_links or negative_sums),
        gershgorin=max(-gershgorin, 0),
    )


def _statistics(operator: Operator, epsilon: float) -> RowStatistics:
    assert operator.local is not None
    return operator.local.statistics(ROW_ROUNDING * epsilon)


def _asymmetry(operator: Operator, rows: RowStatistics, epsilon: float) -> Asymmetry | None:
    """Where A differs from Aᴴ by more than rounding, if it does."""
    rounding = SINGLE_SKEW if epsilon > 1e-10 else DOUBLE_SKEW
    if operator.is_distributed:  # no rank holds a pair of entries that joins two ranks
        estimate = estimate_asymmetry(operator)
        return estimate if estimate.relative > SLIGHT_ASYMMETRY else None
    if rows.skew <= rounding:
        return None
    return find_asymmetry(operator.entries("solve"), SLIGHT_ASYMMETRY)


def _without_columns(given: Operator, is_fixed: NDArray, pivots: NDArray, sign: int) -> Operator:
    """A with the columns of its Dirichlet rows cleared, and their diagonal entries given a sign.

    From a start that has the fixed unknowns right, no correction changes them, so CG on this
    symmetric matrix solves the given one.
    """
    assert given.local is not None
    rows, fixed = given.local.original, np.flatnonzero(is_fixed)
    dropped = np.repeat(is_fixed, np.diff(rows.indptr))
    dropped |= given.extended(is_fixed)[rows.indices]
    kept = ~dropped
    indptr = rows.indptr - np.searchsorted(np.flatnonzero(dropped), rows.indptr)
    data = np.insert(rows.data[kept], indptr[fixed], sign * abs(pivots))
    indices = np.insert(rows.indices[kept], indptr[fixed], fixed)
    indptr[1:] += np.cumsum(is_fixed)
    cleared = Csr(data, indices, indptr.astype(indices.dtype), given.local.shape, rows.bandwidth)
    return given.repaired(cleared, sign)


def _indefinite_row(operator: Operator, rows: RowStatistics) -> InputDefect | None:
    """The row with the least diagonal entry, if that is not positive and the row is not empty."""
    if operator.total(rows.positive) == operator.shape[0]:
        return None
    is_empty = (rows.traits & Trait.ISOLATED != 0) & (rows.diagonal == 0)
    least = -operator.greatest(-rows.diagonal[~is_empty].min(initial=math.inf))
    if least > 0:
        return None
    row, is_here = operator.first_of(np.flatnonzero((rows.diagonal == least) & ~is_empty))
    cause = events.IndefiniteRow(int(row), float(least) * operator.scale)
    return InputDefect(Status.INDEFINITE, cause, is_here.astype(operator.dtype))


def _allowance(size: Any, epsilon: float) -> Any:
    """The share of its trace by which rounding may keep a component's entries from summing to 0.

    Rounding errors average out over a component; a small shift of the diagonal does not.
    """
    return (COMPONENT_ROUNDING + ROW_ROUNDING / np.sqrt(np.maximum(size, 1))) * epsilon


def _is_connected(operator: SparseOperator) -> bool:
    """Whether the search that renumbers a scattered matrix has shown it to be in one piece."""
    ordering = operator.ordering
    return bool(ordering and ordering.is_connected and operator.csr.data.all())


def _components(operator: Operator, rows: RowStatistics, epsilon: float) -> Components | None:
    """The connected components whose rows all sum to zero. Over ranks, only the whole is tried."""
    assert operator.local is not None
    matrix = operator.local.csr
    roots = np.zeros(0, np.intp)  # for each row, a number for its component if that may float
    if operator.is_distributed or (rows.may_float and _is_connected(operator.local)):
        if not operator.total(np.count_nonzero(rows.traits & Trait.BALANCED == 0)):
            roots = np.ones(matrix.rows, np.intp)
    elif rows.may_float:
        roots = floating_components(matrix, rows.traits, matrix.indptr)
    if not operator.total(np.count_nonzero(roots)):
        return None
    sums = matrix(np.ones(matrix.columns, matrix.dtype), operator.threads).real
    sizes, totals, traces = (
        np.asarray(operator.total(np.bincount(roots, weights, 2)))
        for weights in (None, sums, abs(rows.diagonal))
    )
    floats = (sizes > 0) & (abs(totals) <= _allowance(sizes, epsilon) * traces)
    floats[0] = False
    labels = (np.cumsum(floats) * floats)[roots]
    return Components(operator, labels, int(floats.sum())) if floats.any() else None
