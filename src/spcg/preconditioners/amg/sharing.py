"""How a level's nodes are shared among processes, so that one search serves with or without MPI."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.operators.sampling import sample_indices

LEAST_SAMPLE, NODES_ON_A_SIDE = 600, 12


class Sharing:
    """One process that owns all of so many nodes. `spcg.mpi` has the subclass for several.

    There, every process must make each call that is not for `numbers` or a sample at the same time.
    """

    ranks: Any = None

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes

    def extended(self, values: NDArray) -> NDArray:
        """A row for each of this process's nodes, followed by those of its other neighbours."""
        return values

    def numbers(self, columns: NDArray) -> NDArray:
        """The global numbers of some of those."""
        return columns

    def gathered(self, values: NDArray) -> NDArray:
        """The rows that all the processes give, in their order."""
        return values

    def total(self, values: Any) -> Any:
        """The sum over the processes."""
        return np.asarray(self.ranks.total(values)) if self.ranks else values

    def meeting_the_surface(self, dimensions: int) -> int:
        """The size of a sample that has several nodes on each side of a body."""
        return max(LEAST_SAMPLE, round(NODES_ON_A_SIDE * self.nodes ** (1 / dimensions)))

    def sample(self, count: int, own: int) -> NDArray:
        """The local part of a sample of about `count` nodes, as places among `own` of them."""
        return sample_indices(-(-count * own // self.nodes), own)
