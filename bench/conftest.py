import os
from functools import partial
from pathlib import Path

import applications
import pytest

import timing
import workloads
from figures import Table

FOLDER = os.environ.get("SYSTEMS")
GIVEN = [path.name[:-6] for path in sorted(Path(FOLDER).glob("*_b.npy"))] if FOLDER else []


def pytest_addoption(parser):
    add = parser.getgroup("spcg's benchmarks").addoption
    add("--scale", type=float, default=1.0, help="multiplies the workloads' unknowns")
    add("--seed", type=int, default=0, help="of the workloads and their solutions")
    add("--rounds", type=int, default=3, help="turns for each contender; the best one counts")


@pytest.fixture(scope="session")
def load(pytestconfig):
    """load(name, fraction=1): a workload with this run's seed, at a fraction of its scale."""
    scale, seed = pytestconfig.getoption("scale"), pytestconfig.getoption("seed")
    return lambda name, fraction=1: workloads.load(name, fraction * scale, seed)


@pytest.fixture(scope="module", params=workloads.WORKLOADS)
def workload(request, load):
    """Each of the six systems in turn."""
    return load(request.param)


@pytest.fixture(scope="module", params=dict.fromkeys([*applications.APPLICATIONS, *GIVEN]))
def application(request, pytestconfig):
    """The name and file of each generated system in turn, and of each in the folder SYSTEMS."""
    name = request.param
    if name in applications.APPLICATIONS:
        return name, applications.stored(name, *map(pytestconfig.getoption, ("scale", "seed")))
    return name, Path(FOLDER, f"{name}.npz")


@pytest.fixture
def race(benchmark, pytestconfig):
    """race({name: function, ...}) -> {name: its best Lap}; spcg's function goes first."""
    return partial(timing.race, benchmark, rounds=pytestconfig.getoption("rounds"))


def pytest_terminal_summary(terminalreporter, config):
    tables = [table.markdown() for table in Table.declared if table.rows]
    if tables:
        options = (f"{name} {config.getoption(name):g}" for name in ("scale", "seed", "rounds"))
        terminalreporter.section(f"figures: {', '.join(options)}")
        terminalreporter.write_line("\n\n".join(["", *tables]))
