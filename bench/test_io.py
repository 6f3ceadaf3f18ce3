"""Reading Matrix Market files of 20 MB and 200 MB, beside scipy.io.mmread.

mmread stops at unsorted triplets or a dense array, while spcg goes on to CSR.
"""

import subprocess
import sys
from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from figures import Ratio, Seconds, Table
from spcg import gallery, io

MEGABYTES = (20, 200)
# The kinds of file, and the side of the grid or array that gives 200 MB.
SIDES = {"general": 1075, "symmetric": 1375, "short": 1925, "shuffled": 1075, "array": 3100}
READERS = {"spcg": io.read_matrix, "mmread": scipy.io.mmread}

TIMES = Table("Reading Matrix Market: time", "file")
MEMORY = Table("Reading Matrix Market: growth of the peak resident size", "file")

MEASURE = """
import re, sys
from spcg.io import read_matrix

def memory(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

before = memory("VmRSS")
A = read_matrix(sys.argv[1])
print(memory("VmHWM") - before, A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)
"""


def generate(kind, side):
    rng = np.random.default_rng(0)
    if kind == "array":
        return rng.standard_normal((side, side))
    A = sp.coo_array(gallery.poisson2d(side))
    order = rng.permutation(A.nnz) if kind == "shuffled" else slice(None)
    values = A.data if kind == "short" else rng.standard_normal(A.nnz)
    return sp.coo_array((values, (A.row[order], A.col[order])))


@pytest.fixture(scope="module", params=[*product(SIDES, MEGABYTES)], ids="{0[0]}-{0[1]}".format)
def file(request, pytestconfig, tmp_path_factory):
    kind, megabytes = request.param
    share = pytestconfig.getoption("scale") * megabytes / 200
    path = tmp_path_factory.mktemp("io") / f"{kind}.mtx"
    symmetry = "symmetric" if kind in ("symmetric", "short") else "general"
    scipy.io.mmwrite(path, generate(kind, round(SIDES[kind] * share**0.5)), symmetry=symmetry)
    yield path
    path.unlink()


def label(file):
    return f"{file.stem}, {file.stat().st_size / 1e6:.3g} MB"


def test_time(race, file):
    def entries(read):
        return read(file).size

    laps = race({name: partial(entries, read) for name, read in READERS.items()})
    cells = {name: Seconds(lap.seconds) for name, lap in laps.items()}
    TIMES.add(label(file), cells | {"spcg over mmread": Ratio(cells["spcg"] / cells["mmread"])})
    assert laps["spcg"].value == laps["mmread"].value


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory(file):
    peak, matrix = map(int, subprocess.check_output([sys.executable, "-c", MEASURE, file]).split())
    MEMORY.add(label(file), {"peak, MB": peak / 1e6, "over the CSR matrix": peak / matrix})
    if file.stat().st_size > 100e6:  # In a small file, the chunks in flight outweigh the matrix.
        assert peak <= 3 * matrix
