"""PETSc's binary files: big-endian matrices and vectors, one after another.

A file does not say how wide its numbers are, since that is fixed when PETSc is built. The width
of an integer shows in the first word, and that of a scalar in where the objects end.
Single-precision complex is as wide as float64, and shows only by making the matrix Hermitian.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from spcg.io.assembly import as_floats, from_compressed
from spcg.io.contents import Array, Contents
from spcg.io.source import Source

MAGIC = re.compile(rb"(\0{4})?\x00\x12\x7b[\x4e\x50]")

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_ASYMMETRY = 1e-4  # What assembly in single precision may leave, relative to the largest entry.


@dataclass(frozen=True)
class _Object:
    """A vector or a matrix, as views of the file. Only a sparse one has `lengths` of rows."""

    shape: tuple[int, int]
    values: np.ndarray
    lengths: np.ndarray | None = None
    columns: np.ndarray | None = None


def read(source: Source) -> Contents:
    """Read the first matrix, with the first vector as its right-hand side; or only a vector."""
    data = source.read_all()
    integer = ">i8" if data.startswith(bytes(4)) else ">i4"
    for scalar in (">f8", ">c16", ">f4"):
        objects, has_more = _split(data, integer, scalar)
        if objects and not (scalar == ">f4" and _is_half_of_doubles(objects)):
            break
    else:
        raise source.damaged("its length does not fit the sizes that it declares")
    if scalar == ">f8" and _is_hermitian_as_singles(source, objects[0]):
        objects = [replace(found, values=found.values.view(">c8")) for found in objects]
        source.note(
            "this PETSc file was read as single-precision complex, as which it is Hermitian"
        )
    if scalar == ">f4":
        source.note("its length says that this PETSc file is in single precision")
    if has_more:
        source.note("the file holds several matrices or vectors; the first of each was read")
    first, *rest = (_build(source, found) for found in objects)
    return Contents(first, "PETSc", rest[0] if rest else None)


def _split(data: bytearray, integer: str, scalar: str) -> tuple[list[_Object], bool]:
    """Return the first matrix and vector, or none if with these types an object ends amiss."""
    offset = 0

    def take(dtype: str, count: int) -> np.ndarray:
        nonlocal offset
        start, offset = offset, offset + count * np.dtype(dtype).itemsize
        if count < 0 or offset > len(data):
            raise EOFError
        return np.frombuffer(data, dtype, count, start)

    def take_matrix(rows: int) -> _Object:
        columns, count = take(integer, 2).tolist()
        if min(rows, columns) < 0:
            raise EOFError
        if count == _DENSE:
            return _Object((rows, columns), take(scalar, rows * columns))
        lengths, indices = take(integer, rows), take(integer, count)
        return _Object((rows, columns), take(scalar, count), lengths, indices)

    firsts: dict[int, _Object] = {}
    has_more = False
    try:
        while offset < len(data):
            kind, rows = take(integer, 2).tolist()
            if kind not in (_MATRIX, _VECTOR, _INDEX_SET):
                raise EOFError
            has_more |= kind in firsts
            if len(firsts) == 2:  # What follows is not needed, and may be of another type.
                break
            if kind == _MATRIX:
                firsts.setdefault(kind, take_matrix(rows))
            elif kind == _VECTOR:
                firsts.setdefault(kind, _Object((rows, 1), take(scalar, rows)))
            else:
                take(integer, rows)
    except EOFError:
        return [], False
    return [firsts[kind] for kind in (_MATRIX, _VECTOR) if kind in firsts], has_more


def _is_half_of_doubles(objects: list[_Object]) -> bool:
    """Tell singles from doubles that were cut off halfway, whose low words are zero or noise."""
    low_words = objects[0].values.view(">u4")[1::2]
    exponents = low_words[low_words != 0] >> 23 & 0xFF
    is_alone = len(objects) == 1 and len(low_words) > 0
    return is_alone and (len(exponents) == 0 or np.ptp(exponents) > 100)


@np.errstate(all="ignore")
def _is_hermitian_as_singles(source: Source, found: _Object) -> bool:
    """Tell complex singles from doubles, whose low words would not be opposite across the diagonal.

    With no imaginary parts there is no telling: the same bytes are a sound matrix of doubles.
    """
    imaginary = found.values.view(">f4")[1::2]
    high, low = float(imaginary.max(initial=0)), float(imaginary.min(initial=0))
    if found.shape[0] != found.shape[1] or not abs(high + low) < _ASYMMETRY * high:
        return False
    A = _build(source, replace(found, values=found.values.view(">c8")))
    return bool(
        abs(A.imag + A.imag.T).max() < _ASYMMETRY * high
        and abs(A.real - A.real.T).max() < _ASYMMETRY * abs(A.real).max()
    )


def _build(source: Source, found: _Object) -> Array:
    source.require_room(found.shape)
    if found.lengths is None or found.columns is None:
        return as_floats(source, found.values).reshape(found.shape)
    pointers = np.concatenate([[0], np.cumsum(found.lengths, dtype=np.int64)])
    return from_compressed(source, (found.values, found.columns, pointers), found.shape)
