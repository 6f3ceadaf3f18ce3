"""The choice of the matrix and its right-hand side among the named arrays of a file."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from spcg._printable import printable
from spcg.io.contents import Array, Contents, Request, Role
from spcg.io.errors import MAX_LISTED, FileError, listed, quote
from spcg.io.source import Source

_LOAD = re.compile(r"(b|f|rhs|loads?|forces?)_?(ext|vec|vector|global|g|\d+)?", re.IGNORECASE)
_MAYBE_A_LOAD = re.compile(r"[pqr]_?(ext)?", re.IGNORECASE)
_NOT_A_LOAD = re.compile(
    r"([xyzu]|xyz?|sol|solution|coords?|coordinates|nodes?|elem(ent)?s?|dofs?|ids?)([_\d].*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Variable:
    """An array that is not read until it is chosen."""

    shape: tuple[int, int]
    is_sparse: bool
    read: Callable[[], Array]

    @classmethod
    def of(cls, array: Array) -> Self:
        """Wrap an array that has been read already."""
        return cls(array.shape, hasattr(array, "nnz"), lambda: array)

    @property
    def is_square(self) -> bool:
        """Whether it is a square matrix, and more than a scalar."""
        return self.shape[0] == self.shape[1] > 1

    def has_rows(self, rows: int) -> bool:
        """Whether it could be vectors for a matrix with so many rows."""
        return (self.shape[0] == rows and self.shape[1] > 0) or self.shape == (1, rows)


Variables = Mapping[str, Variable]


def is_load_name(name: str) -> bool:
    """Tell the names that people give to a right-hand side."""
    return bool(_LOAD.fullmatch(_field(name)))


def is_numbered(columns: Array) -> bool:
    """Whether the first of several columns looks like indices or node numbers.

    It counts up in ones, or it has distinct whole numbers from 0 up beside fractions.
    """
    if not isinstance(columns, np.ndarray) or len(columns) < 3 or columns.shape[1] < 2:
        return False
    first, others = columns[:, 0], columns[:, 1:].real
    with np.errstate(all="ignore"):
        if (np.diff(first) == 1).all():
            return True
        are_labels = (first == np.floor(abs(first))).all() and len(np.unique(first)) == len(first)
        return bool(are_labels and ((others % 1).any() or (np.diff(first.real) > 0).all()))


def lists_rows(columns: Array, rows: int) -> bool:
    """Whether the first column could give the row of the matrix, from 0 or 1, of each line."""
    if not isinstance(columns, np.ndarray) or not 0 < len(columns) <= rows:
        return False
    first = columns[:, 0]
    are_rows = (first == np.floor(abs(first))).all() and first.real.max() <= rows
    return bool(are_rows and len(np.unique(first)) == len(first))


def choose(
    source: Source, variables: Variables, request: Request, format: str, comments: str = ""
) -> Contents:
    """Read the variable that the path selects, or else the one that the request leaves."""
    if not variables:
        raise source.refusal("the file holds no matrix or vector of numbers", "Save one in it")
    if source.selectors:
        name = source.selectors[0]
        if name not in variables:
            raise _choices(source, f"there is no array {quote(name)} among", list(variables))
    elif request.role is Role.VECTORS:
        name = _vectors(source, variables, request.rows)
    else:
        name = _matrix(source, variables)
    b = None
    if request.role in (Role.SYSTEM, Role.SOLVE):
        others = {other: variable for other, variable in variables.items() if other != name}
        b = _stored_b(source, others, variables[name].shape[0], request.role)
    array, stored = variables[name].read(), variables[b].read() if b else None
    if b and stored is not None:
        if request.role is Role.SOLVE:
            _check_numbering(source, stored, b, f"{b}:", "after -b ")
        _note_columns(source, b, stored, array.shape[0])
    is_selected = source.take_selector() is not None
    if request.role is Role.VECTORS and not (source.selectors or request.are_points):
        _check_numbering(source, array, name, "" if is_selected else f"{name}:")
    if is_selected and not source.selectors and _is_by_node(array, request.rows):
        source.note(f"each row of {quote(name)} was taken as the components of one node, in turn")
        array = array.reshape(-1, 1)
    first_vector = "1" if is_selected else f"{name}:1"
    return Contents(array, format, stored, comments, first_vector=first_vector)


def _is_by_node(array: Array, rows: int | None) -> bool:
    """Whether an array has a value for each row of the matrix, with a node's side by side."""
    fits = array.shape[0] * array.shape[1] == rows and array.shape[0] > 1
    return fits and array.shape[1] in (2, 3, 6) and not is_numbered(array)


def _check_numbering(source: Source, array: Array, name: str, path: str, lead: str = "") -> None:
    """Refuse an array that may be [node force]. One called b needs more evidence than others."""
    if not isinstance(array, np.ndarray) or not is_numbered(array):
        return
    is_run = (np.diff(np.sort(array[:, 0].real)) == 1).all()
    if _field(name).lower() == "b" and not (is_run and (array[:, 1:].real % 1).any()):
        return
    if (width := array.shape[1]) > MAX_LISTED + 1:
        return
    others = ",".join(map(str, range(2, width + 1)))
    raise source.refusal(
        f"column 1 of {quote(name)} is ambiguous: it may hold node numbers, or a vector like "
        "the others",
        f"If it holds node numbers, {lead}{source.offer([path + others])}; "
        f"if it is a vector, {lead}{source.offer([f'{path}1,{others}'])}",
    )


def _note_columns(source: Source, name: str, b: Array, rows: int) -> None:
    width = b.shape[1]
    if b.shape[0] == rows and width > 1 and (_field(name) != "b" or is_numbered(b)):
        choices = [f"{name}:{k + 1}" for k in range(is_numbered(b), min(width, MAX_LISTED))]
        source.note(
            f"the {width} columns of {quote(name)} were taken as separate loads; "
            f"for one alone, after -b {source.offer(choices)}"
        )


def doubt_about_b(source: Source, names: list[str], role: Role) -> None:
    """Refuse a file with several possible right-hand sides if one is needed, or else note them."""
    cause = f"the right-hand side could be {listed(names, 'or')}"
    if role is Role.SOLVE:
        raise source.refusal(cause, f"After -b, {source.offer(names)}")
    source.note(f"{cause}, so none was read; to read one, {source.offer(names)}")


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _matrix(source: Source, variables: Variables) -> str:
    """The only matrix that could be the system's, or of several the one called A."""
    matrices = {n: v for n, v in variables.items() if min(v.shape) > 1 and _field(n) != "b"}
    called_a, called_b = (_called(letter, variables) for letter in "Ab")
    if not matrices:
        if len(variables) == 1 or variables.keys() <= {called_a, called_b}:
            return called_a or next(iter(variables))
        raise source.refusal(
            f"the file holds no matrix, only vectors and scalars ({listed(variables)})",
            "If they are triplets, save the matrix itself: sparse(i, j, v) in MATLAB, "
            "scipy.sparse.save_npz in Python",
        )
    # Small dense squares are element and material matrices, and dense rectangles are the mesh.
    largest = max((v.shape[0] for v in matrices.values() if v.is_square), default=0)
    names = [
        name
        for name, v in matrices.items()
        if v.shape == (largest, largest)
        or (v.is_sparse and (v.is_square or not is_load_name(name)))
    ] or list(matrices)
    if called_a in matrices:
        rows = matrices[called_a].shape[0]
        if called_b and variables[called_b].has_rows(rows):
            return called_a
        if called_a in names:
            if others := [name for name in names if name != called_a]:
                source.note(
                    f"{called_a!r} was taken as the matrix; for another, {source.offer(others)}"
                )
            return called_a
    if len(names) > 1:
        raise _choices(source, "the file holds several arrays", names)
    if passed := [n for n in variables if (n in matrices or n == called_a) and n != names[0]]:
        source.note(f"{quote(names[0])} was taken as the matrix, and not {listed(passed)}")
    return names[0]


def _called(letter: str, names: Iterable[str]) -> str:
    """The variable with this name, or else the only field that has it, or else nothing."""
    found = [name for name in names if _field(name) == letter]
    return letter if letter in found else found[0] if len(found) == 1 else ""


def _loads(variables: Variables, rows: int | None) -> list[str]:
    """The likeliest right-hand sides: b, or else those named as loads, or else all that fit."""
    fitting = [
        name
        for name, variable in variables.items()
        if (max(variable.shape) > 1 if rows is None else variable.has_rows(rows))
        and (_field(name) == "b" or not variable.is_square)
    ]
    named = [name for name in fitting if is_load_name(name)]
    return [b] if (b := _called("b", fitting)) else named or fitting


def _vectors(source: Source, variables: Variables, rows: int | None) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    names = _loads(variables, rows) or _loads(variables, None) or list(variables)
    if len(names) > 1:
        raise _choices(source, "the file holds several arrays", names)
    others = [n for n, v in variables.items() if n != names[0] and max(v.shape) > 1]
    if _field(names[0]) == "b":
        others = _rivals(variables, names[0], rows or max(variables[names[0]].shape))
    if others:
        source.note(
            f"{quote(names[0])} was read, and not {listed(others)}; "
            f"for another, {source.offer(others)}"
        )
    return names[0]


def _rivals(variables: Variables, chosen: str, rows: int) -> list[str]:
    """The other arrays that could have been the right-hand side."""
    return [
        name
        for name, v in variables.items()
        if name != chosen and v.has_rows(rows) and not v.is_square and rows > 1
        if is_load_name(name) or (1 in v.shape and not _NOT_A_LOAD.fullmatch(_field(name)))
    ]


def _report_misfits(source: Source, variables: Variables, rows: int, is_needed: bool) -> None:
    """Name the arrays that are called as loads are, or are of a load's size, but do not fit.

    If a load `is_needed`, one of that name is refused: a random b must not take its place.
    """
    for name, v in variables.items():
        has_size = v.shape[0] * v.shape[1] == rows and not _NOT_A_LOAD.fullmatch(_field(name))
        is_likely = not v.is_square and (has_size or _MAYBE_A_LOAD.fullmatch(_field(name)))
        if v.has_rows(rows) or max(v.shape) < 2 or not (is_likely or is_load_name(name)):
            continue
        remedy = "If it is the load, save it as a column with a value for each row"
        is_by_node = has_size and _is_by_node(v.read(), rows)
        if is_by_node:
            remedy = f"If its rows are the loads at each node, after -b {source.offer([name])}"
        elif v.shape[0] < rows and v.shape[1] == 2 and lists_rows(v.read(), rows):
            remedy = f"If it lists [row value], after -b {source.offer([f'{name}:2'])}"
        cause = (
            f"the stored {printable(name)} is {v.shape[0]} by {v.shape[1]} but the matrix has "
            f"{rows} rows"
        )
        # In finite elements B is the strain matrix, a square F a gradient, and p the points.
        is_load = is_load_name(name) and (v.shape[1] <= 2 or not v.is_square)
        is_load |= is_by_node and _field(name) in ("P", "Q", "R")
        if is_needed and is_load and _field(name) != "B":
            raise source.refusal(cause, f"{remedy}; otherwise give the right-hand side with -b")
        source.note(f"{cause}; it is unused. {remedy}")


def _stored_b(source: Source, others: Variables, rows: int, role: Role) -> str | None:
    found = _loads(others, rows)
    names = [name for name in found if not _NOT_A_LOAD.fullmatch(_field(name))]
    if not any(map(is_load_name, names)):
        _report_misfits(source, others, rows, role is Role.SOLVE and not names)
    if len(names) == 1 and (is_load_name(names[0]) or 1 in others[names[0]].shape):
        taken = f"{quote(names[0])} was taken as the right-hand side"
        if rivals := _rivals(others, names[0], rows):
            choice = f"for another, after -b {source.offer(rivals)}"
            source.note(f"{taken}, and not {listed(rivals)}; {choice}")
        elif _field(names[0]) != "b":
            source.note(taken)
        return names[0]
    if names:
        doubt_about_b(source, names, role)
    elif found and role is Role.SOLVE:
        source.note(
            f"{listed(found)} was not taken as a right-hand side; "
            f"if it is one, after -b {source.offer(found)}"
        )
    return None


def _choices(source: Source, cause: str, names: list[str]) -> FileError:
    return source.refusal(f"{cause} ({listed(names)})", f"To choose, {source.offer(names)}")
