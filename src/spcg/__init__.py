"""Conjugate gradients for sparse symmetric positive definite systems."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from spcg._cores import load_openmp as _load_openmp

if _TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from spcg import descent, diagnostics, gallery, io, optimize, preconditioners, report
    from spcg.diagnostics import compare, diagnose
    from spcg.direct import factorized, spsolve
    from spcg.factor.api import CholeskyFactor, cholesky
    from spcg.least_squares.api import lstsq
    from spcg.linear.api import Solver, solve
    from spcg.linear.result import AccuracyWarning, ConvergenceWarning, Result, Status
    from spcg.linear.scipy_cg import cg
    from spcg.operators.linear_operator import aslinearoperator

__all__ = [
    "AccuracyWarning",
    "CholeskyFactor",
    "ConvergenceWarning",
    "LinearOperator",
    "Result",
    "Solver",
    "Status",
    "aslinearoperator",
    "cg",
    "cholesky",
    "compare",
    "descent",
    "diagnose",
    "diagnostics",
    "factorized",
    "gallery",
    "io",
    "lstsq",
    "optimize",
    "preconditioners",
    "report",
    "solve",
    "spsolve",
]

_load_openmp()

# All else loads on first use, so that `spcg --help` need not wait for SciPy. A name that is
# not listed here is a submodule.
_HOMES = {
    "AccuracyWarning": "spcg.linear.result",
    "CholeskyFactor": "spcg.factor.api",
    "ConvergenceWarning": "spcg.linear.result",
    "LinearOperator": "scipy.sparse.linalg",
    "Result": "spcg.linear.result",
    "Solver": "spcg.linear.api",
    "Status": "spcg.linear.result",
    "aslinearoperator": "spcg.operators.linear_operator",
    "cg": "spcg.linear.scipy_cg",
    "cholesky": "spcg.factor.api",
    "compare": "spcg.diagnostics",
    "diagnose": "spcg.diagnostics",
    "factorized": "spcg.direct",
    "lstsq": "spcg.least_squares.api",
    "solve": "spcg.linear.api",
    "spsolve": "spcg.direct",
}


def __getattr__(name: str) -> _Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version("spcg")
    if name not in __all__ and name != "mpi":
        raise AttributeError(f"module 'spcg' has no attribute {name!r}")
    if name not in _HOMES:
        return _import_module(f"spcg.{name}")
    globals()[name] = value = getattr(_import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
