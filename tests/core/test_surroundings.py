"""What a cluster, a container or another library does to the process that spcg runs in."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

import spcg
from spcg import _cgroups, _memory, _team
from spcg.linear import equilibration

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
needs_two_threads = pytest.mark.skipif(_team.available_threads() < 2, reason="one thread only")
BINDINGS = [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}]


def printed(code, **environment):
    """The value that some code prints, in a process of its own."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=120)
    )


@pytest.fixture
def other_library():
    """Code by which another library loads the runtime that spcg uses, and can run a team on it."""
    paths = [each.filepath for each in ThreadpoolController().lib_controllers]
    ours = subprocess.check_output(["ldd", _team.__file__], text=True).split()
    path = next(os.path.realpath(word) for word in ours if os.path.realpath(word) in paths)
    return f"""
import ctypes, os
runtime = ctypes.CDLL({path!r})
runtime.omp_get_num_places()
def run_team():
    runtime.GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)
"""


SOLVE = """
import os, numpy as np, spcg
def threads_started():
    A, before = spcg.gallery.poisson2d(120), len(os.listdir("/proc/self/task"))
    assert spcg.solve(A, np.ones(120**2), M="none").converged
    return len(os.listdir("/proc/self/task")) - before
"""


@needs_two_threads
@pytest.mark.parametrize("binding", BINDINGS)
def test_binding_threads_leaves_the_caller_its_cores(binding):
    code = SOLVE + "print([threads_started(), len(os.sched_getaffinity(0))])"
    started, cores = printed(code, **binding)
    assert started > 0
    assert cores == len(os.sched_getaffinity(0))


@needs_two_threads
def test_readers_and_workers_have_all_cores_after_another_library_bound_the_caller(other_library):
    code = """
bound = os.sched_getaffinity(0)
from spcg.benchmark import machine, worker
from spcg.io.threads import in_threads
readers = min(in_threads(lambda _: len(os.sched_getaffinity(0)), range(4)))
process = worker.Worker(None, None)._start()
workers = len(os.sched_getaffinity(process.pid))
process.kill()
assert os.sched_getaffinity(0) == bound
print([len(bound), readers, workers, machine.describe(None).cores])
"""
    bound, readers, workers, reported = printed(other_library + code, OMP_PLACES="threads")
    assert bound == 1
    assert readers == workers == len(os.sched_getaffinity(0))
    assert reported > 1


@needs_two_threads
def test_a_single_place_gets_a_single_thread():
    place = f"{{{min(os.sched_getaffinity(0))}}}"
    assert printed(SOLVE + "print(threads_started())", OMP_PLACES=place) == 0


@needs_two_threads
def test_a_limit_around_the_very_first_call_holds():
    code = """
from threadpoolctl import threadpool_limits
with threadpool_limits(1):
    limited = threads_started()
print([limited, threads_started()])
"""
    limited, free = printed(SOLVE + code)
    assert limited == 0 < free


@needs_two_threads
@pytest.mark.parametrize("parent", ["import spcg", "pass"])
def test_a_child_survives_the_threads_that_another_library_started(other_library, parent):
    code = f"""
import signal
{parent}
run_team()
if os.fork() == 0:
    signal.alarm(60)
    exec({SOLVE!r})
    threads_started()
    os._exit(0)
print(os.wait()[1])
"""
    assert printed(other_library + code) == 0


@needs_two_threads
def test_a_child_that_loads_the_runtime_itself_has_threads():
    code = f"import os\nif os.fork() == 0:\n exec({SOLVE!r})\n print(threads_started())\n"
    assert printed(code + "else:\n os.wait()") > 0


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Put the process in made-up control groups, and return code that does so in another."""

    def join(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        paths = str(tmp_path / "membership"), str(tmp_path)
        monkeypatch.setattr(_cgroups, "MEMBERSHIP", paths[0])
        monkeypatch.setattr(_cgroups, "MOUNT", paths[1])
        return f"from spcg import _cgroups\n_cgroups.MEMBERSHIP, _cgroups.MOUNT = {paths}\n"

    return join


def version_1_quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/pod/app", {"pod/app/cpu.max": "400000 50000", "pod/cpu.max": "300000 100000"}, 3),
        ("3:cpu,cpuacct:/a:b\n2:cpuset:/", version_1_quota("cpu/a:b", "-1"), 64),
        ("3:cpu,cpuacct:/docker/unmounted\n0::/", version_1_quota("cpu", "400000"), 4),
    ],
)
def test_threads_fit_the_least_cpu_quota(groups, membership, files, threads):
    groups(membership, files)
    assert _cgroups.within_quota.__wrapped__(64) == threads


@needs_two_threads
def test_solves_and_readers_keep_to_a_cpu_quota(groups):
    code = "from spcg.io.threads import thread_count\nprint([threads_started(), thread_count()])"
    assert printed(groups("0::/", {"cpu.max": "100000 100000"}) + SOLVE + code) == [0, 1]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "5000",
                "job/memory.current": "3000",
                "job/memory.stat": "anon 2000\nfile 1000\nfile_mapped 7",
            },
        ),
        (
            "4:memory:/job/step\n0::/",
            {
                "memory/job/step/memory.limit_in_bytes": "9223372036854771712",
                "memory/job/memory.limit_in_bytes": "5000",
                "memory/job/memory.usage_in_bytes": "3000",
                "memory/job/memory.stat": "cache 7\ntotal_cache 1000",
            },
        ),
    ],
)
def test_the_memory_limit_of_a_parent_group_binds_factors_and_files(groups, membership, files):
    code = groups(membership, files) + "from spcg.io.limits import max_memory\nprint(max_memory())"
    assert _memory.available_bytes() == 3000
    assert printed(code) == 5000


def test_superlu_gets_no_factor_that_its_indices_cannot_count(monkeypatch):
    """With a limit of A's own entries in place of 2³¹. MINRES must then do without it."""
    A = spcg.gallery.poisson2d(20) - 2.1 * sp.eye_array(400)
    factorised = []
    monkeypatch.setattr(
        equilibration, "splu", lambda *a, **k: factorised.append(a) or splu(*a, **k)
    )
    for limit, uses in ((equilibration.MAX_LU_ENTRIES, 1), (A.nnz, 0)):
        monkeypatch.setattr(equilibration, "MAX_LU_ENTRIES", limit)
        factorised.clear()
        x = spcg.solve(A, A @ np.ones(400)).x
        assert len(factorised) == uses
        np.testing.assert_allclose(x, 1, atol=1e-4)
