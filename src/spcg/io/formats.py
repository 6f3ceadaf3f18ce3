"""Recognise a file by its first bytes, and hand it to the reader of its format."""

import re
from functools import partial

from spcg.io import matrix_market
from spcg.io.contents import Contents
from spcg.io.errors import quote
from spcg.io.source import GET_IT_AGAIN, Source
from spcg.io.text import encoding_of

_HEAD = 1 << 16
_SAVE_V7 = "Save it again with save('A.mat', 'A', '-v7')"

# Files that are often mistaken for a matrix: how each begins, what it is, and the remedy.
_STRANGERS = [
    (
        rb"(?i)\s*<(!doctype|html|head|body|\?xml|!--|meta|title|script)",
        "a web page, not a matrix",
        "Download the file itself, from its raw or direct link",
    ),
    (rb"version https://git-lfs", "a Git LFS pointer, not the file itself", "Run 'git lfs pull'"),
    (rb"MATLAB 7\.3", "a MATLAB 7.3 (HDF5) file, which is not read", _SAVE_V7),
    (rb"# Created by Octave", "Octave's own text format, which is not read", _SAVE_V7),
    (rb"\x89HDF", "an HDF5 file, which is not read", "Export the matrix as Matrix Market"),
    (rb"\x80[\x02-\x05]", "a pickle, which is never loaded", "Use scipy.sparse.save_npz"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it first, with 'zstd -d'"),
    (rb"\x1f\x9d", "packed with Unix compress", "Unpack it first, with 'gzip -d'"),
    (rb"\{\\rtf|%PDF-|\xd0\xcf\x11\xe0", "a document, not plain text", "Save it as text or CSV"),
]


def read_any(source: Source, *, tables: bool, bundles: bool = True) -> Contents:
    """Read a file of any format. Bare columns of numbers are read only if `tables` is true."""
    head = source.peek(_HEAD)
    if head.startswith(b"%%MatrixMarket"):  # The usual file need not wait for the other readers.
        return matrix_market.read(source)
    from spcg.io import bundle, harwell_boeing, matlab, numpy_files, petsc, table

    if bundles and bundle.is_tar(head):
        return bundle.read(source, partial(read_any, tables=False, bundles=False))
    if head.startswith(numpy_files.NPY_MAGIC):
        return numpy_files.read_npy(source)
    if head.startswith(numpy_files.ZIP_MAGIC):
        return numpy_files.read_npz(source)
    if petsc.MAGIC.match(head):
        return petsc.read(source)
    if matlab.MAGIC.match(head):
        return matlab.read(source)

    encoding, mark = encoding_of(head)
    head = head[mark:] if encoding == "utf-8" else head[mark:].decode(encoding, "replace").encode()
    for start, what, remedy in _STRANGERS:
        if re.match(start, head):
            raise source.refusal(f"this is {what}", remedy)
    if harwell_boeing.HEADER.match(head):
        return harwell_boeing.read(source)
    if matrix_market.BANNER.search(head):
        return matrix_market.read(source)
    if not head.strip() and len(head) < _HEAD // 4:
        raise source.refusal("the file is empty", GET_IT_AGAIN)
    if b"\0" in head[:1024]:
        raise source.refusal(
            "this binary file is of no known format",
            "Use Matrix Market, Harwell-Boeing, NumPy, MATLAB (versions 5 to 7) or PETSc",
        )
    # A misspelt banner must not pass for a comment, or the sizes would be read as values.
    if tables and not re.search(rb"(?i)matrix.?market|(coordinate|array) +(real|comp|int)", head):
        return table.read(source)
    first_line = re.split(rb"[\r\n]", head.lstrip(), maxsplit=1)[0]
    raise source.refusal(
        f"there is no Matrix Market banner: the file begins {quote(first_line)}",
        f"Begin it with a line like {matrix_market.EXAMPLE}, "
        "with 'general' for 'symmetric' if it holds both triangles",
        1,
    )
