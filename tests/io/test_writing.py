import os
import stat

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sample_files import CHAIN

from spcg import io
from spcg.io import writing
from spcg.io.output import VECTOR_EXTENSIONS, atomic_write, check_output

COLUMNS = np.random.default_rng(0).normal(size=(7, 2))


@pytest.mark.parametrize("array", [COLUMNS, COLUMNS * (1 + 2j), COLUMNS.astype("f")])
@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("x.mtx", scipy.io.mmread),
        ("x.mtx.gz", scipy.io.mmread),
        ("x.npy", np.load),
        ("x.txt", lambda path: np.loadtxt(path, complex)),
        ("X.CSV", lambda path: np.loadtxt(path, complex, delimiter=",")),
    ],
)
def test_others_read_every_digit(tmp_path, monkeypatch, name, load, array):
    monkeypatch.setattr(writing, "_NUMBERS_A_BLOCK", 5)
    io.write(tmp_path / name, array, comment="two\nlines")
    assert_array_equal(load(tmp_path / name), array)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.lil_matrix])
def test_symmetric_storage(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(writing, "_NUMBERS_A_BLOCK", 2)
    path = tmp_path / "A.mtx"
    io.write(path, kind(CHAIN), symmetric=True, comment="Größe\r1 1 1")
    assert scipy.io.mminfo(path)[5] == "symmetric"
    assert_array_equal(sp.csr_array(scipy.io.mmread(path)).toarray(), CHAIN)
    assert io.read_system(path).comments == "Größe\n1 1 1"


@pytest.mark.parametrize(
    ("name", "array", "keywords", "error"),
    [
        ("A.mtx", sp.csr_array(np.triu(CHAIN)), {"symmetric": True}, io.FileError),
        ("A.mtx", CHAIN * 1j, {"symmetric": True}, io.FileError),
        ("A.csv", sp.csr_array(CHAIN), {}, io.FileError),
        ("x.xlsx", COLUMNS, {}, io.FileError),
        ("x.npy", np.ones((2, 2, 2)), {}, io.FileError),
        ("x.npy", ["one"], {}, TypeError),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(tmp_path, name, array, keywords, error):
    (tmp_path / name).write_text("old")
    with pytest.raises(error):
        io.write(tmp_path / name, array, **keywords)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("failure", "error"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), io.FileError)],
)
def test_failure_in_mid_write_leaves_the_old_file(tmp_path, failure, error):
    def write_half():
        with atomic_write(tmp_path / "x.txt", "w") as stream:
            stream.write("new")
            raise failure

    (tmp_path / "x.txt").write_text("old")
    with pytest.raises(error):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_read_only_file_is_kept(tmp_path, monkeypatch):
    (tmp_path / "x.txt").write_text("old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # A mode would not stop root.
    with pytest.raises(io.FileError, match="read-only"):
        io.write(tmp_path / "x.txt", [1.5])
    assert (tmp_path / "x.txt").read_text() == "old"


def test_link_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "x.txt", tmp_path / "link.txt"
    target.touch(0o600)
    link.symlink_to(target)
    io.write(link, [1.5])
    assert link.is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("1.5\n", 0o600)


@pytest.mark.parametrize("name", ["pipe.txt", "pipe.npy"])
def test_named_pipe_is_written_to_and_not_replaced(tmp_path, file, name):
    os.mkfifo(tmp_path / name)
    reader = os.open(tmp_path / name, os.O_RDONLY | os.O_NONBLOCK)
    io.write(tmp_path / name, [1.5])
    assert io.read_vector(file(os.read(reader, 1000))).tolist() == [1.5]
    os.close(reader)


def test_check_output(tmp_path):
    matrix = tmp_path / "A.mtx"
    matrix.touch()
    (tmp_path / "soft.mtx").symlink_to(matrix)
    (tmp_path / "hard.mtx").hardlink_to(matrix)
    (tmp_path / "folder.mtx").mkdir()
    before = set(tmp_path.iterdir())
    causes = {
        "folder.mtx/../A.mtx": "also an input",
        "soft.mtx": "also an input",
        "hard.mtx": "also an input",
        "folder.mtx": "is a folder",
        "missing/x.mtx": "does not exist",
        "x.doc": "one of .mtx",
        "x" * 300 + ".mtx": "cannot be written",
    }
    for name, cause in causes.items():
        with pytest.raises(io.FileError, match=cause):
            check_output(tmp_path / name, VECTOR_EXTENSIONS, [None, matrix])
    check_output(tmp_path / "x.mtx", VECTOR_EXTENSIONS, [matrix, "-"])
    assert set(tmp_path.iterdir()) == before


def test_an_empty_name_is_called_that():
    for attempt in (lambda: io.write("", [1.0]), lambda: io.read_vector("")):
        with pytest.raises(io.FileError, match="name is empty"):
            attempt()
