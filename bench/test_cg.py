"""Plain `cg(A, b, rtol=1e-8, maxiter=300)`, set-up included, against SciPy, PETSc and Eigen."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
from race import load

import spcg
from figures import Ratio, Seconds, Table
from peers import Unavailable, blas, compiled, petsc
from spcg import _kernels

SETTINGS = {"rtol": 1e-8, "maxiter": 300}

TIMES = Table("Plain CG: time for 300 steps, or to a residual of 1e-8")
LEAD = Table("Plain CG: the peer's time over spcg's")
APPLIED = Table("Plain CG on systems from applications, 300 steps")
SMALL = Table("Plain CG on small systems: time for a call", "unknowns")


def on_avx2(solve):
    widest = _kernels.instruction_set()
    _kernels.use_instruction_set("avx2")
    try:
        return solve()
    finally:
        _kernels.use_instruction_set(widest)


def compiled_peers(workload):
    def eigen():
        return partial(compiled.eigen(), workload, **SETTINGS)

    def on_ranks():
        petsc.find()
        return partial(petsc.cg, workload, **SETTINGS)

    found = {}
    for name, make in {"PETSc": on_ranks, "Eigen": eigen}.items():
        try:
            found[name] = make()
        except Unavailable as reason:
            TIMES.note(str(reason))
    return found


def test_large(race, workload):
    def solve(cg, **more):
        return cg(workload.A, workload.b, **SETTINGS, **more)[0]

    ours = {
        "spcg": partial(solve, spcg.cg),
        "with a callback": partial(solve, spcg.cg, callback=lambda x: None),
    }
    if "avx2" in _kernels.instruction_sets():
        ours["on AVX2"] = partial(on_avx2, ours["spcg"])
    peers = compiled_peers(workload)
    laps = race(ours | blas.both_ways("SciPy", partial(solve, scipy.sparse.linalg.cg)) | peers)
    laps["SciPy"] = blas.faster_way("SciPy", laps)

    seconds = {name: Seconds(laps[name].seconds) for name in [*ours, "SciPy", *peers]}
    TIMES.add(workload.name, {"unknowns": len(workload.b), "nonzeros": workload.A.nnz} | seconds)
    pairs = [(peer, "spcg") for peer in ["SciPy", *peers]]
    pairs += [("SciPy", "with a callback"), ("SciPy", "on AVX2"), ("PETSc", "on AVX2")]
    for peer, variant in pairs:
        if peer in seconds and variant in seconds:
            column = peer if variant == "spcg" else f"{peer}, spcg {variant}"
            LEAD.add(workload.name, {column: Ratio(seconds[peer] / seconds[variant])})

    # Times compare only if all got as far. Rounding makes the residuals of CG differ a little.
    reached = workload.residual(laps["SciPy"].value)
    for name in seconds:
        value = laps[name].value
        residual = value["residual"] if name == "PETSc" else workload.residual(value)
        assert reached / 10 < residual < 10 * reached, name


def test_application(race, application):
    (name, path), settings = application, {"rtol": 0, "maxiter": 300}
    A, b = load(path)
    contenders = {"spcg": lambda: spcg.cg(A, b, **settings)[0]}
    contenders |= blas.both_ways("SciPy", lambda: scipy.sparse.linalg.cg(A, b, **settings)[0])
    try:
        petsc.find()
        system = SimpleNamespace(path=path, b=b, unknowns_per_node=1)
        contenders["PETSc"] = partial(petsc.cg, system, **settings)
    except Unavailable as reason:
        APPLIED.note(str(reason))
    laps = race(contenders)
    laps["SciPy"], ours = blas.faster_way("SciPy", laps), laps["spcg"]
    leads = {p: Ratio(laps[p].seconds / ours.seconds) for p in ("SciPy", "PETSc") if p in laps}
    APPLIED.add(name, {"spcg": Seconds(ours.seconds)} | leads)

    # CG minimises this energy, which unlike the residual falls steadily.
    mine, theirs = (x @ (A @ x) / 2 - b @ x for x in (ours.value, laps["SciPy"].value))
    assert mine <= theirs / 2


@pytest.mark.parametrize("side", [10, 32, 100])
def test_small(race, side):
    A = spcg.gallery.poisson2d(side)
    b = A @ np.random.default_rng(0).random(side**2)
    ours, theirs = (partial(cg, A, b, **SETTINGS) for cg in (spcg.cg, scipy.sparse.linalg.cg))
    laps = race({"spcg": ours} | blas.both_ways("SciPy", theirs), calls=20_000 // side**2 + 3)
    mine, peer = laps["spcg"], blas.faster_way("SciPy", laps)
    times = {"spcg": Seconds(mine.seconds), "SciPy": Seconds(peer.seconds)}
    SMALL.add(f"{len(b):,}", times | {"SciPy over spcg": Ratio(peer.seconds / mine.seconds)})
    np.testing.assert_allclose(mine.value[0], peer.value[0], atol=1e-5)
