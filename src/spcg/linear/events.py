"""What happens in a solve, as values. Only `messages` turns them into sentences."""

from dataclasses import dataclass
from enum import Enum, auto

from spcg.operators.symmetry import Asymmetry


class Reason(Enum):
    """Why ``M="auto"`` took a preconditioner."""

    MATRIX_FREE = auto()
    BADLY_SCALED = auto()
    DIAGONAL = auto()
    SMALL = auto()
    LAPLACIAN = auto()
    DOMINANT = auto()
    CHEAPEST = auto()
    # What can go wrong with the one before it.
    SLOW = auto()
    BREAKDOWN = auto()
    DOUBT = auto()


class Event:
    """Something that a solve found or did."""


class Finding(Event, Enum):
    """An event that has no figures."""

    NEGATED = auto()  # A is negative definite
    UNKNOWN_NULLSPACE = auto()  # A has a null vector, and not all of its null space is known
    PROMOTED = auto()  # a solve in single precision was finished in double
    MINRES_FAILED = auto()  # the fallback did not reach the tolerance either
    M_LIKE_A = auto()  # the user's M approximates A instead of its inverse
    M_NONSYMMETRIC = auto()


@dataclass(frozen=True)
class Chose(Event):
    """The policy's choice. `steps` are those that Jacobi would need, or that `previous` took."""

    name: str
    reason: Reason
    previous: str = ""
    steps: float = 0


@dataclass(frozen=True)
class Started(Event):
    """From this step on, a method ("cg", "minres" or "lu") ran with a preconditioner."""

    step: int
    method: str
    preconditioner: str
    why: Event | None = None


@dataclass(frozen=True)
class Eliminated(Event):
    """So many Dirichlet rows had their columns cleared."""

    count: int


@dataclass(frozen=True)
class SlightlyAsymmetric(Event):
    """Mirrored entries differ by this much, relatively."""

    relative: float


@dataclass(frozen=True)
class Singular(Event):
    """A's null vectors, by their source: components, empty rows, the user, zero pivots."""

    components: int
    empty_rows: int
    given: int
    found: int


@dataclass(frozen=True)
class WideHalo(Event):
    """The ranks exchange so many entries for each unknown, at every product."""

    entries: float


@dataclass(frozen=True)
class FellBack(Event):
    """CG could not go on, and this method ("minres" or "lu") took over."""

    method: str
    is_singular: bool


@dataclass(frozen=True)
class OutsideRange(Event):
    """A share of ‖b‖ lies outside the range of A."""

    share: float


@dataclass(frozen=True)
class ColumnsFailed(Event):
    """These columns of b did not converge, and the others did."""

    columns: tuple[int, ...]


@dataclass(frozen=True)
class Remark(Event):
    """A sentence from a method that words its own."""

    text: str


# Those below explain how a solve ended.


@dataclass(frozen=True)
class Nonsymmetric(Event):
    """A differs from its transpose."""

    asymmetry: Asymmetry


@dataclass(frozen=True)
class IndefiniteRow(Event):
    """A row that is not empty has a diagonal entry that is not positive."""

    row: int
    entry: float


@dataclass(frozen=True)
class Inconsistent(Event):
    """A is singular and b is outside its range, by this share if that is known.

    `moving` are the unknowns that move most in the null vector that b drives. `nullspace` is
    "components" or "vectors" if that is known, and then x is the solution of least norm.
    """

    share: float | None
    moving: tuple[int, ...] = ()
    nullspace: str | None = None


@dataclass(frozen=True)
class SingularInSingle(Event):
    """x rests on the rounding of A's entries to single precision, most of all in these unknowns."""

    moving: tuple[int, ...]


@dataclass(frozen=True)
class IndefinitePreconditioner(Event):
    """One of our preconditioners came out indefinite."""

    name: str
