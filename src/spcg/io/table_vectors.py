"""What a table of numbers means as vectors: which columns are values, and which say their rows.

A column of indices or node numbers must never be solved as a load. A header settles it where it
names the column; elsewhere the numbers and their spelling do, and the decision is noted.
"""

import re

import numpy as np

from spcg.io.contents import Contents, Request
from spcg.io.errors import listed, quote
from spcg.io.placement import COLUMN_NAME, DOF_NAME, INDEX_NAME, Placement
from spcg.io.source import Source
from spcg.io.table import FirstRow, Spelling, Table, ambiguous_first_row, as_name, counts_rows
from spcg.io.table_cells import DIRECTION
from spcg.io.triplets import are_whole, label_keys
from spcg.io.variables import is_load_name

_AXIS = re.compile(r"[xyz]( ?(coord|coordinate|loc|location|pos|position))?( (m|mm|cm|in))?")
_BOOKKEEPING = re.compile(r"(load ?)?(case|step)|time|elem(ent)?")
_COMPONENT = re.compile(r"\b(([a-z]|force|load|moment)?[xyz]|horizontal|vertical)\b")
_ROW = re.compile(r"(global )?(row|eq|eqn|equation|unknown|dof)\b")
_LABEL = re.compile(r"([^\W\d]+[ -]?)(\d{1,15})")
# What spreadsheets and MATLAB call columns that have no names.
_PLACEHOLDER = re.compile(r"(col|column|var|field) ?1")
_COMPLEX_PARTS = (["re", "im"], ["real", "imag"], ["real", "imaginary"])


def read(source: Source, table: Table, request: Request) -> Contents:
    """Return the columns of values, each entry in the row that the table gives it."""
    rows = request.rows
    chosen = table.selected(source) if source.selectors else None
    table = _without_count(source, table, rows)
    count, width = table.values.shape
    _check_directions(source, table, request)
    if count == 1 and not any(map(_is_index_name, table.names)) and rows in (None, width):
        return Contents(table.values[:, chosen or slice(None)], "text")

    free = [k for k in range(width) if k not in (chosen or ())] if width > 1 else []
    if chosen is None and _has_only_keys(table):
        raise source.refusal(
            f"there are no values: {table.title_of(0)} numbers the rows",
            f"Add a column of values; if these are the values, {source.offer(['1'])}",
        )
    if chosen is None:
        _check_wrapping(source, table, request)
    notes = len(source.notes)
    keys = _named_keys(table, free) or _guessed_keys(
        source, table, free, request, chosen is not None
    )
    if keys == [0] and 1 in free and _has_nodes_after_index(table):
        keys = [0, 1]
    selector = None
    if chosen is None:
        chosen = _value_columns(source, table, [k for k in range(width) if k not in keys])
        selector = ",".join(str(k + 1) for k in chosen)
        if len(source.notes) == notes and not request.are_points:
            _note_numbering(source, table, chosen)
    values = table.values.take(chosen, axis=1)
    if table.names and [table.names[k] for k in chosen] in _COMPLEX_PARTS:
        source.note("the two columns of values were read as real and imaginary parts")
        values = (values[:, 0] + 1j * values[:, 1])[:, None]
    if len(keys) > 1 and _is_running_index(table, keys):
        keys = keys[1:]
    if selector and values.shape[1] > 1 and not request.are_points:
        _check_several(source, table, keys, chosen, request)
    labels = _labels(table) if count == (rows or count) else None
    only_counts = all(counts_rows(table.values[:, k]) and _is_counter(table, k) for k in keys)
    if labels and only_counts and (np.diff(labels.values[:, 0]) < 0).any():
        values = Placement(source, labels, [0], request, selector).place(values)
    elif keys:
        values = Placement(source, table, keys, request, selector).place(values)
    is_mixed = any(not _is_counter(table, k) for k in set(range(width)) - set(chosen))
    is_mixed |= any(map(_BOOKKEEPING.fullmatch, table.names))
    if selector and is_mixed and values.shape[1] == len(chosen) > 1 and not request.are_points:
        _note_several(source, table, chosen)
    return Contents(values, "text", first_vector=str(chosen[0] + 1))


def _check_wrapping(source: Source, table: Table, request: Request) -> None:
    """Refuse bare lines with a number for each row, unless their first ones stand out as keys."""
    count, width = table.values.shape
    if table.names or table.texts or count * width != request.rows or 1 in (count, width):
        return
    if _is_whole(table, 0) and not all(_is_whole(table, k) for k in range(1, width)):
        return
    has_dofs = request.labels is not None and request.labels.shape[1] == 2
    if has_dofs and width == 3 and _is_pair(table, request, False):
        return
    remedy = "If they are one vector, put its values one on each line, in order"
    if width < 4 and all(_is_whole(table, k) for k in range(width - 1)):
        header = "row,value" if width == 2 else "row,column,value"
        remedy += f"; if they are sparse entries, name the columns in a first line, as '{header}'"
    raise source.refusal(
        f"these {count:,} lines of {width:,} numbers are ambiguous: the matrix has "
        f"{request.rows:,} rows, so they may be one vector that is wrapped",
        remedy,
    )


def _has_nodes_after_index(table: Table) -> bool:
    """Tell pandas's index, before a column of distinct whole numbers that it has called 0."""
    count, width = table.values.shape
    if width < 3 or count < 3 or table.names != ["", *map(str, range(width - 1))]:
        return False
    nodes = table.values[:, 1].real
    stands_out = table.spellings[1] is Spelling.WHOLE and Spelling.WHOLE not in table.spellings[2:]
    return stands_out and nodes.min() >= 0 and len(np.unique(nodes)) == count


def _check_several(
    source: Source, table: Table, keys: list[int], columns: list[int], request: Request
) -> None:
    """Refuse columns of values that are more likely something else than separate loads."""
    count, every = len(table.values), ",".join(str(k + 1) for k in columns)
    names = {k: table.names[k] for k in columns if table.names}
    labels = [k for k, name in names.items() if _BOOKKEEPING.fullmatch(name)]
    if labels and len(labels) < len(columns) and (keys or names[labels[0]] != "step"):
        loads = ",".join(str(k + 1) for k in columns if k not in labels)
        raise source.refusal(
            f"{table.title_of(labels[0])} is ambiguous: it may label the lines, or be a load",
            f"To leave it out, {source.offer([loads])}; if it is a load, {source.offer([every])}",
        )
    if len(keys) != 1 or count >= (request.rows or 0):
        return
    if table.names and (
        count * len(columns) == request.rows  # Every node is there.
        or _ROW.match(table.names[keys[0]])
        or sum(bool(_COMPONENT.search(name)) for name in names.values()) < 2
    ):
        return
    has_dofs = request.labels is not None and request.labels.shape[1] == 2
    one_load = "'node,dof,value'" if has_dofs else "'row,value', with its row in the matrix"
    separate = "" if has_dofs else f"; if they are separate loads by row, {source.offer([every])}"
    raise source.refusal(
        f"the {len(columns)} values on a line may be the components at a node, and the lines "
        f"do not say which of the matrix's {request.rows:,} rows those are",
        f"If they are one load, give each value on its own line as {one_load}{separate}",
    )


def _note_several(source: Source, table: Table, columns: list[int]) -> None:
    """Name the vectors of a table that has other columns too: some may be no loads either."""
    numbers = [str(k + 1) for k in columns]
    titles = [table.titles[k] for k in columns] if table.titles else numbers
    source.note(
        f"columns {listed(titles, 'and')} were taken as {len(columns)} separate loads; "
        f"for one alone, {source.offer(numbers)}"
    )


def _is_counter(table: Table, column: int) -> bool:
    return bool(table.names) and table.names[column] in ("", "unnamed 0", "id")


def _labels(table: Table) -> Table | None:
    """The numbers within labels such as N12, as a table of one column."""
    for text in table.texts:
        matches = [match for cell in text.cells if (match := _LABEL.fullmatch(cell))]
        prefixes = {as_name(match[1]) for match in matches}
        if len(matches) < len(text.cells) or len(prefixes) != 1:
            continue
        is_named = (text.title or text.place == 0) and INDEX_NAME.fullmatch(as_name(text.title))
        if is_named or (text.place == 0 and INDEX_NAME.fullmatch(prefixes.pop())):
            numbers = np.array([[float(match[2])] for match in matches])
            return Table(numbers, [text.title], [Spelling.WHOLE], table.lines)
    return None


def _check_directions(source: Source, table: Table, request: Request) -> None:
    """Refuse directions given as text, unless the lines are the matrix's rows without them."""
    count = len(table.values)
    for text in table.texts:
        matches = [match for cell in text.cells if (match := DIRECTION.fullmatch(cell))]
        are_axes = len(matches) == count and (text.place > 0 or count > 1)
        if not (are_axes or DOF_NAME.fullmatch(as_name(text.title))):
            continue
        if count != (request.rows or count):
            cause = f"these {count:,} lines do not say which of the matrix's rows they load"
        elif any(match[1] == "-" for match in matches):
            cause = "their signs would be lost"
        elif are_axes and not _are_in_turn(table, [(bool(m[2]), m[3].lower()) for m in matches]):
            cause = "those of a node are not in the order x, y, z"
        else:
            continue
        has_dofs = request.labels is not None and request.labels.shape[1] == 2
        raise source.refusal(
            f"column {quote(text.title) if text.title else text.place + 1} gives directions "
            f"as text, such as {quote(text.cells[0])}, and {cause}",
            "Number the directions as the matrix's file does, as 'node,dof,value'"
            if has_dofs
            else "Give each signed value with its row in the matrix, as 'row,value'",
            table.line_of(0),
        )


def _are_in_turn(table: Table, axes: list[tuple[bool, str]]) -> bool:
    """Whether the lines of each node go through x, y, z, and then through the rotations."""
    keys = _named_keys(table, list(range(table.values.shape[1])))
    if labels := _labels(table):
        nodes = labels.values[:, 0]
    elif table.values.shape[1] > 1:
        nodes = table.values[:, keys[-1] if keys else 0]
    else:
        return True
    return all(axes[k] < axes[k + 1] for k in np.flatnonzero(nodes[1:] == nodes[:-1]))


def _is_index_name(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (INDEX_NAME, DOF_NAME, COLUMN_NAME))


def _has_only_keys(table: Table) -> bool:
    """A lone letter, such as I or N, may as well name a quantity."""
    is_key = [_is_index_name(name) and len(name) != 1 for name in table.names]
    return bool(is_key) and all(is_key) and all(_is_whole(table, k) for k in range(len(is_key)))


def _is_running_index(table: Table, keys: list[int]) -> bool:
    """Whether the first key only counts the lines of a table that has keys of its own."""
    name, following = (table.names[k] if table.names else None for k in keys[:2])
    is_unnamed = name in ("", "unnamed 0")
    if is_unnamed and following and INDEX_NAME.fullmatch(following):
        return True  # pandas keeps its index through sorting and filtering.
    return counts_rows(table.values[:, keys[0]]) and (len(keys) > 2 or is_unnamed or name == "id")


def _note_numbering(source: Source, table: Table, columns: list[int]) -> None:
    """Point out a column among the values that counts the lines, beside others that do not."""
    whole = [k for k in columns if table.spellings[k] is Spelling.WHOLE]
    if len(table.values) < 3 or len(columns) < 2:
        return
    for k in (k for k in whole if k == columns[0] or not table.names):
        if counts_rows(table.values[:, k]) and (len(whole) < len(columns) or len(table.values) > 5):
            others = ",".join(str(other + 1) for other in columns if other != k)
            source.note(
                f"{table.title_of(k)} was read as a vector like the others. "
                f"If it holds node numbers, {source.offer([others])}"
            )
            return


def _without_count(source: Source, table: Table, rows: int | None) -> Table:
    """Drop a first line that is one too many, if it is the length or numbers the columns."""
    first = table.values[0]
    is_header = table.first_row is not FirstRow.VALUES
    if is_header and len(first) > 1 and len(table.values) < (rows or 0):
        raise ambiguous_first_row(source, table)
    if rows is None and table.first_row is FirstRow.LIKELY_HEADER and len(first) > 1:
        source.note(
            "the first line was read as values. If it is the header that pandas writes, delete it",
            table.line_of(0),
        )
    if rows is None or len(table.values) != rows + 1 or table.names:
        return table
    is_header &= len(first) > 1 or table.first_row is FirstRow.LIKELY_HEADER
    is_length = first.tolist() in ([rows], [rows, 1], [rows, 2])
    if is_header or (is_length and table.spellings[0] is not Spelling.SHORTEST):
        what = "the length" if first[0] else "the names that pandas gives to columns"
        source.note(f"the first line was taken as {what}, and left out", table.line_of(0))
        return table.without_first_row()
    return table


def _is_whole(table: Table, column: int) -> bool:
    values = table.values[:, column]
    return bool(not values.imag.any() and are_whole(values.real).all())


def _named_keys(table: Table, free: list[int]) -> list[int]:
    """The whole columns that the header calls an index, a node or a degree of freedom."""
    keys = [k for k in free if table.names and _is_index_name(table.names[k])]
    keys = [k for k in keys if _is_whole(table, k) and (table.names[k] or k == 0)]
    return keys[: table.values.shape[1] - 1]


def _guessed_keys(
    source: Source, table: Table, free: list[int], request: Request, is_selected: bool
) -> list[int]:
    """The leading columns that number the rows, by their values, where no name says so."""
    count, width = table.values.shape
    if 0 not in free or not _is_whole(table, 0) or _is_named_as_a_value(table):
        return []
    column = table.values[:, 0].real
    if request.are_points:
        return [0] if width == 4 or (width == 3 and count > 2 and counts_rows(column)) else []
    if any(all(map(DIRECTION.fullmatch, text.cells)) for text in table.texts if text.place == 1):
        return [0]
    is_sparse = request.rows is not None and count < request.rows
    # Whole numbers that are written as such, beside values that are not, stand out as labels.
    stands_out = table.spellings[0] is Spelling.WHOLE and any(
        spelling is not Spelling.WHOLE for spelling in table.spellings[1:]
    )
    if width == 3 and 1 in free and _is_pair(table, request, stands_out):
        return [0, 1]
    distinct = np.unique(column)
    if len(distinct) < count:
        is_grouped = count > 3 and (np.diff(column) >= 0).all() and len(distinct) > 1
        is_doubtful, is_index = is_grouped and column[0] >= 0, False
    else:
        is_run = distinct[-1] - distinct[0] == count - 1 and distinct[0] >= 0
        is_index = is_run and (count > 2 or (stands_out and not table.names))
        is_index &= table.spellings[0] is not Spelling.SHORTEST  # as `write` spells values
        is_index |= is_sparse and width != request.rows and distinct[0] >= 0
        is_doubtful = count > 2 and distinct[0] >= 0
        is_doubtful &= is_run or stands_out or bool((np.diff(column) > 0).all())
    if is_index or (is_doubtful and is_selected and stands_out):
        return [0]
    if is_doubtful and not is_selected:
        values = ",".join(str(k + 1) for k in range(1, width))
        choice = f"If it holds node numbers, {source.offer([values])}"
        if stands_out and (np.diff(column) >= 0).all():
            raise source.refusal(
                "column 1 is ambiguous: its rising whole numbers may be node numbers, "
                "or a vector like the others",
                f"{choice}; if it is a vector, {source.offer([f'1,{values}'])}",
            )
        source.note(f"column 1 was read as a vector like the others. {choice}")
    return []


def _is_named_as_a_value(table: Table) -> bool:
    """Whether column 1 is named as a load is, or like its neighbour: 'case 1' and 'case 2'."""
    if not table.names or _PLACEHOLDER.fullmatch(table.names[0]):
        return False
    if any(len(word) > 1 and INDEX_NAME.fullmatch(word) for word in table.names[0].split()[-1:]):
        return False  # 'Load ID' and 'load node' number the loads.
    name, following = (re.sub(r"[\d ]+$", "", name) for name in table.names[:2])
    return name == following or any(map(is_load_name, name.split())) or bool(_AXIS.fullmatch(name))


def _is_pair(table: Table, request: Request, stands_out: bool) -> bool:
    """Whether two columns are (row, column) or (node, dof) before one column of values."""
    if not _is_whole(table, 1) or Spelling.SHORTEST in table.spellings[:2]:
        return False
    pairs = table.values[:, :2].real
    count, (nodes, dofs) = len(pairs), (len(np.unique(column)) for column in pairs.T)
    if len(np.unique(label_keys(pairs))) < count or pairs[:, 1].min() < 0:
        return False
    if request.labels is not None and request.labels.shape[1] == 2:
        return bool(np.isin(label_keys(pairs), label_keys(request.labels)).all())
    if pairs.min() < 0:
        return False
    if request.rows not in (None, count):
        return request.rows != 3 or count > 3 or stands_out
    if dofs == 1:
        return pairs[0, 1] <= 1 and (count > 2 or stands_out) and pairs[:, 0].max() >= count - 1
    return count > 3 and nodes * dofs == count and pairs[:, 1].max() <= max(dofs, 6)


def _value_columns(source: Source, table: Table, columns: list[int]) -> list[int]:
    """Leave out coordinates that stand beside the values."""
    axes = [k for k in columns if table.names and _AXIS.fullmatch(table.names[k])]
    if len(axes) in (0, len(columns)):
        return columns
    source.note(
        f"{listed(table.titles[k] for k in axes)} was taken as a position, and left out; "
        f"to read it, {source.offer([','.join(str(k + 1) for k in axes)])}"
    )
    return sorted(set(columns) - set(axes))
