"""From the ranks' shares of a file to their rows, of a matrix or of vectors."""

import warnings

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg.io import FileWarning
from spcg.io.assembly import MIRROR_SIGNS, compress
from spcg.io.entries import Entries, index_type
from spcg.mpi.halo import Partition, Traffic
from spcg.mpi.ranks import Ranks
from spcg.mpi.scatter import Share

# Entries are counted in so many bins of rows a rank, since none may hold a count for every row.
BINS_A_RANK = 1024
ENTRIES_A_ROUND = 1 << 18  # that a rank sends on at a time, which bounds its extra memory

_UPPER = "{}: this {} file has entries in the upper triangle; they were mirrored."


def balanced_rows(share: Share, ranks: Ranks, mirror: bool) -> tuple[sp.csr_array, Partition]:
    """The local rows of a square matrix, cut so that every rank has about as many entries.

    With `mirror`, a file that is declared general may hold just one triangle.
    """
    is_general = share.symmetry == "general"
    if mirror and not is_general:
        _warn(ranks, f"{share.source.name} is {share.symmetry}, so --mirror changes nothing.")
    is_mirrored = mirror or not is_general
    signs = MIRROR_SIGNS["hermitian" if is_general else share.symmetry]
    partition = _balanced(share, ranks, is_mirrored)
    below, above = _triangles(share.pieces, ranks, is_general) if is_mirrored else (False, False)
    given, images = _route(share, partition, signs if is_mirrored else None)
    if above and not (below or is_general):
        _warn(ranks, _UPPER.format(share.source.name, share.symmetry))
    if below and above:
        rows, mirrored = (_assembled(each, share, partition) for each in (given, images))
        return _reconciled(rows, mirrored, share, partition), partition
    return _assembled(given + images, share, partition), partition


def vector_rows(share: Share, partition: Partition, role: str) -> NDArray:
    """The local rows of a vector, or of several as columns."""
    ranks, size = partition.ranks, partition.total
    if share.shape[0] == 1:
        share.transpose()
    with ranks.together():
        if share.is_pattern:
            cause = "this is a pattern file, which gives no values"
            raise share.source.refusal(cause, "Use a file with real, integer or complex values")
        if share.shape[0] != size:
            raise share.source.refusal(
                f"{role} is {share.shape[0]:,} by {share.shape[1]:,}, "
                f"but the matrix has {size:,} rows",
                "Give each vector as a column, and check that the files belong together",
            )
        share.source.require_memory(16 * partition.count * share.shape[1], f"{role}'s rows")
    columns = _assembled(_route(share, partition, None)[0], share, partition).toarray()
    return columns.ravel() if share.shape[1] == 1 else columns


def _warn(ranks: Ranks, remark: str) -> None:
    with ranks.together():
        if ranks.rank == 0:
            warnings.warn(remark, FileWarning, stacklevel=2)


def _balanced(share: Share, ranks: Ranks, is_mirrored: bool) -> Partition:
    size = share.shape[0]
    length = -(-size // (BINS_A_RANK * ranks.size))
    counts = np.zeros(-(-size // length))
    for piece in share.pieces:
        rows, columns = piece.indices
        for touched in (rows, columns[rows != columns]) if is_mirrored else (rows,):
            counts += np.bincount(touched // length, minlength=len(counts))
    ranks.sum(counts)
    middles = counts.cumsum() - counts / 2
    cuts = np.searchsorted(middles, counts.sum() * np.arange(1, ranks.size) / ranks.size)
    return Partition(ranks, np.concatenate([[0], np.minimum(cuts * length, size), [size]]))


def _triangles(pieces: list[Entries], ranks: Ranks, skip_zeros: bool) -> tuple[bool, bool]:
    """Whether any rank has an entry below the diagonal, and whether any has one above."""
    below = above = False
    for piece in pieces:
        rows, columns = piece.indices[:, piece.values.any(axis=1)] if skip_zeros else piece.indices
        below, above = below or (rows > columns).any(), above or (rows < columns).any()
    return ranks.any(below), ranks.any(above)


def _route(
    share: Share, partition: Partition, signs: tuple[float, float] | None
) -> tuple[list[Entries], list[Entries]]:
    """Send the entries to their rows' owners, and with `signs` their mirror images too.

    It empties the share as it goes, a round at a time, so that the memory is not needed twice.
    """
    given: list[Entries] = []
    images: list[Entries] = []
    width, index = 2 if share.dtype.kind == "c" else 1, index_type(max(share.shape))
    share.pieces.reverse()
    while partition.ranks.any(share.pieces):
        batch = [Entries(np.empty((2, 0), index), np.empty((0, width)))]
        while share.pieces and sum(map(len, batch)) < ENTRIES_A_ROUND:
            batch.append(share.pieces.pop())
        rows, columns = np.concatenate([piece.indices for piece in batch], axis=1)
        values = np.concatenate([piece.values for piece in batch])
        del batch
        given.append(_sent(rows, columns, values, partition))
        if signs is not None:
            beside = rows != columns
            values = values[beside] * signs[:width]
            images.append(_sent(columns[beside], rows[beside], values, partition))
    return given, images


def _sent(rows: NDArray, columns: NDArray, values: NDArray, partition: Partition) -> Entries:
    """The entries that arrive, with rows counted from this rank's first."""
    owners = partition.owners(rows).astype(np.min_scalar_type(partition.ranks.size))
    order = np.argsort(owners, kind="stable")
    traffic = Traffic(partition.ranks, np.bincount(owners, minlength=partition.ranks.size))
    rows, columns, values = (traffic.carry(part[order]) for part in (rows, columns, values))
    rows -= partition.first
    return Entries(np.array([rows, columns]), values)


def _assembled(pieces: list[Entries], share: Share, partition: Partition) -> sp.csr_array:
    with partition.ranks.together():
        rows = compress(pieces, (partition.count, share.shape[1])).astype(share.dtype, copy=False)
    return rows


def _reconciled(
    rows: sp.csr_array, mirrored: sp.csr_array, share: Share, partition: Partition
) -> sp.csr_array:
    """The rows of a symmetric matrix whose file has entries on both sides of the diagonal."""
    ranks, name, is_general = partition.ranks, share.source.name, share.symmetry == "general"
    joint = _places(rows).multiply(_places(mirrored))
    if not (is_general or ranks.any(joint.nnz)):
        _warn(ranks, _UPPER.format(name, share.symmetry))
        return rows + mirrored
    gaps = (rows != mirrored).tocoo()
    unlike = np.flatnonzero(gaps.row + np.int64(partition.first) != gaps.col)
    with ranks.together():
        if len(unlike):
            i, j = int(gaps.row[unlike[0]]) + partition.first + 1, int(gaps.col[unlike[0]]) + 1
            raise share.source.refusal(
                f"the file holds both triangles, and they differ at entry ({i}, {j})",
                "Leave out --mirror"
                if is_general
                else "Keep one triangle only, or declare the matrix general",
            )
    _warn(ranks, f"{name}: the file holds both triangles; they agree, and were read once.")
    return rows


def _places(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
