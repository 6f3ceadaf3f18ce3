"""Starting real MPI jobs, on this machine alone, with the launcher from the mpich wheel."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}


def mpiexec():
    """The wheel's own: any other on the PATH may belong to another MPI."""
    for folder in (Path(sys.executable).parent, Path(sys.base_prefix, "bin")):
        if (folder / "mpiexec.hydra").exists():
            local = ["-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
            return [folder / "mpiexec.hydra", *local]
    pytest.skip("the mpich wheel is not installed")


@contextmanager
def started(ranks, *arguments, environment=None, flags=(), **options):
    """A job of so many Python processes, which does not outlive the block."""
    environment = os.environ | LOOPBACK | {"OPENBLAS_NUM_THREADS": "1"} | (environment or {})
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [*mpiexec(), *flags, "-n", str(ranks), sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, text=True, **pipes | options) as job:
        try:
            yield job
        finally:
            job.send_signal(signal.SIGTERM)  # which the launcher passes on to the ranks


def run(ranks, *arguments, timeout=120, **options):
    with started(ranks, *arguments, **options) as job:
        out, err = job.communicate(timeout=timeout)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)
