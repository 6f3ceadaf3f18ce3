"""The factor that `auto` falls back on, against the serial incomplete factor with a threshold."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import spcg
from figures import Ratio, Seconds, Table
from spcg.preconditioners import IncompleteCholesky
from spcg.preconditioners.slab_cholesky import SlabCholesky

TABLE = Table("Incomplete factors to a residual of 1e-8, set-up included")


def compare(race, name, A, b):
    def solve(build):
        return spcg.solve(A, b, M=build(A), rtol=1e-8)

    builders = {"fallback": SlabCholesky, "serial": partial(IncompleteCholesky, threshold=5e-3)}
    laps, row = race({key: partial(solve, build) for key, build in builders.items()}), {}
    for key, (seconds, result) in laps.items():
        assert np.linalg.norm(A @ result.x - b) <= 1e-8 * np.linalg.norm(b)
        row |= {f"steps, {key}": result.iterations, key: Seconds(seconds)}
    TABLE.add(name, row | {"ratio": Ratio(laps["serial"].seconds / laps["fallback"].seconds)})


def test_where_multigrid_does_not_help(race, application):
    name, path = application
    if name not in ("magnet", "alien_rubber"):
        pytest.skip("multigrid or an exact factor suits it")
    compare(race, name, sp.load_npz(path), np.load(path.with_name(f"{path.stem}_b.npy")))
