"""Whole jobs: how they start, and how they end when a rank fails or dies."""

import os
import pty
import re
import signal
import subprocess
import sys

import launching
import numpy as np
import pytest
import scipy.io
from systems import grid, noise

import spcg
from spcg import _team
from spcg.cli import launch

SOLVE = "solve", "A.mtx", "-b", "b.mtx", "-o", "x.mtx"
# What `srun -n 4 --pty bash` leaves in its shell.
SHELL = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "45418"}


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
    job = launching.run(2, *sabotaged("spcg.mpi.amg.hierarchy", "aggregates", action), "-M", "amg")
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
        ({"PMI_ID": "3", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}, (3, None)),
        (SHELL, (0, 1)),
        (SHELL | {"PMI_RANK": "0", "PMI_SIZE": "4"}, (0, 1)),  # with --mpi=pmi2
        (SHELL | {"PMI_RANK": "0", "PMI_SIZE": "4", "MPI_LOCALRANKID": "0"}, (0, 4)),  # mpiexec
        (SHELL | {"SLURM_PROCID": "2"}, (2, 4)),
    ],
)
def test_a_launch_is_recognised(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launch.rank_and_size() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("has_terminal", "is_the_task", "size"), [(True, False, 1), (True, True, 4), (False, False, 4)]
)
def test_only_a_command_in_sruns_terminal_is_alone(has_terminal, is_the_task, size):
    """Against `srun --pty spcg`, and a script that a second srun starts from that terminal."""
    ends = pty.openpty()
    script = f"""
import fcntl, os, termios
from spcg.cli import launch
if {has_terminal}:
    fcntl.ioctl(0, termios.TIOCSCTTY)
os.environ["SLURM_TASK_PID"] = str(os.getpid())
if {is_the_task} or os.fork() == 0:
    print(launch.rank_and_size()[1])
else:
    os.wait()
"""
    options = {"stdin": ends[1], "env": os.environ | SHELL, "start_new_session": True}
    printed = subprocess.check_output([sys.executable, "-c", script], timeout=60, **options)
    for end in ends:
        os.close(end)
    assert int(printed) == size


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_launcher_that_gives_only_pmi_id_is_recognised(ranks):
    job = launching.run(ranks, "-m", "spcg", *SOLVE, flags=["-pmi-port"])
    assert (job.returncode, job.stdout.count("Converged")) == (0, 1), job.stderr
    assert ("on 2 ranks" in job.stdout) == (ranks == 2)


def test_the_command_starts_mpi_if_mpi4py_is_told_not_to():
    job = launching.run(2, "-m", "spcg", *SOLVE, environment={"MPI4PY_RC_INITIALIZE": "0"})
    assert (job.returncode, job.stderr, "on 2 ranks" in job.stdout) == (0, "", True)


def test_a_program_may_start_and_end_mpi_itself():
    script = """
import mpi4py, numpy as np
mpi4py.rc.initialize = False
import spcg.mpi
from mpi4py import MPI
def attempt(solve):
    try:
        print(solve().x.round(6))
    except RuntimeError as error:
        print(error)
attempt(lambda: spcg.mpi.solve(2 * np.eye(1), [1.0]))
MPI.Init_thread()
solver = spcg.mpi.Solver(2 * np.eye(1))
attempt(lambda: solver.solve([1.0]))
MPI.Finalize()
attempt(lambda: solver.solve([1.0]))
"""
    job = launching.run(1, "-c", script)
    assert job.returncode == 0, job.stderr
    before, during, after = job.stdout.splitlines()
    assert "Call MPI.Init_thread()" in before
    assert during == "[0.5]"
    assert "before calling MPI.Finalize()" in after


THREADS = """
import numpy as np, spcg.mpi
from mpi4py import MPI
rows = np.eye(MPI.COMM_WORLD.size)[[MPI.COMM_WORLD.rank]]
print(spcg.mpi.Solver(rows)._system.operator.threads)
"""


def test_binding_threads_costs_a_rank_none_of_its_cores():
    job = launching.run(1, "-c", THREADS, environment={"OMP_PROC_BIND": "true"})
    assert int(job.stdout) == _team.available_threads()


def test_ranks_divide_the_quota_of_their_container(tmp_path):
    (tmp_path / "membership").write_text("0::/\n")
    (tmp_path / "cpu.max").write_text("600000 100000\n")
    large_machine = """
from spcg import _cgroups
from spcg.mpi import ranks
_cgroups.MEMBERSHIP, _cgroups.MOUNT = "membership", "."
ranks.cores_of_process, ranks.available_threads = lambda: set(range(64)), lambda: 64
"""
    assert launching.run(2, "-c", large_machine + THREADS).stdout.count("3") == 2
