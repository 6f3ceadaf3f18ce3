"""Solve a system whose rows are spread over MPI ranks. It needs mpi4py."""

from importlib.util import find_spec as _find_spec

if _find_spec("mpi4py") is None:
    raise ModuleNotFoundError(
        "spcg.mpi needs mpi4py, which is not installed. Run: pip install mpi4py", name="mpi4py"
    )

from spcg.mpi.solver import Solver, solve

__all__ = ["Solver", "solve"]
