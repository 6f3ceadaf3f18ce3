"""Systems from applications: the factorisation against direct solvers, and `solve` against all.

    make bench BENCH=bench/test_applications.py SYSTEMS=folder

The folder holds further systems, as NAME.npz with NAME_b.npy. `race.py` gives the rules.
"""

import math

import pytest
from race import COLUMNS, LOST, race

from figures import Ratio, Seconds, Table
from peers import Unavailable

FACTOR = Table('solve(A, b, M="cholesky") against PARDISO and CHOLMOD')
AGAIN = Table(f"A kept factor: new values, and {COLUMNS} right-hand sides")
DEFAULT = Table("solve(A, b) against the best peer for each system")
CHOICE = Table("solve(A, b) against spcg's own best preconditioner")


@pytest.fixture(scope="module")
def system(application):
    """Its name, and a function that times a solver on it once and keeps the report."""
    (name, path), reports = application, {}

    def report(table, *arguments, limit=60.0):
        if arguments not in reports:
            try:
                reports[arguments] = race(path, *arguments, limit=min(limit, 60))
            except Unavailable as reason:
                table.note(str(reason))
                return LOST
            print(name, *arguments, reports[arguments])
        return reports[arguments]

    return name, report


def lead(theirs, ours):
    return Ratio(theirs / ours) if math.isfinite(theirs) and math.isfinite(ours) else None


def shown(seconds):
    return Seconds(seconds) if math.isfinite(seconds) else None


def fastest(report, table, rivals, to_beat=math.inf):
    """The name and time of the best. Each is stopped once it has lost to one before it."""
    times = {}
    for name, arguments in rivals.items():
        limit = min([to_beat, *times.values()])
        times[name] = report(table, *arguments, limit=limit)["seconds"]
    return min(times.items(), key=lambda item: item[1])


def direct_peers(report):
    pardiso = report(FACTOR, "pardiso")
    return pardiso, report(FACTOR, "cholmod", limit=pardiso["seconds"])


@pytest.fixture
def factorised(system):
    """The same, if a peer factorises it."""
    if all(peer["seconds"] == math.inf for peer in direct_peers(system[1])):
        pytest.skip("no peer factorises it in a minute")
    return system


def test_factor(factorised):
    name, report = factorised
    pardiso, cholmod = direct_peers(report)
    best = min(pardiso["seconds"], cholmod["seconds"])
    ours = report(FACTOR, "spcg", "solve", "cholesky")
    assert ours["seconds"] < math.inf, ours
    cells = {
        "spcg": Seconds(ours["seconds"]),
        "steps": ours["steps"],
        "PARDISO": shown(pardiso["seconds"]),
        "CHOLMOD": shown(cholmod["seconds"]),
        "lead": lead(best, ours["seconds"]),
        "memory over PARDISO's": lead(ours["bytes"], pardiso.get("bytes", math.inf)),
    }
    FACTOR.add(name, cells)


def test_update(factorised):
    name, report = factorised
    ours, theirs = (report(AGAIN, solver, "update")["seconds"] for solver in ("spcg", "pardiso"))
    assert ours < math.inf or theirs == math.inf
    AGAIN.add(name, {"update": shown(ours), "over PARDISO's numeric phase": lead(ours, theirs)})


def test_columns(factorised):
    name, report = factorised
    ours, theirs = (report(AGAIN, solver, "columns")["seconds"] for solver in ("spcg", "superlu"))
    assert ours < math.inf or theirs == math.inf
    AGAIN.add(name, {"solve": shown(ours), "lead over SuperLU's": lead(theirs, ours)})


def test_default(system):
    name, report = system
    ours = report(DEFAULT, "spcg")
    assert ours["seconds"] < math.inf, ours
    peers = ("pardiso", "cholmod", "hypre", "gamg", "apxchol", "jacobi")
    best, seconds = fastest(report, DEFAULT, {peer: (peer,) for peer in peers})
    cells = {"spcg": Seconds(ours["seconds"]), "route": ours["route"], "steps": ours["steps"]}
    cells |= {"best peer": best, "its time": shown(seconds), "lead": lead(seconds, ours["seconds"])}
    DEFAULT.add(name, cells)


def test_choice(system):
    name, report = system
    ours = report(CHOICE, "spcg")["seconds"]
    assert ours < math.inf
    fixed = {M: ("spcg", "solve", M) for M in ("cholesky", "amg", "jacobi", "ichol")}
    best, seconds = fastest(report, CHOICE, fixed, to_beat=2 * ours)
    CHOICE.add(
        name, {"best": best, "its time": shown(seconds), "auto over it": lead(ours, seconds)}
    )
