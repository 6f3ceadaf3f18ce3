import os
import tracemalloc
from contextlib import closing
from pathlib import Path

import failing_solvers
import numpy as np
import pytest
import scipy.sparse as sp

from spcg import gallery, io
from spcg.benchmark.catalogue import GALLERY, generate
from spcg.benchmark.contenders import METHODS, Contender, choose
from spcg.benchmark.harness import Harness, Settings
from spcg.benchmark.problems import BenchmarkCase, find_sources
from spcg.cli.gallery import Name
from spcg.cli.options import Method


@pytest.fixture(autouse=True)
def importable_solvers(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(failing_solvers.__file__).parent), prepend=os.pathsep)


def run(contenders, **settings):
    turns = []
    with closing(Harness(contenders, Settings(1e-8, **settings))) as harness:
        (source,) = find_sources(["poisson2d:5"])
        harness.run(source, lambda fraction, solver: turns.append(solver))
    return {row.solver: row for row in harness.rows}, turns


def test_a_solver_that_misbehaves_costs_only_its_own_row():
    expected = {
        "hang": ("timeout", "No answer within 1 s."),
        "die": ("crashed", "Memory may have run out"),
        "complain": ("failed", "no room"),
        "lie": ("not_converged", "the true residual is 1."),
        "give_nan": ("not_converged", "not finite"),
        "vandalise": ("not_converged", "the true residual is 1."),
        "chatter": ("converged", ""),
        "exact": ("converged", ""),
    }
    contenders = [Contender(name, getattr(failing_solvers, name)) for name in expected]
    rows, turns = run(contenders, repeats=3, timeout=1)
    for name, (status, message) in expected.items():
        assert rows[name].status == status
        assert message in rows[name].message
    assert (rows["lie"].residual, rows["lie"].error) == (1, 1)
    assert rows["exact"].error < 1e-14
    # The runs are interleaved, and a failure is not repeated.
    assert turns == [*expected, *["chatter", "exact"] * 2]
    assert len(rows["exact"].times) == 3
    assert rows["exact"].seconds == min(rows["exact"].times)


def test_a_peer_runs_with_one_blas_thread_and_with_those_allowed():
    peer = Contender("peer", failing_solvers.tell_blas_threads, is_peer=True)
    seen = []
    with closing(Harness([peer], Settings(1e-8, repeats=2, timeout=30, threads=3))) as harness:
        harness.run(*find_sources(["poisson2d:3"]), lambda *_: seen.extend(harness.rows))
    assert [row.message for row in seen + harness.rows] == ["1", "3"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("contender", choose(METHODS, None, None), ids=lambda found: found.name)
def test_every_contender_solves_the_system(contender, dtype):
    phases = sp.diags_array(np.exp(1j * np.arange(16)) if dtype is np.complex128 else np.ones(16))
    A = sp.csr_array(phases @ gallery.poisson2d(4) @ phases.conj()).astype(dtype)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    problem = BenchmarkCase(A)
    x = contender.solve(problem.A, problem.b, 1e-9).x
    np.testing.assert_allclose(x, problem.solution, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_residual_and_error_are_right_at_any_scale(scale):
    dense = gallery.poisson2d(3).toarray()
    problem, x = BenchmarkCase(sp.csr_array(scale * dense)), np.arange(9.0)
    truth, norm = problem.solution, np.linalg.norm
    assert problem.residual(x) == pytest.approx(norm(dense @ (x - truth)) / norm(dense @ truth))
    assert problem.error(x) == pytest.approx(norm(x - truth) / norm(truth))


def test_folders_give_their_matrices_once_and_leave_out_the_rest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wanted = ["set/A.MTX.gz", "set/lonely_b.mtx", "set/v1.2.npz", "set/HB/nos1.tar.gz"]
    for name in [*wanted, "set/A_b.mtx", "set/notes.txt", "set/._A.mtx", "set/.git/B.mtx"]:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    found = find_sources(["set", "set/v1.2.npz", "./set", "set/notes.txt"])
    assert [source.name for source in found] == [*wanted, "set/notes.txt"]


def test_a_file_wins_over_a_gallery_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write("A.mtx", sp.eye_array(2))
    os.rename("A.mtx", "poisson2d:3")
    assert [s.read().shape[0] for s in find_sources(["poisson2d:3", "poisson2d:4"])] == [2, 16]


@pytest.mark.parametrize("name", GALLERY)
def test_a_gallery_matrix_is_refused_only_if_it_cannot_fit(name, monkeypatch):
    size = {1: 3000, 2: 60, 3: 4 if name == "elasticity" else 15}[GALLERY[name].dimensions]
    tracemalloc.start()
    try:
        generate(name, size)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setenv("SPCG_MAX_MEMORY", str(peak))
    (source,) = find_sources([f"{name}:{size}"])
    assert source.read().nnz > 0
    monkeypatch.setenv("SPCG_MAX_MEMORY", str(peak // 8))
    with pytest.raises(ValueError, match="more memory"):
        source.read()


def test_the_names_are_those_of_the_other_commands():
    assert set(GALLERY) == set(Name)
    assert set(METHODS) == set(Method)
