"""Recognise a file by its first bytes, and hand it to the reader of its format."""

import re
from functools import partial

from spcg.io import matrix_market
from spcg.io.contents import Contents, Request, Role
from spcg.io.errors import quote
from spcg.io.source import GET_IT_AGAIN, Source
from spcg.io.text import encoding_of

_HEAD = 1 << 16
_SAVE_V7 = "Save it again with save('A.mat', 'A', '-v7')"
_EXPORT = "Export the matrix as Matrix Market, or as lines of 'row column value'"
_ABAQUS = (
    "Add *MATRIX GENERATE, STIFFNESS and *MATRIX OUTPUT, STIFFNESS to a step, and read its .mtx"
)
_ANSYS = "Export the matrix with *SMAT,K,D,IMPORT,FULL,file.full,STIFF and *EXPORT,K,MMF,K.mtx"
_NASTRAN = "Load it with pyNastran, and save the matrix with scipy.sparse.save_npz"

# Formats that are not read: how each begins, what it is, and the remedy.
_UNSUPPORTED = [
    (
        rb"(?i)\s*<(!doctype|html|head|body|\?xml|!--|meta|title|script)",
        "a web page, not a matrix",
        "Download the file itself, from its raw or direct link",
    ),
    (rb"version https://git-lfs", "a Git LFS pointer, not the file itself", "Run 'git lfs pull'"),
    (rb"# Created by Octave", "Octave's text format, with no variables in it", _SAVE_V7),
    (rb"Octave-1-[LB]", "Octave's binary format, which is not read", _SAVE_V7),
    (
        rb"(?s)[\0-\x34]\0{3}.{3}\0.{3}\0[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]",
        "a MATLAB 4 file, which is not read",
        _SAVE_V7,
    ),
    (rb"\x89HDF", "an HDF5 file in a layout other than MATLAB's", _EXPORT),
    (rb"\x80[\x02-\x05]", "a pickle, which is never loaded", "Use scipy.sparse.save_npz"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it first, with 'zstd -d'"),
    (rb"\x1f\x9d", "packed with Unix compress", "Unpack it first, with 'gzip -d'"),
    (rb"7z\xbc\xaf|Rar!", "a 7-Zip or RAR archive", "Unpack it first"),
    (rb"PAR1|ARROW1", "a Parquet or Arrow table", "Save it as CSV"),
    (rb"\{\\rtf|%PDF-|\xd0\xcf\x11\xe0", "a document, not plain text", "Save it as text or CSV"),
    (
        rb"(?ims).{0,2000}?^\*(USER ELEMENT|HEADING|ELEMENT)\b",
        "an Abaqus or CalculiX model, or its element matrices, not the assembled matrix",
        f"{_ABAQUS}; in CalculiX, add *FREQUENCY, SOLVER=MATRIXSTORAGE and read the .sti",
    ),
    (
        rb"(?ims).{0,2000}?^\*MATRIX INPUT[^\n]*SCALE FACTOR",
        "an Abaqus matrix with a SCALE FACTOR, which is not applied",
        "Delete that parameter, and divide the right-hand side by it",
    ),
    (rb"(?ms).{0,2000}?^DMIG\b", "a Nastran DMIG matrix, which is not read", _NASTRAN),
    (
        rb"(?: {0,7}-?\d+){4}\w[\w ]{7}1P,\d",
        "a Nastran OUTPUT4 matrix, which is not read",
        _NASTRAN,
    ),
    (rb"(?ms).{0,500}?^ *\[ *\d+, *\d+\]:", "a matrix as Ansys's *PRINT lists it", _ANSYS),
    (
        rb"(?ms).{0,500}?^ *\(\d+, ?\d+\)[ \t]+-?[\d.]",
        "a sparse matrix as MATLAB, SciPy or deal.II display it, which drops digits and entries",
        "Write it with save('A.mat', 'A'), scipy.sparse.save_npz or as lines of 'row column value'",
    ),
    (rb"#\s*(HashMatrix|Sparse Matrix \(Morse\))", "a matrix as FreeFEM prints it", _EXPORT),
    (rb"\s*(\[row 0\]|Row 0: +\d+:)", "a matrix as MFEM or NGSolve print it", _EXPORT),
    (
        rb"\s*(\w+ ?= ?)?[\[{][\[{\s]*[+-]?[\d.][\d.eE+-]*[\s,;]+[+-]?[\d.]",
        "an array in brackets, as a program's source or JSON has it",
        "Write each row of a matrix, or each value of a vector, on a line without brackets",
    ),
]
# Binary files that have no mark of their own, by extension.
_UNSUPPORTED_NAMES = [
    (r"full|emat|sub", "a binary file of Ansys's", _ANSYS),
    (r"sim|odb", "a binary file of Abaqus's", _ABAQUS),
    (r"op2|op4", "a binary file of Nastran's", _NASTRAN),
]


def read_any(source: Source, request: Request, *, bundles: bool = True) -> Contents:
    """Read a file of any format."""
    head = source.peek(_HEAD)
    if head.startswith(b"%%MatrixMarket"):  # The usual file need not wait for the other readers.
        return matrix_market.read(source)
    from spcg.io import bundle, matlab, matlab_hdf5, numpy_files, petsc

    if bundles and bundle.is_tar(head):
        return bundle.read_tar(source, request, partial(read_any, bundles=False))
    if head.startswith(bundle.ZIP_MAGIC):
        return _read_zip(source, request, bundles)
    if head.startswith(numpy_files.NPY_MAGIC):
        return numpy_files.read_npy(source)
    if petsc.MAGIC.match(head):
        return petsc.read(source, request)
    if matlab.MAGIC.match(head):
        return matlab.read(source, request)
    if head.startswith(matlab_hdf5.MAGIC):
        return matlab_hdf5.read(source, request)
    encoding, mark = encoding_of(head)
    head = head[mark:] if encoding == "utf-8" else head[mark:].decode(encoding, "replace").encode()
    return _read_text(source, request, head.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))


def _read_zip(source: Source, request: Request, bundles: bool) -> Contents:
    from spcg.io import bundle, numpy_files

    with bundle.zip_members(source) as members:
        names = [member.name for member in members]
        if {"xl/workbook.xml", "content.xml", "word/document.xml"} & set(names):
            cause = "this is a spreadsheet or a document, which is not read"
            raise source.refusal(cause, "First save a spreadsheet as CSV")
        if any(name.endswith(".npy") for name in names) and not any(
            map(bundle.is_matrix_file, names)
        ):
            return numpy_files.read_npz(source, members, request)
        if not bundles:
            raise source.refusal("this is an archive within an archive", "Unpack it first")
        return bundle.read_members(source, members, request, partial(read_any, bundles=False))


def _read_text(source: Source, request: Request, head: bytes) -> Contents:
    from spcg.io import (
        harwell_boeing,
        hypre,
        octave,
        petsc_text,
        table_matrix,
        table_text,
        table_vectors,
    )

    if octave.MAGIC.match(head):
        return octave.read(source, request)
    if harwell_boeing.HEADER.match(head):
        return harwell_boeing.read(source)
    if matrix_market.BANNER.search(head) and not head.lstrip().startswith(b"<"):
        return matrix_market.read(source)
    _refuse_unsupported(source, head)
    if petsc_text.MAGIC.search(head):
        return petsc_text.read(source, request)
    if (is_matrix := hypre.MATRIX.match(head)) or hypre.VECTOR.match(head):
        return hypre.read(source, bool(is_matrix))
    # A misspelt banner must not pass for a comment, or the sizes would be read as values.
    if re.search(rb"(?i)matrix.?market|(coordinate|array) +(real|comp|int)", head):
        first_line = head.lstrip().partition(b"\n")[0]
        raise source.refusal(
            f"there is no Matrix Market banner: the file begins {quote(first_line)}",
            f"Begin it with a line like {matrix_market.EXAMPLE}, "
            "with 'general' for 'symmetric' if it holds both triangles",
            1,
        )
    if request.role is Role.VECTORS:
        return table_vectors.read(source, table_text.read(source), request)
    return table_matrix.read(source, table_text.read(source))


def _refuse_unsupported(source: Source, head: bytes) -> None:
    for start, what, remedy in _UNSUPPORTED:
        if re.match(start, head):
            raise source.refusal(f"this is {what}", remedy)
    if not head.strip() and len(head) < _HEAD // 4:
        raise source.refusal("the file is empty", GET_IT_AGAIN)
    if b"\0" in head[:1024]:
        for extension, what, remedy in _UNSUPPORTED_NAMES:
            if re.search(rf"(?i)\.({extension})$", source.name):
                raise source.refusal(f"this is {what}, which is not read", remedy)
        raise source.refusal("this binary file is of no known format", _EXPORT)
