"""Read a `Table` from a text or CSV file, with or without a header row."""

import re

import numpy as np

from spcg.io._scan import Fault, Mark
from spcg.io.entries import (
    Entries,
    Layout,
    bad_value,
    first_marks,
    judge_marks,
    parse_entries,
)
from spcg.io.source import Source
from spcg.io.table import FirstRow, Spelling, Table, TextColumn
from spcg.io.table_cells import (
    check_split_decimals,
    find_separator,
    has_false_comment,
    is_value,
    parse_cells,
    split_cells,
    split_lines,
    value_places,
)
from spcg.io.table_frame import (
    begins_with_counts,
    check_counts,
    chunks_before_end,
    column_titles,
    part_end,
    read_heading,
    titles_of_positions,
)
from spcg.io.text import Text

_MAX_TEXT_COLUMNS = 8


def read(source: Source) -> Table:
    """Read the columns of numbers that follow any titles and header."""
    text = Text(source)
    heading, comment, separator = read_heading(text)
    sample = [line for line in split_lines(part_end(text.peek())[0]) if line][:1000]
    separator = separator or find_separator(source, heading, sample, text.line + 1)
    counts, counts_line = "", text.line + 1
    if begins_with_counts(heading, sample, separator):
        counts = sample.pop(0)
        text.readline()
    names = split_cells(heading, separator)
    first_row = split_cells(sample[0], separator)
    used = value_places(sample[0], separator)
    if not used:
        raise bad_value(source, Fault.NOT_A_NUMBER, sample[0].encode(), text.line + 1)
    if max(sum(map(bool, first_row)), sum(map(bool, names)) * (separator != " ")) > len(used):
        source.note("columns without numbers were left out", text.line + 1)
    if separator == ",":
        check_split_decimals(source, heading, sample, text.line + 1)

    places = [k for k, cell in enumerate(first_row) if cell and not is_value(cell, separator)]
    words: dict[int, list[str]] = {k: [] for k in places[:_MAX_TEXT_COLUMNS]}
    pieces, line, size, count = [], text.line + 1, 0, 0
    for chunk in chunks_before_end(text):
        piece = parse_entries(chunk, Layout((), len(used), separator))
        hides_cell = Mark.COMMENT in piece.marks and has_false_comment(chunk)
        if piece.stop or hides_cell or used != list(range(len(used))):
            piece = parse_cells(source, chunk, separator, sample[0], line, words)
        count += len(piece)
        for cells in words.values():
            cells += [""] * (count - len(cells))
        piece.first_line = line
        pieces.append(piece)
        line += piece.line_count
        size += piece.values.nbytes + 16 * len(words) * len(piece)
        source.require_memory(4 * size, "the table")
    text.check_ending(line - 1, note=False)
    marks = first_marks(pieces)
    marks.pop(Mark.COMMENT, None)  # No format forbids them here.
    judge_marks(source, marks)
    columns = np.concatenate([piece.values for piece in pieces])
    lines = np.concatenate([_lines_of(piece) for piece in pieces])
    if counts:
        check_counts(source, counts, columns, counts_line)
    if (gaps := np.diff(lines) > 1).any():  # It may be a missing value.
        source.note("lines without numbers were skipped", int(lines[gaps.argmax()]) + 1)
    rows = [split_cells(row, separator) for row in sample[:100]]
    spellings = [_spelling([row[k] for row in rows if k < len(row)]) for k in used[:8]]
    spellings += [Spelling.OTHER] * (len(used) - len(spellings))
    # numpy.savetxt writes its header as a comment. Above values alone, a comment is just that.
    first = columns[:, 0].real
    is_numbered = spellings[0] is not Spelling.SHORTEST and (first == np.floor(first)).all()
    header = heading or (comment[1:].strip() if is_numbered else "")
    titles = column_titles(header, separator, first_row, used)
    if not (heading or titles):
        titles = titles_of_positions(source, comment, len(used))
    texts = tuple(TextColumn(k, "".join(names[k : k + 1]), cells) for k, cells in words.items())
    is_bare = not heading and (separator != " " or len(used) == 1 or "\t" in sample[0])
    first_line = _first_row_kind(rows) if is_bare else FirstRow.VALUES
    return Table(columns, titles, spellings, lines, first_line, texts)


def _first_row_kind(rows: list[list[str]]) -> FirstRow:
    """Look for 0,1,2, which pandas writes above columns without names, and never as floats."""
    first, *others = ([cell for cell in row if cell] for row in rows)
    if not others or first != [str(k) for k in range(len(first))]:
        return FirstRow.VALUES
    for k in range(len(first)):
        if not any(_spelling(row[k : k + 1]) is Spelling.WHOLE for row in others):
            return FirstRow.LIKELY_HEADER
    return FirstRow.POSSIBLE_HEADER


def _lines_of(piece: Entries) -> np.ndarray:
    offsets = np.arange(len(piece)) if piece.lines is None else piece.lines
    return offsets.astype(np.int64) + (piece.first_line or 0)


def _spelling(cells: list[str]) -> Spelling:
    for spelling, form in (
        (Spelling.WHOLE, r"[+-]?\d+"),
        (Spelling.SHORTEST, r"-?\d+\.0(\+0\.0j)?"),
    ):
        if all(re.fullmatch(form, cell) for cell in cells):
            return spelling
    return Spelling.OTHER
