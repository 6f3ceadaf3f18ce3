"""Harwell-Boeing, PETSc, MATLAB and NumPy files."""

import pickle
import struct
import zipfile
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sample_files import CHAIN, HARWELL_BOEING, LOAD, boeing, matlab, matrix_files, petsc, saved

from spcg import io

SPARSE = sp.csr_array(CHAIN)
HERMITIAN = CHAIN + 1j * (np.tril(CHAIN, -1) - np.triu(CHAIN, 1))
WIDE = sp.csr_array(np.random.default_rng(0).normal(size=(4, 6)).clip(0))


@pytest.mark.parametrize(
    ("values", "format"),
    [
        ("0.450D+01-.125D+010.350D+01-.500D+00\n0.275D+01", "(4D9.3)"),
        (" 0.450E 01-0.125E 01 0.350E 01-0.500E 00 0.275E 01", "(5E10.3)"),
        ("  4.500D+00 -1.250D+00  3.500D+00 -5.000D-01  2.750D+00", "(1P,5D11.3)"),
        ("  45.0 -12.5  35.0  -5.0  27.5", "(1p5f6.1)"),
        ("  4.50 -1.25  3.50 -0.50  2.75".ljust(72) + "CARD0007", "(5(F6.2))"),
    ],
)
def test_fortran_fields(file, values, format):
    system = io.read_system(file(boeing(values, format)))
    assert_array_equal(system.matrix.toarray(), CHAIN)
    assert (system.format, system.comments) == ("Rutherford-Boeing", "Title")


def test_boeing_kinds(file):
    values = "4.5 0. -1.25 -1.25 3.5 0. -.5 -.5 2.75 0."
    assert_array_equal(io.read_matrix(file(boeing(values, "(10F8.2)", "cha"))).toarray(), HERMITIAN)
    skew = io.read_matrix(file(boeing(" 7", "(9I2)", "iza", "1 2 2 2", "3")))
    assert_array_equal(skew.toarray(), [[0, 0, -7], [0, 0, 0], [7, 0, 0]])
    pattern = io.read_system(file(boeing("", "", "PSA")))
    assert pattern.pattern
    assert_array_equal(pattern.matrix.toarray(), CHAIN != 0)


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    matrix = sp.csc_matrix(WIDE - 0.5 * WIDE.sign())
    scipy.io.hb_write(tmp_path / "A.rua", matrix[:, :4])
    assert_array_equal(io.read_matrix(tmp_path / "A.rua").toarray(), matrix[:, :4].toarray())


def test_sparse_right_hand_side(file):
    *lines, _ = HARWELL_BOEING.splitlines(keepends=True)
    lines[4] = "MNN 2 1\n"
    contents = "".join(lines) + "   1   1   2\n   3\n  2.50000000E-01\n"
    assert_array_equal(io.read_system(file(contents)).b, [[0, 0], [0, 0], [0, 0.25]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RSA", "RSE", "line 3: this file holds element matrices"),
        ("(5I4)", "(5A4)", "line 4: "),
        ("   1   2   2", "   0   2   2", "line 7: 0 is not an index"),
        ("   1   3   5   6", "   1   5   3   6", "pointers"),
        ("  3.50000000E+00", "", "line 8: the file is damaged or cut off"),
        ("  3.50000000E+00", "****************", "line 8: '****************' is not a number"),
        ("  3.50000000E+00", "              35", "line 8: '35' is ambiguous"),
        ("   1   2   2", "   1 \xa0   2", "line 7: the file is damaged"),
        ("2.75000000E+00", "2.7500000E+400", "line 9: '2.7500000E+400' is beyond"),
        ("2             1\nRSA", "2             0\nRSA", "line 5"),
        ("2.50000000E-01\n", "2.50000000E-0", "line 10: the file is cut off"),
    ],
)
def test_bad_harwell_boeing(refusal, old, new, message):
    assert old in HARWELL_BOEING
    assert message in refusal(HARWELL_BOEING.replace(old, new))


@pytest.mark.parametrize("integer", [">i4", ">i8"])
def test_complex_petsc(file, integer):
    data = petsc(sp.csr_array(HERMITIAN), 1j * LOAD, integer=integer, scalar=">c16")
    with pytest.warns(io.FileWarning, match="the first of each"):
        system = io.read_system(file(data + petsc(LOAD, integer=integer)))
    assert_array_equal(system.matrix.toarray(), HERMITIAN)
    assert_array_equal(system.b, 1j * LOAD)


@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
@pytest.mark.parametrize("rounding", [0, 1e-6])
def test_single_precision_complex_petsc_is_told_by_being_hermitian(file, form, rounding):
    matrix = (HERMITIAN * (1 + rounding * np.tri(3))).astype("F")
    with pytest.warns(io.FileWarning, match="single-precision complex"):
        system = io.read_system(file(petsc(form(matrix), 1j * LOAD, scalar=">c8")))
    assert_array_equal(system.matrix.toarray(), matrix, strict=True)
    assert_array_equal(system.b, (1j * LOAD).astype("F"), strict=True)


def test_petsc_doubles_are_not_taken_for_complex_singles(file):
    random = np.random.default_rng(0).normal(size=(50, 3, 3))
    # As singles, the low words are 0 and −0 across the diagonal; then 2 and −2 on it.
    step = 2.0**-22
    contrived = [[[2, 1], [1 + 2 * step, 2]], [[1 + step, 1], [1, 1 + 3 * step]]]
    for matrix in [*random, *(random + random.swapaxes(1, 2)), *np.array(contrived)]:
        found = io.read_matrix(file(petsc(sp.csr_array(matrix))))
        assert_array_equal(found.toarray(), matrix, strict=True)


def test_single_precision_petsc(file):
    with pytest.warns(io.FileWarning, match="single precision"):
        matrix = io.read_matrix(file(petsc(WIDE, scalar=">f4")))
    assert_array_equal(matrix.toarray(), WIDE.toarray().astype("f"), strict=True)


@pytest.mark.parametrize("matrix", [SPARSE, WIDE])
def test_petsc_cut_anywhere_even_where_it_could_be_single(refusal, matrix):
    data = petsc(matrix)
    for length in range(4, len(data)):
        assert "cut off" in refusal(data[:length])


def test_signalling_nan_raises_no_warning(file):
    data = petsc(CHAIN)[:-8] + bytes.fromhex("7ff0000000000001")
    assert np.isnan(io.read_matrix(file(data)).data[-1])


def test_petsc_column_out_of_range(refusal):
    data = petsc(SPARSE)
    assert "outside the matrix" in refusal(data[:28] + struct.pack(">i", 3) + data[32:])


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [WIDE, WIDE > 0, sp.csc_array(HERMITIAN), HERMITIAN, CHAIN.astype("f"), np.eye(2, dtype="i2")],
)
def test_matlab_matrices(file, matrix, compress):
    others = {"n": 3, "cell": np.array([1, "a"], object), "label": "text", "x": LOAD}
    found = io.read_matrix(file(matlab(compress, K=matrix, **others)))
    assert_array_equal(found.toarray(), sp.csr_array(matrix).toarray())
    assert (found.dtype == np.float32) == (matrix.dtype == np.float32)


def test_matlab_problem(file):
    system = io.read_system(file(matrix_files()["matlab-problem"]))
    assert (system.format, system.comments) == ("MATLAB", "title: Three springs")


def test_big_endian_matlab_with_doubles_packed_as_bytes(file):
    array = struct.pack(">4I 4I HH4s HH4B", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"A", 4, 2, 1, 2, 3, 4)
    data = b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(array)) + array
    assert_array_equal(io.read_matrix(file(data)).toarray(), [[1.0, 3], [2, 4]], strict=True)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (matlab(K=SPARSE, M=SPARSE), "several arrays ('K', 'M')"),
        (matlab(label="text"), "no matrix"),
        (matlab(A=SPARSE)[:-9], "cut off"),
        (matlab(True, A=SPARSE)[:-4] + b"oops", "cannot be decompressed"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "-v7"),
        ("# Created by Octave 8.4.0\n", "-v7"),
    ],
    ids=range(6),
)
def test_bad_matlab(refusal, contents, cause):
    assert cause in refusal(contents)


@pytest.mark.parametrize(
    "matrix", [WIDE.tocsc(), WIDE.tocoo(), WIDE.todia(), WIDE.tobsr((2, 3)), WIDE.astype("F")]
)
def test_what_save_npz_writes(file, matrix):
    found = io.read_matrix(file(saved(sp.save_npz, matrix)))
    assert_array_equal(found.toarray(), matrix.toarray(), strict=True)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", ">i2", "?", "f2", "g"])
def test_npy_in_any_type_and_order(file, dtype):
    array = np.asfortranarray([[1, 0], [1, 1], [0, 0]], dtype)
    found = io.read_vector(file(saved(np.save, array)))
    assert_array_equal(found, array.astype(float), strict=True)


@pytest.mark.parametrize(
    "change",
    [
        {"indices": SPARSE.indices + 1},
        {"indices": SPARSE.indices + 0.5},
        {"indices": SPARSE.indices.astype("i8") + 2**32},
        {"indptr": [0, 900, 5, 7]},
        {"indptr": [0, 7]},
        {"data": [1.0]},
        {"format": "lil"},
        {"format": "coo"},
    ],
)
def test_inconsistent_npz(refusal, change):
    arrays = dict(np.load(BytesIO(saved(sp.save_npz, SPARSE)))) | change
    assert "damaged" in refusal(saved(np.savez, **arrays))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


@pytest.mark.parametrize("save", [np.save, np.savez, lambda file, array: pickle.dump(array, file)])
def test_nothing_is_unpickled(refusal, save):
    assert "pickle" in refusal(saved(save, np.array([Trap()])), io.read_vector)


def test_other_zip_archives(refusal):
    stream = BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "save a spreadsheet as CSV" in refusal(stream.getvalue(), io.read_vector)
