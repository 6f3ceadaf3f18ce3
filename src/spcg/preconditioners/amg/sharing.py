"""How a level's nodes are shared among processes, so that one set-up serves with or without MPI."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.operators.sampling import sample_indices
from spcg.preconditioners.amg._blocks import Blocks

LEAST_SAMPLE, NODES_ON_A_SIDE = 600, 12


class Sharing:
    """One process that owns all of so many nodes. `spcg.mpi` has the subclass for several.

    There, all must make each call at the same time, but those for numbers, lots and samples.
    """

    ranks: Any = None

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes

    def extended(self, values: NDArray) -> NDArray:
        """A row for each of this process's nodes, followed by those of its other neighbours."""
        return values

    def summed(self, values: NDArray) -> NDArray:
        """The transpose of `extended`: each neighbour's row is added to its owner's."""
        return values

    def pattern(self, A: Blocks) -> tuple[NDArray, NDArray]:
        """A's indices and row pointers, with a row for each column. Any further column is −1."""
        return A.indices, A.indptr

    def numbers(self, columns: NDArray) -> NDArray:
        """The global numbers of some of those."""
        return columns

    def lots(self, columns: NDArray) -> NDArray:
        """For each, a positive number that no other node has and that looks random (SplitMix64)."""
        lots = self.numbers(columns).astype(np.uint64) + np.uint64(1)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            lots *= np.uint64(factor)
            lots ^= lots >> np.uint64(31)
        return lots

    def gathered(self, values: NDArray) -> NDArray:
        """The rows that all the processes give, in their order."""
        return values

    def total(self, values: Any) -> Any:
        """The sum over the processes."""
        return np.asarray(self.ranks.total(values)) if self.ranks else values

    def greatest(self, value: float) -> float:
        """The greatest over the processes."""
        return self.ranks.greatest(value) if self.ranks else value

    def meeting_the_surface(self, dimensions: int) -> int:
        """The size of a sample that has several nodes on each side of a body."""
        return max(LEAST_SAMPLE, round(NODES_ON_A_SIDE * self.nodes ** (1 / dimensions)))

    def sample(self, count: int, own: int) -> NDArray:
        """The local part of a sample of about `count` nodes, as places among `own` of them."""
        return sample_indices(-(-count * own // max(self.nodes, 1)), own)
