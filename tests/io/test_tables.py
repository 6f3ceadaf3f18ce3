import warnings

import pytest
from numpy.testing import assert_array_equal

from spcg import io
from spcg.io import text

ONE = [1.5, -2, 0.25]
TWO = [[1.5, 4], [-2, 5.5]]

READ = {
    "column": ("1.5\n-2\n0.25", ONE),
    "row": ("1.5 -2 .25\n", ONE),
    "row with commas": ("1.5, -2, .25\n", ONE),
    "header": ("load (kN)\n1.5\n-2\n0.25\n", ONE),
    "header with digits": ("b1\n1.5\n-2\n0.25\n\n", ONE),
    "comments": ("# by numpy\n% or MATLAB\n1.5 # first\n-2\n0.25\n", ONE),
    "quoted": ('"b"\r\n"1.5"\r\n"-2"\r\n"0.25"\r\n', ONE),
    "trailing separator": ("b,\n1.5,\n-2,\n0.25,\n,\n", ONE),
    "empty first column": (",b\n,1.5\n,-2\n,0.25\n", ONE),
    "excel unicode": ("Größe\r\n1.5\r\n\u22122\r\n0.25\r\n".encode("utf-16"), ONE),
    "excel bom": ("1.5\r\n-2\r\n0.25\r\n".encode("utf-8-sig"), ONE),
    "legacy header": ("Größe\n1.5\n-2\n0.25\n".encode("cp1252"), ONE),
    "spaces": ("  1.5   4\n -2   5.5\n", TWO),
    "commas": ("b1,b2\n1.5,4\n-2,5.5\n", TWO),
    "tabs": ("case one\tcase two\n1.5\t4\n-2\t5.5\n", TWO),
    "semicolons": ("1.5;4\n-2;5.5\n", TWO),
    "whole numbers under two names": ("p,q\n1,5\n2,5\n", [[1, 5], [2, 5]]),
    "three whole numbers": ("1,5,2\n2,5,3\n", [[1, 5, 2], [2, 5, 3]]),
    "a count that is data": ("p,q\n1,5.5\n2,5\n", [[1, 5.5], [2, 5]]),
    "complex": ("1.5+2j\n (-2e0-1e-3j)\n3i\n4\n", [1.5 + 2j, -2 - 0.001j, 3j, 4]),
}

READ_WITH_A_NOTE = {
    "decimal commas": ("1,5\n-2\n0,25\n", ONE, "line 1: commas"),
    "under one name": ("b\n1,5\n-2,0\n0,25\n", ONE, "line 2: commas"),
    "under a quoted name": ('"load, kN"\n1,5\n-2,0\n0,25\n', ONE, "line 2: commas"),
    "with a leading zero": ("1,05\n2,50\n", [1.05, 2.5], "commas"),
    "quoted commas": ('"1,5",4\n-2,"5,5"\n', TWO, "commas"),
    "semicolons": ("1,5;4\n-2;5,5\n", TWO, "commas"),
    "tabs": ("1,5\t4\n-2\t5,5\n", TWO, "commas"),
    "thousands": ('"1,250.5"\n-2\n', [1250.5, -2], "thousands separator"),
    "thousands points": ("-1.250.000,5;4\n2,5;5\n", [[-1250000.5, 4], [2.5, 5]], "thousands|comma"),
    "thousands no-break": ("1\u202f250,5;4\n2;5\n", [[1250.5, 4], [2, 5]], "thousands|comma"),
    "thousands apostrophe": ("1'250\n-2\n", [1250, -2], "thousands separator"),
    "code fence": ("```text\n1.5\n-2\n0.25\n```\n", ONE, "closing"),
    "pandas or values": ("0,1\n1.5,4\n", [[0, 1], [1.5, 4]], "header that pandas writes"),
    "not finite": ("inf+1j\n2\n", [complex("inf+1j"), 2], "line 1: .* infinite"),
    "not a header": ("nan 1\n2 3\n", [[float("nan"), 1], [2, 3]], "line 1: .* NaN"),
    "pandas": (",0\n0,1.5\n1,-2.0\n2,0.25\n", ONE, "numbers the rows"),
    "pandas, two columns": (",0,1\n0,1.5,4\n1,-2,5.5\n", TWO, "numbers the rows"),
    "titles": ("Case 1\n\nb\n1.5\n-2\n0.25\n", ONE, "line 4: all before this line"),
    "first value lost": ('b\n""\n1.5\n-2\n0.25\n', ONE, "line 3: all before this line"),
    "first value mistyped": ("about 7\n1.5\n-2\n0.25\n", ONE, "line 2: all before this line"),
    "labels": ('at,b,why\nN1,1.5,\nN2,-2,"up, a bit"\nN3,.25,x\n', ONE, "without numbers"),
    "gap": ("1.5\n-2\n\n0.25\n", ONE, "line 3: lines without numbers"),
}

REFUSED = {
    "one or two": ("1,5\n2,5\n", "line 1: '1,5' is ambiguous"),
    "thousands": ("b\n1,250\n7\n", "line 2: a number such as 1,250"),
    "thousands in some": ('"1,250.5"\n"2,000"\n', "line 2: a number such as 1,250"),
    "thousands points or columns": ("1,5\n1.250,5\n", "'1.250,5' is ambiguous"),
    "no forces": ("node\tforce\n11\t\n25\t\n", "there are no values"),
    "thousands or columns": ("b\n1,250.5\n2,000.0\n", "line 2: '1,250.5' is ambiguous"),
    "thousands spaces": ("1 250,5\n2 000,0\n", "line 1: '1 250,5' is ambiguous"),
    "thousands no-break": ("1\xa0250\n2\xa0000\n", "line 1: '1\\xa0250' is not a number"),
    "only a legacy space": (b"0 \xa0\n", "line 1: "),
    "ragged": ("1 2\n3\n", "line 2: the row '3'"),
    "surplus": ("1.5,2\n3,4,5\n", "line 2: the row"),
    "empty cell": ("p,q\n1.5,2\n,4\n", "line 3: the row"),
    "empty first cell": ("p,q\n1.5,\n3,4\n", "line 3: the row"),
    "word in the first row": ("p,q\n1.5,about 2\n3,4\n", "line 3: the row"),
    "shifted by a tab": ("p\tq\n1.5\t2\n\t3\t4\n", "line 3: the row"),
    "bad first value": ("4.5x\n1\n", "line 1: '4.5x' is not"),
    "missing first value": ("n/a\n1\n", "line 1: 'n/a' is not"),
    "spreadsheet error": ("b\n1\n#DIV/0!\n2\n", "line 3: '#DIV/0!' is not"),
    "spreadsheet error first": ("b\n#N/A\n2\n", "line 2: '#N/A' is not"),
    "per cent": ("1\n5 %\n", "line 2: "),
    "total": ("p,q\n1.5,2\nTotal,2\n", "line 3: 'Total' is not"),
    "header only": ("load\n", "no numbers"),
    "misspelt banner": ("%%Matrix Market matrix array real general\n1\n7\n", "banner"),
    "pattern": ("%%MatrixMarket matrix coordinate pattern general\n2 1 1\n1 1\n", "no values"),
}


@pytest.mark.parametrize("name", READ)
def test_read(file, name):
    contents, expected = READ[name]
    assert_array_equal(io.read_vector(file(contents)), expected)


@pytest.mark.parametrize("name", READ_WITH_A_NOTE)
def test_read_with_a_note(file, name):
    contents, expected, note = READ_WITH_A_NOTE[name]
    with pytest.warns(io.FileWarning, match=note):
        assert_array_equal(io.read_vector(file(contents)), expected)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(refusal, name):
    contents, message = REFUSED[name]
    assert message in refusal(contents, io.read_vector)


def test_many_chunks_of_which_one_is_quoted(file, refusal, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 64)
    contents = "p,q\n" + "".join(f"{k}.5,{k}\n" for k in range(100))
    expected = [[k + 0.5, k] for k in range(100)]
    assert_array_equal(io.read_vector(file(contents.replace("70.5", '"70.5"'))), expected)
    assert "line 72" in refusal(contents.replace("70.5", "x"), io.read_vector)


LOADS = [1.5, -2, 0.25, 7]
NUMBERED = "".join(f"{k + 1},{load}\n" for k, load in enumerate(LOADS))


@pytest.mark.parametrize(
    "contents",
    [
        *(f"{header}\n{NUMBERED}" for header in ("Column1,Column2", "Var1,Var2", "Load ID,Load")),
        *(f"{title}\nnode,force\n{NUMBERED}" for title in ("3D beam", "2024-03-01", "Case, 1")),
        ",node,force\n3,4,7\n0,1,1.5\n2,3,0.25\n1,2,-2\n",
        "force,joint\n1.5,1\n-2,2\n0.25,3\n7,4\n",
        "Force, kN\n1,5\n-2,0\n0,25\n7,0\n",
    ],
)
def test_one_load_under_other_headings(file, contents):
    with pytest.warns(io.FileWarning):
        assert_array_equal(io.read_vector(file(contents), 4), LOADS)


@pytest.mark.parametrize(
    "contents", ["V1,V2\n" + NUMBERED, "x,y\n" + NUMBERED, "1.5,1\n-2,2\n0.25,3\n7,4\n"]
)
def test_a_vector_that_counts_the_lines_is_pointed_out(file, contents):
    with pytest.warns(io.FileWarning, match="If it holds node numbers") as notes:
        assert io.read_vector(file(contents), 4).shape == (4, 2)
    offered = str(notes[0].message).rpartition("give ")[2].rstrip(".").strip("'")
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(io.read_vector(offered, 4), LOADS)


@pytest.mark.parametrize("rows", ["1,1,5\n2,2,5\n3,0,25\n", "1,7\n2,2,5\n3,0,25\n"])
def test_decimal_commas_between_commas_are_refused(refusal, rows):
    message = refusal("node,force\n" + rows, io.read_vector)
    assert "names 2 columns" in message
    assert "decimal commas" in message


@pytest.mark.parametrize("name", ["", "id"])
def test_triplets_after_a_column_of_line_numbers(file, name):
    with pytest.warns(io.FileWarning):
        A = io.read_matrix(file(f"{name},row,col,value\n0,1,1,4\n1,1,2,-1\n3,2,2,5\n"))
    assert_array_equal(A.toarray(), [[4, -1], [-1, 5]])


def test_semicolons_settle_what_may_be_thousands(file, refusal):
    assert "semicolons" in refusal("node force\n1 100,5\n2 200,5\n", io.read_vector)
    with pytest.warns(io.FileWarning):
        assert_array_equal(io.read_vector(file("node force\n1;100,5\n2;200,5\n")), [100.5, 200.5])


PLAIN = "".join(f"{load}\n" for load in LOADS)


@pytest.mark.parametrize(
    "contents",
    [
        *(f"{first}\n{PLAIN}" for first in ("3D beam", "2024-03-01", "Load case, 1", "4 1")),
        *(f"{first}\n{NUMBERED}" for first in ("3D beam", "Nr,2024", "4", "4,1", "4\nnode,force")),
        "4\n" + NUMBERED.replace(",", ";"),
        *(f"node,force\n{NUMBERED}{end}" for end in ("End\n", "\nEND", "\x1a", "End,\r\n\x1a")),
        NUMBERED.rstrip() + "\x1a",
        "node,force\nN4,7\nN3,0.25\nN1,1.5\nN2,-2\n",
        "N4,7\nN3,0.25\nN1,1.5\nN2,-2\n",
        ",node,force\n0,N4,7\n1,N3,0.25\n2,N1,1.5\n3,N2,-2\n",
        "node,dir,force\n1,x,1.5\n1,y,-2\n2,x,0.25\n2,y,7\n",
        "% Nodes: 4\n% x   y   f (N)\n" + "".join(f"0.5 0.25 {load}\n" for load in LOADS),
        "1 FX 1.5\n1 FY -2\n2 FX 0.25\n2 FY 7\n",
        "0,1\n" + NUMBERED.replace(",7", ",7.0"),
        "0\t1\n" + NUMBERED.replace(",", "\t"),
        "0,1.5\n1,-2\n2,0.25\n3,7\n",
        ",0,1\n0,2,-2.0\n1,1,1.5\n2,3,0.25\n3,4,7.0\n",
        "Node,X Location (m),Force (N)\n" + NUMBERED.replace(",", ",0.5,"),
    ],
)
def test_one_load_among_other_lines_and_labels(file, contents):
    with pytest.warns(io.FileWarning):
        assert_array_equal(io.read_vector(file(contents), 4), LOADS)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ("node,dir,force\n2,y,5.5\n4,x,1.5\n", "line 2: column 'dir' gives directions"),
        ("2,FY,5.5\n", "as 'row,value'"),
        ("1 FX 5.5\n", "column 2 gives directions as text, such as 'FX'"),
        ("node,fx,fy\n2,1.5,5.5\n", "components at a node"),
        ("Joint;Force X (N);Force Y (N)\n2;1.5;5.5\n", "components at a node"),
        ("2 1.5 5.5\n", "components at a node"),
        ("node,case,force\n" + NUMBERED.replace(",", ",9,"), "column 'case' is ambiguous"),
        ("1 3\n4 2\n", "one vector that is wrapped"),
        ("1.5 3\n4.5 2\n", "one vector that is wrapped"),
        ("0,1\n3,5.5\n2,1.5\n", "line 1: this line is ambiguous"),
        ("p,q\n1.5,\n3,4\n", "as the first, '1.5,'"),
        ("node,dir,force\n2,up,5.5\n", "gives directions"),
        ("node,dir,force\n1,y,1.5\n1,x,-2\n2,x,0.25\n2,y,7\n", "not in the order"),
        ("node,dir,force\n1,x,1.5\n1,-y,2\n2,x,0.25\n2,y,7\n", "signs"),
        ("node,force\nN40,7\nN3,0.25\nN1,1.5\nN2,-2\n", "neither in order"),
        ("5\n" + NUMBERED, "line 1: '5' is not a row like the 4 below it"),
        ("1.5 kN\n" + PLAIN, "line "),
        ("1.5\nEnd\n-2\n", "line 2: 'End' is not a number"),
        ("1.5\n-2\nEnd\n7", "line 3: 'End' is not a number"),
    ],
)
def test_lines_and_labels_that_leave_a_doubt(refusal, contents, cause):
    assert cause in refusal(contents, lambda path: io.read_vector(path, 4))


@pytest.mark.parametrize(
    ("contents", "titles", "last"),
    [
        ("node,dead,wind\n2,1.5,5.5\n", "'dead' and 'wind'", [0, 5.5, 0, 0]),
        ("row,fx,fy\n2,1.5,5.5\n", "'fx' and 'fy'", [0, 5.5, 0, 0]),
    ],
)
def test_the_columns_taken_as_loads_are_named(file, contents, titles, last):
    with pytest.warns(io.FileWarning) as notes:
        io.read_vector(file(contents), 4)
    note = str(notes[-1].message)
    assert f"{titles} were taken as 2 separate loads" in note
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(io.read_vector(note.split()[-1].strip(".'"), 4), last)


@pytest.mark.parametrize(
    "contents",
    [
        "K,1,2\n1,4,-1.5\n2,-1.5,5\n",
        "node;1;2\n1;4;-1.5\n2;-1.5;5\n",
        "2\n4 -1.5\n-1.5 5\n",
        "0,1,2\n0,0,4.0\n1,0,-1.5\n1,1,5.0\n",
        "0,1,2\n1,1,4\n2,1,-1.5\n2,2,5\n",
        "0,0,0,4\n1,1,0,-1.5\n2,1,1,5\n",
        "1 1 1 4\n2 1 2 -1.5\n3 2 1 -1.5\n4 2 2 5\n",
        "4 1 1\n-1.5 2 1\n5 2 2\n",
        "4 0 0\n-1.5 1 0\n-1.5 0 1\n5 1 1\n",
        *(f"{counts}\n1 1 4\n2 1 -1.5\n2 2 5\n" for counts in ("2", "3", "2 3", "2 2")),
    ],
)
def test_matrices_under_a_corner_or_counts(file, contents):
    with pytest.warns(io.FileWarning):
        assert_array_equal(io.read_matrix(file(contents)).toarray(), [[4, -1.5], [-1.5, 5]])


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("0,1,2\n0,0,3\n0,0,1\n1,0,2\n1,1,5\n", [[4, 2], [2, 5]]),
        ("1 1 1 4\n2 2 2 5\n", [[4, 0], [0, 5]]),
        ("1 1 4 0\n2 2 5 0\n", [[4, 0], [0, 5]]),
        ("1 1 1 4 0\n2 2 1 0 1\n3 1 2 0 -1\n4 2 2 5 0\n", [[4, -1j], [1j, 5]]),
        ("0,1\n1.5,2.0\n3.0,4.0\n5.0,6.5\n", [[1.5, 2], [3, 4], [5, 6.5]]),
    ],
)
def test_entries_are_told_from_headers_and_line_numbers(file, contents, expected):
    with pytest.warns(io.FileWarning):
        assert_array_equal(io.read_matrix(file(contents)).toarray(), expected)


def test_a_first_line_like_a_header_is_kept_if_the_length_needs_it(file):
    assert_array_equal(io.read_vector(file("0,1\n1.5,2.5\n"), 2), [[0, 1], [1.5, 2.5]])
