"""Getting a file's entries onto the ranks, a share each, before it is known whose rows they are."""

import codecs
import os
import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import scipy.sparse as sp

from spcg import io
from spcg.io import matrix_market
from spcg.io._scan import Mark
from spcg.io.assembly import check_diagonal
from spcg.io.contents import Role
from spcg.io.entries import Entries, first_marks, index_type, parse_entries
from spcg.io.matrix_market import Header
from spcg.io.output import split_selectors
from spcg.io.reading import read_system_for
from spcg.io.source import Source, open_source
from spcg.io.text import Text
from spcg.mpi.ranks import Ranks

_HEAD, _TAIL = 1 << 16, 1 << 12  # bytes in which to look for the banner, and for a line's end
_LINE_END = re.compile(rb"\n|\r[^\n]")


@dataclass
class Share:
    """Some entries of a file, each with a row and a column, and what all ranks know of the file.

    `b` is a right-hand side that was stored with the matrix, and `labels`, on rank 0, are those
    of its `System`.
    """

    source: Source
    shape: tuple[int, int]
    dtype: np.dtype
    symmetry: str = "general"
    is_pattern: bool = False
    pieces: list[Entries] = field(default_factory=list)
    b: "Share | None" = None
    labels: np.ndarray | None = None

    def transpose(self) -> None:
        """Swap its rows and columns."""
        self.shape = self.shape[1], self.shape[0]
        for piece in self.pieces:
            piece.indices = piece.indices[::-1]


def scatter_file(
    path: str, ranks: Ranks, is_vector: bool, matrix: Share | None = None, needs_b: bool = False
) -> Share:
    """A rank's share of a matrix, or of vectors for `matrix`. Rank 0 warns of any notes."""
    with ExitStack() as stack:
        text = found = None
        with ranks.together():
            if ranks.rank == 0:
                file, selectors = split_selectors(path)
                source = stack.enter_context(open_source(file))
                text, header = (None, None) if selectors else _read_header(source, is_vector)
                found = source.name, header, source.size, text and text.offset
        name, header, size, start = ranks.broadcast(found)
        source = text.source if text else Source(None, name)
        if header is None:
            return _read_on_root(path, source, ranks, is_vector, matrix, needs_b)
        with ranks.together():
            # A claim of more entries than the file has room for fails when they are counted.
            count = min(header.count, size or header.count) // ranks.size
            source.require_room((max(header.shape) // ranks.size, 1), 16 * count, header.line)
        if size is None or path == "-":
            pieces = _read_stream(text, header, ranks)
        else:
            pieces = _read_in_parallel(path, source, header, start, size, ranks)
    _check_numbers(source, header, pieces, ranks)
    dtype = np.dtype(complex if header.field == "complex" else float)
    return Share(source, header.shape, dtype, header.symmetry, header.field == "pattern", pieces)


def _read_header(source: Source, is_vector: bool) -> tuple[Text | None, Header | None]:
    """The header, if this is a Matrix Market file whose entries can be read apart."""
    head = source.peek(_HEAD)
    head = head.removeprefix(codecs.BOM_UTF8).lstrip()
    if not (head.startswith(b"%") and matrix_market.BANNER.search(head)):
        return None, None
    header = matrix_market.read_header(text := Text(source))
    is_folded = header.symmetry != "general" and (header.dense or is_vector)
    return (None, None) if is_folded else (text, header)


class _ByteRange:
    """The lines of a file that begin between two bytes, as a stream."""

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file, self._stop = file, self._next_line(file, stop)
        file.seek(self._next_line(file, start))

    @staticmethod
    def _next_line(file: IO[bytes], byte: int) -> int:
        """Where the first line begins that does not begin before this byte."""
        byte = file.seek(byte - 1)
        while len(block := file.read(_TAIL)) > 1:
            if end := _LINE_END.search(block):
                return byte + end.start() + 1
            byte = file.seek(byte + len(block) - 1)  # a CR at the end may have its LF to come
        return byte + len(block)

    def read(self, size: int) -> bytes:
        return self._file.read(max(min(size, self._stop - self._file.tell()), 0))


def _read_in_parallel(
    path: str, source: Source, header: Header, start: int, size: int, ranks: Ranks
) -> list[Entries]:
    """Every rank parses its own part of a plain file."""
    first, last = (start + (size - start) * k // ranks.size for k in (ranks.rank, ranks.rank + 1))
    pieces: list[Entries] = []
    with ranks.together(), open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size != size:
            raise source.refusal(
                f"rank {ranks.rank} sees another file than rank 0 does",
                "Put it on a file system that all the machines share",
            )
        for chunk in Text(Source(_ByteRange(file, first, last), source.name)).chunks():
            pieces.append(parse_entries(chunk, header.layout))
            if pieces[-1].stop:
                break
    lines, counts = (
        ranks.offsets(sum(sizes))
        for sizes in ([piece.line_count for piece in pieces], map(len, pieces))
    )
    line, done = header.line + 1 + int(lines[ranks.rank]), int(counts[ranks.rank])
    with ranks.together():
        for piece in pieces:
            if piece.stop:
                raise matrix_market.bad_line(source, header, piece.stop, line + piece.stop.line)
            piece.first_line, line = line, line + piece.line_count
            done = _add_indices(piece, header, done)
    with ranks.together():
        if counts[-1] != header.count:
            raise matrix_market.wrong_count(source, header, int(counts[-1]))
        if ranks.rank == 0:
            with open(path, "rb") as file:
                tail = _ByteRange(file, max(start, size - _TAIL), size)
                ending = Text(Source(tail, source.name, parent=source))
                list(ending.chunks())
            ending.check_ending(header.line + int(lines[-1]))
    return pieces


def _read_stream(text: Text | None, header: Header, ranks: Ranks) -> list[Entries]:
    """Rank 0 reads a compressed file or a pipe, and sends the pieces to the ranks in turn."""
    pieces: list[Entries] = []
    with ranks.together():
        if text is None:
            while (piece := ranks.receive(0)) is not None:
                pieces.append(piece)
        else:
            pieces = _send_round_robin(text, header, ranks)
    return pieces


def _send_round_robin(text: Text, header: Header, ranks: Ranks) -> list[Entries]:
    kept, done = [], 0
    try:
        for turn, piece in enumerate(matrix_market.read_entries(text, header)):
            done = _add_indices(piece, header, done)
            if turn % ranks.size:
                ranks.send(piece, turn % ranks.size)
            else:
                kept.append(piece)
    finally:
        for rank in range(1, ranks.size):
            ranks.send(None, rank)
    return kept


def _add_indices(piece: Entries, header: Header, done: int) -> int:
    """Give a row and a column to entries that lack them. Return the entries so far."""
    if header.dense:
        columns, rows = np.divmod(np.arange(done, done + len(piece)), max(header.shape[0], 1))
        piece.indices = np.array([rows, columns], index_type(max(header.shape)))
    elif len(piece.indices) == 1:
        piece.indices = np.concatenate([piece.indices, np.zeros_like(piece.indices)])
    return done + len(piece)


def _check_numbers(source: Source, header: Header, pieces: list[Entries], ranks: Ranks) -> None:
    """Check the notation of the numbers and the diagonal, as a single process would."""
    own = first_marks(pieces)
    lines = ranks.greatest([-own.get(mark, np.inf) for mark in Mark])
    marks = {mark: int(-line) for mark, line in zip(Mark, lines, strict=True) if line > -np.inf}
    with ranks.together():
        matrix_market.judge_spelling(source, header, marks)
        if header.symmetry != "general" and header.field != "pattern":
            check_diagonal(source, pieces, header.symmetry)
        for note in source.notes if ranks.rank == 0 else ():
            warnings.warn(note, io.FileWarning, stacklevel=2)


def _read_on_root(
    path: str, source: Source, ranks: Ranks, is_vector: bool, matrix: Share | None, needs_b: bool
) -> Share:
    """Other formats have no lines to share out, so rank 0 has to read them whole."""
    shares: list[Share] = []
    with ranks.together():
        if ranks.rank == 0 and not os.path.isfile(split_selectors(path)[0]):
            raise source.refusal(
                "over MPI, a pipe must carry a general or a coordinate Matrix Market file",
                "Save it to a file first",
            )
        if ranks.rank == 0 and is_vector:
            rows = io.System(sp.coo_array(matrix.shape), labels=matrix.labels) if matrix else None
            shares = [_share_of(io.read_vector(path, rows), source)]
        elif ranks.rank == 0:
            system = read_system_for(path, Role.SOLVE if needs_b else Role.MATRIX)
            shares = [_share_of(a, source) for a in (system.matrix, system.b) if a is not None]
            shares[0].is_pattern, shares[0].labels = system.pattern, system.labels
            warnings.warn(
                f"{path}: rank 0 had to hold the whole matrix to read it. For one that outgrows a "
                "machine, use a Matrix Market coordinate file, which the ranks read together.",
                io.FileWarning,
                stacklevel=2,
            )
    facts = ranks.broadcast(
        [(each.shape, each.dtype, "general", each.is_pattern) for each in shares]
    )
    first, *rest = shares or [Share(source, *each) for each in facts]
    first.b = rest[0] if rest else None
    return first


def _entries_of(matrix: sp.coo_array) -> Entries:
    """A matrix's entries as a reader gives them."""
    values = matrix.data.astype(np.promote_types(matrix.dtype, float), copy=False)
    indices = np.array([matrix.row, matrix.col], index_type(max(matrix.shape)))
    return Entries(indices, values.view(float).reshape(matrix.nnz, values.itemsize // 8))


def _share_of(array: sp.csr_array | np.ndarray, source: Source) -> Share:
    matrix = sp.coo_array(array if array.ndim == 2 else array[:, None])
    return Share(source, matrix.shape, matrix.dtype, pieces=[_entries_of(matrix)])
