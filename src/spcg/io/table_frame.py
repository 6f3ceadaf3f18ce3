"""What stands around the rows of a text table: titles, a header, counts and a closing mark."""

import re
from collections.abc import Iterator

import numpy as np

from spcg.io.errors import quote
from spcg.io.source import Source
from spcg.io.table_cells import MAX_CELL_LENGTH, SPREADSHEET_ERROR, VALUE, split_cells, split_lines
from spcg.io.text import Text, decode

_WORD_OR_DATE = re.compile(r"(?!nan|inf)\b[^\W\d_]{2}|\d+[-/.]\d+[-/.]\d", re.IGNORECASE)
_NUMBER_FIRST = re.compile(r'[\s"]*(?!\d+[-/.]\d+[-/.]\d|\d+(?!e[+-]?\d)[a-z])[+-]?[.,]?\d', re.I)
_NUMBERED_COLUMNS = re.compile(r'[^,;\t]+([,;\t])[" ]*(0[" ]*\1[" ]*1|1[" ]*\1[" ]*2)([" ]|\1|\d)*')
_COUNTS = re.compile(r"\s*\d{1,15}([\s,;]+\d{1,15})?[\s,;]*")
# MS-DOS programs close a file with Ctrl-Z.
_END = re.compile(rb'(?i)(?:(?<![^\r\n])[ \t"*]*(end(?: of \w+)?|eof|```)|\x1a)[\s",;\x1a]*\Z')
_AXES = re.compile(r"[#%] *x(\s+y(\s+z)?+)?+(?=\s+\w)", re.IGNORECASE)
_MAX_END_LENGTH = 256
_MAX_HEADER_LINES = 100
_MAX_LOOKAHEAD = 4096
# The keyword above the loads that Abaqus writes names their columns, by how many there are.
_ABAQUS_LOADS = {2: ["row", "value"], 3: ["node", "dof", "value"]}


def read_heading(text: Text) -> tuple[str, str, str]:
    """Take the lines before the numbers; return the last, the last comment and any separator."""
    heading, comment, separator, first_line = "", b"", "", 0
    for _ in range(_MAX_HEADER_LINES):
        if not SPREADSHEET_ERROR.match(text.peek()):
            comment = text.read_comments().strip().rpartition(b"\n")[2] or comment
        if not (ahead := text.peek()):
            break
        line = next(split_lines(re.split(rb"[\r\n]", ahead, maxsplit=1)[0] + b"\n"))
        if line.startswith("**"):  # a comment of Abaqus's
            pass
        elif declared := re.fullmatch(r'"?sep=([,;\t|])"?\s*', line):
            separator = declared[1]
        elif _is_values(line) and not _is_title(line, ahead):
            # All but a lone row of plain names might be values that were lost or mistyped.
            has_number = re.search(r"(^|\s)[+-]?\d", heading) or _is_values(heading)
            if first_line and (first_line < text.line or has_number):
                text.source.note("all before this line was taken as a header", text.line + 1)
            return heading, decode(comment), separator
        else:
            first_line = first_line or text.line + 1
            heading = line or heading
        text.readline()
    raise text.source.refusal(
        "no numbers were found", "Give one number on each line, under at most a short header"
    )


def _is_title(line: str, ahead: bytes) -> bool:
    """Tell '3D beam', a date or 'Nr,2024' from a first row, by the lines that follow it."""
    has_word = bool(_WORD_OR_DATE.search(line))
    if not (has_word or _NUMBERED_COLUMNS.fullmatch(line) or _COUNTS.fullmatch(line)):
        return False
    following = [row for row in split_lines(ahead[:_MAX_LOOKAHEAD]) if row][1:3]
    if len(following) < 2:
        return False
    if not _is_values(following[0]):
        return has_word or bool(_COUNTS.fullmatch(line) and re.search(r"[,;\t]", following[0]))
    # With no header below, it must begin as no row does, and hold no fraction in a later cell.
    if _NUMBER_FIRST.match(line) or re.search(r"[,;\t][\s\"]*[+-]?\d*\.\d+(?![.\d])", line):
        return False
    is_missing = re.match(r'(?i)[\s"]*([+-]?(nan|inf|infinity|n/?a|null|none)\b|#)', line)
    return not is_missing and all(map(_NUMBER_FIRST.match, following))


def _is_values(line: str) -> bool:
    # Under an empty corner, pandas and spreadsheets name the columns by number.
    bare = re.sub(r'[" ]', "", line).rstrip(",;\t")
    if re.fullmatch(r"([,;\t])(0|1\1\d+)(\1\d+)*", bare):
        names = re.split(r"[,;\t]", bare)[1:]
        return names != [str(k + int(names[0][0])) for k in range(len(names))]
    return bool(VALUE.search(line))


def titles_of_positions(source: Source, comment: str, width: int) -> list[str]:
    """Return the titles in a comment like COMSOL's '% x  y  f (N)'.

    After a #, as `write` puts any comment, such words may mean nothing, and get only a note.
    """
    if not (axes := _AXES.match(comment)) or (count := len(axes[0][1:].split())) >= width:
        return []
    titles = re.split(r"\s{2,}|\s*[,;\t]\s*", comment[1:].strip())
    if comment[0] == "%" and len(titles) == width:
        return [title[:MAX_CELL_LENGTH] for title in titles]
    others = source.offer([",".join(map(str, range(count + 1, width + 1)))])
    source.note(f"the comment {quote(comment)} may name positions; to leave them out, {others}")
    return []


def column_titles(heading: str, separator: str, first_row: list[str], used: list[int]) -> list[str]:
    """The header's cell above each column of numbers, if it has one for each."""
    if heading.upper().startswith("*CLOAD"):
        return _ABAQUS_LOADS.get(len(used), [])
    names = split_cells(heading, separator)
    if len(names) == 1 < len(first_row) == heading.count(",") + 1:  # a header added by hand
        names = split_cells(heading, ",")
    if heading.startswith('"') and len(names) == used[-1]:  # R leaves out the corner.
        names = ["", *names]
    is_aligned = len(names) > used[-1] and not any(names[len(first_row) :])
    return [names[k][:MAX_CELL_LENGTH] for k in used] if heading and is_aligned else []


def begins_with_counts(heading: str, sample: list[str], separator: str) -> bool:
    """Tell a line of one or two whole numbers, above rows that all have another width."""
    if len(sample) < 3 or not _COUNTS.fullmatch(sample[0]):
        return False
    if heading and sample[0].rstrip(" ").endswith(separator):  # a row that lacks a value
        return False
    first, *others = (sum(map(bool, split_cells(row, separator))) for row in sample[:20])
    return len(set(others)) == 1 and first != others[0]


def check_counts(source: Source, counts: str, columns: np.ndarray, line: int) -> None:
    """Accept a first line that gives the table's shape, or the order of a matrix of triplets."""
    rows, width = columns.shape
    lengths = {rows}
    if width > 2:
        indices = columns[:, :2].real
        lengths.add(indices.max() + (indices.min() == 0))
    first, *second = map(int, re.findall(r"\d+", counts))
    if first not in lengths or not {*second} <= lengths | {width, width - 1}:
        raise source.refusal(
            f"{quote(counts)} is not a row like the {rows:,} below it, and does not count them",
            "Check that the file is whole; then complete this line, or delete it",
            line,
        )
    source.note("the first line was taken as counts, and left out", line)


def part_end(chunk: bytes) -> tuple[bytes, re.Match[bytes] | None]:
    """Return a chunk less any closing mark, and that mark."""
    end = _END.search(chunk, max(0, len(chunk) - _MAX_END_LENGTH))
    return (chunk[: end.start()] + b"\n" if end else chunk), end


def chunks_before_end(text: Text) -> Iterator[bytes]:
    """Yield the rest of the text, less a closing 'End' or Ctrl-Z."""
    chunks = text.chunks()
    for chunk in chunks:
        body, end = part_end(chunk)
        if end and any(rest.strip(b" \t\r\n,;\x1a") for rest in chunks):
            yield chunk  # More follows, so the mark is a bad value.
            raise text.source.refusal("the table goes on after its end", "Keep one table a file")
        if end and end[1]:
            text.source.note(f"the closing {quote(end[1])} was left out")
        yield body
