"""``spcg solve`` in one process: read, solve, write and print."""

from contextlib import nullcontext
from typing import Any

from numpy.typing import NDArray

from spcg.cli import loading, solving
from spcg.cli.options import SolveJob
from spcg.cli.status import ExitStatus
from spcg.cli.summary import Summary
from spcg.io import System


def solve_alone(job: SolveJob) -> ExitStatus:
    """Do the job."""
    loading.check_inputs(*job.inputs)
    solving.check_outputs(job)
    is_fit = job.method == "cgls"
    system = loading.load_system(job.matrix, job.mirror, needs_b=job.rhs is None, square=not is_fit)
    A, right = system.matrix, loading.load_right_hand_side(system, job.rhs)
    settings = job.settings | _arrays(job.settings, system)
    _check_columns(job, system, right.b, settings.get("x0"))

    rtol = solving.residual_tolerance(settings, A, right.b)
    with (
        solving.live_progress(rtol or settings.get("etol") or 0, not job.monitor),
        solving.logged_steps() if job.monitor else nullcontext(),
    ):
        result = solving.run_method(job.method, A, right.b, settings)

    # The x behind a manufactured b need not be within the bounds, or the fit of least norm.
    known = None if is_fit or "bounds" in settings else right.solution
    nullspace = settings.get("nullspace")
    summary = Summary(
        result,
        matrix=loading.matrix_description(job.matrix, A.shape[1], A.nnz, A.shape[0]),
        right_hand_side=right.description,
        origin_of_b=right.origin,
        method=job.method,
        true_error=None if known is None else solving.true_error(A, result.x, known, nullspace),
        output=job.output,
        misfit=solving.misfit(A, result.x, right.b) if is_fit else None,
    )
    if job.output is not None and summary.is_worth_writing:
        solving.write_solution(job.output, result)
    summary.print_json() if job.json else summary.print()
    if job.plot is not None:
        solving.write_plot(job.plot, result, rtol)
    if job.report is not None:
        from spcg.report.pages import solve_page

        verdict = summary.headline, summary.is_doubtful, summary.fields()
        solve_page(loading.file_name(job.matrix), system, result, rtol, *verdict).write(job.report)
    return summary.exit_status


def _check_columns(job: SolveJob, system: System, b: NDArray, x0: NDArray | None) -> None:
    """Refuse several loads where the method takes one, and guesses that do not match them."""
    loads = b.size // len(b)
    if loads > 1 and job.method not in ("cg", "cgls"):
        offer = loading.offer_one_vector(job.rhs or job.matrix, system, "-b", b)
        raise ValueError(
            f"There are {loads:,} right-hand sides, but --method {job.method} takes one. "
            f"{offer}; for all, use --method cg."
        )
    if x0 is not None:
        loading.check_first_guess(job.settings["x0"], system, x0, b)


def _arrays(paths: dict[str, Any], system: System) -> dict[str, Any]:
    arrays = {}
    if "x0" in paths:
        arrays["x0"] = loading.load_first_guess(paths["x0"], system)
    if "nullspace" in paths:
        vectors = loading.load_vectors(paths["nullspace"], system, "the null space")
        arrays["nullspace"] = vectors.reshape(len(vectors), -1)
    if "coordinates" in paths:
        arrays["coordinates"] = loading.load_coordinates(
            paths["coordinates"], system.matrix.shape[0]
        )
    return arrays
