"""The one place where events and outcomes become sentences, a Result and its warnings."""

import math
import warnings
from contextvars import ContextVar, copy_context
from typing import NamedTuple

from spcg._display import counted
from spcg.krylov.status import Status, progress
from spcg.linear import events
from spcg.linear.events import Event, Finding, Reason
from spcg.linear.outcome import Outcome
from spcg.linear.result import AccuracyWarning, ConvergenceWarning, Result
from spcg.linear.tolerances import DOUBTFUL_ERROR, Tolerances
from spcg.operators.symmetry import Asymmetry

# How a remedy names each option: in Python, and on the command line.
_SPELLINGS = {
    "rtol": ("rtol", "--rtol"),
    "etol": ("etol", "--etol"),
    "maxiter": ("maxiter", "--maxiter"),
    "x0": ("x0", "--x0"),
    "nullspace": ("nullspace", "--nullspace"),
    "auto": ("leave M as 'auto'", "leave -M as auto"),
    "ichol": ("M='ichol'", "-M ichol"),
    "diagnose": ("spcg.diagnose", "spcg diagnose"),
    "gmres": ("GMRES (scipy.sparse.linalg.gmres)", "a solver for general matrices, such as GMRES"),
    "direct": ("a direct solver such as scipy.sparse.linalg.spsolve", "a direct solver"),
    "proof": (": the result's certificate is a vector p with pᵀAp ≤ 0", ""),
}
# Set by the command line, so that remedies name its flags.
for_command_line: ContextVar[bool] = ContextVar("for_command_line", default=False)

ADVICE = {
    Status.MAX_ITERATIONS: (
        "Raise {maxiter}, or pass this x as {x0} to go on; a stronger preconditioner needs fewer "
        "steps."
    ),
    Status.DIVERGED: (
        "The residual grew without bound. Check that A is symmetric positive definite, with "
        "{diagnose}."
    ),
    Status.INDEFINITE: (
        "A is not positive definite{proof}. Check the signs and boundary conditions in its "
        "assembly. If it is meant to be indefinite, {auto}, which then finishes by MINRES or a "
        "factorisation."
    ),
    Status.NONSYMMETRIC: (
        "A is not symmetric, and conjugate gradients needs it to be. Use {gmres} instead."
    ),
    Status.BAD_PRECONDITIONER: (
        "The preconditioner M is not positive definite: it gave rᵀMr ≤ 0. M must be a symmetric "
        "positive definite approximation to the inverse of A; or {auto}."
    ),
    Status.NON_FINITE: (
        "A product gave NaN or infinity, or x is too large for its dtype. "
        "Check what A and M return, or rescale the system."
    ),
    Status.STOPPED: "Pass this x as {x0} to go on from here.",
}
REASONS = {
    Reason.BADLY_SCALED: "the rows of the matrix-free A differ widely in size",
    Reason.DIAGONAL: "A is diagonal",
    Reason.SMALL: "A is small or narrow enough to factorise for the cost of a few steps",
    Reason.LAPLACIAN: "A is like a Laplacian on which jacobi would need over {steps:,.0f} steps",
    Reason.DOMINANT: "the diagonal of A dominates",
    Reason.CHEAPEST: "it is free to set up, and nothing stronger promised to repay its cost",
    Reason.SLOW: "{steps:,.0f} steps of {previous} made slow progress",
    Reason.BREAKDOWN: "{previous} broke down",
    Reason.DOUBT: "the error was still in doubt",
}
METHODS = {"lu": "an LU factorisation (SuperLU)", "minres": "MINRES"}


class StageSummary(NamedTuple):
    """A stretch of steps by one method ("cg", "minres" or "lu") and preconditioner, and why."""

    method: str
    preconditioner: str
    first_step: int
    steps: int
    reason: str


def conclude(
    outcome: Outcome,
    tolerances: Tolerances,
    setup_seconds: float,
    solve_seconds: float,
    stacklevel: int = 2,
) -> Result:
    """Make the Result and warn, with `stacklevel` counted from the caller.

    After Ctrl-C it raises that KeyboardInterrupt again, with the Result as its ``result``: a
    program that solves in a loop has to end, and one that wants x can still have it. A command,
    known by its having set `progress`, is about to end anyway and just gets the Result.
    """
    result = Result(
        x=outcome.x,
        converged=outcome.status == Status.CONVERGED,
        status=outcome.status,
        message=_message(outcome, tolerances),
        iterations=outcome.steps,
        residual=outcome.residual,
        residual_history=outcome.history,
        error_estimate=outcome.estimate.total,
        condition_estimate=outcome.estimate.spectrum.condition,
        preconditioner=outcome.preconditioner,
        setup_seconds=setup_seconds,
        solve_seconds=solve_seconds,
        notes=_notes(outcome.events),
        certificate=outcome.certificate,
    )._with_events(outcome.events)
    if outcome.interrupt is not None and progress not in copy_context():
        outcome.interrupt.result = result  # type: ignore[attr-defined]
        raise outcome.interrupt
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel + 1)
    elif outcome.is_doubtful(tolerances):
        warnings.warn(result.message, AccuracyWarning, stacklevel=stacklevel + 1)
    return result


def stages(result: Result) -> list[StageSummary]:
    """What ran in a solve, in order. It is empty for a Result that was unpickled or replaced."""
    starts = [event for event in result._events if isinstance(event, events.Started)]
    ends = [*(start.step for start in starts[1:]), result.iterations]
    return [
        StageSummary(start.method, start.preconditioner, start.step, end - start.step, _why(start))
        for start, end in zip(starts, ends, strict=False)
    ]


def finisher(result: Result) -> str | None:
    """The method that took over from CG, in words, if one did."""
    return next((METHODS[e.method] for e in result._events if isinstance(e, events.FellBack)), None)


def trusted_digits(error: float) -> int:
    """The leading digits of x, as a whole, that a relative error leaves right."""
    return math.floor(-math.log10(max(error, 1e-16))) if error < 1 else 0


def _listed(numbers: tuple[int, ...]) -> str:
    return ", ".join(map(str, numbers))


def _spelt(text: str) -> str:
    if "{" not in text:
        return text
    return text.format_map({key: both[for_command_line.get()] for key, both in _SPELLINGS.items()})


def _message(outcome: Outcome, tolerances: Tolerances) -> str:
    """What happened, why, and what to try."""
    steps, residual = counted(outcome.steps, "step"), f"{outcome.residual:.1e}"
    cause = _sentence(outcome.cause) if outcome.cause else ""
    if outcome.status == Status.CONVERGED:
        is_floor = outcome.residual > outcome.tolerance
        floor = f", as small as rounding in {outcome.x.real.dtype} allows" if is_floor else ""
        opening = f"Converged in {steps} to a relative residual of {residual}{floor}."
        if isinstance(outcome.cause, events.SingularInSingle):
            return f"{opening} {cause}"
        return f"{opening} {_accuracy(outcome, tolerances)} {cause}".rstrip()
    cause = cause or _spelt(ADVICE.get(outcome.status) or _stagnation(outcome, tolerances))
    if outcome.steps == 0 and outcome.status not in (Status.STOPPED, Status.MAX_ITERATIONS):
        return f"Not converged. {cause}"
    opening = "Stopped" if outcome.status == Status.STOPPED else "Not converged"
    error = f" and an estimated error of {outcome.estimate.total:.1e}"
    error = "" if tolerances.etol is None else error
    return f"{opening} after {steps}, at a relative residual of {residual}{error}. {cause}"


def _accuracy(outcome: Outcome, tolerances: Tolerances) -> str:
    remaining, floor, spectrum = outcome.estimate
    error, is_single = outcome.estimate.total, outcome.x.dtype.char in "fF"
    estimated = f"its relative error is estimated at {error:.0e}"
    if not outcome.is_doubtful(tolerances):
        digits = trusted_digits(error)
        trust = f"Trust {'about ' + counted(digits, 'digit') if digits else 'no digit'} of x"
        if spectrum.is_singular:
            return f"A is singular, so x is one of many solutions. {trust}: {estimated}."
        caveat = "" if spectrum.is_complete else ", from only the eigenvalues that were met"
        return f"{trust}: {estimated}{caveat}."
    if not spectrum.is_complete:
        why = "A is not positive definite" if spectrum.certificate is not None else (
            "the smallest eigenvalues of A could not be found"
        )  # fmt: skip
        remedy = "Build A and b in double precision." if is_single else (
            "Choose a stronger preconditioner, or {auto} with A as a sparse matrix."
        )  # fmt: skip
        return _spelt(f"But x may be inaccurate: {estimated} or more, since {why}. {remedy}")
    doubt = f"But x may be inaccurate: {estimated}."
    if floor < remaining and not (is_single and Finding.PROMOTED in outcome.events):
        remedy = "Choose a stronger preconditioner, or set {etol} and {maxiter} to go on."
        return _spelt(f"{doubt} {remedy}")
    remedy = "Build A and b in double precision." if is_single else (
        "Look for a missing constraint, regularise A, or pass its null vectors as {nullspace}."
    )  # fmt: skip
    limit = f"A is so close to singular that {outcome.x.real.dtype} cannot do better."
    return _spelt(f"{doubt} {limit} {remedy}")


def _stagnation(outcome: Outcome, tolerances: Tolerances) -> str:
    """It advises only a tolerance at which a doubtful x would still be warned of."""
    is_residual, error = not outcome.residual <= outcome.tolerance, outcome.estimate.total
    remedies = []
    if not is_residual and error < DOUBTFUL_ERROR / 2:
        # At the rounding floor the estimate varies severalfold from one run to the next.
        remedies.append(f"ask for an {{etol}} of {min(10 * error, DOUBTFUL_ERROR):.0e} or more")
    elif is_residual and 3 * outcome.residual <= tolerances.default_rtol:
        remedies.append(f"ask for an {{rtol}} of {2 * outcome.residual:.0e} or more")
    elif not tolerances.is_default:
        remedies.append("give no tolerance, which accepts the best that rounding allows")
    if outcome.x.dtype.char in "fF":
        remedies.append("give A or b in double precision")
    if not remedies or error >= DOUBTFUL_ERROR:
        remedies.append("check that A is not singular")
    return (
        f"Rounding errors in {outcome.x.real.dtype} keep the "
        f"{'residual' if is_residual else 'error'} from falling further: {', or '.join(remedies)}."
    )


def _notes(happened: tuple[Event, ...]) -> tuple[str, ...]:
    """A sentence for each event, and a single one for all of the policy's choices."""
    choices = [event for event in happened if isinstance(event, events.Chose)]
    notes = (
        _choices(choices) if isinstance(event, events.Chose) else _sentence(event)
        for event in happened
        if not isinstance(event, events.Started)
    )
    return tuple(dict.fromkeys(notes))


def _choices(choices: list[events.Chose]) -> str:
    if choices[0].reason == Reason.MATRIX_FREE:
        return "A is matrix-free, so no preconditioner could be built from it."
    adapted = " with near-null vectors of its own"
    parts = [
        f"{choice.name}{adapted * (choice.name == choice.previous)} because {_reason(choice)}"
        for choice in choices
    ]
    if len(choices) > 1 and choices[0].reason == Reason.CHEAPEST:
        parts[0] = choices[0].name
    return f"Chose {', then '.join(parts)}."


def _reason(choice: events.Chose) -> str:
    template = REASONS.get(choice.reason, "A is matrix-free")
    return template.format(steps=choice.steps, previous=choice.previous)


def _why(start: events.Started) -> str:
    if isinstance(start.why, events.FellBack):
        return _fault(start.why)
    return _reason(start.why) if isinstance(start.why, events.Chose) else ""


def _fault(event: events.FellBack) -> str:
    if event.is_singular:
        return "A is singular or nearly so"
    return "A is indefinite, not positive definite"


def _sentence(event: Event) -> str:
    return event.text if isinstance(event, events.Remark) else _spelt(_template(event))


def _template(event: Event) -> str:
    """An event's sentence, with a key of `_SPELLINGS` in braces wherever it names an option."""
    match event:
        case Finding.NEGATED:
            return "A is negative definite, so the solve ran on -A."
        case events.Eliminated(count):
            return (
                f"Eliminated {counted(count, 'unknown')} whose rows hold only a diagonal entry, "
                "as for a Dirichlet condition."
            )
        case events.SlightlyAsymmetric(relative):
            return f"A is symmetric only to within {relative:.0e}, which is close enough."
        case events.Singular(components, empty_rows, given, found):
            sources = [
                f"constant on {counted(components, 'connected component')}" * bool(components),
                counted(empty_rows, "empty row") * bool(empty_rows),
                f"{given} from {{nullspace}}" * bool(given),
                f"{found} found by the factorisation" * bool(found),
            ]
            vectors = counted(components + empty_rows + given + found, "null vector")
            return (
                f"A is singular, with {vectors} ({'; '.join(filter(None, sources))}), "
                "so x is the solution of least norm."
            )
        case Finding.UNKNOWN_NULLSPACE:
            return (
                "A is singular to working precision, so adding a null vector to x gives another "
                "solution. Pass the null vectors as {nullspace} for the one of least norm."
            )
        case events.WideHalo(entries):
            return (
                f"The ranks exchange {entries:.1f} entries for each unknown at every product. "
                "Number the unknowns so that neighbours share a rank, as reverse Cuthill-McKee or "
                "METIS does, for faster steps."
            )
        case events.FellBack(method):
            return f"{_fault(event)}, so the solve was finished by {METHODS[method]}."
        case Finding.PROMOTED:
            return "Single precision left x in doubt, so it was finished in double and rounded."
        case events.OutsideRange(share):
            return f"{share:.1e} of b (by norm) lies outside the range of A."
        case events.ColumnsFailed(columns):
            listed = _listed(columns[:10]) + (", …" if len(columns) > 10 else "")
            return f"Columns of b that did not converge, counting from 0: {listed}."
        case events.Nonsymmetric(asymmetry):
            return _nonsymmetric(asymmetry)
        case events.IndefiniteRow(row, entry):
            return (
                f"A is indefinite, not positive definite: A[{row}, {row}] is {entry + 0:.6g}, "
                "counting from 0. If that is meant, as in a saddle-point system, {auto}, which "
                "finishes by another method. Otherwise check the assembly of that row."
            )
        case events.Inconsistent():
            return _inconsistent(event)
        case events.SingularInSingle(moving):
            return (
                "But x may be meaningless: A is singular to single precision, so only the rounding "
                f"of its entries resists a motion that is largest in the unknowns {_listed(moving)}"
                ", counting from 0. Look for a missing constraint, or build A in double precision."
            )
        case Finding.MINRES_FAILED:
            return (
                "A is not positive definite, and MINRES did not reach the tolerance either. Raise "
                "{maxiter}, check that A is not singular, or use {direct}."
            )
        case Finding.M_LIKE_A:
            return (
                "The preconditioner M looks like A, but it must approximate the inverse of A, so "
                "it slows the solve down. Pass an M that solves with your approximation, or {auto}."
            )
        case Finding.M_NONSYMMETRIC:
            return (
                "The preconditioner M is not symmetric, as an incomplete LU is not. Use {ichol} or "
                "{auto}, or keep this M and use {gmres}."
            )
        case events.IndefinitePreconditioner(name):
            return (
                f"The {name} preconditioner came out indefinite, so A is probably not positive "
                "definite. Check it with {diagnose}, or {auto}, which copes with an indefinite A."
            )
    raise NotImplementedError(event)


def _inconsistent(event: events.Inconsistent) -> str:
    share, moving = event.share, _listed(event.moving)
    mechanism = (
        f" Nothing in A resists a motion that is largest in the unknowns {moving}, counting from 0."
    ) * bool(moving)
    if event.nullspace is None:
        part = "b" if share is None else f"about {share:.1e} of b"
        result = "" if share is None else ", so x is close to a least-squares solution"
        return (
            f"A is singular, or too nearly so for this precision, and {part} lies outside its "
            f"range{result}.{mechanism} Look for a missing boundary condition, or pass the null "
            "vectors as {nullspace} to get the least-squares solution of least norm."
        )
    remedy = (
        "b must sum to zero over each floating part of the mesh or graph, and be zero in empty "
        "rows: balance the sources, or fix a value in each part."
        if event.nullspace == "components"
        else "Constrain A there, or make b orthogonal to its nullspace."
    )
    nearly = "" if event.nullspace == "components" else " or too nearly so for this precision,"
    return (
        f"A is singular,{nearly} and {share:.1e} of b (by norm) lies outside its range, so no x "
        f"solves the system; x is the least-squares solution of least norm.{mechanism} {remedy}"
    )


def _nonsymmetric(asymmetry: Asymmetry) -> str:
    kind, triangle = "not symmetric", asymmetry.triangle
    if asymmetry.is_complex_symmetric:
        kind = "complex symmetric, not Hermitian"
    elif asymmetry.is_complex:
        kind = "not Hermitian (conjugate symmetric)"
    if asymmetry.pair is None:  # over MPI
        if triangle:
            return (
                f"A is not symmetric: only its {triangle} triangle is stored. If that is half of a "
                "symmetric matrix, give each rank the whole of its rows, or use --mirror on the "
                "command line."
            )
        return (
            f"A is {kind}: mirrored entries differ by about {asymmetry.relative:.0e} of their "
            "size. Conjugate gradients cannot solve such a system. Check that the column numbers "
            "are global, and that the ranks hold the rows in order; if A is as meant, use GMRES."
        )
    row, column, entry, mirrored = asymmetry.pair
    other = f" but A[{column}, {row}] is {mirrored:.9g}" if row != column else ""
    pair = f"A[{row}, {column}] is {entry:.9g}{other}, counting from 0"
    if not triangle:
        return (
            f"A is {kind}: {pair}. Conjugate gradients cannot solve such a system. If that is a "
            "mistake, look at how those entries were assembled; otherwise use {gmres}."
        )
    opening = (
        f"A is not symmetric: only its {triangle} triangle is stored ({pair}). If that is half of "
        "a symmetric matrix, mirror it"
    )
    if for_command_line.get():
        return f"{opening} with --mirror. If A really is triangular, use {{gmres}}."
    part = "triu(A, 1)" if triangle == "upper" else "tril(A, -1)"
    return (
        f"{opening}: --mirror on the command line, or A + scipy.sparse.{part}.conj().T in Python. "
        "If A really is triangular, use scipy.sparse.linalg.spsolve_triangular or GMRES."
    )
