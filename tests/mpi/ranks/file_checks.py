"""Files that the ranks read and write together, against the serial reader and writer."""

import contextlib
import gzip
import io
import json
import os
import re
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse as sp
from spreading import RANK, SIZE, distance, everyones, meet, own, refusal, whole
from systems import grid, neumann, noise, rough_grid, small_world

import spcg
from spcg.cli import main
from spcg.io import text
from spcg.mpi import reading
from spcg.mpi.halo import Partition
from spcg.mpi.ranks import ranks_of
from spcg.mpi.scatter import scatter_file
from spcg.mpi.writing import write_rows

RANKS = ranks_of(None)
BANNER = "%%MatrixMarket matrix coordinate {}\n"


def saved(name, contents, **options):
    meet()
    if RANK == 0 and isinstance(contents, bytes):
        Path(name).write_bytes(contents)
    elif RANK == 0:
        spcg.io.write(name, contents, **options)
    meet()
    return name


def listed(matrix, kind="real general", end="\n"):
    entries = sp.coo_array(matrix)
    lines = [f"{i + 1} {j + 1} {v}" for i, j, v in zip(*entries.coords, entries.data, strict=True)]
    head = [
        BANNER.format(kind).strip(),
        "% a comment",
        "{} {} {}".format(*entries.shape, len(lines)),
    ]
    return end.join([*head, *lines, ""]).encode()


def read(name, mirror=False):
    """Each rank's rows, and the remarks that each made."""
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        rows, _ = reading.balanced_rows(scatter_file(name, RANKS, is_vector=False), RANKS, mirror)
    return everyones(rows), everyones([str(remark.message) for remark in remarks])


def reads_as(name, matrix, remark=None, mirror=False):
    blocks, (remarks, *others) = read(name, mirror)
    assert np.array_equal(sp.vstack(blocks).toarray(), matrix.toarray()), name
    assert not any(others)
    assert any(remark in each for each in remarks) if remark else remarks == [], remarks


def check_matrices_in_every_layout():
    A, H = rough_grid(5), rough_grid(4, complex)
    reads_as(saved("general.mtx", A), A)
    reads_as(saved("lower.mtx", A, symmetric=True), A)
    reads_as(saved("hermitian.mtx.gz", H, symmetric=True), H)
    reads_as(saved("dense.mtx", A.toarray()), A)
    reads_as(saved("folded.mtx", A.toarray(), symmetric=True), A, "hold the whole matrix")
    reads_as(saved("binary.npz", H), H, "hold the whole matrix")
    reads_as(saved("upper.mtx", listed(sp.triu(A), "real symmetric")), A, "were mirrored")
    reads_as(saved("both.mtx", listed(A, "real symmetric")), A, "read once")
    mixed = sp.tril(sp.triu(A), 1) + sp.tril(A, -2)
    reads_as(saved("mixed.mtx", listed(mixed, "real symmetric")), A, "were mirrored")
    reads_as(saved("half.mtx", sp.triu(H)), H, mirror=True)
    reads_as("general.mtx", A, "read once", mirror=True)


def check_text_as_people_save_it():
    A = rough_grid(4)
    for end in ("\r\n", "\r", "\n\n"):
        reads_as(saved("ends.mtx", listed(A, end=end)), A)
    reads_as(saved("unended.mtx", listed(A)[:-1]), A, "no line end")
    reads_as(saved("marked.mtx", b"\xef\xbb\xbf" + listed(A)), A, "byte order mark")
    reads_as(saved("commas.mtx", listed(A).replace(b".", b",")), A, "line 4: commas")
    reads_as(saved("wide.mtx", listed(A).decode().encode("utf-16")), A, "UTF-16")
    for digits in range(1, 12):  # which moves the cuts between the ranks over every kind of byte
        tiny = BANNER.format("real general") + f"2 2 3\r\n1 1 {'0' * digits}2\r\n2 2 3\r\n2 2 1\r\n"
        reads_as(saved("tiny.mtx", tiny.encode()), sp.diags_array([2.0, 4.0]))


def check_a_large_file_is_shared_out_and_balanced_by_entries():
    A = small_world(3000)
    before = text.BLOCK, reading.ENTRIES_A_ROUND
    text.BLOCK, reading.ENTRIES_A_ROUND = 4096, 1500
    try:
        for name in ("hubs.mtx", "hubs.mtx.gz"):
            share = scatter_file(saved(name, A, symmetric=True), RANKS, is_vector=False)
            parsed = everyones(sum(map(len, share.pieces)))
            assert max(parsed) < 1.15 * sum(parsed) / SIZE
            blocks, _ = read(name)
            assert (sp.vstack(blocks) != A).nnz == 0
            assert max(block.nnz for block in blocks) < 1.02 * A.nnz / SIZE
    finally:
        text.BLOCK, reading.ENTRIES_A_ROUND = before


def check_a_bad_file_gets_the_serial_readers_message():
    good = listed(grid(4))
    for contents in [
        good.replace(b"\n15 16 -1.0", b"\n15 16 minus"),
        good.replace(b"\n9 9 4.0", b"\n9 17 4.0"),
        good[: good.rindex(b"\n16 15") + 1],
        good.replace(b"\n2 2 4.0", b"\n2 2 4,000"),
        good.replace(b"real", b"rael"),
        good.replace(b"general", b"skew-symmetric"),
        gzip.compress(good)[:-20],
        gzip.compress(good.replace(b"\n9 9 4.0", b"\n9 9")),
        b"",
    ]:
        name = saved("bad.mtx", contents)
        serial = refusal(lambda name=name: spcg.io.read_matrix(name))
        assert str(refusal(lambda name=name: read(name))) == str(serial)
    unlike = listed(grid(4), "real symmetric").replace(b"\n15 16 -1.0", b"\n15 16 -2.0")
    assert "differ at entry (15, 16)" in str(refusal(lambda: read(saved("bad.mtx", unlike))))
    assert "no such file" in str(refusal(lambda: read("missing.mtx")))
    vast = (BANNER.format("real general") + f"{10**17} {10**17} 1\n1 1 1\n").encode()
    assert "memory" in str(refusal(lambda: read(saved("vast.mtx", vast))))


def check_vectors_are_written_as_in_serial_and_read_back():
    rows = own(23, "first empty")
    partition = Partition(RANKS, RANKS.offsets(rows.stop - rows.start))
    for x in (noise(23), noise(23, 2, dtype=complex), noise(23, dtype=np.float32)):
        for extension in (".mtx", ".mtx.gz", ".npy", ".txt", ".csv"):
            expected = Path(saved(f"serial{extension}", x, comment="solved"))
            write_rows(name := f"x{extension}", x[rows], partition, "solved")
            unpack = gzip.decompress if extension.endswith(".gz") else bytes
            assert unpack(Path(name).read_bytes()) == unpack(expected.read_bytes())
            back = reading.vector_rows(scatter_file(name, RANKS, is_vector=True), partition, "x")
            assert np.array_equal(whole(back), x)


def check_a_write_that_fails_is_raised_on_every_rank():
    partition = Partition(RANKS, RANKS.offsets(5000))
    meet()
    if RANK == 0:
        os.symlink("/dev/full", "full.mtx")
    for name in ("nowhere/x.mtx", *["full.mtx"] * os.path.exists("/dev/full")):
        error = refusal(lambda name=name: write_rows(name, noise(5000), partition, ""))
        assert "cannot be written" in str(error)


def command(*arguments):
    """The status, output and errors of `spcg solve` on rank 0. The others must print nothing."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(["solve", *arguments])
    first, *others = everyones((status, out.getvalue(), err.getvalue()))
    assert others == [(first[0], "", "")] * len(others)
    return first


def check_the_command_solves_and_resumes():
    A, x = rough_grid(8, complex), noise(64, dtype=complex)
    files = saved("A.mtx", A, symmetric=True), "-b", saved("b.mtx", A @ x), "-o", "x.mtx"
    status, out, _ = command(*files, "--maxiter", "4", "-M", "none")
    assert (status, "--x0 x.mtx" in out) == (1, True)
    status, out, _ = command(*files[:3], "--x0", "x.mtx", "--maxiter", "0", "--json")
    assert np.isclose(
        json.loads(out)["residual"], distance(A @ scipy.io.mmread("x.mtx").ravel(), A @ x)
    )
    status, out, err = command(*files, "-M", "amg", "--one-reduction", "--json")
    assert (status, err, json.loads(out)["preconditioner"]) == (0, "", "amg")
    assert distance(scipy.io.mmread("x.mtx").ravel(), x) < 1e-7


def check_the_command_names_the_method_that_finished():
    indefinite = saved("A.mtx", sp.csr_array(grid(6) - 1.3 * sp.eye_array(36)))
    both = r"Method +CG with the jacobi preconditioner for \d+ steps?, then MINRES for \d+ steps\n"
    assert re.search(both, command(indefinite)[1])
    assert json.loads(command(indefinite, "--json")[1])["method"] == "cg"
    assert re.search(r"Method +CG with", command(saved("A.mtx", grid(6)))[1])


def check_the_command_makes_the_same_b_as_in_serial():
    _, out, _ = command(saved("A.mtx", grid(8)), "-o", "x.npy", "--json")
    error = distance(np.load("x.npy"), np.random.default_rng(0).random(64))
    assert error < 1e-7
    assert np.isclose(json.loads(out)["true_error"], error, rtol=1e-3, atol=0)
    assert json.loads(command(saved("A.mtx", neumann(8)), "--json")[1])["true_error"] < 1e-6


def check_the_command_refuses_once():
    A = saved("A.mtx", grid(3))
    pattern = (BANNER.format("pattern general") + "2 2 1\n1 1\n").encode()
    cases = [
        ([saved("wide.mtx", grid(3)[:4])], "rectangular"),
        ([saved("pattern.mtx", pattern)], "pattern file"),
        ([A, "-b", saved("b.mtx", np.ones(8))], "matrix has 9"),
        ([A, "-o", A], "also an input"),
        ([A, "--frobnicate"], "No such option"),
    ]
    if SIZE > 1:
        cases += [
            ([A, "-M", "ichol"], "'ichol' is not supported over MPI"),
            ([A, "--method", "relaxation"], "--method relaxation is not supported"),
            ([A, "--report", "r.html"], "--report is not supported"),
        ]
    for arguments, words in cases:
        status, out, err = command(*arguments)
        assert (status, out) == (2, ""), arguments
        assert words in err, err


def check_a_launcher_of_another_mpi_is_noticed():
    strange = {"OMPI_COMM_WORLD_RANK": str(RANK), "OMPI_COMM_WORLD_SIZE": "64"}
    with mock.patch.dict(os.environ, strange):
        status, _, err = command(saved("A.mtx", grid(3)))
    assert status == 2
    assert f"started 64 processes, but MPI has joined {SIZE}" in err
