"""A computed factor, and what can be read off it."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr, Space, aligned
from spcg._team import team_size
from spcg.factor._layout import Layout
from spcg.factor._numeric import factorise, scaling, transfer
from spcg.factor._substitution import TriangularSolves
from spcg.factor._supernodes import Supernodes
from spcg.factor.plan import check_memory
from spcg.operators.state import STATE_VERSION, check_version

DOUBLE, SINGLE = np.dtype(np.float64), np.dtype(np.float32)
MOST_SUSPECTS = 8  # small pivots that are examined; a free solid has six


class PivotLimits(NamedTuple):
    """Bounds on a pivot, as multiples of its diagonal entry in A.

    One that is at most `zero` is replaced by that entry, as if the unknown were held by a spring.
    The first that is at most `fatal` ends the factorisation.
    """

    zero: float
    fatal: float


class FailedPivot(NamedTuple):
    """The row of A at which a factorisation ended, and its pivot over its diagonal entry."""

    row: int
    value: float


class SupernodalFactor:
    """L Lᴴ = S A S, in the order of a layout. S has powers of two that bring the diagonal near 1.

    `pivots` are relative to the diagonal of A, as they were before any was replaced.
    """

    def __init__(
        self,
        layout: Layout,
        values: NDArray,
        scales: NDArray,
        pivots: NDArray,
        reciprocals: NDArray,
    ) -> None:
        self.layout, self.values, self.scales = layout, values, scales
        self.pivots, self.reciprocals = pivots, reciprocals
        self.least_pivot = float(pivots.min(initial=1))
        self.order: NDArray = layout.supernodes.order

    @classmethod
    def of(
        cls,
        layout: Layout,
        matrix: Csr,
        diagonal: NDArray,
        limits: PivotLimits,
        threads: int,
        shift: float = 0.0,
        precision: np.dtype = DOUBLE,
    ) -> Self | FailedPivot:
        """The factor of A + shift·D, for a positive D like the diagonal of A."""
        order = layout.supernodes.order
        scales, scaled = scaling(diagonal.astype(DOUBLE, copy=False), order)
        values = _allocate(layout, precision)
        failed, pivots, reciprocals = factorise(
            layout, matrix, values, scales, scaled, shift, *limits, threads
        )
        if failed is not None:
            return FailedPivot(int(order[failed]), float(pivots[failed]))
        return cls(layout, values, scales, pivots, reciprocals)

    def _solves(self, is_half: bool) -> TriangularSolves:
        offsets = self.layout.offsets(self.values.itemsize)
        arrays = self.values, offsets, self.scales, self.reciprocals
        return TriangularSolves(self.layout, *arrays, is_half)

    @cached_property
    def inverse(self) -> TriangularSolves:
        """A⁻¹, on vectors in double precision and the user's order."""
        return self._solves(is_half=False)

    def solve(self, b: NDArray, threads: int) -> NDArray:
        """A⁻¹b for any number of columns, in double precision."""
        return self.inverse.on_columns(b, threads)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.layout.nbytes + self.values.nbytes + 3 * self.scales.nbytes

    def logdet(self) -> float:
        """Log det A."""
        return -2 * float(np.log(self.reciprocals).sum() + np.log(self.scales).sum())

    def _packed(self) -> tuple[NDArray, NDArray, NDArray]:
        packed = np.empty(self.layout.below * self.layout.parts, self.values.dtype)
        return packed, *transfer(self.layout, self.values, packed, False)

    def lower_triangle(self) -> sp.csc_array:
        """The factor of A itself, without the zeros that its supernodes store."""
        size = self.layout.size
        packed, indices, indptr = self._packed()
        data = packed.astype(DOUBLE, copy=False).view(self.inverse.dtype)
        data /= self.scales[indices]
        if len(data) + size < 2**31:
            indptr = indptr.astype(np.int32)
        diagonal = sp.diags_array(1 / (self.reciprocals * self.scales), shape=(size, size))
        return sp.csc_array((data, indices, indptr), shape=(size, size)) + diagonal.tocsc()

    def weakest_modes(self, columns: NDArray) -> NDArray:
        """S L⁻ᴴ eⱼ for some columns j of L, in the user's order.

        Each has the least energy among vectors that move unknown j and no later one. That energy
        is the pivot, so the vector of a zero pivot is a null vector of A.
        """
        units = np.zeros((self.layout.size, len(columns)))
        units[self.order[columns], np.arange(len(columns))] = 1
        return self._solves(is_half=True).on_columns(units, 1)

    def singular_columns(
        self, diagonal: NDArray, zero: float, sure: float, epsilon: float
    ) -> NDArray:
        """The columns of L whose pivots vanish, to `zero` or to the rounding of A's entries.

        A pivot that should be zero is left with the rounding errors of all the rows that its mode v
        moves, so it can be far above ε. The least under `sure` are judged by vᴴAv against vᴴDv.
        """
        is_singular = self.pivots <= zero
        suspects = np.flatnonzero((self.pivots < sure) & ~is_singular)
        if len(suspects):
            least = self.pivots[suspects].argsort(kind="stable")[:MOST_SUSPECTS]
            with np.errstate(over="ignore", invalid="ignore"):
                squares = np.square(np.abs(self.weakest_modes(suspects[least])))
                masses = np.einsum("ij,i->j", squares, diagonal)
            is_singular[suspects[least]] = ~(masses * epsilon < 1)  # as vᴴAv = 1
        return np.flatnonzero(is_singular)

    def contraction(self, matrix: Csr, threads: int) -> float:
        """An estimate of ‖I − (LLᴴ)⁻¹A‖ on the weakest modes of L, where rounding tells most."""
        space = Space(matrix.rows, self.inverse.dtype, 1, team_size(matrix.work, threads))
        weights = np.empty(matrix.rows)
        weights[self.order] = 1 / self.scales
        noise = np.random.default_rng(0).uniform(-1, 1, matrix.rows)
        mode = self.solve((noise * weights)[:, None], threads).ravel()
        error = mode - self.solve(matrix(mode, threads)[:, None], threads).ravel()
        return space.norm(error * weights) / (space.norm(mode * weights) or math.nan)

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays, in a form that does not depend on how the panels are cut or stored."""
        return {
            "version": STATE_VERSION,
            **self.layout.supernodes._asdict(),
            "parts": self.layout.parts,
            "below_diagonal": self._packed()[0],
            "scales": self.scales,
            "pivots": self.pivots,
            "reciprocals": self.reciprocals,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        # Copies, since a loader may hand over arrays that are read-only or mapped from a file.
        supernodes = Supernodes(*(np.array(state[name]) for name in Supernodes._fields))
        layout, packed = Layout(supernodes, state["parts"]), np.array(state["below_diagonal"])
        values = _allocate(layout, packed.dtype)
        values.fill(0)
        transfer(layout, values, packed, True)
        vectors = (np.array(state[name]) for name in ("scales", "pivots", "reciprocals"))
        SupernodalFactor.__init__(self, layout, values, *vectors)


def _allocate(layout: Layout, precision: np.dtype) -> NDArray:
    """Room for L."""
    count = int(layout.offsets(precision.itemsize)[-1])
    check_memory(count * precision.itemsize + 50 * layout.size)
    return aligned(max(count, 512), precision)[:count]
