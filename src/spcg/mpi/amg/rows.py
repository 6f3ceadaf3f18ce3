"""A rank's rows of a matrix of blocks, and the sparse algebra that needs other ranks' rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spcg.mpi.halo import Halo, Partition, Traffic, pointers
from spcg.mpi.splitting import Split
from spcg.operators.sampling import entries_of
from spcg.preconditioners.amg._blocks import Blocks, as_csr, transposed
from spcg.preconditioners.amg._galerkin import triple_product
from spcg.preconditioners.amg.sharing import Sharing


@dataclass
class Rows:
    """`blocks` has the columns that `partition` gives this rank, and then those of `ghosts`."""

    blocks: Blocks
    partition: Partition
    ghosts: NDArray

    @classmethod
    def of(cls, data: NDArray, columns: NDArray, indptr: NDArray, partition: Partition) -> Self:
        """From compressed rows with global column numbers."""
        indices, ghosts = partition.localised(columns)
        return cls(Blocks(data, indices, indptr, partition.count + len(ghosts)), partition, ghosts)

    @cached_property
    def halo(self) -> Halo:
        """The exchange of the ghosts. Every rank must first ask for it at the same time."""
        return Halo(self.partition, self.ghosts)

    def split(self, dtype: np.dtype, factor: float, threads: int) -> Split:
        """`factor` times the matrix, as scalars of this dtype."""
        width = self.blocks.width // (2 if dtype.kind == "c" else 1)
        partition = Partition(self.partition.ranks, self.partition.offsets * width)
        ghosts = (self.ghosts[:, None] * width + np.arange(width)).ravel()
        return Split(as_csr(self.blocks, dtype, factor, threads), partition, ghosts, threads)


class SharedNodes(Sharing):
    """The nodes of a halo."""

    def __init__(self, halo: Halo) -> None:
        super().__init__(halo.partition.total)
        self.halo, self.partition, self.ranks = halo, halo.partition, halo.partition.ranks

    def extended(self, values: NDArray) -> NDArray:
        """The own nodes' rows, followed by those of the ghosts."""
        return self.halo.extended(values)

    def summed(self, values: NDArray) -> NDArray:
        """The own nodes' rows, each with what other ranks hold for it as a ghost."""
        return self.halo.summed(values)

    def pattern(self, A: Blocks) -> tuple[NDArray, NDArray]:
        """A's indices and row pointers, followed by the rows of the ghosts."""
        lengths, places = entries_of(A.indptr, self.halo.shared)
        lengths, theirs = self.halo.traffic.carry_lists(lengths, self.numbers(A.indices[places]))
        columns, ghosts = self.partition.localised(theirs)
        known = A.rows + np.searchsorted(self.halo.ghosts, ghosts)
        known[~np.isin(ghosts, self.halo.ghosts)] = -1
        columns = np.append(np.arange(A.rows), known).astype(np.int32)[columns]
        return np.append(A.indices, columns), np.append(A.indptr[:-1], A.count + pointers(lengths))

    def numbers(self, columns: NDArray) -> NDArray:
        """The global numbers of some columns."""
        return self.partition.globalised(columns, self.halo.ghosts)

    def gathered(self, values: NDArray) -> NDArray:
        """Every rank's rows."""
        traffic = Traffic(self.ranks, np.full(self.ranks.size, len(values)))
        return traffic.carry(np.concatenate([values] * self.ranks.size))


def shared(sharing: Sharing) -> SharedNodes:
    """The nodes of a level that is known to be shared."""
    assert isinstance(sharing, SharedNodes)
    return sharing


def with_ghost_rows(matrix: Rows, halo: Halo) -> Rows:
    """The rows, followed by those that the owners of the halo's ghosts have."""
    blocks = matrix.blocks
    columns = matrix.partition.globalised(blocks.indices, matrix.ghosts)
    lengths, places = entries_of(blocks.indptr, halo.shared)
    lengths, data, more = halo.traffic.carry_lists(lengths, blocks.data[places], columns[places])
    return Rows.of(*_stacked(blocks, blocks.rows, columns, lengths, data, more), matrix.partition)


def summed_at_owners(terms: Blocks, halo: Halo, threads: int) -> Rows:
    """The sum of a square matrix from each rank, with the rows and columns of its halo."""
    coarse = halo.partition
    columns, own = coarse.globalised(terms.indices, halo.ghosts), terms.indptr[coarse.count]
    arrived = halo.traffic.reversed().carry_lists(
        np.diff(terms.indptr[coarse.count :]), terms.data[own:], columns[own:]
    )
    stacked = Rows.of(*_stacked(terms, coarse.count, columns, *arrived), coarse)
    del columns
    targets = np.concatenate([np.arange(coarse.count), halo.shared])
    adder = transposed(_picker(targets, coarse.count, stacked.blocks.height), threads)
    identity = _picker(np.arange(stacked.blocks.columns), stacked.blocks.columns, adder.height)
    summed = triple_product(adder, stacked.blocks, identity, threads)
    assert summed is not None
    return Rows(summed, coarse, stacked.ghosts)


def first_rows(matrix: Blocks, count: int) -> Blocks:
    """A view of so many rows."""
    end = matrix.indptr[count]
    return Blocks(
        matrix.data[:end], matrix.indices[:end], matrix.indptr[: count + 1], matrix.columns
    )


def _picker(items: NDArray, count: int, side: int) -> Blocks:
    """The matrix with one identity block in each row, in the column of its item."""
    data = np.broadcast_to(np.eye(side), (len(items), side, side))
    return Blocks(data, items, np.arange(len(items) + 1), count)


def _stacked(
    top: Blocks, count: int, columns: NDArray, lengths: NDArray, data: NDArray, more: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The arrays of `count` rows of `top`, with these `columns`, followed by some more rows."""
    end = top.indptr[count]
    return (
        np.concatenate([top.data[:end], data]),
        np.concatenate([columns[:end], more]),
        np.concatenate([top.indptr[:count], end + pointers(lengths)]),
    )
