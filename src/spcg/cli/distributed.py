"""``spcg solve`` under ``mpiexec``: the ranks read, solve and write together, and rank 0 prints."""

import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import spcg.mpi
from spcg.cli import loading, solving
from spcg.cli.options import SolveJob
from spcg.cli.status import ExitStatus
from spcg.cli.summary import Summary
from spcg.io.system import System, require_solvable
from spcg.linear.analysis import analyse
from spcg.linear.result import ConvergenceWarning
from spcg.linear.tolerances import DOUBTFUL_ERROR
from spcg.mpi.arguments import check_preconditioner, require_agreement
from spcg.mpi.halo import Halo, Partition
from spcg.mpi.operator import check_rows
from spcg.mpi.ranks import Ranks, ranks_of
from spcg.mpi.reading import balanced_rows, vector_rows
from spcg.mpi.scatter import Share, scatter_file
from spcg.mpi.writing import write_rows
from spcg.operators.probes import EPSILON

_VECTORS = {"x0": "the first guess", "nullspace": "the null space"}


def solve_together(job: SolveJob) -> ExitStatus:
    """Solve by CG, with the job's settings for `spcg.mpi.solve`."""
    ranks, settings = ranks_of(None), dict(job.settings)
    matrix, rhs, output, mirror = job.matrix, job.rhs, job.output, job.mirror
    paths = {name: settings.get(name) for name in _VECTORS}
    with ranks.guarded(), warnings.catch_warnings():
        warnings.simplefilter("ignore", Warning if ranks.rank else ConvergenceWarning)
        require_agreement(ranks, MATRIX=matrix, rhs=rhs, output=output, mirror=mirror, **paths)
        with ranks.together():
            check_preconditioner(settings.get("M", "auto"))
            loading.check_inputs(*job.inputs)
            if ranks.rank == 0:
                solving.check_outputs(job)

        share = scatter_file(matrix, ranks, is_vector=False, needs_b=rhs is None)
        with ranks.together():
            _require_solvable(share)
        A, partition = balanced_rows(share, ranks, mirror)
        right = _right_hand_side(A, partition, rhs, share)
        for name, role in _VECTORS.items():
            if name in settings:
                vectors = scatter_file(settings[name], ranks, True, share)
                settings[name] = vector_rows(vectors, partition, role)
        with ranks.together():
            if "x0" in settings and ranks.rank == 0:
                outline = System(sp.coo_array(share.shape, dtype=A.dtype), labels=share.labels)
                loading.check_first_guess(job.settings["x0"], outline, settings["x0"], right.b)
        if "nullspace" in settings and settings["nullspace"].ndim == 1:
            settings["nullspace"] = settings["nullspace"][:, None]
        try:
            with solving.logged_steps(ranks.rank == 0) if job.monitor else nullcontext():
                result = spcg.mpi.solve(A, right.b, **settings)
        except KeyboardInterrupt as interrupt:
            if not hasattr(interrupt, "result"):
                raise
            result = interrupt.result

        known, nonzeros = right.solution, int(ranks.total(A.nnz))
        error = None if known is None else _true_error(A, result.x, known, settings, ranks)
        described = loading.matrix_description(matrix, partition.total, nonzeros)
        summary = Summary(
            result,
            matrix=f"{described}, on {ranks.size} ranks",
            right_hand_side=right.description,
            origin_of_b=right.origin,
            method="cg",
            true_error=error,
            output=output,
        )
        if output is not None and summary.is_worth_writing:
            write_rows(output, result.x, partition, solving.solution_comment(result))
        with ranks.together():
            if ranks.rank == 0:
                summary.print_json() if job.json else summary.print()
            if ranks.rank == 0 and job.plot is not None:
                rtol = solving.residual_tolerance(settings, A, right.b)
                solving.write_plot(job.plot, result, rtol)
    return summary.exit_status


def _require_solvable(share: Share) -> None:
    name = share.source.name
    require_solvable(System(sp.coo_array(share.shape), pattern=share.is_pattern), name)
    if share.shape[0] == 0:
        raise ValueError(f"{name}: the matrix has no rows, so there is no system to solve.")


def _right_hand_side(
    A: sp.csr_array, partition: Partition, path: str | None, matrix: Share
) -> loading.RightHandSide:
    """The local rows of the b that `loading.load_right_hand_side` would give."""
    share = matrix.b if path is None else scatter_file(path, partition.ranks, True, matrix)
    if share is not None:
        return loading.given_right_hand_side(
            vector_rows(share, partition, "the right-hand side"), path
        )
    x = loading.random_solution(partition.count, partition.first).astype(A.dtype)
    columns, ghosts = partition.localised(A.indices)
    extended = Halo(partition, ghosts).extended(x)
    b = sp.csr_array((A.data, columns, A.indptr), (len(x), len(extended))) @ extended
    return loading.RightHandSide(b, "manufactured", loading.MANUFACTURED, x)


def _true_error(
    A: sp.csr_array, x: NDArray, solution: NDArray, settings: dict[str, Any], ranks: Ranks
) -> float:
    """‖x − x*‖ / ‖x*‖, where x* is the solution of least norm if A has a known null space."""
    error = _relative_distance(x, solution, ranks)
    if error > DOUBTFUL_ERROR:
        operator = check_rows(A, ranks, 1, copy=False)
        if nullspace := analyse(
            operator, settings.get("nullspace"), EPSILON[A.dtype.char]
        ).nullspace:
            project = nullspace.projector(operator.space(solution.dtype))
            error = _relative_distance(x, project(solution.copy()), ranks)
    return error


def _relative_distance(x: NDArray, solution: NDArray, ranks: Ranks) -> float:
    with np.errstate(all="ignore"):
        squares = [np.square(abs(each), dtype=float).sum() for each in (x - solution, solution)]
        return float(np.sqrt(np.divide(*ranks.total(squares))))
