"""The lines of a text table, the separator between its cells, and the numbers in them."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from spcg.io._scan import Fault
from spcg.io.entries import (
    Entries,
    Layout,
    bad_value,
    parse_entries,
    plain_signs,
)
from spcg.io.errors import quote
from spcg.io.source import Source
from spcg.io.text import decode

MAX_CELL_LENGTH = 200
# A cell that is meant as a value, even a bad one, and so cannot be the name of a column.
VALUE = re.compile(
    r"""(^|[,;\t]) [\s"'(\[$€£]*
    ( [+-]?[.,]?\d
    | [+-]?(nan|inf|infinity|n/?a|null|none) (\s*($|[",;\t+-]) | \s+(\d|nan|inf))
    | \#(N/A|[A-Z/0]+[!?]) )""",
    re.IGNORECASE | re.VERBOSE,
)
SPREADSHEET_ERROR = re.compile(rb"#(?<![^\s,;\"]#)(N/A|[A-Z/0]+[!?])")
_PER_CENT = re.compile(rb"%(?<=\d %)(?=\s*$|[ \t]*[\r\n,;])")
DIRECTION = re.compile(r"([+-]?)(?:[fut]?|(m|r|rot))([xyz])", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_GROUPED = re.compile(r"\s*[+-]?[1-9]\d{0,2}((,\d{3})+\.|( \d{3})+,)\d+\s*")
_POINTS_AND_COMMA = re.compile(r"\s*[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+\s*")
# Thousands separators that the decimal mark, or their own kind, puts beyond doubt.
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:(,)\d{3})+\.\d+|(?:(\.)\d{3})+,\d+"
    r"|(?:(['\u2019\xa0\u202f])\d{3})+(?:[.,]\d+)?)"
)
_DECIMAL_COMMAS = re.compile(r"(\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?(?!\S))+\s*")
_REAL = r"(?:[\d.]+(?:e[+-]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_REAL}) ?(?=[+-]))?([+-]?) ?({_REAL})[ij]\)?", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"[^,]+, [\[(]?([kM]?(N|Nm|Pa|W)|lbf?|kips?|kg|mm)[\])]?\s*")


def has_false_comment(lines: bytes) -> bool:
    """Tell whether a # or a % belongs to a cell, as in #DIV/0! or 5 %."""
    return bool(SPREADSHEET_ERROR.search(lines) or _PER_CENT.search(lines))


def split_lines(chunk: bytes) -> Iterator[str]:
    """Yield each line, as an empty one if it is a comment or has only empty cells."""
    for line in plain_signs(chunk).splitlines():
        if (b"#" in line or b"%" in line) and not has_false_comment(line):
            line = re.split(rb"(?:^|\s)[%#]", line, maxsplit=1)[0]
        yield decode(line) if line.strip(b' \t,;"') else ""


def is_value(cell: str, separator: str) -> bool:
    """Tell a value from a label. After a mere space, a word may be part of the value."""
    return not DIRECTION.fullmatch(cell) if separator == " " else bool(VALUE.match(cell))


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without their quotation marks."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line, re.ASCII)]
    if '"' in line:
        try:
            row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in row]
        except csv.Error:
            pass  # The quotation marks stay, and the cell is refused as no number.
    return [cell.strip() for cell in line.split(separator)]


def find_separator(source: Source, heading: str, sample: list[str], line: int) -> str:
    """Return what parts the cells of the rows in `sample`; a space stands for any blanks."""
    unquoted = [_QUOTED.sub("0.", row).strip(" ") for row in sample]
    heading = _QUOTED.sub("name", heading)
    for separator in ";|":
        if separator in unquoted[len(sample) > 1 and sample[0].strip().isdigit()]:
            return separator
    if not any("," in row for row in unquoted):
        return "\t" if "\t" in unquoted[0].lstrip() and "\t" in heading else " "
    if "," not in heading and (row := _grouped_row(unquoted)):
        raise source.refusal(
            f"{quote(row)} is ambiguous: it may be one number with its thousands "
            "separated, or several",
            "Remove thousands separators, or put semicolons between the columns",
            line,
        )
    if not all(_DECIMAL_COMMAS.fullmatch(row) for row in unquoted):
        is_tabbed = "\t" in unquoted[0].strip() and not re.search(r",\s", unquoted[0])
        return "\t" if is_tabbed else ","
    # Each line is like 4,5: one number with a decimal comma, or two whole numbers.
    if "," in heading and not _NAME_AND_UNIT.fullmatch(heading):
        return ","
    if heading or not all(re.fullmatch(r"\s*\S+,\S+\s*", row) for row in unquoted):
        return " "
    if any(re.search(r",0\d|-0,", row) for row in unquoted):  # No whole number is written so.
        return " "
    raise source.refusal(
        f"{quote(sample[0])} is ambiguous: it may be one number with a decimal comma, or two",
        "Write decimal points, or add a header row that names each column",
        line,
    )


def _grouped_row(rows: list[str]) -> str:
    """A row like 1,250.5 or 1.250,5, if all the rows could be one column of such numbers."""
    if all(map(_GROUPED.fullmatch, rows)):
        return rows[0]
    others = [row for row in rows if not re.fullmatch(r"\s*[+-]?\d{1,3},\d+\s*", row)]
    return others[0] if others and all(map(_POINTS_AND_COMMA.fullmatch, others)) else ""


def check_split_decimals(source: Source, heading: str, sample: list[str], line: int) -> None:
    """Rows of whole numbers that outrun their header may be numbers cut at a decimal comma."""
    lacks_corner = heading.startswith('"')  # as R writes it
    named = len(split_cells(heading.rstrip(", "), ",")) + lacks_corner
    if "," not in heading or heading.startswith("*") or any("." in row for row in sample):
        return
    rows = ((row, split_cells(row.rstrip(", "), ",")) for row in sample)
    wide = [(row, cells) for row, cells in rows if len(cells) > named > 1 and cells[0]]
    if not wide or not is_value(wide[0][1][-1], ","):
        return
    cause = f"the header names {named} columns, but {quote(wide[0][0])} has {len(wide[0][1])}"
    if all(re.fullmatch(r"\d+([eE][+-]?\d+)?", cells[-1]) for _, cells in wide):
        raise source.refusal(
            f"{cause}, so decimal commas cannot be told from those between columns",
            "Write decimal points, or put semicolons between the columns; "
            "if all the numbers are whole, name each column",
            line if wide[0][0] == sample[0] else None,
        )
    source.note(f"{cause}. If some commas are decimal commas, write points for them", line)


def value_places(row: str, separator: str) -> list[int]:
    """Return which cells of a row are meant as values, from 0."""
    return [k for k, cell in enumerate(split_cells(row, separator)) if is_value(cell, separator)]


def _without_thousands(source: Source, cell: str, separator: str) -> str:
    """Where blanks part the columns, a no-break space may do so too, and is left to be refused."""
    grouped = _THOUSANDS.fullmatch(cell)
    mark = grouped[grouped.lastindex or 0] if grouped else ""
    if not mark or (mark.isspace() and separator == " "):
        return cell
    source.note(f"{mark!r} within a number was read as a thousands separator")
    return cell.replace(mark, "")


def parse_cells(
    source: Source,
    chunk: bytes,
    separator: str,
    first_row: str,
    first_line: int,
    texts: dict[int, list[str]],
) -> Entries:
    """Parse a chunk with quotes, empty columns or complex numbers, or find what is wrong.

    The cells of each column that `texts` lists are appended to it.
    """
    source.expect_slow_parsing()
    used = value_places(first_row, separator)
    cells: list[str] = []
    lines, offset, chosen = [], -1, set(used)
    for offset, line in enumerate(split_lines(chunk)):
        if not line:
            continue
        row = split_cells(line, separator)
        kept = [row[k] for k in used if k < len(row) and row[k]]
        others = (cell for k, cell in enumerate(row) if k not in chosen)
        if len(kept) < len(used) or any(is_value(cell, separator) for cell in others):
            raise source.refusal(
                f"the row {quote(line)} does not have numbers in the same columns as the first, "
                + quote(first_row),
                "Give every row, the first too, a number in each column",
                first_line + offset,
            )
        cells += kept
        for k, column in texts.items():
            column.append(row[k][:MAX_CELL_LENGTH] if k < len(row) else "")
        lines.append(offset)
    matches = [_COMPLEX.fullmatch(cell) if cell[-1] in "ijIJ)" else None for cell in cells]
    width = 2 if any(matches) else 1
    words = []
    for place, (cell, match) in enumerate(zip(cells, matches, strict=True)):
        if re.search(r"[%#;]|^\s*$", cell):  # The parser would skip or split it.
            line_number = first_line + lines[place // len(used)]
            raise bad_value(source, Fault.NOT_A_NUMBER, cell.encode(), line_number)
        if match:
            words.append(f"{match[1] or 0};{match[2]}{match[3]}")
        else:
            words.append(_without_thousands(source, cell, separator) + ";0" * (width - 1))
    parsed = parse_entries("\n".join([*words, ""]).encode() or b"\n", Layout((), width, ";"))
    if stop := parsed.stop:
        line_number = first_line + lines[stop.line // len(used)]
        raise bad_value(source, stop.fault, cells[stop.line].encode(), line_number)
    values = parsed.values.view(complex if width == 2 else float).reshape(-1, len(used))
    marks = {mark: lines[place // len(used)] for mark, place in parsed.marks.items()}
    return Entries(np.empty((0, len(values))), values, offset + 1, np.array(lines), marks)
