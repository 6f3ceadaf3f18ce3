"""From the files named on the command line to a system to work on."""

import math
import os
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg import io
from spcg._display import counted
from spcg.cli import terminal
from spcg.io.contents import Role
from spcg.io.errors import refusal
from spcg.io.output import split_selectors
from spcg.io.reading import first_vector_selector, read_points, read_system_for
from spcg.io.system import require_solvable

MANUFACTURED = "none given, so b = A x for a seeded random x"
_UNKNOWNS_A_NODE = {2: (2, 3), 3: (3, 6)}  # By the dimension: without rotations, and with them.


@dataclass(frozen=True)
class RightHandSide:
    """b, where it came from, and the true x if b was made from one."""

    b: NDArray
    origin: Literal["file", "stored", "manufactured"]
    description: str
    solution: NDArray | None = None


def display_name(path: str) -> str:
    """What to call an input."""
    return "standard input" if path == "-" else path


def file_name(path: str) -> str:
    """What to title a report: the input without its folder."""
    file, selectors = split_selectors(path)
    return ":".join([os.path.basename(display_name(os.fspath(file))), *selectors])


def check_inputs(*paths: str | None) -> None:
    """Refuse to read standard input twice."""
    if paths.count("-") > 1:
        raise ValueError("Only one input can come from standard input. Put the others in files.")


def load_system(
    path: str, mirror: bool = False, *, needs_b: bool = False, square: bool = True
) -> io.System:
    """Read a matrix of values, and fill in its other triangle if asked to."""
    name = display_name(path)
    with _reading(name):
        system = read_system_for(path, Role.SOLVE if needs_b else Role.MATRIX)
        require_solvable(system, name, square)
        if mirror and system.matrix.shape[0] != system.matrix.shape[1]:
            raise refusal(name, "only a square matrix can be mirrored", "Leave out --mirror")
        _require_finite(system.matrix, name, "the matrix")
    if 0 in system.matrix.shape:
        side = "columns" if system.matrix.shape[0] else "rows"
        raise ValueError(f"{name}: the matrix has no {side}, so there is no system to solve.")
    return replace(system, matrix=_mirrored(system.matrix, name)) if mirror else system


def load_vectors(path: str, system: io.System, role: str) -> NDArray:
    """Read a vector, or several as columns, with a row for each of the matrix's."""
    name, size = display_name(path), system.matrix.shape[0]
    with _reading(name):
        vectors = io.read_vector(path, system)
        _require_finite(vectors, name, role)
    if vectors.size == 0:
        raise refusal(name, f"{role} has no entries", "Check the step that wrote the file")
    if len(vectors) != size:
        turned = vectors.ndim == 2 and vectors.shape[1] == size
        raise ValueError(
            f"{name}: {role} has {counted(len(vectors), 'row')}, but the matrix has {size:,}. "
            + (
                "Give each vector as a column."
                if turned
                else "Check that the files belong together."
            )
        )
    return vectors


def load_first_guess(path: str, system: io.System) -> NDArray:
    """Read x0, which has a row for each column of the matrix."""
    return load_vectors(path, _of_unknowns(system), "the first guess")


def check_first_guess(path: str, system: io.System, x0: NDArray, b: NDArray) -> None:
    """Refuse guesses that do not match the loads. Some of the rows of each will do."""
    guesses, loads = (math.prod(each.shape[1:]) for each in (x0, b))
    if guesses != loads:
        remedy = "Give one column for each right-hand side, or leave out --x0"
        raise refusal(
            display_name(path),
            f"the first guess has {counted(guesses, 'column')}, "
            f"but the right-hand side has {loads:,}",
            offer_one_vector(path, _of_unknowns(system), "--x0") if loads == 1 else remedy,
        )
    if x0.dtype.kind == "c" and np.result_type(system.matrix.dtype, b.dtype).kind != "c":
        cause = "the first guess is complex, but the system is real"
        raise refusal(display_name(path), cause, "Give a real one, or leave out --x0")


def _of_unknowns(system: io.System) -> io.System:
    """The system whose rows are this one's unknowns."""
    rows, columns = system.matrix.shape
    return system if rows == columns else io.System(system.matrix.T)


def offer_one_vector(
    path: str, system: io.System, flag: str, vectors: NDArray | None = None
) -> str:
    """Say how to give the first of a path's `vectors`, by a selector that was tried."""
    file, selectors = split_selectors(path)
    if os.path.isfile(file):  # A pipe cannot be read again.
        for count in range(len(selectors), -1, -1):
            start = ":".join([os.fspath(file), *selectors[:count]])
            with suppress(io.FileError), warnings.catch_warnings(action="ignore"):
                choice = f"{start}:{first_vector_selector(start, system)}"
                vectors = io.read_vector(path, system) if vectors is None else vectors
                if np.array_equal(io.read_vector(choice, system), vectors[:, 0]):
                    return f"For the first, give {flag} {shlex.quote(choice)}"
    return f"Save them as a FILE of plain columns, and for the first give {flag} FILE:1"


def load_coordinates(path: str, size: int) -> NDArray:
    """Read the positions of the nodes of an elastic body with so many unknowns."""
    name = display_name(path)
    with _reading(name):
        points = read_points(path)
        _require_finite(points, name, "the table of coordinates")
    nodes, dimensions = len(points), points.shape[1] if points.ndim == 2 else 1
    if points.dtype.kind == "c" or size not in [
        nodes * k for k in _UNKNOWNS_A_NODE.get(dimensions, ())
    ]:
        raise refusal(
            name,
            f"{counted(nodes, 'node')} with {counted(dimensions, 'coordinate')} do not fit "
            f"{counted(size, 'unknown')}: a node has 2 or 3 in the plane, and 3 or 6 in space",
            "Give one line of real x, y and any z for each node, in the order of the matrix, "
            "and leave out the nodes whose unknowns were eliminated",
        )
    return points


def load_right_hand_side(system: io.System, path: str | None) -> RightHandSide:
    """The b in the file; failing that the one stored with A; failing that A times a random x."""
    A = system.matrix
    if path is not None:
        return given_right_hand_side(load_vectors(path, system, "the right-hand side"), path)
    if system.b is not None:
        return given_right_hand_side(system.b, None)
    x = random_solution(A.shape[1]).astype(A.dtype)
    return RightHandSide(A @ x, "manufactured", MANUFACTURED, x)


def given_right_hand_side(b: NDArray, path: str | None) -> RightHandSide:
    """A b from a file of its own, or else from the matrix's."""
    if path is None:
        return RightHandSide(b, "stored", f"stored with the matrix{_columns(b)}")
    return RightHandSide(b, "file", display_name(path) + _columns(b))


def random_solution(size: int, first: int = 0) -> NDArray:
    """The x behind a manufactured b, from row `first`: uniform on [0, 1), so smooth and rough."""
    return np.random.Generator(np.random.PCG64(0).advance(first)).random(size)


def matrix_description(path: str, size: int, nonzeros: int, rows: int | None = None) -> str:
    """The line of a summary that names the matrix."""
    equations = "" if rows in (None, size) else f"{counted(rows or 0, 'equation')}, "
    counts = f"{equations}{counted(size, 'unknown')}, {counted(nonzeros, 'nonzero')}"
    return f"{display_name(path)}: {counts}"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Show progress, and hold back remarks on the file: one that is refused gets one message."""
    with warnings.catch_warnings(record=True) as remarks, terminal.progress(f"Reading {name}"):
        yield
    for remark in remarks:
        terminal.warn(remark.message)


def _require_finite(array: sp.csr_array | NDArray, name: str, role: str) -> None:
    """Refuse NaN and infinity in the file's terms, where the solvers would use Python's."""
    if np.isfinite(array if isinstance(array, np.ndarray) else array.data).all():
        return
    entries = sp.coo_array(array if array.ndim == 2 else array[:, None])
    first = np.isfinite(entries.data).argmin()
    column = f", column {entries.col[first] + 1}" * (array.ndim == 2)
    raise refusal(
        name,
        f"{role} has {entries.data[first]} in row {entries.row[first] + 1}{column}, "
        "counting from 1",
        "Every entry must be finite: check the step that wrote the file",
    )


def _columns(b: NDArray) -> str:
    return f" ({counted(b.shape[1], 'column')})" if b.ndim == 2 else ""


def _mirrored(A: sp.csr_array, name: str) -> sp.csr_array:
    lower, upper = sp.tril(A, -1), sp.triu(A, 1)
    if not (lower.count_nonzero() and upper.count_nonzero()):
        return sp.csr_array(A + (lower + upper).conj().T)
    if (lower != upper.conj().T).nnz:
        raise ValueError(
            f"{name}: there are entries in both triangles and they differ, so it is not clear "
            "which to mirror. Leave out --mirror."
        )
    terminal.warn(f"{name}: as read, the matrix has both triangles, so --mirror changes nothing.")
    return A
