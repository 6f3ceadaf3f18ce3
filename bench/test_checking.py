"""The share of a default solve that goes into analysing A and checking x."""

import time

import pytest
from race import load

import spcg
from figures import Ratio, Seconds, Table
from spcg.krylov.seed import GalerkinProjection
from spcg.linear import analysis, substitution, system, verdict

STAGES = {
    (system, "analyse"): "analysis",
    (verdict, "_evidence"): "evidence",
    (verdict, "estimate_error"): "estimate",
    (substitution, "error_of"): "estimate",
}
TABLE = Table("Time spent on checks in solve(A, b)")


@pytest.fixture(scope="module", autouse=True)
def warm_up():
    for M in ("amg", "cholesky"):
        spcg.solve(spcg.gallery.poisson2d(200), [1.0] * 40_000, M=M)


def test_workload(workload, monkeypatch):
    measure(workload.name, workload.A, workload.b, monkeypatch)


def test_application(application, monkeypatch):
    name, path = application
    measure(name, *load(path), monkeypatch)


def measure(name, A, b, monkeypatch):
    seconds = dict.fromkeys(STAGES.values(), 0.0)

    def timed(stage, function):
        def call(*arguments, **options):
            started = time.perf_counter()
            value = function(*arguments, **options)
            seconds[stage] += time.perf_counter() - started
            return value

        return call

    for (module, function), stage in STAGES.items():
        monkeypatch.setattr(module, function, timed(stage, getattr(module, function)))
    # The order of a scattered matrix is needed with or without the analysis, which asks first.
    connected = analysis._is_connected

    def is_connected(operator):
        seconds["analysis"] += time.perf_counter()
        _ = operator.ordering
        seconds["analysis"] -= time.perf_counter()
        return connected(operator)

    monkeypatch.setattr(analysis, "_is_connected", is_connected)
    # The projection's own work is what its steps take beyond those of the run.
    step = timed("evidence", GalerkinProjection.take_step)

    def take_step(projection, run):
        inner = run.take_steps

        def untimed(count):
            seconds["evidence"] += time.perf_counter()
            is_running = inner(count)
            seconds["evidence"] -= time.perf_counter()
            return is_running

        run.take_steps = untimed
        is_running = step(projection, run)
        del run.take_steps
        return is_running

    monkeypatch.setattr(GalerkinProjection, "take_step", take_step)
    result = spcg.solve(A, b)
    total = result.setup_seconds + result.solve_seconds
    cells = {stage: Seconds(spent) for stage, spent in seconds.items()}
    ratio = Ratio(total / (total - sum(seconds.values())))
    TABLE.add(
        name,
        {
            "route": result.preconditioner,
            "steps": result.iterations,
            "whole": Seconds(total),
            **cells,
            "with over without": ratio,
        },
    )
    assert result.converged
