"""The preconditioner that users see."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spcg._kernels import Csr, Diagonal, Kernel
from spcg.operators._dia import Dia
from spcg.operators._nodes import Padded
from spcg.operators._ordering import Ordering, is_scattered, renumbered
from spcg.operators._sliced_ell import SlicedEll
from spcg.operators._symmetric_blocks import SymmetricBlocks
from spcg.operators.adapters import Action, real_dtype
from spcg.operators.checks import numeric_array
from spcg.operators.nodes import Nodes, unknowns_per_node
from spcg.operators.operator import SparseOperator, copied_rows
from spcg.operators.storage import fastest_kernel
from spcg.preconditioners.amg import nodes
from spcg.preconditioners.amg._assembly import as_blocks
from spcg.preconditioners.amg._blocks import Blocks, as_csr, scaled_as
from spcg.preconditioners.amg.coarsest import Factorised
from spcg.preconditioners.amg.guess import guessed_vector
from spcg.preconditioners.amg.hierarchy import Builder, Hierarchy
from spcg.preconditioners.amg.sharing import Sharing
from spcg.preconditioners.base import Preconditioner


def _finest_kernel(
    operator: SparseOperator, matrix: Csr, ordering: Ordering | None, dtype: np.dtype, factor: float
) -> Kernel:
    """Factor × `matrix`, which is the operator in this ordering: if possible, in its storage."""
    convert = partial(scaled_as, factor=factor, dtype=dtype, threads=operator.threads)
    if ordering is not None or not is_scattered(matrix):
        kernel, its_ordering = operator.storage()
        if isinstance(kernel, Dia | SlicedEll | SymmetricBlocks) and its_ordering is ordering:
            return kernel.converted(convert)
    csr = Csr(convert(matrix.data), matrix.indices, matrix.indptr, operator.shape, matrix.bandwidth)
    kernel = fastest_kernel(csr, operator.threads)
    return copied_rows(csr) if kernel is csr else kernel


def _finest_by_nodes(
    operator: SparseOperator, found: Nodes, blocks: Blocks, dtype: np.dtype, factor: float
) -> Kernel:
    """The same on the slots of some nodes."""
    kernel, ordering = operator.storage()
    on_slots = kernel.inner if isinstance(kernel, Padded) else kernel
    is_alike = ordering is found.ordering and on_slots.rows == found.rows.size
    if isinstance(on_slots, SymmetricBlocks) and is_alike:
        return on_slots.converted(
            partial(scaled_as, factor=factor, dtype=dtype, threads=operator.threads)
        )
    return fastest_kernel(as_csr(blocks, dtype, factor, operator.threads), operator.threads)


class AMG(Preconditioner):
    """One cycle of smoothed-aggregation multigrid: for large problems from meshes and grids.

    The number of CG steps hardly grows with the size of the problem. There is nothing to tune:
    it finds the unknowns that share a node, and suits its smoother and precision to the matrix.

    Parameters
    ----------
    A : sparse matrix or ndarray
        The matrix of the system, positive definite or semidefinite.
    near_nullspace : array of shape (n,) or (n, k), optional
        Vectors v for which Av is nearly zero, away from the boundary. The default is a constant
        for each unknown of a node, and the rotations of a solid, which are found from A.
    coordinates : array of shape (nodes, 2) or (nodes, 3), optional
        For elasticity, where the nodes are; the rigid-body motions are made from them. Each node's
        unknowns must be consecutive: its displacements, and then any rotations.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A = spcg.gallery.poisson2d(100)
    >>> M = spcg.preconditioners.AMG(A)
    >>> spcg.solve(A, np.ones(10_000), M=M).iterations < 25
    True

    References
    ----------
    Vaněk, Mandel and Brezina, Computing 56 (1996), 179–196.
    """

    name = "amg"
    # A block sums in another order, and in single precision `M @ X` would differ from `M @ x`.
    _widest_span = 1
    _may_keep_rows = False

    def __init__(
        self, A: Any, near_nullspace: ArrayLike | None = None, coordinates: ArrayLike | None = None
    ) -> None:
        if near_nullspace is not None and coordinates is not None:
            raise ValueError(
                "Give near_nullspace or coordinates, not both: "
                "the coordinates only serve to make a near-null space."
            )
        self._given = near_nullspace, coordinates
        super().__init__(A)

    def _build(self, operator: SparseOperator) -> Action:
        (near_nullspace, coordinates), matrix = self._given, operator.csr
        self._vectors: NDArray | None = None
        self._nodes = operator.nodes if coordinates is None else None
        if coordinates is not None:
            self._unknowns, self._vectors = nodes.rigid_body_modes(coordinates, matrix)
        elif matrix.dtype.kind == "c":
            self._unknowns = unknowns_per_node(matrix)
        else:
            self._unknowns = self._nodes.unknowns if self._nodes else 1
        if near_nullspace is not None:
            self._vectors = nodes.check_near_nullspace(near_nullspace, matrix.rows)
        # A later build must not see what the user has since done to the arrays.
        if coordinates is None:
            self._given = self._vectors, None
        else:
            self._given = None, numeric_array(coordinates, "coordinates").copy()
        self._ordering = operator.ordering if self._unknowns == 1 else None
        self._hierarchy = Hierarchy()
        return self._rebuild(operator)

    def _rebuild(self, operator: SparseOperator, first: Hierarchy | None = None) -> Action:
        matrix, vectors, ordering = operator.csr, self._vectors, self._ordering
        threads, found = operator.threads, self._nodes
        self._signs: NDArray | None = None  # or phases, if they are its near-null vector
        if matrix.rows == 0:
            return Action(Diagonal(np.empty(0, real_dtype(matrix.dtype))))
        if found and not found.is_consecutive:
            operator.nodes = found  # so that its storage has the same order, also after an update
            blocks = nodes.nodal_blocks(matrix, found, threads)
            vectors = None if vectors is None else found.in_slots(vectors)
            finest = partial(_finest_by_nodes, operator, found, blocks)
        else:
            if ordering is not None:
                matrix = renumbered(matrix, ordering, threads)
                vectors = None if vectors is None else vectors[ordering.order]
            blocks = as_blocks(matrix, self._unknowns, threads)
            if vectors is None and self._unknowns == 1:
                vectors = guessed_vector(matrix, blocks, Sharing(blocks.rows), threads)
                if vectors is not None and np.allclose(abs(vectors), 1):
                    self._signs = vectors[ordering.position if ordering else slice(None), 0]
            finest = partial(_finest_kernel, operator, matrix, ordering)
        if vectors is not None:
            vectors = nodes.in_real_form(vectors, self._unknowns, matrix.dtype)
        builder = Builder(matrix.dtype, threads, self._hierarchy.aggregates, finest)
        if (kept := self._hierarchy.found) is not None and matrix.dtype.kind != "c":
            self._hierarchy, self._signs = builder.on_found(blocks, kept, Sharing(len(kept))), None
        elif first is None:
            self._hierarchy = builder.build(blocks, vectors)
        else:
            self._hierarchy = builder.adapted(blocks, first, Sharing(blocks.rows)) or first
        cycle = self._hierarchy.cycle(matrix.dtype)
        return found.action(cycle) if found else Action(cycle, ordering)

    @property
    def _may_adapt(self) -> bool:
        is_settled = self._hierarchy.has_rotations or self._hierarchy.is_adapted
        return self.dtype.kind != "c" and self._vectors is None and not is_settled

    def _adapted(self, operator: Any) -> Self | None:
        twin = self._twin(operator, partial(AMG._rebuild, first=self._hierarchy))
        twin._signs = None
        return twin if twin._hierarchy.is_adapted else None

    def _options(self) -> dict[str, Any]:
        return {"near_nullspace": self._given[0], "coordinates": self._given[1]}

    @property
    def _lost_modes(self) -> int:
        return self._hierarchy.lost_modes

    @property
    def nbytes(self) -> int:
        """The memory that it holds, beyond A's own."""
        held: list[Any] = [self._vectors, self._hierarchy.found, self._hierarchy.coarsest]
        held += [aggregates.owners for aggregates in self._hierarchy.aggregates]
        for level in self._hierarchy.levels:
            held += [level.A, level.P, level.R, level.weights]
        return sum(part.nbytes for part in held if part is not None)

    def _details(self) -> str:
        nodal = f", {self._unknowns} a node" if self._unknowns > 1 else ""
        return nodal + ", near-null vectors found" * self._hierarchy.is_adapted

    def __repr__(self) -> str:
        rows = [(level.A.rows, level.entries, level.describe()) for level in self._hierarchy.levels]
        if coarsest := self._hierarchy.coarsest:
            if isinstance(coarsest, Factorised):
                rows.append((coarsest.rows, coarsest.factor.layout.entries, "sparse factor"))
            else:
                rows.append((coarsest.rows, coarsest.rows**2, "dense inverse"))
        lines = [super().__repr__(), f"{'level':>5} {'unknowns':>11} {'entries':>13}  treatment"]
        for depth, (size, entries, treatment) in enumerate(rows):
            lines.append(f"{depth:>5} {size:>11,} {entries:>13,}  {treatment}")
        return "\n".join(lines)
