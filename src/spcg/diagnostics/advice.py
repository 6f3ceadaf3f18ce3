"""From the findings to plain words: one verdict, and one function for each piece of advice."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

from spcg._display import counted, duration, number, whole
from spcg.diagnostics.findings import Definiteness, Findings
from spcg.diagnostics.spectrum import Spectrum
from spcg.preconditioners.resolve import NAMES
from spcg.spectral.spread import Cluster

if TYPE_CHECKING:
    from spcg.diagnostics.trials import Trial

WELL_CONDITIONED = 1e3
_ILL_CONDITIONED = 1e6
_WORTH_SCALING = 4.0  # The factor on κ that halves CG's steps.
_FACTORABLE = 50_000
_ALWAYS_EXAMINED = ("none", "jacobi")
_ACCURATE = 1e-3  # The relative error within which a trial's x counts as right.


class Terms(NamedTuple):
    """How a front end spells the remedies."""

    solve: str
    preconditioner: str
    nullspace: str
    coordinates: str
    etol: str
    mirror: str


PYTHON = Terms(
    solve="spcg.solve",
    preconditioner='M="{}"',
    nullspace="nullspace=",
    coordinates="AMG(A, coordinates=xyz)",
    etol="etol=",
    mirror="A + A.T with the diagonal counted once, or --mirror on the command line",
)
COMMAND = Terms(
    solve="spcg solve",
    preconditioner="-M {}",
    nullspace="--nullspace FILE",
    coordinates="--coordinates FILE",
    etol="--etol 1e-6",
    mirror="--mirror",
)


def verdict(found: Findings) -> str:
    """The one sentence to read first."""
    if not found.symmetric:
        return "A is not symmetric, so conjugate gradients do not apply."
    if found.definiteness is Definiteness.INDEFINITE:
        return "A is symmetric but indefinite, so conjugate gradients can break down."
    if found.definiteness is Definiteness.UNKNOWN:
        return "A is symmetric, but too near to singular for its definiteness to be settled."
    if found.definiteness.singular:
        return f"A is symmetric {found.definiteness}: it is singular as far as float64 can tell."
    plain = found.spectra["none"]
    if plain.condition > _ILL_CONDITIONED:
        grade = "ill conditioned"
    elif not plain.converged:
        return f"A is symmetric {found.definiteness}, with {_kappa(plain)}."
    elif plain.condition > WELL_CONDITIONED:
        grade = "moderately ill conditioned"
    else:
        grade = "well conditioned"
    return f"A is symmetric {found.definiteness} and {grade}: {_kappa(plain)}."


def advice(
    found: Findings, terms: Terms = PYTHON, trials: Sequence["Trial"] = ()
) -> tuple[str, ...]:
    """What would help, the most pressing first. Trials take the place of what κ suggests."""
    if defects := tuple(_on_defects(found, terms)):
        return defects
    if trials:
        on_speed = _on_trials(trials, terms)
    else:
        on_speed = chain(_on_preconditioner(found), _on_speed(found, terms))
    rest = _on_clusters(found), _on_accuracy(found, terms), _on_methods(found)
    return tuple(chain(_on_kind(found, terms), on_speed, *rest))


def _on_trials(trials: Sequence["Trial"], terms: Terms) -> Iterator[str]:
    ranked = sorted((trial for trial in trials if trial.converged), key=lambda t: t.total_seconds)
    if not ranked:
        yield "No preconditioner converged in the time that it was given."
        return
    best = next((trial for trial in ranked if trial.true_error <= _ACCURATE), ranked[0])
    text = (
        f"Of those tried, {terms.preconditioner.format(best.preconditioner)} was the fastest"
        f"{'' if best is ranked[0] else ' that gave an accurate x'}: "
        f"{counted(int(best.iterations), 'step')} in {duration(best.total_seconds)}."
    )
    if best is not ranked[0]:
        text += f" {ranked[0].preconditioner} left an error of {number(ranked[0].true_error, 2)}."
    yield text


def _on_defects(found: Findings, terms: Terms) -> Iterator[str]:
    if found.structure and found.structure.triangular and not found.symmetric:
        yield (
            "Only one triangle is stored. If it stands for a symmetric matrix, fill in the other: "
            f"{terms.mirror}."
        )
    elif not found.symmetric:
        yield (
            "It needs GMRES or BiCGSTAB, which SciPy and PETSc have. If the asymmetry comes only "
            f"from rows that were replaced to fix boundary values, {terms.solve} eliminates them."
        )
    elif found.definiteness is Definiteness.INDEFINITE:
        yield (
            f"It needs MINRES or a factorisation; {terms.solve} turns to them. If A should be "
            "definite, look for a wrong sign, a constraint block or too large a shift."
        )


def _on_kind(found: Findings, terms: Terms) -> Iterator[str]:
    if found.definiteness.startswith("negative"):
        yield f"The negated system (−A)x = −b is the one to solve; {terms.solve} does so by itself."
    if found.definiteness.singular:
        yield (
            f"There is a solution only if b is orthogonal to the null space. {terms.solve} finds "
            f"constant null vectors by itself; give it others with {terms.nullspace}. If A should "
            "be nonsingular, a boundary condition or a support is missing."
        )


def _on_preconditioner(found: Findings) -> Iterator[str]:
    name = found.preconditioner
    if name in _ALWAYS_EXAMINED:
        return
    after, plain = found.spectra[name], found.spectra["none"]
    if not (after.predictions and plain.predictions):
        return
    least = min(s.effective_condition for key, s in found.spectra.items() if key != name)
    if after.effective_condition > least:
        text = f"The preconditioner leaves {_kappa(after)}, worse than Jacobi or none at all."
        check = " Check that it approximates the inverse of A, and not A itself."
        yield text if name in NAMES else text + check
    else:
        yield (
            f"With {name}, {_kappa(after)} and {_cg_steps(after)}, against {_most(plain)} without."
        )


def _on_speed(found: Findings, terms: Terms) -> Iterator[str]:
    plain, scaled = found.spectra["none"], found.spectra.get("jacobi")
    if plain.converged and plain.effective_condition <= WELL_CONDITIONED:
        yield f"Even without a preconditioner, {_cg_steps(plain)}."
    best = plain
    if scaled and plain.effective_condition > _WORTH_SCALING * scaled.effective_condition:
        best = scaled
        yield (
            f"The rows are unevenly scaled, which Jacobi cures at almost no cost: {_kappa(scaled)} "
            f"after it, and {_cg_steps(scaled)}, against {_most(plain)} without."
        )
    if best.effective_condition <= WELL_CONDITIONED or found.preconditioner not in _ALWAYS_EXAMINED:
        return
    if found.structure is None:
        yield "Pass A as a sparse matrix, or bring an M: spcg's preconditioners need the entries."
        return
    amg, cholesky, ichol = map(terms.preconditioner.format, ("amg", "cholesky", "ichol"))
    if found.size <= _FACTORABLE:
        remedy = f"{cholesky}, which is usually affordable at this size, or {amg}"
    elif found.structure.dominant_fraction > 0.9:
        remedy = f"{amg}, which suits diagonally dominant matrices, or {ichol}"
    else:
        remedy = f"{amg} (for elasticity, {terms.coordinates}) or {ichol}"
    yield (
        f"{'What is left' if best is scaled else 'κ'} is beyond what Jacobi can cure, and "
        f"calls for a stronger preconditioner: try {remedy}."
    )


def _on_clusters(found: Findings) -> Iterator[str]:
    names = [name for name in found.spectra if found.preconditioner in ("none", name)]
    remarks = (_remark_on_clusters(name, found.spectra[name].clusters) for name in names)
    yield from islice(chain.from_iterable(remarks), 1)


def _remark_on_clusters(name: str, clusters: tuple[Cluster, ...]) -> Iterator[str]:
    bulk = [cluster for cluster in clusters if not cluster.outlier]
    where = "" if name == "none" else f"With {name}, "
    if len(clusters) > 1 and all(cluster.tight for cluster in clusters):
        yield _sentence(
            f"{where}the eigenvalues form {len(clusters)} tight clusters. CG spends only a few "
            "steps on each, far fewer than κ suggests; gradient methods gain nothing from that."
        )
    elif bulk and len(bulk) < len(clusters):
        outliers = sum(cluster.count or 1 for cluster in clusters if cluster.outlier)
        yield _sentence(
            f"{where}but for {counted(outliers, 'outlying eigenvalue')} κ would be "
            f"{number(bulk[-1].high / bulk[0].low)}. CG spends some steps on each outlier and "
            "then converges at the rate of the rest, so expect it to beat its bound."
        )


def _on_accuracy(found: Findings, terms: Terms) -> Iterator[str]:
    if found.definiteness.singular:
        return
    if found.digits < 6:
        left = counted(round(found.digits), "digit")
        text = f"Rounding A and b to float64 alone may leave x with {left} right."
        if found.scaled_digits >= found.digits + 2:
            text += f" Weighted by the diagonal, about {found.scaled_digits:.0f} are safe."
        yield text
    worst = found.spectra["none"].condition * found.rtol
    if worst > 1e-3:
        size = "as large as x" if worst >= 1 else f"of up to {number(100 * worst, 2)}%"
        yield (
            f"A relative residual of {number(found.rtol)} can hide an error {size}. "
            f"Read the error estimate of {terms.solve}, or stop on it with {terms.etol}."
        )


def _on_methods(found: Findings) -> Iterator[str]:
    predictions = found.spectra["none"].predictions
    if predictions and predictions["optimal-step"].steps > 10 * predictions["cg"].steps:
        yield (
            f"Keep to CG: a gradient method may need {whole(predictions['optimal-step'].steps)} "
            f"steps, {number(predictions['optimal-step'].steps / predictions['cg'].steps, 2)} "
            "times as many."
        )


def _kappa(spectrum: Spectrum) -> str:
    if spectrum.lambda_min == 0 or spectrum.lambda_max == 0:
        return f"κ ≈ {number(spectrum.effective_condition)} off the null space"
    if spectrum.converged:
        return f"κ ≈ {number(spectrum.condition)}"
    return f"κ is at least {number(spectrum.condition_bounds[0], 2)}"


def _cg_steps(spectrum: Spectrum) -> str:
    if spectrum.converged:
        steps = _most(spectrum)
        return "CG needs one step" if steps == "1" else f"CG needs at most {steps} steps"
    return f"CG may need {_most(spectrum)} steps"


def _most(spectrum: Spectrum) -> str:
    return whole(spectrum.predictions["cg"].steps) + ("" if spectrum.converged else " or more")


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]
