"""From paths, folders and gallery names to the systems that every solver is given."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray

from spcg.benchmark.catalogue import GALLERY, generate
from spcg.io.contents import Role
from spcg.io.reading import read_system_for
from spcg.io.system import require_solvable

_MATRIX_FILE = re.compile(
    r"([^.].*?)\.(mtx|mm|rb|hb|[rcip][suhzr]a|npz|mat|petsc|tar|tgz)(\.gz|\.bz2|\.xz)?", re.I | re.S
)
# The vectors that the SuiteSparse collection keeps beside a matrix.
_COMPANION = re.compile(r"(.+)_(b|x|coord|rhs\d*)", re.S)


class Source(NamedTuple):
    """A matrix that is not read until its turn, so that only one is in memory."""

    name: str
    read: Callable[[], sp.csr_array]


class BenchmarkCase:
    """A x = b in double precision, with b made from a known x."""

    def __init__(self, A: sp.csr_array) -> None:
        self.A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
        self.solution = np.random.default_rng(0).random(A.shape[0])
        self.b = self.A @ self.solution
        if not np.isfinite(self.b).all():
            raise ValueError("The matrix holds NaN or infinity, or its products overflow.")
        if not self.b.any():
            raise ValueError("The matrix is empty or zero, so there is no system to solve.")

    def residual(self, x: NDArray) -> float:
        """‖b − Ax‖ / ‖b‖."""
        return _relative_distance(self.A @ x, self.b)

    def error(self, x: NDArray) -> float:
        """‖x − x*‖ / ‖x*‖."""
        return _relative_distance(x, self.solution)


def find_sources(paths: Iterable[str]) -> list[Source]:
    """What the paths stand for, each once and in order. A bad path fails only when it is read."""
    found: dict[str, Source] = {}
    for path in paths:
        for source in _sources(path):
            found.setdefault(os.path.realpath(source.name), source)
    return list(found.values())


def _sources(path: str) -> list[Source]:
    if os.path.isdir(path):
        empty = "There is no matrix file in this folder. Name those with unusual extensions singly."
        return list(_in_folder(path)) or [_refused(path, empty)]
    name, _, size = path.partition(":")
    if name not in GALLERY or os.path.lexists(path):
        return [Source(path, partial(_read, path))]
    if not re.fullmatch(r"[0-9]{1,18}", size):
        return [_refused(path, f"A gallery matrix needs a whole size, as in {name}:20.")]
    return [Source(path, partial(generate, name, int(size)))]


def _in_folder(top: str) -> Iterator[Source]:
    failures: list[OSError] = []
    for folder, subfolders, names in os.walk(top, onerror=failures.append):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        stems = {name: match[1] for name in names if (match := _MATRIX_FILE.fullmatch(name))}
        for name, stem in sorted(stems.items()):
            companion = _COMPANION.fullmatch(stem)
            if not (companion and companion[1] in stems.values()):
                path = os.path.join(folder, name)
                yield Source(path, partial(_read, path))
    for failure in failures:
        yield _refused(failure.filename, f"This folder cannot be listed: {failure.strerror}.")


def _read(path: str) -> sp.csr_array:
    system = read_system_for(path, Role.MATRIX)
    require_solvable(system, path)
    return system.matrix


def _refused(name: str, reason: str) -> Source:
    def read() -> sp.csr_array:
        raise ValueError(reason)

    return Source(name, read)


def _relative_distance(found: NDArray, wanted: NDArray) -> float:
    norm = partial(scipy.linalg.norm, check_finite=False)  # It scales, so squares cannot overflow.
    with np.errstate(all="ignore"):
        return float(np.float64(norm(found - wanted)) / norm(wanted))
