"""``spcg solve``: solve Ax = b."""

from typing import Annotated, Any

from typer import Option

from spcg.cli import launch, options
from spcg.cli.options import Method
from spcg.cli.status import ExitStatus

LEAST_SQUARES = "cgls"

# The settings that only some methods have: each one's flag, and those methods.
_SPECIAL: dict[str, tuple[str, list[str]]] = {
    "M": ("-M", [Method.CG, LEAST_SQUARES]),
    "etol": ("--etol", [Method.CG]),
    "nullspace": ("--nullspace", [Method.CG]),
    "coordinates": ("--coordinates", [Method.CG]),
    "damp": ("--damp", [LEAST_SQUARES]),
    "step": ("--step", [Method.FIXED_STEP, Method.VARIABLE_STEP]),
    "bounds": ("--bounds", [Method.RELAXATION]),
}


def solve(
    matrix: options.MatrixPath,
    rhs: options.RightHandSidePath = None,
    output: Annotated[
        str | None,
        Option(
            "-o", "--output", metavar="FILE", help="Write x: .mtx, .mtx.gz, .npy, .txt or .csv."
        ),
    ] = None,
    rtol: Annotated[
        float | None,
        Option(
            metavar="R",
            callback=options.not_negative,
            help="The relative residual to reach (1e-8).",
        ),
    ] = None,
    etol: Annotated[
        float | None,
        Option(
            metavar="E",
            callback=options.not_negative,
            help="The estimated relative error of x to reach.",
        ),
    ] = None,
    maxiter: Annotated[
        int | None, Option(min=0, metavar="N", help="The most steps (for CG, ten an unknown).")
    ] = None,
    preconditioner: Annotated[str | None, options.preconditioner("auto by default")] = None,
    x0: Annotated[
        str | None, Option(metavar="FILE", help="A first guess, such as an earlier -o.")
    ] = None,
    mirror: options.Mirror = False,
    nullspace: Annotated[
        str | None, Option(metavar="FILE", help="Null vectors of a singular A, as columns.")
    ] = None,
    coordinates: Annotated[
        str | None,
        Option(metavar="FILE", help="For elasticity: x, y and any z of each node. Implies -M amg."),
    ] = None,
    least_squares: Annotated[
        bool, Option("--least-squares", help="Minimise ‖Ax − b‖, for an A of any shape.")
    ] = False,
    damp: Annotated[
        float | None,
        Option(
            metavar="D",
            callback=options.not_negative,
            help="With --least-squares: also penalise D²‖x‖².",
        ),
    ] = None,
    method: Annotated[
        Method, Option(metavar="NAME", help=f"One of {', '.join(Method)}.", case_sensitive=False)
    ] = Method.CG,
    step: Annotated[
        list[float] | None,
        Option(metavar="T", help="The length for fixed-step; repeat it for variable-step's cycle."),
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="For relaxation: keep every unknown between these."),
    ] = None,
    threads: options.Threads = None,
    one_reduction: Annotated[
        bool, Option("--one-reduction", help="Under mpiexec: one global sum a step, not two.")
    ] = False,
    monitor: Annotated[
        bool, Option("--monitor", help="Print each step's residual to standard error.")
    ] = False,
    json: options.Json = False,
    plot: options.PlotPath = None,
    report: options.ReportPath = None,
) -> ExitStatus:
    """Solve Ax = b, and say how far to trust x.

    Ctrl-C ends the solve early and still writes the best x, from which --x0 resumes.
    Under mpiexec, the ranks share the work.
    """
    if least_squares and method is not Method.CG:
        raise ValueError(f"--least-squares does not go with --method {method}. Leave one out.")
    name = LEAST_SQUARES if least_squares else method.value
    settings = _settings(
        name,
        M=preconditioner,
        rtol=rtol,
        etol=etol,
        maxiter=maxiter,
        x0=x0,
        nullspace=nullspace,
        coordinates=coordinates,
        damp=damp,
        step=step or None,
        bounds=bounds,
        threads=threads,
    )
    job = options.SolveJob(matrix, rhs, output, name, settings, mirror, monitor, json, plot, report)
    if launch.rank_and_size()[1] != 1:
        _refuse_over_mpi(job)
    if launch.join():
        from spcg.cli.distributed import solve_together

        run, settings["one_reduction"] = solve_together, one_reduction
    else:
        from spcg.cli.serial import solve_alone

        run = solve_alone
    from spcg.cli.solving import remedies_as_flags

    with remedies_as_flags():
        return run(job)


def _settings(method: str, **offered: Any) -> dict[str, Any]:
    """The keywords for the method's function, from the flags that were given."""
    if method not in _SPECIAL["M"][1] and offered["M"] == "none":
        offered["M"] = None
    settings = {name: value for name, value in offered.items() if value is not None}
    for name, (flag, methods) in _SPECIAL.items():
        if name in settings and method not in methods:
            if method == LEAST_SQUARES:
                raise ValueError(f"{flag} does not go with --least-squares. Leave one out.")
            named = " or ".join(each for each in methods if each != LEAST_SQUARES)
            raise ValueError(
                f"{flag} is only for {f'--method {named}' if named else '--least-squares'}."
            )
    if "coordinates" in settings and settings.get("M", "amg") not in ("amg", "auto"):
        raise ValueError(f"--coordinates is only for -M amg. Leave out -M {settings['M']}.")
    if method == Method.FIXED_STEP and "step" in settings:
        if len(settings["step"]) > 1:
            raise ValueError(
                "fixed-step takes one --step. For several, use --method variable-step."
            )
        (settings["step"],) = settings["step"]
    return settings


def _refuse_over_mpi(job: options.SolveJob) -> None:
    unsupported = {
        "--least-squares": job.method == LEAST_SQUARES,
        f"--method {job.method}": job.method != Method.CG,
        "--coordinates": "coordinates" in job.settings,
        "--report": job.report is not None,
    }
    if flag := next((flag for flag, is_given in unsupported.items() if is_given), None):
        raise ValueError(f"{flag} is not supported over MPI. Leave it out, or run without mpiexec.")
