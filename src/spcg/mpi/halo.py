"""Who owns which unknowns, and the messages between ranks that need each other's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spcg.mpi.ranks import Ranks

# Before MPI 4 a count is a C int, and some libraries also hold a message's bytes in one.
MAX_MESSAGE_BYTES = 1 << 30


class Partition:
    """Consecutive items, of which rank k owns `offsets[k]` up to `offsets[k + 1]`."""

    def __init__(self, ranks: Ranks, offsets: NDArray) -> None:
        self.ranks, self.offsets = ranks, offsets
        self.first, self.total = int(offsets[ranks.rank]), int(offsets[-1])
        self.count = int(offsets[ranks.rank + 1]) - self.first

    @property
    def holders(self) -> NDArray:
        """The ranks that own anything."""
        return np.flatnonzero(np.diff(self.offsets))

    def owners(self, items: NDArray) -> NDArray:
        """The rank that owns each item."""
        return np.searchsorted(self.offsets, items, "right") - 1

    def localised(self, items: NDArray) -> tuple[NDArray, NDArray]:
        """The items numbered with this rank's own first, and then the ghosts; and those ghosts.

        A ghost is another rank's item. They are listed in order, by their global numbers.
        """
        if self.total > np.iinfo(items.dtype).max:
            items = items.astype(np.int64)
        local = items - items.dtype.type(self.first)
        outside = np.flatnonzero(local.view(f"u{local.itemsize}") >= self.count)
        ghosts, places = np.unique(items[outside], return_inverse=True)
        local[outside] = self.count + places
        if self.count + len(ghosts) < 2**31:
            local = local.astype(np.int32, copy=False)
        return local, ghosts.astype(np.int64)

    def globalised(self, local: NDArray, ghosts: NDArray) -> NDArray:
        """The inverse of `localised`."""
        items: NDArray = local.astype(np.int32 if self.total < 2**31 else np.int64)
        outside = np.flatnonzero(local >= self.count)
        items[outside] = ghosts[local[outside] - self.count] - self.first
        items += self.first
        return items


class Traffic:
    """How many items go to each rank, and come from each. Both are stored in the ranks' order."""

    def __init__(self, ranks: Ranks, outgoing: NDArray, incoming: NDArray | None = None) -> None:
        self.ranks, self.outgoing = ranks, outgoing
        self.incoming = ranks.swap_counts(outgoing) if incoming is None else incoming

    def reversed(self) -> "Traffic":
        """The traffic that answers this one, item for item."""
        return Traffic(self.ranks, self.incoming, self.outgoing)

    def carry(self, items: NDArray) -> NDArray:
        """Send the rows of an array, and return those that arrive."""
        channel = Channel(self, np.ascontiguousarray(items))
        channel.start()
        channel.finish()
        return channel.inbox

    def carry_lists(self, lengths: NDArray, *arrays: NDArray) -> list[NDArray]:
        """The same for items that are lists, of these lengths, stored end to end in each array."""
        arriving = self.carry(lengths)
        traffic = Traffic(
            self.ranks,
            _sums_by_rank(lengths, self.outgoing),
            _sums_by_rank(arriving, self.incoming),
        )
        return [arriving, *map(traffic.carry, arrays)]


class Channel:
    """Traffic between fixed buffers, so that other work can be done while it is under way."""

    def __init__(self, traffic: Traffic, outbox: NDArray) -> None:
        self.traffic, self.outbox = traffic, outbox
        self.inbox = np.empty((traffic.incoming.sum(), *outbox.shape[1:]), outbox.dtype)
        comm = traffic.ranks.comm
        self._messages = [
            (post, piece, rank)
            for post, box, counts in (
                (comm.Irecv, self.inbox, traffic.incoming),
                (comm.Isend, outbox, traffic.outgoing),
            )
            for rank, end in zip(
                np.flatnonzero(counts).tolist(), counts.cumsum()[counts > 0], strict=True
            )
            for piece in _pieces(box[end - counts[rank] : end])
        ]
        self._requests: list[Any] = []

    def start(self) -> None:
        """Post the messages."""
        self._requests = [post(part, rank) for post, part, rank in self._messages]

    def finish(self) -> None:
        """Wait until the inbox is full, and the outbox free."""
        self.traffic.ranks.wait(self._requests)


class Halo:
    """The `ghosts` that a rank needs. `traffic` brings them, and sends its `shared` items."""

    def __init__(self, partition: Partition, ghosts: NDArray) -> None:
        self.partition, self.ghosts = partition, ghosts
        asking = Traffic(partition.ranks, np.diff(np.searchsorted(ghosts, partition.offsets)))
        self.shared = asking.carry(ghosts) - partition.first
        self.traffic = asking.reversed()

    def extended(self, values: NDArray) -> NDArray:
        """An array with a row for each of this rank's items, followed by those of the ghosts."""
        arriving = self.traffic.carry(values[self.shared])
        return np.concatenate([values, arriving]) if len(arriving) else values

    def summed(self, values: NDArray) -> NDArray:
        """The transpose of `extended`: each ghost's row is added to its owner's."""
        own, ghostly = np.split(values, [self.partition.count])
        own = own.copy()
        np.add.at(own, self.shared, self.traffic.reversed().carry(ghostly))
        return own


def pointers(lengths: NDArray) -> NDArray:
    """The `indptr` of rows with these lengths."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _pieces(rows: NDArray) -> list[NDArray]:
    """Views of contiguous rows that fit in a message each. MPI delivers them in order."""
    numbers, most = rows.reshape(-1), MAX_MESSAGE_BYTES // rows.itemsize
    return [numbers[start : start + most] for start in range(0, len(numbers), most)]


def _sums_by_rank(lengths: NDArray, counts: NDArray) -> NDArray:
    return np.diff(pointers(lengths)[pointers(counts)])
