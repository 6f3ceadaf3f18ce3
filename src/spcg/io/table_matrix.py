"""What a table of numbers means as a matrix: triplets, Abaqus's labelled entries, or dense rows."""

import re
from dataclasses import replace

import numpy as np

from spcg.io import triplets
from spcg.io.contents import Contents
from spcg.io.errors import quote
from spcg.io.matrix_market import EXAMPLE
from spcg.io.placement import INDEX_NAME
from spcg.io.source import Source
from spcg.io.table import FirstRow, Table, ambiguous_first_row, counts_rows

_ROW = re.compile(r"i|ii|ia|ir|irn|r|rows?|row ?(i|id|idx|ind|index|no|number)")
_COLUMN = re.compile(r"j|jj|ja|jc|jcn|c|col(umn)?s?|col(umn)? ?(j|id|idx|ind|index|no|number)")
_PANDAS_INDEX = ("", "unnamed 0")


def read(source: Source, table: Table) -> Contents:
    """Decide by the header, the shape and which columns are whole numbers."""
    if source.selectors:
        return Contents(table.values[:, table.selected(source)], "text")
    table = _without_margins(source, table)
    if not table.names and table.values.shape[1] in (3, 4, 5) and not _is_hermitian(table.values):
        table = _with_indices_first(source, _without_header(source, table))
    values, width = table.values, table.values.shape[1]
    if values.dtype.kind == "c" and width == 3 and not values[:, :2].imag.any():
        values, width = np.column_stack([values.real, values[:, 2].imag]), 4
    order = _named_order(table.names) if table.values.shape[1] in (3, 4) else None
    if width == 2 and _named_order(table.names):
        cause = "the lines give a row and a column but no value"
        raise source.refusal(cause, "Add a column of values")
    if order is not None:
        values = values[:, order + list(range(len(order), width))]
    if width not in (3, 4, 5) or values.dtype.kind == "c":
        return _dense(source, table)

    indices = values[:, : 4 if width == 5 else 2]
    is_entry = triplets.are_whole(indices).all(axis=1)
    is_entry &= (indices[:, 1::2] if width == 5 else indices).min(axis=1) >= 0
    if order is None and _is_dense(table.values, indices, is_entry):
        return _dense(source, table)
    if not is_entry.all():
        wrong = int(is_entry.argmin())
        raise source.refusal(
            f"{quote(' '.join(f'{index:.15g}' for index in indices[wrong]))} is not a row and a "
            "column, as the other lines begin",
            "Number them with whole numbers from 0 or 1",
            table.line_of(wrong),
        )
    if width == 5:
        return triplets.read_labelled(source, indices, values[:, 4:])
    if width == 3 and _begins_with_sizes(values):
        raise source.refusal(
            "there is no Matrix Market banner, yet the first line looks like its sizes",
            f"Begin the file with a line like {EXAMPLE}, "
            "with 'general' for 'symmetric' if it holds both triangles",
            table.line_of(0),
        )
    return triplets.read_numbered(source, indices, values[:, 2:])


def _dense(source: Source, table: Table) -> Contents:
    rows, columns = table.values.shape
    source.note(f"the lines were read as the rows of a dense {rows} by {columns} matrix")
    return Contents(table.values, "text")


def _without_margins(source: Source, table: Table) -> Table:
    """Drop the numbers of the rows and of the columns that pandas, R and spreadsheets add."""
    count, width = table.values.shape
    is_header = table.first_row is FirstRow.LIKELY_HEADER and count != width > 1
    if is_header or (count == width + 1 > 2 and not table.names and counts_rows(table.values[0])):
        source.note("the first line numbers the columns, and was left out", table.line_of(0))
        return table.without_first_row()
    is_unnamed = bool(table.names) and table.names[0] in _PANDAS_INDEX
    has_corner = width == count + 1 and (width > 5 or _are_numbers(table.names[1:]))
    if (is_unnamed or has_corner) and width > 1 and counts_rows(table.values[:, 0]):
        source.note("the first column numbers the rows, and was left out")
        return table.without_first_column()
    # Before a row and a column, such a number would pass for the real part of the value.
    is_index = width in (4, 5) and bool(table.names) and INDEX_NAME.fullmatch(table.names[0])
    if is_index and _named_order(table.names[1:]):
        source.note("the first column numbers the lines, and was left out")
        return table.without_first_column()
    return table


def _without_header(source: Source, table: Table) -> Table:
    """Tell pandas's 0,1,2 from the entry (0, 1), which has a mirror image and comes only once."""
    if table.first_row is FirstRow.VALUES:
        return table
    first, rest = table.values[0], table.values[1:]
    is_repeated = (rest[:, :2] == first[:2]).all(axis=1).any()
    if is_repeated or rest[:, 1].real.min() > 0:
        source.note("the first line numbers the columns, and was left out", table.line_of(0))
        return table.without_first_row()
    if not (rest[:, :3] == [1, 0, 2]).all(axis=1).any():
        raise ambiguous_first_row(source, table)
    return table


def _with_indices_first(source: Source, table: Table) -> Table:
    """Find the row and the column after a line number or a value, by the diagonal they fill."""
    values = table.values
    width = values.shape[1]
    if _fills_diagonal(values[:, : 4 if width == 5 else 2]) and (
        width != 4 or not _fills_diagonal(values[:, 1:3])
    ):
        return table
    for start in range(1, min(width - 1, 3)):
        if not _fills_diagonal(values[:, start : start + 2]):
            continue
        if start == 1 and width > 3 and counts_rows(np.sort(values[:, 0].real)):
            source.note("the first column numbers the lines, and was left out")
            return table.without_first_column()
        if start + 2 < width:
            continue
        if triplets.are_whole(values[:, :2].real).all() and values[:, :2].real.min() >= 0:
            names = "value" if start == 1 else "re,im"
            raise source.refusal(
                "the columns are ambiguous: the row and the column may come first or last",
                f"Name them in a first line, as 'row,col,{names}' or '{names},row,col'",
            )
        source.note("the row and the column were found after the value")
        return replace(table, values=np.roll(values, 2, axis=1))
    return table


def _fills_diagonal(indices: np.ndarray) -> bool:
    """Whether the halves are rows and columns with a whole diagonal, as a definite matrix has."""
    if indices.imag.any() or not triplets.are_whole(indices.real).all():
        return False
    rows, columns = (triplets.label_keys(half) for half in np.hsplit(indices.real, 2))
    diagonal = np.unique(rows[rows == columns])
    return len(diagonal) > 1 and bool(np.isin([rows, columns], diagonal).all())


def _is_hermitian(values: np.ndarray) -> bool:
    return values.shape[0] == values.shape[1] and np.allclose(values, values.T.conj())


def _are_numbers(names: list[str]) -> bool:
    return bool(names) and all(map(str.isdigit, names))


def _named_order(names: list[str]) -> list[int] | None:
    """Where the header puts the row, the column and then the value, if it names the first two."""
    rows = [k for k, name in enumerate(names) if _ROW.fullmatch(name)]
    columns = [k for k, name in enumerate(names) if _COLUMN.fullmatch(name)]
    if len(rows) != 1 or len(columns) != 1:
        return None
    return rows + columns + [k for k in range(len(names)) if k not in rows + columns]


def _is_dense(values: np.ndarray, indices: np.ndarray, is_entry: np.ndarray) -> bool:
    """A square table is dense unless it is unsymmetric, and as entries has its whole diagonal."""
    if values.shape[0] != values.shape[1]:
        return is_entry.mean() < 0.75
    if not is_entry.all() or _is_hermitian(values):
        return True
    rows, columns = (triplets.label_keys(half) for half in np.hsplit(indices, 2))
    return not np.isin([rows, columns], rows[rows == columns]).all()


def _begins_with_sizes(values: np.ndarray) -> bool:
    """Tell 'rows columns entries' from an entry: it counts the rest, or its place comes again."""
    first, rest = values[0], values[1:]
    if not len(rest) or (first[:2] < rest[:, :2].max(axis=0)).any():
        return False
    is_taken = (rest[:, :2] == first[:2]).all(axis=1).any() or rest[:, :2].min() == 0
    return bool(
        first[2] == len(rest) or (is_taken and first[2] >= first[0] and first[2].is_integer())
    )
