"""``spcg minimize``: run the nonlinear methods on a built-in problem or a quadratic."""

import math
import os
import time
from typing import Annotated, Any, NamedTuple

from typer import Argument, BadParameter, Option

from spcg.cli import terminal
from spcg.cli.options import Json, Mirror, PlotPath, RightHandSidePath, not_negative
from spcg.cli.status import ExitStatus

BUILT_IN = ("rosenbrock", "wood", "oren", "minimal-surface")
TABLES = "published"
SCALAR_FIELDS = ("success", "status", "reason", "message", "fun", "nit", "nfev", "njev", "nhev")
# By reason, in place of the library's messages, whose remedies are Python's arguments.
_MESSAGES = {
    "max_iterations": "Not converged within the limit on iterations. Raise --maxiter, or try "
    "another --method.",
    "stagnated": "No step makes progress: rounding allows no smaller gradient. Raise --gtol.",
    "diverged": "The steps are too long: they raise f. Give a shorter one as --line-search, or "
    "leave that out.",
    "unbounded": "f is unbounded below, so the matrix is not positive definite. Look for a wrong "
    "sign; spcg solve finds the x of Ax = b all the same.",
}


class Task(NamedTuple):
    """A problem, described, with the arguments that pose it to `minimize`."""

    description: str
    arguments: dict[str, Any]


def minimize(
    problem: Annotated[
        str,
        Argument(
            metavar="PROBLEM",
            help="rosenbrock, wood, oren or minimal-surface; a matrix file, for ½xᵀAx − bᵀx; "
            "or published, to recompute three published tables.",
        ),
    ],
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="auto, fletcher-reeves, polak-ribiere, polak-ribiere+, hestenes-stiefel, "
            "conjugate-descent, dai-yuan, daniel, hager-zhang, steepest, relaxation, newton or "
            "dfp. Repeat it, or use commas, to compare several.",
        ),
    ] = None,
    line_search: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="exact, armijo, goldstein, wolfe, strong-wolfe, approximate-wolfe, "
            "or a fixed step.",
        ),
    ] = None,
    restart: Annotated[
        str | None, Option(metavar="WHEN", help="powell, never, or a period in steps.")
    ] = None,
    preconditioner: Annotated[
        str | None,
        Option("-M", "--preconditioner", metavar="NAME", help="One to build from the Hessian."),
    ] = None,
    size: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="Unknowns for rosenbrock (2) and oren (100); "
            "points a side for minimal-surface (100).",
        ),
    ] = None,
    rhs: RightHandSidePath = None,
    mirror: Mirror = False,
    gtol: Annotated[
        float | None,
        Option(
            metavar="G", callback=not_negative, help="The largest gradient entry to accept (1e-5)."
        ),
    ] = None,
    maxiter: Annotated[int | None, Option(min=0, metavar="N", help="The most iterations.")] = None,
    json: Json = False,
    plot: PlotPath = None,
) -> ExitStatus:
    """Minimise a test function or a quadratic, with one method or several side by side."""
    from spcg.optimize.choices import Plan
    from spcg.report.figure import check_picture_paths

    given = {"line_search": line_search, "M": preconditioner, "gtol": gtol, "maxiter": maxiter}
    settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if problem == TABLES:
        if settings or any((method, restart, size, rhs, mirror, plot)):
            raise ValueError("The published tables fix their own settings. Only --json applies.")
        return _print_tables(json)

    methods = list(dict.fromkeys(name.strip() for name in ",".join(method or ["auto"]).split(",")))
    settings["line_search"] = _line_search(line_search or "auto")
    settings["restart"] = _restart(restart or "auto", methods)
    for name in methods:
        Plan(name, settings["line_search"], settings["restart"], preconditioner, None)
    check_picture_paths(plot, inputs=(problem, rhs))
    task = _pose(problem, size, rhs, mirror)
    _check_fit(task, methods, preconditioner)

    results = {name: _run(task, name, settings, plot is not None) for name in methods}
    if json:
        _print_json(task, results)
    else:
        _print_results(task, results)
    if plot is not None:
        from spcg.report.optimization import save_overview

        save_overview(plot, task.description, task.arguments["fun"], results)
    is_done = all(result.success for result in results.values())
    return ExitStatus.DONE if is_done else ExitStatus.NOT_CONVERGED


def _number_or_name(text: str, kind: type) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def _line_search(text: str) -> float | str:
    search = _number_or_name(text, float)
    if isinstance(search, float) and not 0 < search < math.inf:
        raise BadParameter("a fixed step must be positive.", param_hint="'--line-search'")
    return search


def _restart(text: str, methods: list[str]) -> int | str | None:
    from spcg.optimize.choices import MEMORYLESS

    if text == "never":
        return None
    restart = _number_or_name(text, int)
    if restart not in ("auto", "powell") and (isinstance(restart, str) or restart < 1):
        remedy = "give powell, never, or a period of at least 1 step."
        raise BadParameter(remedy, param_hint="'--restart'")
    if restart != "auto" and (name := next((m for m in methods if m in MEMORYLESS), None)):
        raise ValueError(f"--method {name} has no memory to restart. Leave out --restart.")
    return restart


def _check_fit(task: Task, methods: list[str], preconditioner: str | None) -> None:
    """Refuse flags that the problem rules out, before any of the methods has run."""
    from scipy.sparse.linalg import LinearOperator

    from spcg.optimize.directions import MAX_DENSE_UNKNOWNS

    x0, hess = task.arguments["x0"], task.arguments.get("hess")
    if "dfp" in methods and len(x0) > MAX_DENSE_UNKNOWNS:
        raise ValueError(
            f"DFP stores a dense matrix, so it takes at most {MAX_DENSE_UNKNOWNS:,} unknowns, "
            f"not {len(x0):,}. Use --method auto."
        )
    if preconditioner not in (None, "none") and hess and isinstance(hess(x0), LinearOperator):
        raise ValueError("This problem's Hessian has no entries to build -M from. Leave out -M.")


def _pose(name: str, size: int | None, rhs: str | None, mirror: bool) -> Task:
    from spcg._display import counted
    from spcg.io.output import split_selectors
    from spcg.optimize import problems

    if name not in BUILT_IN:
        if name != "-" and not os.path.lexists(split_selectors(name)[0]):
            raise ValueError(
                f"There is no problem or file {name!r}. "
                f"Give a matrix file, or one of {', '.join(BUILT_IN)} and {TABLES}."
            )
        if size is not None:
            raise ValueError("--size does not apply to a matrix file. Leave it out.")
        return _pose_quadratic(name, rhs, mirror)
    if rhs is not None or mirror:
        raise ValueError(f"-b and --mirror are for a matrix file, not {name}. Leave them out.")
    if name == "wood" and size is not None:
        raise ValueError("wood has 4 unknowns. Leave out --size.")
    if name == "rosenbrock" and size == 1:
        raise ValueError("rosenbrock has at least 2 unknowns. Give --size 2 or more.")
    problem = getattr(problems, name.replace("-", "_"))(*([size] if size else []))
    arguments = {key: getattr(problem, key) for key in ("fun", "x0", "jac", "hess")}
    return Task(f"{name}: {counted(len(problem.x0), 'unknown')}", arguments)


def _pose_quadratic(path: str, rhs: str | None, mirror: bool) -> Task:
    import numpy as np

    from spcg.cli import loading
    from spcg.optimize import Quadratic

    loading.check_inputs(path, rhs)
    system = loading.load_system(path, mirror, needs_b=rhs is None)
    A, right = system.matrix, loading.load_right_hand_side(system, rhs)
    if right.b.ndim == 2:
        offer = loading.offer_one_vector(rhs or path, system, "-b", right.b)
        raise ValueError(f"There are {right.b.shape[1]:,} right-hand sides, not one. {offer}.")
    if np.iscomplexobj(A) or np.iscomplexobj(right.b):
        raise ValueError("The system is complex, and only real ones are minimised. Use spcg solve.")
    quadratic = Quadratic(A, right.b)
    if abs(A - A.T).max() > 1e-10 * abs(A).max():
        terminal.warn(
            "The matrix is not symmetric, and ½xᵀAx sees only its symmetric part, so the minimum "
            "does not solve Ax = b. If the file holds one triangle, add --mirror."
        )
    description = f"{loading.matrix_description(path, A.shape[0], A.nnz)}; b: {right.description}"
    return Task(description, {"fun": quadratic, "x0": np.zeros(A.shape[0])})


def _run(task: Task, method: str, settings: dict[str, Any], history: bool) -> Any:
    from spcg import optimize

    is_watched = terminal.is_live()
    with terminal.progress(method) as advance:

        def show(intermediate_result: Any) -> None:
            advance(
                None, f"iteration {intermediate_result.nit:,}, f = {intermediate_result.fun:.6g}"
            )

        callback = show if is_watched else None
        start = time.perf_counter()
        result = optimize.minimize(
            **task.arguments, **settings, method=method, history=history, callback=callback
        )
    result.seconds, result.largest_gradient = time.perf_counter() - start, abs(result.jac).max()
    result.message = _MESSAGES.get(result.reason, result.message)
    return result


def _print_json(task: Task, results: dict[str, Any]) -> None:
    fields = (*SCALAR_FIELDS, "largest_gradient", "seconds")
    runs = [{"method": name} | {key: run[key] for key in fields} for name, run in results.items()]
    head = {"problem": task.description, "n": len(task.arguments["x0"])}
    together = {"success": all(run["success"] for run in runs), "results": runs}
    terminal.print_json(head | (runs[0] if len(runs) == 1 else together))


def _print_results(task: Task, results: dict[str, Any]) -> None:
    from spcg._display import duration

    header = ("method", "outcome", "f", "max |g|", "iterations", "nfev", "njev", "nhev", "time")
    rows = [
        (
            *(name, run.reason.replace("_", " "), f"{run.fun:.9g}", f"{run.largest_gradient:.1e}"),
            *(f"{run[count]:,}" for count in ("nit", "nfev", "njev", "nhev")),
            duration(run.seconds),
        )
        for name, run in results.items()
    ]
    if len(rows) == 1:
        (run,) = results.values()
        terminal.say(run.message, "bold green" if run.success else "bold red")
        fields = [("problem", task.description), *zip(header, rows[0], strict=True)]
        if len(run.x) <= 8:
            fields.append(("x", "  ".join(f"{entry:.7g}" for entry in run.x)))
        terminal.print_fields(field for field in fields if field[0] != "outcome")
        return
    terminal.say(task.description, "bold")
    terminal.print_table(header, rows, left=2)
    for name, run in results.items():
        if not run.success:
            terminal.say(f"{name}: {run.message}")


def _print_tables(json: bool) -> ExitStatus:
    from spcg.optimize import published

    with terminal.progress("Recomputing the tables"):
        tables = published.tables()
    if json:
        terminal.print_json(
            {
                name: [dict(zip(table.columns, row, strict=True)) for row in table.rows]
                for name, table in tables.items()
            }
        )
        return ExitStatus.DONE
    for table in tables.values():
        terminal.say(table.title, "bold")
        terminal.print_table(
            [column.replace("_", " ") for column in table.columns],
            [[f"{c:.6g}" if isinstance(c, float) else c for c in row] for row in table.rows],
        )
        terminal.say(f"{table.note}\n")
    return ExitStatus.DONE
