"""Whole jobs: how they start, and how they end when a rank fails or dies."""

import os
import re
import signal

import launching
import numpy as np
import pytest
import scipy.io
from systems import grid, noise

import spcg
from spcg.cli import launch

SOLVE = "solve", "A.mtx", "-b", "b.mtx", "-o", "x.mtx"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spcg.io.write("A.mtx", grid(20), symmetric=True)
    spcg.io.write("b.mtx", grid(20) @ noise(400))


def sabotaged(module, name, action):
    """The command, with something done on rank 1 just before one of its functions is called."""
    script = f"""
import os, signal, sys, time, spcg.cli, {module} as module
from mpi4py import MPI
plain = module.{name}
def call(*arguments, **options):
    if MPI.COMM_WORLD.rank == 1:
        {action}
    return plain(*arguments, **options)
module.{name} = call
sys.exit(spcg.cli.main())
"""
    return "-c", script, *SOLVE


def test_four_ranks_print_once_and_write_the_serial_answer():
    with open("b.mtx") as b:
        job = launching.run(4, "-m", "spcg", "solve", "A.mtx", "-b", "-", "-o", "x.mtx", stdin=b)
    assert (job.returncode, job.stderr) == (0, "")
    assert job.stdout.count("Converged") == 1
    assert "on 4 ranks" in job.stdout
    assert np.allclose(scipy.io.mmread("x.mtx").ravel(), noise(400), atol=1e-6)


def test_ranks_refuse_as_one_process_does_and_the_remedies_work():
    scipy.io.savemat("m.mat", {"K": grid(20), "F": np.c_[1:401, grid(20) @ noise(400)]})
    spcg.io.write("two.mtx", np.c_[noise(400), np.ones(400)])
    words = ["-m", "spcg", "solve", "m.mat", "-o", "x.npy", "--x0", "two.mtx"]
    for remedy in (r"after (-b) give (\S+\d)", r"give (--x0) (\S+\d)"):
        job = launching.run(2, *words)
        assert job.returncode == 2
        words += re.search(remedy, job.stderr).groups()
    assert launching.run(2, *words).returncode == 0
    assert np.allclose(np.load("x.npy"), noise(400))


def test_ranks_take_selectors_sparse_loads_and_null_vectors():
    L, b = spcg.gallery.graph_laplacian(50, shift=0), np.zeros(50)
    b[[3, 41]] = 1.5, -1.5
    scipy.io.savemat("model.mat", {"K": L, "M": 2 * L, "N": np.ones(50)})
    with open("b.csv", "w") as table:
        table.write("row,dead,wind\n4,0,1.5\n42,0,-1.5\n")
    inputs = "model.mat:K", "-b", "b.csv:wind", "--nullspace", "model.mat:N"
    job = launching.run(
        2, "-m", "spcg", "solve", *inputs, "--monitor", "--plot", "p.svg", "-o", "x.npy"
    )
    assert (job.returncode, os.path.exists("p.svg")) == (0, True), job.stderr
    assert len(re.findall(r"(?m)^step +1 ", job.stderr)) == 1
    assert np.allclose(np.load("x.npy"), np.linalg.pinv(L.toarray(), 1e-10) @ b, atol=1e-6)


@pytest.mark.parametrize(
    "place", [("spcg.mpi.halo", "Channel.finish"), ("spcg.mpi.ranks", "Ranks.send")]
)
def test_a_killed_rank_ends_the_job_and_leaves_the_old_output(place, tmp_path):
    (tmp_path / "x.mtx").write_text("an earlier answer")
    job = launching.run(2, *sabotaged(*place, "os.kill(os.getpid(), signal.SIGKILL)"))
    assert job.returncode != 0
    assert "Converged" not in job.stdout
    assert sorted(os.listdir()) == ["A.mtx", "b.mtx", "x.mtx"]
    assert (tmp_path / "x.mtx").read_text() == "an earlier answer"


def test_an_unforeseen_exception_on_one_rank_ends_the_job_with_its_message():
    action = "raise MemoryError('no room for the aggregates')"
    job = launching.run(2, *sabotaged("spcg.mpi.amg.coarsening", "aggregates", action), "-M", "amg")
    assert job.returncode != 0
    assert "Rank 1 failed" in job.stderr
    assert "no room for the aggregates" in job.stderr
    assert not os.path.exists("x.mtx")


def test_ctrl_c_at_the_launcher_still_writes_the_best_x():
    action = "print('begun', flush=True), time.sleep(0.3)"
    script = sabotaged("spcg.krylov.iteration", "Iteration._review", action)
    spcg.io.write("A.mtx", spcg.gallery.jumping(20))
    with launching.started(2, *script, "-M", "none", "--maxiter", "100000") as job:
        assert job.stdout.readline().strip() == "begun"
        job.send_signal(signal.SIGINT)
        out, _ = job.communicate(timeout=60)
    assert out.count("Interrupted") == 1
    A, b, x = (scipy.io.mmread(name) for name in ("A.mtx", "b.mtx", "x.mtx"))
    assert "stopped" in spcg.io.read_system("x.mtx").comments
    reported = float(re.search(r"Residual +(\S+),", out)[1])
    assert np.linalg.norm(b - A @ x) / np.linalg.norm(b) == pytest.approx(reported, rel=0.06)
    assert x.any()


def test_without_mpi4py_it_says_so_once_and_solves_nothing():
    script = "import sys, spcg.cli; sys.modules['mpi4py'] = None; sys.exit(spcg.cli.main())"
    job = launching.run(2, "-c", script, *SOLVE)
    assert (job.returncode, job.stdout) == (2, "")
    assert job.stderr.count("pip install mpi4py") == 1
    assert not os.path.exists("x.mtx")


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, (0, 1)),  # a batch script, not its srun
        ({"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8"}, (5, 8)),
        (
            {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2", "PMI_RANK": "3", "PMI_SIZE": "8"},
            (3, 8),
        ),
        ({"PMI_RANK": "3", "PMI_SIZE": "8", "SPCG_MPI": "0"}, (0, 1)),
    ],
)
def test_a_launch_is_recognised(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launch.rank_and_size() == expected
