"""Each refusal of a file names a remedy, and the file that follows from it is solved rightly.

Where the remedy is a command of another program, that file is of the kind which the command writes.
"""

import gzip
import io
import re
import shlex
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sample_files import (
    BANNER,
    CHAIN,
    ENTRIES,
    HARWELL_BOEING,
    LOAD,
    LOAD_MATRIX_MARKET,
    MATRIX_MARKET,
    boeing,
    matlab,
    matlab_hdf5,
    petsc,
    saved,
    zipped,
)

from spcg.io import limits

MTX = MATRIX_MARKET
GENERAL = BANNER.replace("symmetric", "general")
WHOLE = GENERAL + "3 3 7\n" + ENTRIES + "1 2 -1.25\n2 3 -0.5\n"
MAT = matlab(A=sp.csc_array(CHAIN))
NPZ = saved(sp.save_npz, sp.csr_array(CHAIN))
NPY = saved(np.save, CHAIN)
CSV = "row,col,value\n" + ENTRIES.replace(" ", ",")
VALUE_FIRST = re.sub(r"(\d \d) (.*)", r"\2 \1", ENTRIES)
ABAQUS = "1,1,1,1,4.5\n1,2,1,1,-1.25\n1,2,1,2,3.5\n2,1,1,2,-0.5\n2,1,2,1,2.75\n"
BOEING = boeing("  4.50 -1.25  3.50 -0.50  2.75", "(5F6.2)")
HYPRE = [
    f"{first} {last} {first} {last}\n"
    + "".join(f"{i} {j} {CHAIN[i, j]:.14e}\n" for i in range(first, last + 1) for j in range(3))
    for first, last in ((0, 1), (2, 2))
]
TRIPLETS = "'row column value'"

# The file, words of its remedy, and the file after that remedy.
MATRICES = [
    ("", "save it again", MTX),
    (gzip.compress(MTX.encode())[:-9], "save it again", gzip.compress(MTX.encode())),
    (MTX.replace("%%Matrix", "%%Matrix "), "Begin it with a line like " + repr(BANNER[:-1]), MTX),
    ("3 3 5\n" + ENTRIES, "Begin the file with a line like " + repr(BANNER[:-1]), MTX),
    (WHOLE.removeprefix(GENERAL), "'general' for 'symmetric'", WHOLE),
    (MTX.replace(" symmetric", ""), "Write it like " + repr(BANNER[:-1]), MTX),
    (MTX.replace("symmetric", "symetric"), "Write 'symmetric'", MTX),
    (MTX.replace("real", "xyz"), "Write one of real", MTX),
    (MTX.replace("coordinate real", "array pattern"), "Correct the banner", MTX),
    (BANNER, "save it again", MTX),
    (MAT[:-20], "save it again", MAT),
    (MTX.replace("3 3 5", "3 3"), "Give 'rows columns entries' there", MTX),
    (MTX.replace("3 3 5", "3 4 5"), "Correct the sizes", MTX),
    (MTX.replace("3 3 5", "3 3 6"), "correct the header", MTX),
    (MTX.replace("3 3 5", "3 3 4"), "Correct the size line", MTX),
    (MTX.replace("3 3 5", "2 2 5"), "Correct the index or the size line", MTX),
    (BANNER + "3 3 1\n0 0 4.5\n", "add 1 to every row and column index", MTX),
    (MTX.replace("4.5", "4.5kN"), "with no units", MTX),
    (MTX.replace("4.5", "4e999"), "Correct the value", MTX),
    (MTX.replace("4.5", "nan"), "Every entry must be finite", MTX),
    (MTX.replace("4.5", "4,500"), "Write decimal points", MTX.replace("4.5", "4.500")),
    (MTX.replace(".", ",").replace("4,5", "4.500"), "decimal points throughout", MTX),
    (WHOLE.replace("general", "symmetric").replace("2 3 -0.5", "2 3 7"), "one triangle only", MTX),
    (MTX.replace("symmetric", "skew-symmetric"), "the symmetry that the header declares", MTX),
    (BANNER.replace("real", "pattern") + "3 3 1\n1 1\n", "a file with real", MTX),
    (HARWELL_BOEING.replace("RSA", "RSE"), "the Matrix Market version", MTX),
    (BOEING.replace("(5F6.2)", "(5Q6)"), "Use formats such as", HARWELL_BOEING),
    (BOEING.replace(" 1 2 2 3 3", " 0 1 1 2 2"), "Count from 1", BOEING),
    (BOEING.replace("  4.50", "   450"), "with its decimal point", BOEING),
    (HYPRE[0], "cat NAME.0*", "".join(HYPRE)),
    ("Mat Object: 1 MPI process\n type: seqaij\n", "binary:A.petsc", petsc(sp.csr_array(CHAIN))),
    (saved(np.save, np.array([CHAIN, None], object)), "scipy.sparse.save_npz", NPZ),
    (saved(np.save, np.array([["a"]])), "Save an array of numbers", NPY),
    (saved(np.save, CHAIN[None, None]), "Save a vector or a matrix", NPY),
    (matlab(title="beam"), "Save one in it", MAT),
    (matlab(i=LOAD, j=LOAD, v=LOAD), "sparse(i, j, v)", MAT),
    (matlab_hdf5(A=CHAIN)[:-100], "'-v7'", MAT),
    (b"Octave-1-L\0", "'-v7'", MAT),
    ("# Created by Octave\n", "'-v7'", MAT),
    (struct.pack("<5i", 0, 1, 1, 0, 2) + b"K\0" + bytes(8), "'-v7'", MAT),
    (b"\x89HDF\r\n", TRIPLETS, ENTRIES),
    (b"\x01\0\x02", TRIPLETS, ENTRIES),
    ("  (0, 0)\t4.5\n", TRIPLETS, ENTRIES),
    ("#  HashMatrix Matrix (COO)\n3 3 5 1 0 1 0\n" + ENTRIES, TRIPLETS, ENTRIES),
    ("[row 0]\n (0,4.5) (1,-1.25)\n", TRIPLETS, ENTRIES),
    (str(CHAIN), "without brackets", re.sub(r"[][]", "", str(CHAIN))),
    (b"\x80\x04", "scipy.sparse.save_npz", NPZ),
    ("DMIG    KAAX\n", "scipy.sparse.save_npz", NPZ),
    (" K:\n [1,1]: 4.500e+00\n", "*EXPORT,K,MMF", MTX),
    ("*HEADING\n", "*MATRIX OUTPUT", ABAQUS),
    (
        "*MATRIX INPUT, NAME=K, SCALE FACTOR=1\n" + ABAQUS,
        "Delete that parameter",
        "*MATRIX INPUT, NAME=K\n" + ABAQUS,
    ),
    ("<html>", "Download the file itself", MTX),
    ("version https://git-lfs", "git lfs pull", MTX),
    *((start, "Unpack it first", MTX) for start in (b"\x28\xb5\x2f\xfd", b"\x1f\x9d", b"Rar!")),
    (zipped({"A.npz": zipped({"A.mtx": MTX})}), "Unpack it first", zipped({"A.mtx": MTX})),
    (zipped({}), "the step that wrote it", zipped({"A.mtx": MTX})),
    (zipped({"xl/workbook.xml": ""}), "as CSV", CSV),
    ("PAR1", "as CSV", CSV),
    ("%PDF-", "as text or CSV", CSV),
    ("row,col\n1,1\n2,1\n", "Add a column of values", CSV),
    (CSV.replace("2,2,", "2.5,2,"), "whole numbers from 0 or 1", CSV),
    (CSV.replace(",3.5", ","), "a number in each column", CSV),
    ("9\n" + ENTRIES, "or delete it", ENTRIES),
    ("0,1,2\n0,0,4\n1,1,4\n2,1,1\n2,2,4\n", "delete it", ENTRIES),
    ("4 1 1\n1 2 1\n4 2 2\n5 3 3\n", "'value,row,col'", "value,row,col\n" + VALUE_FIRST),
]

PLAIN = "1.5\n-2\n0.25\n"
BY_ROW = "row,value\n1,1.5\n2,-2\n3,0.25\n"
VECTORS = [
    ("b = [1.5, -2, 0.25];", "without brackets", PLAIN),
    ("load\n", "one number on each line", "load\n" + PLAIN),
    ("1.5\n-2\n", "files belong together", PLAIN),
    ("1.5 -2 0.25\n1.5 -2 0.25\n", "each vector as a column", PLAIN),
    ("1,5\n-2,0\n0,25\n", "add a header row", "load\n1,5\n-2,0\n0,25\n"),
    ("1,500.0\n2,200.0\n3,250.0\n", "semicolons", "1;1.5\n2;-2\n3;0.25\n"),
    ("row,value\n1,1,5\n2,-2\n3,0,25\n", "semicolons", "row;value\n1;1,5\n2;-2\n3;0,25\n"),
    ("1.500000e+00\n-2.000000e+00\n2.5", "end the line", "1.500000e+00\n-2.000000e+00\n.25\n"),
    (LOAD_MATRIX_MARKET.replace("matrix array real general", "vector array real symmetric"),
     "Declare it general", "%%MatrixMarket vector array real general\n3\n" + PLAIN),
    (GENERAL.replace("real", "pattern") + "3 1 1\n1 1\n", "a file with real", LOAD_MATRIX_MARKET),
    ("node\n1\n2\n3\n", "Add a column of values", BY_ROW),
    ("node,f\n7,1.5\n3,-2\n9,0.25\n", "Sort the lines", "node,f\n3,1.5\n7,-2\n9,0.25\n"),
    ("node,f\n2,1.5\n9,-2\n", "one value for each row", PLAIN),
    ("node,dof,f\n2,1,1.5\n2,2,-2\n", "as 'row value'", "3 0.25\n1 1.5\n2 -2\n"),
    ("1 FX 1.5\n", "as 'row,value'", BY_ROW),
    ("node,fx,fy\n1,1.5,-2\n", "as 'row,value'", BY_ROW),
]  # fmt: skip
OF_ABAQUS = [
    ("node,f\n2,0.25\n", "as 'node, dof, value'"),
    ("node,dir,f\n2,x,0.25\n", "as 'node,dof,value'"),
    ("node,fx,fy\n1,1.5,-2\n", "as 'node,dof,value'"),
]


def save(name, contents):
    Path(name).unlink(missing_ok=True)
    Path(name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return name


def solved(spcg, A, b, matrix=CHAIN):
    """The load that the command's x answers."""
    run = spcg("solve", A, "-b", b, "-o", "x.npy")
    assert run.status == 0, run.err
    return matrix @ np.load("x.npy")


def refused(spcg, *words):
    run = spcg("solve", *words)
    assert run.status == 2
    return run.err


def offered(message):
    return [shlex.split(path)[0] for path in re.findall(r"(?:give|or) (\w+:[\w.,:]*\w)", message)]


@pytest.mark.parametrize(("bad", "remedy", "good"), MATRICES, ids=[case[1] for case in MATRICES])
def test_a_matrix_is_mended(spcg, bad, remedy, good):
    assert remedy in refused(spcg, save("A", bad))
    assert_allclose(solved(spcg, save("A", good), save("b", PLAIN)), LOAD)


@pytest.mark.parametrize(("bad", "remedy", "good"), VECTORS, ids=[case[1] for case in VECTORS])
def test_a_load_is_mended(spcg, bad, remedy, good):
    assert remedy in refused(spcg, save("A", MTX), "-b", save("b", bad))
    assert_allclose(solved(spcg, "A", save("b", good)), LOAD)


@pytest.mark.parametrize(("bad", "remedy"), OF_ABAQUS)
def test_a_load_for_abaqus_is_mended(spcg, bad, remedy):
    assert remedy in refused(spcg, save("A", ABAQUS), "-b", save("b", bad))
    good = "node,dof,value\n2,1,0.25\n1,1,1.5\n1,2,-2\n"
    assert_allclose(solved(spcg, "A", save("b", good)), LOAD)


@pytest.mark.parametrize(
    ("bad", "remedy", "good", "expected"),
    [
        ("1 3\n4 2\n", "one on each line", "1\n3\n4\n2\n", [1, 3, 4, 2]),
        ("1 3\n4 2\n", "as 'row,value'", "row,value\n1 3\n4 2\n", [3, 0, 0, 2]),
        ("0,1\n2,5.5\n", "delete it", "2,5.5\n", [0, 5.5, 0, 0]),
        ("0,1\n2,5.5\n", "with a decimal point", "0,1.0\n2,5.5\n", [1, 0, 5.5, 0]),
        ("1 3\n2 5\n3 7\n", "a line for row 4", "1 3\n2 5\n3 7\n4 0\n", [3, 5, 7, 0]),
    ],
)
def test_each_meaning_of_a_short_table_can_be_given(spcg, bad, remedy, good, expected):
    assert remedy in refused(spcg, save("A", saved(np.save, np.eye(4))), "-b", save("b", bad))
    assert_allclose(solved(spcg, "A", save("b", good), np.eye(4)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("contents", "meanings"),
    [
        ("node\n1\n2\n3\n", [[1, 2, 3]]),
        ("node,f\n7,1.5\n3,-2\n9,0.25\n", [LOAD]),
        ("10 1.5\n20 -2\n35 0.25\n", [LOAD, np.c_[[10, 20, 35], LOAD]]),
        ("1 1.5\n2 -2\n3 0.25\n", [np.c_[1:4, LOAD]]),
        ("node,case,f\n1,9,1.5\n2,9,-2\n3,9,0.25\n", [LOAD, np.c_[[9, 9, 9], LOAD]]),
        ("node,fx,fy\n2,1.5,-2\n", [[[0, 0], [1.5, -2], [0, 0]]]),
        ("x,f\n0.5,1.5\n1,-2\n1.5,0.25\n", [[0.5, 1, 1.5]]),
        ("# x f\n0.5 1.5\n1 -2\n1.5 0.25\n", [LOAD]),
        (saved(np.save, np.c_[1:4, LOAD]), [LOAD]),
        (matlab(F=LOAD, F2=2 * LOAD), [LOAD, 2 * LOAD]),
        (matlab(b=LOAD, F=2 * LOAD), [2 * LOAD]),
        (zipped({"F.txt": PLAIN, "rhs.txt": "1\n2\n3\n"}), [LOAD, [1, 2, 3]]),
    ],
    ids=range(12),
)
def test_each_selector_that_is_offered_gives_its_meaning(spcg, contents, meanings):
    message = spcg("solve", save("A", MTX), "-b", save("b", contents)).err
    for choice, expected in zip(offered(message), meanings, strict=True):
        assert_allclose(solved(spcg, "A", choice), expected, atol=1e-12)


@pytest.mark.parametrize(
    "contents",
    [
        matlab(K=CHAIN, F=np.ones(5)),
        matlab(A=CHAIN, b=np.ones(5)),
        petsc(sp.csr_array(CHAIN), np.ones(5)),
        zipped({"A.mtx": MTX, "b.txt": "1.5\n-2\n"}),
    ],
    ids=range(4),
)
def test_a_stored_load_that_does_not_fit_is_not_replaced_by_a_random_one(spcg, contents):
    assert "the right-hand side with -b" in refused(spcg, save("A", contents))
    assert_allclose(solved(spcg, "A", save("b", PLAIN)), LOAD)


@pytest.mark.parametrize(
    ("contents", "selector"),
    [
        (MAT, ":K"),
        (zipped({"A.mtx": MTX}), ":K.mtx"),
        (zipped({"K.mtx": MTX, "M.mtx": WHOLE}), ""),
        (zipped({"stiffness": MTX}), ""),
    ],
    ids=range(4),
)
def test_each_matrix_that_is_offered_is_solved(spcg, contents, selector):
    choices = offered(refused(spcg, save("A", contents) + selector))
    assert choices
    for choice in choices:
        assert_allclose(solved(spcg, choice, save("b", PLAIN)), LOAD)


@pytest.mark.parametrize(
    ("name", "remedy", "good"),
    [("K.full", "*EXPORT", MTX), ("K.odb", "*MATRIX OUTPUT", ABAQUS), ("K.op2", "save_npz", NPZ)],
    ids=range(3),
)
def test_a_binary_file_is_known_by_its_name(spcg, name, remedy, good):
    assert remedy in refused(spcg, save(name, b"\x01\0\x02"))
    assert_allclose(solved(spcg, save("A", good), save("b", PLAIN)), LOAD)


def test_matlab_hdf5_is_read_once_h5py_is_there(spcg, monkeypatch):
    save("A", matlab_hdf5(A=CHAIN))
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "h5py", None)
        assert "pip install h5py" in refused(spcg, "A")
    assert_allclose(solved(spcg, "A", save("b", PLAIN)), LOAD)


def test_a_choice_within_standard_input_is_made_in_a_file(spcg, monkeypatch):
    contents = matlab(K=CHAIN, M=2 * CHAIN)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(contents)))
    assert "save it as a FILE and give FILE:K" in refused(spcg, "-")
    assert_allclose(solved(spcg, save("FILE", contents) + ":K", save("b", PLAIN)), LOAD)


@pytest.mark.parametrize(
    ("variable", "low", "high"),
    [
        ("SPCG_MAX_MEMORY", "100", "8G"),
        ("SPCG_MAX_MEMORY", "much", "8G"),
        ("SPCG_MAX_EXPANSION", "2", "500"),
        ("SPCG_MAX_LINE", "1K", "8G"),
    ],
)
def test_the_limit_that_is_named_can_be_raised(spcg, monkeypatch, variable, low, high):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 1000)
    comments = "% a comment\n" * 1000
    save("A", gzip.compress(MTX.replace(BANNER, BANNER + comments).encode()))
    monkeypatch.setenv(variable, low)
    assert variable in refused(spcg, "A")
    monkeypatch.setenv(variable, high)
    assert_allclose(solved(spcg, "A", save("b", PLAIN)), LOAD)
