"""What a reader needs to know of the machine, to judge a timing or to repeat it."""

import platform
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from spcg._cores import core_count
from spcg._display import counted, number
from spcg._kernels import instruction_set
from spcg._memory import physical_bytes
from spcg._team import available_threads, has_openmp


@dataclass(frozen=True)
class Machine:
    """The hardware and software of a run. It names neither the host nor the user."""

    processor: str
    cores: int | None
    memory_bytes: int | None
    system: str
    threads: int
    instruction_set: str
    openmp: bool
    versions: dict[str, str]

    def fields(self) -> list[tuple[str, str]]:
        """The same, for people to read."""
        cores = f", {counted(self.cores, 'logical core')}" if self.cores else ""
        threads = counted(self.threads, "thread") + ("" if self.openmp else " (no OpenMP)")
        return [
            ("Processor", self.processor + cores),
            (
                "Memory",
                f"{number(self.memory_bytes / 2**30)} GiB" if self.memory_bytes else "unknown",
            ),
            ("System", self.system),
            ("spcg's kernels", f"{self.instruction_set}, {threads}"),
            ("Versions", ", ".join(f"{name} {text}" for name, text in self.versions.items())),
        ]


def describe(threads: int | None) -> Machine:
    """The machine in use, for a run that asked for so many threads."""
    versions = {"python": platform.python_version()}
    for package in ("spcg", "numpy", "scipy", "pyamg", "pypardiso", "cvxopt"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    cores = core_count()
    return Machine(
        processor=_processor(),
        cores=cores,
        memory_bytes=physical_bytes(),
        system=platform.platform(),
        threads=min(threads, cores) if threads and has_openmp else available_threads(),
        instruction_set=instruction_set(),
        openmp=bool(has_openmp),
        versions=versions,
    )


def _processor() -> str:
    with suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            command = ["sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True).strip()
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
