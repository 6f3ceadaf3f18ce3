"""Near-null vectors that nobody gave: adaptive smoothed aggregation (Brezina et al. 2004).

What CG leaves of a random error is what the cycle cannot resolve. Near each node, a few such errors
span the rigid motions of a frame, the planes of a plate or the linear models of matting. The lowest
eigenvectors of A cost more and serve less well, since they may vanish on most of the nodes.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Kernel, Space
from spcg._team import team_size
from spcg.operators.adapters import Action, adapt
from spcg.preconditioners.amg._aggregation import LevelStatistics
from spcg.preconditioners.amg._blocks import Blocks
from spcg.preconditioners.amg.sharing import Sharing

STEPS = 30  # of CG, for each vector
# If they leave more than this share of an error, the modes at fault are too many for a few vectors
# on each aggregate, as the gradients of a curl-curl problem are.
MOST_UNSOLVED = 0.1
LEAST_GAIN = 3  # by which the new cycle must divide that share
TRANSLATIONS = 3  # of a node's unknowns, the most that keep their constants
FEW, MANY = 3, 6  # errors, for nodes of up to two unknowns and of more

Built = TypeVar("Built")


class RandomErrors:
    """Solves Ax = 0 from random starts. Sizes are xᵀDx, for A's diagonal D."""

    def __init__(self, A: Blocks, sharing: Sharing, threads: int) -> None:
        self.side, self._sharing, self._threads = A.height, sharing, threads
        indptr = A.narrow_indptr()
        blocks, rows = A.data.reshape(-1, A.height, A.height), A.height * A.rows
        self._matrix = sp.bsr_array((blocks, A.indices, indptr), (rows, A.height * A.columns))
        self._space = Space(rows, np.dtype(float), 1, team_size(A.size, threads), sharing.ranks)
        self.diagonal = np.maximum(LevelStatistics(A, threads).diagonal, 0)  # 0 in an empty slot

    def _times(self, x: NDArray) -> NDArray:
        return self._matrix @ self._sharing.extended(x.reshape(-1, self.side)).ravel()

    def left_by(self, cycle: Kernel, seed: int) -> tuple[NDArray, float]:
        """The error after some steps of CG, and its share of the size of the first."""
        space, ranks = self._space, self._sharing.ranks
        cycle = adapt(Action(cycle), space.dtype, 1, None)
        x = np.random.default_rng([seed, ranks.rank if ranks else 0]).uniform(-1, 1, space.rows)
        x /= np.sqrt(np.where(self.diagonal > 0, self.diagonal, np.inf))
        r, p, earlier, size = self._times(x), space.zeros(), np.inf, space.dot(x, self.diagonal * x)
        for _ in range(STEPS):
            z = cycle(r, team_size(cycle.work, self._threads))
            square = space.dot(r, z)
            q = self._times(space.combine(1, z, square / earlier, p, p))
            if not (square > 0 and (energy := space.dot(p, q)) > 0):
                break
            space.combine(1, x, -square / energy, p, x)
            space.combine(1, r, -square / energy, q, r)
            earlier = square
        return x, space.dot(x, self.diagonal * x) / size


def improved(
    first: Built,
    build: Callable[[NDArray], Built],
    cycle_of: Callable[[Built], Kernel],
    errors: RandomErrors,
) -> Built | None:
    """A hierarchy on constants and the errors that the `first` leaves; None unless it is better."""
    cycle, side = cycle_of(first), errors.side
    error, unsolved = errors.left_by(cycle, 0)
    if not 0 < unsolved < MOST_UNSOLVED:
        return None
    count = MANY if side > 2 else FEW
    found = [error, *(errors.left_by(cycle, seed)[0] for seed in range(1, count))]
    constants = np.tile(np.eye(side)[:TRANSLATIONS], len(error) // side) * (errors.diagonal > 0)
    second = build(np.column_stack([*constants, *found]).reshape(-1, side, len(constants) + count))
    return second if LEAST_GAIN * errors.left_by(cycle_of(second), count)[1] < unsolved else None
