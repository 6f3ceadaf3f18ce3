"""The door: every matrix, vector and setting from a user is checked here, and trusted after."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg._kernels import Csr, Space
from spcg._team import available_threads, team_size
from spcg.operators._passes import scan_indices

DOUBLE, COMPLEX_DOUBLE = np.dtype(np.float64), np.dtype(np.complex128)
MOST_THREADS = 4096  # OpenMP ends the process when it cannot start as many as were asked for


def working_dtype(dtype: Any, name: str) -> np.dtype:
    """The nearest of the four dtypes that the kernels have."""
    dtype = np.dtype(dtype)
    if dtype.char in "fdFD":
        return dtype if dtype.isnative else dtype.newbyteorder("=")
    if dtype.kind not in "biufcO":
        raise TypeError(f"{name} has dtype {dtype}, which is not numeric. Convert it to floats.")
    return COMPLEX_DOUBLE if dtype.kind == "c" else DOUBLE


def check_threads(threads: Any) -> int:
    """The most threads to use: those asked for, or those that the environment allows."""
    if threads is None:
        return available_threads()
    return min(check_count(threads, "threads", least=1), MOST_THREADS)


def check_count(count: Any, name: str, least: int = 0) -> int:
    """A whole number such as `maxiter`; 1e4 will do."""
    if isinstance(count, np.ndarray | np.generic) and count.ndim == 0:
        count = count.item()
    if not isinstance(count, Integral) and not (isinstance(count, float) and count.is_integer()):
        raise TypeError(f"{name} must be a whole number, not {count!r}.")
    if int(count) < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return int(count)


def check_tolerance(tolerance: Any, name: str) -> float:
    """A real number that is not negative."""
    if type(tolerance) is not float:
        if isinstance(tolerance, np.ndarray) and tolerance.size == 1:
            tolerance = tolerance.item()
        if isinstance(tolerance, Real):
            tolerance = float(tolerance)
    if not (isinstance(tolerance, float) and tolerance >= 0):
        raise ValueError(f"{name} must be a real number, zero or more, not {tolerance!r}.")
    return tolerance


def check_callback(callback: Any) -> None:
    """A function or None."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of x, not {type(callback).__name__}.")


def check_square(shape: tuple[int, ...], name: str) -> None:
    """Refuse a shape that no linear system has."""
    if len(shape) > 2:
        raise ValueError(
            f"{name} has the shape {tuple(shape)}, but spcg expected 2-D: a square matrix. "
            "Solve a batch of systems one at a time."
        )
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {tuple(shape)}. "
            "For a least-squares problem, use spcg.lstsq."
        )


def numeric_array(values: Any, name: str) -> NDArray:
    """An array of a dtype that the kernels have, copied only if it must be."""
    if type(values) is not np.ndarray:
        if sp.issparse(values):
            values = values.toarray()
        elif np.ma.is_masked(values):
            raise ValueError(f"{name} has masked entries. Fill them, with {name}.filled(value).")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.array(array.tolist()) + 0.0
        return array.astype(working_dtype(array.dtype, name), copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, but this {type(values).__name__} is not: {error}"
        ) from None


def contiguous(array: NDArray, dtype: Any) -> NDArray:
    """The array as the kernels can read it."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def largest_finite(array: NDArray, name: str, threads: int = 1, locate: Any = None) -> float:
    """The largest magnitude in a contiguous array, which must hold no NaN and no infinity."""
    largest = Space(array.size, array.dtype, 1, team_size(array.size, threads)).largest(array)
    if not math.isfinite(largest):
        first = int(np.flatnonzero(~np.isfinite(array))[0])
        place = locate(first) if locate else np.unravel_index(first, array.shape)
        raise ValueError(
            f"{name}[{', '.join(map(str, place))}] is {array.flat[first]}, counting from 0. "
            f"Every entry must be finite: look at the step that computed {name}."
        )
    return largest


def check_vector(values: Any, size: int, name: str, *, several: bool = False) -> NDArray:
    """A finite contiguous vector (n,), from (n,) or (n, 1). With `several`, (n, k) stays so."""
    array = numeric_array(values, name)
    is_block = several and array.ndim == 2 and len(array) == size
    if not is_block:
        if array.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"The shapes of A ({size}, {size}) and {name} {array.shape} are incompatible. "
                f"{name} needs one entry for each of the {size} rows"
                + (", in one column for each system." if several else ", in a single column.")
            )
        array = array.reshape(size)
    array = contiguous(array, array.dtype)
    largest_finite(array, name)
    return array


def check_start(x0: Any, b: NDArray) -> NDArray | None:
    """A first guess with b's shape and dtype; None stands for zero. It may be the user's array."""
    if x0 is None:
        return None
    x = check_vector(x0, len(b), "x0", several=b.ndim == 2)
    if x.size != b.size:
        raise ValueError(f"x0 has shape {x.shape}, but b has {b.shape}. Give one guess a column.")
    if x.dtype.kind == "c" and b.dtype.kind != "c":
        if x.imag.any():
            raise TypeError("x0 is complex, but A and b are real. Pass x0.real, or a complex b.")
        x = x.real
    with np.errstate(over="ignore"):
        x = contiguous(x, b.dtype).reshape(b.shape)
    return x if largest_finite(x, "x0") else None


def _damaged(name: str, fault: str) -> ValueError:
    return ValueError(
        f"{name} is not a valid sparse matrix: {fault}. Look at how its arrays were built; "
        "SciPy counts from 0, and does not check them."
    )


def _check_compressed(
    matrix: Any, lines: int, extent: int, name: str, threads: int
) -> tuple[NDArray, NDArray, int]:
    """The indices, pointers and bandwidth of `lines` compressed rows of length `extent`."""
    indices, indptr = matrix.indices, matrix.indptr
    line = "column" if matrix.format == "csc" else "row"
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu" or indices.ndim != 1:
        raise _damaged(name, "its indices are not a vector of integers")
    if indptr.shape != (lines + 1,) or indptr[0] != 0:
        raise _damaged(name, f"indptr must start at 0 and have {lines + 1} entries")
    stored = int(indptr[-1])
    if not 0 <= stored <= min(len(indices), len(matrix.data)):
        raise _damaged(name, f"indptr ends at {stored}, beyond its indices or data")
    dtype = np.int32 if indices.dtype == indptr.dtype == np.int32 else np.int64
    indices, indptr = contiguous(indices[:stored], dtype), contiguous(indptr, dtype)
    bad, bandwidth = scan_indices(indices, indptr, extent, threads)
    if bad is None:
        return indices, indptr, bandwidth
    if not 0 <= indptr[bad] <= indptr[bad + 1] <= stored:
        raise _damaged(name, f"indptr falls or is out of range at {line} {bad}")
    found = indices[indptr[bad] : indptr[bad + 1]]
    index = found[(found < 0) | (found >= extent)][0]
    raise _damaged(name, f"{line} {bad} has the index {index}, out of the range 0 to {extent - 1}")


def _as_csr(matrix: Any, name: str, threads: int) -> Any:
    """Convert another format. SciPy's conversions trust the indices, so those are checked first."""
    rows, columns = matrix.shape
    if matrix.format == "csc":
        _check_compressed(matrix, columns, rows, name, threads)
    elif matrix.format == "bsr":
        height, width = matrix.blocksize
        _check_compressed(matrix, rows // height, columns // width, name, threads)
    elif matrix.format == "coo":
        for index, extent in ((matrix.row, rows), (matrix.col, columns)):
            if len(index) != len(matrix.data):
                raise _damaged(name, "its coordinates and data differ in length")
            if len(index) and not 0 <= index.min() <= index.max() < extent:
                raise _damaged(name, f"a coordinate is out of the range 0 to {extent - 1}")
    return matrix.tocsr()


def check_sparse(matrix: Any, name: str, threads: int) -> tuple[Csr, float]:
    """A two-dimensional sparse matrix as a kernel, in place if it can be, and its largest entry."""
    if matrix.format != "csr":
        matrix = _as_csr(matrix, name, threads)
    return check_as_stored(matrix, name, threads)


def check_as_stored(matrix: Any, name: str, threads: int) -> tuple[Csr, float]:
    """As `check_sparse`, for CSR or CSC alone. Compressed columns give the transpose."""
    order = 1 if matrix.format == "csr" else -1
    shape = matrix.shape[::order]
    indices, indptr, bandwidth = _check_compressed(matrix, shape[0], shape[1], name, threads)
    if matrix.data.ndim != 1:
        raise _damaged(name, "its data are not a vector")
    data = contiguous(matrix.data[: len(indices)], working_dtype(matrix.data.dtype, name))

    def locate(at: int) -> tuple[int, ...]:
        return (int(np.searchsorted(indptr, at, "right")) - 1, int(indices[at]))[::order]

    return Csr(data, indices, indptr, shape, bandwidth), largest_finite(data, name, threads, locate)
