"""The three ways to read a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spcg.io.assembly import from_dense
from spcg.io.contents import Array, Contents, Request, Role
from spcg.io.errors import FileWarning, quote
from spcg.io.formats import read_any
from spcg.io.output import StrPath, split_selectors
from spcg.io.source import Source, open_source
from spcg.io.system import System
from spcg.io.variables import is_numbered, lists_rows


def read_matrix(path: StrPath) -> csr_array:
    """Read a matrix from a file of any known format, which is recognised by its content.

    Parameters
    ----------
    path : str or path
        A Matrix Market, Harwell-Boeing, NumPy, MATLAB, Octave, PETSc, hypre, Abaqus or CalculiX
        file, triplets or dense rows as text, or a tar or zip archive of one. It may be compressed
        with gzip, bzip2 or xz. "model.mat:K" selects a variable or a member. "-" is standard input.

    Returns
    -------
    csr_array
        The whole matrix, with sorted columns and duplicates summed.

    Raises
    ------
    FileError
        If the file is missing, damaged, ambiguous or beyond the limits.

    Warns
    -----
    FileWarning
        If a guess was made, or the file breaks its format but leaves no doubt about its meaning.

    Examples
    --------
    >>> import pathlib, tempfile, spcg.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.mtx")
    ...     spcg.io.write(path, [[2, -1], [-1, 2]])
    ...     spcg.io.read_matrix(path).toarray()
    array([[ 2., -1.],
           [-1.,  2.]])
    """
    with _reading(path) as source:
        return _as_sparse(source, _read(source, Request(Role.MATRIX)).array)


def read_system(path: StrPath) -> System:
    """Read a matrix with its stored right-hand side, its comments and its format.

    Parameters
    ----------
    path : str or path
        As for `read_matrix`, which raises and warns in the same way.

    Returns
    -------
    System

    Examples
    --------
    >>> import pathlib, tempfile, scipy.sparse, spcg.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.mtx.gz")
    ...     spcg.io.write(path, scipy.sparse.eye_array(3), comment="Three springs")
    ...     system = spcg.io.read_system(path)
    >>> system.format, system.comments, system.matrix.shape, system.b
    ('Matrix Market', 'Three springs', (3, 3), None)
    """
    with _reading(path) as source:
        return _system(source, Role.SYSTEM)


def read_system_for(path: StrPath, role: Role) -> System:
    """Read as `read_system` does, for a command that knows whether it will use the stored b."""
    with _reading(path) as source:
        return _system(source, role)


def read_vector(path: StrPath, rows: int | System | None = None) -> np.ndarray:
    r"""Read a vector, or several side by side.

    Parameters
    ----------
    path : str or path
        Any file that `read_matrix` reads, or columns of text or CSV with or without a header
        row. A file that holds a matrix and its right-hand side gives the right-hand side.
        "loads.csv:wind" and "loads.csv:2,3" select columns.
    rows : int or System, optional
        The number of rows of the matrix, or the `System` that the vector belongs to. A file that
        lists only the nonzero entries needs one; one that gives nodes and dofs needs the latter.

    Returns
    -------
    ndarray
        Shape (n,) for a single column or row, and otherwise (n, k).

    Examples
    --------
    >>> import pathlib, tempfile, spcg.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "b.csv")
    ...     _ = path.write_text("load\n4.5\n-1\n")
    ...     spcg.io.read_vector(path)
    array([ 4.5, -1. ])
    """
    request = _request_for(rows)
    with _reading(path) as source:
        return _vectors(source, request)


def read_points(path: StrPath) -> np.ndarray:
    """Read the coordinates of nodes, one a row, without any column of node numbers."""
    with _reading(path) as source:
        return _vectors(source, Request(Role.VECTORS, are_points=True))


def first_vector_selector(path: StrPath, system: System) -> str:
    """Return what, put after the path, selects the first of its vectors."""
    with _reading(path) as source:
        return read_any(source, _request_for(system)).first_vector


def _vectors(source: Source, request: Request) -> np.ndarray:
    found = read_any(source, request)
    if found.pattern:
        cause = "this is a pattern file, which gives no values"
        raise source.refusal(cause, "Use a file with real, integer or complex values")
    b = _stored_b(source, found, request.role)
    columns = _as_dense(source, found.array) if b is None else b.reshape(len(b), -1)
    if source.selectors:
        columns = _selected(source, _placed(source, columns, request))
    elif found.format != "text" and not request.are_points and is_numbered(columns):
        others = source.offer([",".join(map(str, range(2, columns.shape[1] + 1)))])
        source.note(f"column 1 was read as a vector. If it holds node numbers, {others}")
    return columns.ravel() if 1 in columns.shape else columns


def _placed(source: Source, columns: np.ndarray, request: Request) -> np.ndarray:
    """Read selected columns as a table's are, if the first may give the row of each line."""
    rows = request.rows or len(columns)
    if request.are_points or min(columns.shape[1], rows) < 2 or not lists_rows(columns, rows):
        return columns
    from spcg.io import table, table_vectors

    return table_vectors.read(source, table.Table.of(columns), request).array


def _request_for(rows: int | System | None) -> Request:
    if isinstance(rows, System):
        return Request(Role.VECTORS, rows.matrix.shape[0], rows.labels)
    if rows is not None and not isinstance(rows, int | np.integer):
        raise TypeError(f"rows must be a whole number or a System, not {type(rows).__name__}.")
    if rows is not None and rows < 1:
        raise ValueError(f"rows must be at least 1, not {rows}.")
    return Request(Role.VECTORS, None if rows is None else int(rows))


def _read(source: Source, request: Request) -> Contents:
    found = read_any(source, request)
    return replace(found, array=_selected(source, found.array))


def _system(source: Source, role: Role) -> System:
    found = _read(source, Request(role))
    matrix, b = _as_sparse(source, found.array), _stored_b(source, found, role)
    if b is not None and b.ndim == 2 and role is not Role.MATRIX and is_numbered(b):
        source.note(
            "the first column of the stored b looks like row numbers, yet is read as a vector"
        )
    notes = tuple(source.notes)
    return System(matrix, b, found.comments, found.format, found.pattern, notes, found.labels)


def _selected(source: Source, array: Any) -> Any:
    """Apply a selector that the format's reader has left: it lists columns."""
    if source.selectors:
        from spcg.io.table import select_columns

        array = array[:, select_columns(source, array.shape[1], [])]
    if source.selectors:
        raise source.refusal(f"{quote(source.selectors[0])} selects nothing", "Leave it out")
    return array


@contextmanager
def _reading(path: StrPath) -> Iterator[Source]:
    path, selectors = split_selectors(path)
    with open_source(path) as source:
        source.selectors += selectors
        try:
            yield source
        except MemoryError:
            cause = "memory ran out while the file was read"
            raise source.refusal(cause, "Free some, or use a machine with more") from None
    for note in source.notes:
        warnings.warn(note, FileWarning, stacklevel=4)


def _as_sparse(source: Source, array: Array) -> csr_array:
    return from_dense(source, array) if isinstance(array, np.ndarray) else array


def _as_dense(source: Source, array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    rows, columns = array.shape
    what = f"this sparse {rows} by {columns} matrix, taken as dense vectors,"
    source.require_memory(2 * rows * columns * array.dtype.itemsize, what)
    return array.toarray()


def _stored_b(source: Source, found: Contents, role: Role) -> np.ndarray | None:
    if found.b is None or 0 in found.b.shape:
        return None
    n, (rows, columns) = found.array.shape[0], found.b.shape
    if rows != n and (rows, columns) != (1, n):
        cause = f"the stored b is {rows} by {columns} but the matrix has {n} rows"
        if role is Role.SOLVE:
            raise source.refusal(cause, "Give the right-hand side with -b")
        source.note(f"{cause}; b is unused")
        return None
    b = _as_dense(source, found.b)
    return b.ravel() if b.size == n else b
