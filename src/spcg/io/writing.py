"""Write a matrix or vectors with every digit, in the format that the extension names."""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from spcg.io.errors import refusal
from spcg.io.output import (
    MATRIX_EXTENSIONS,
    VECTOR_EXTENSIONS,
    StrPath,
    atomic_write,
    extension_of,
    name_of,
)

_NUMBERS_A_BLOCK = 1 << 20


def write(path: StrPath, array: Any, *, comment: str = "", symmetric: bool = False) -> None:
    """Write a sparse matrix, a vector or an (n, k) array, so that it reads back exactly.

    The file appears whole or not at all: one that exists survives any failure.

    Parameters
    ----------
    path : str or path
        Its extension chooses the format: .mtx, .mtx.gz or .npz for a sparse matrix, and
        .mtx, .mtx.gz, .npy, .txt or .csv for a dense array.
    array : sparse matrix or array_like
        Real or complex numbers.
    comment : str
        Put at the head of a Matrix Market or .txt file. The other formats have no place for it.
    symmetric : bool
        Store only the lower triangle in a Matrix Market file. The matrix must be exactly
        symmetric, or Hermitian if it is complex.

    Raises
    ------
    FileError
        If the file cannot be written, or cannot hold the array.

    Examples
    --------
    >>> import pathlib, tempfile, spcg.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "x.csv")
    ...     spcg.io.write(path, [0.1, 1 / 3])
    ...     path.read_text().split()
    ['0.1', '0.3333333333333333']
    """
    array = _checked(name_of(path), array, symmetric)
    extension = extension_of(path, MATRIX_EXTENSIONS if sp.issparse(array) else VECTOR_EXTENSIONS)
    with open_output(path, extension) as stream:
        if extension == ".npz":
            sp.save_npz(stream, array)
        elif extension == ".npy":
            saved = io.BytesIO()  # NumPy would seek in a file, and a pipe cannot.
            np.save(saved, array)
            stream.write(saved.getbuffer())
        elif extension in (".txt", ".csv"):
            stream.write(comment_lines("#", comment if extension == ".txt" else ""))
            stream.writelines(table_lines(array, "," if extension == ".csv" else " "))
        else:
            _write_matrix_market(stream, array, comment, symmetric)


@contextmanager
def open_output(path: StrPath, extension: str) -> Iterator[Any]:
    """Open a file to be written atomically, and compressed if its extension says so."""
    with atomic_write(path) as stream:
        if extension.endswith(".gz"):
            with gzip.GzipFile("", "wb", 4, stream, mtime=0) as compressed:
                yield compressed
        else:
            yield stream


def matrix_market_header(
    sizes: tuple[int, ...], is_complex: bool, comment: str = "", symmetric: bool = False
) -> bytes:
    """Return the lines before the entries: two `sizes` for an array, three for coordinates."""
    storage = "array" if len(sizes) == 2 else "coordinate"
    field = "complex" if is_complex else "real"
    symmetry = "general" if not symmetric else "hermitian" if is_complex else "symmetric"
    banner = f"%%MatrixMarket matrix {storage} {field} {symmetry}\n".encode()
    return banner + comment_lines("%", comment) + " ".join(map(str, sizes)).encode() + b"\n"


def matrix_market_lines(values: np.ndarray, *indices: np.ndarray) -> Iterator[bytes]:
    """Yield entries as text, in blocks: values alone, or with their rows and columns from 0."""
    # SciPy finds the shortest exact digits ten times as fast as Python does.
    from scipy.io import mmwrite

    for start in range(0, len(values), _NUMBERS_A_BLOCK):
        span = slice(start, start + _NUMBERS_A_BLOCK)
        block = _in_double(values[span])
        places = tuple(index[span] for index in indices)
        text = io.BytesIO()
        mmwrite(
            text, sp.coo_array((block, places)) if places else block[:, None], symmetry="general"
        )
        text.seek(0)
        while text.readline().startswith(b"%"):  # This ends by taking the size line too.
            pass
        yield text.read()


def table_lines(array: np.ndarray, separator: str) -> Iterator[bytes]:
    """Yield the rows of a vector or of an (n, k) array as text, in blocks."""
    width = array.shape[1] if array.ndim == 2 else 1
    spell = _spell_complex if array.dtype.kind == "c" else repr
    step = _NUMBERS_A_BLOCK // max(width, 1) + 1
    for start in range(0, len(array), step):
        words = map(spell, _in_double(array[start : start + step]).ravel().tolist())
        rows = map(separator.join, zip(*[words] * width, strict=True))
        yield "\n".join(rows).encode() + b"\n"


def _checked(name: str, array: Any, symmetric: bool) -> Any:
    array = array if sp.issparse(array) else np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Only numbers can be written, not {array.dtype}. Convert them first.")
    if array.ndim not in (1, 2):
        cause = f"an array of {array.ndim} dimensions cannot be written"
        raise refusal(name, cause, "Reshape it to a vector or a matrix")
    if sp.issparse(array):
        array = sp.csr_array(array if array.ndim == 2 else array.reshape((-1, 1)))
    if symmetric and not _is_hermitian(array):
        cause = (
            "the matrix is not exactly symmetric (or Hermitian), so one triangle would lose data"
        )
        raise refusal(name, cause, "Write it with symmetric=False")
    return array


def _is_hermitian(array: Any) -> bool:
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        return False
    return not (array != (array.T.conj() if array.dtype.kind == "c" else array.T)).sum()


def _write_matrix_market(stream: IO[bytes], array: Any, comment: str, symmetric: bool) -> None:
    if sp.issparse(array):
        entries = sp.tril(array, format="coo") if symmetric else array.tocoo()
        sizes, parts = (*array.shape, entries.nnz), [entries.data, entries.row, entries.col]
    else:
        columns = array.T if array.ndim == 2 else array[None]
        values = columns[np.triu_indices(len(columns))] if symmetric else columns.ravel()
        sizes, parts = columns.shape[::-1], [values]
    stream.write(matrix_market_header(sizes, array.dtype.kind == "c", comment, symmetric))
    stream.writelines(matrix_market_lines(*parts))


def comment_lines(sign: str, comment: str) -> bytes:
    """Return a comment with its sign before each line."""
    return "".join(f"{sign} {line}\n" for line in comment.splitlines()).encode(errors="replace")


def _in_double(values: np.ndarray) -> np.ndarray:
    """Widen single precision, since text is read back as double and must give the same value."""
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def _spell_complex(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j"
