"""Each message names a remedy in the command's own terms, and typing it works."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sample_files import matlab

from spcg import gallery, io

A = gallery.poisson2d(8)
PYTHON = re.compile(r"\w=|spcg\.\w|scipy\.|result's|as nullspace|(?<!-)\b(?:maxiter|[re]tol|x0)\b")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remedies")
    rng = np.random.default_rng(0)
    values, vectors = np.linalg.eigh(gallery.with_spectrum(np.arange(64.0)).toarray())
    singular = (vectors * values.round()) @ vectors.T
    b = rng.random(64)
    arrays = {
        "A.mtx": A,
        "half.mtx": sp.tril(A),
        "skew.mtx": A + sp.eye_array(64, k=5),
        "indefinite.mtx": A - 1.3 * sp.eye_array(64),
        "singular.mtx": (singular + singular.T) / 2,
        "floating.mtx": gallery.graph_laplacian(64, shift=0),
        "tall.mtx": A[:, :40],
        "negative.mtx": -A,
        "saddle.mtx": sp.block_array([[A, A[:, :2]], [A[:2], None]]),
        "fixed.mtx": sp.vstack([sp.eye_array(1, 64), A[1:]]),
        "hard.mtx": gallery.graph_laplacian(64, shift=1e-6),
        "single.npz": A.astype(np.float32),
        "single.npy": b.astype(np.float32),
        "b.mtx": b,
        "centred.mtx": b - b.mean(),
        "complex.mtx": b + 1j,
        "zero.mtx": np.zeros(64),
        "two.mtx": rng.random((64, 2)),
        "xy.mtx": rng.random((32, 2)),
        "balanced.mtx": singular @ rng.random(64),
        "N.mtx": vectors[:, 0],
    }
    for name, array in arrays.items():
        io.write(folder / name, array)
    (folder / "model.mat").write_bytes(matlab(K=A, M=2 * A))
    return folder


@pytest.fixture(autouse=True)
def files(spcg, folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)


# The command | words of its remedy | the command with that remedy. "..." stands for the first.
REMEDIES = """\
solve half.mtx | --mirror | ... --mirror
solve fixed.mtx --mirror | Leave out --mirror | solve fixed.mtx
solve tall.mtx | --least-squares | ... --least-squares
solve tall.mtx --least-squares --mirror | Leave out --mirror | solve tall.mtx --least-squares
solve b.mtx | the matrix first | solve A.mtx -b b.mtx
solve - -b - | Put the others in files | solve A.mtx -b b.mtx
solve '' | Give one | solve A.mtx
solve nothing.mtx | Check the name | solve A.mtx
solve . | Name a file in it | solve ./A.mtx
solve A.mtx:1,2:3 | Leave it out | solve A.mtx:1,2 --least-squares
solve A.mtx -b two.mtx:3 | give two.mtx:2 | solve A.mtx -b two.mtx:2
solve A.mtx -o x.xyz | .mtx, .mtx.gz, .npy, .txt, .csv | solve A.mtx -o x.mtx.gz
solve A.mtx -o A.mtx | Use another name | solve A.mtx -o x.mtx
solve A.mtx --plot p.xyz | .png, .svg, .pdf | solve A.mtx --plot p.svg
solve A.mtx --threads 0 | Try 'spcg solve --help' | solve --help
solve A.mtx -M none --maxiter 2 | Raise --maxiter | ... --maxiter 99
solve A.mtx -M none --maxiter 20 -o x.mtx | --x0 x.mtx and another -o | ... --x0 x.mtx -o y.mtx
solve A.mtx -M none --maxiter 15 | a stronger preconditioner | ... -M ichol
solve A.mtx --method optimal-step --maxiter 40 | Raise --maxiter | ... --maxiter 999
solve A.mtx --method optimal-step --maxiter 40 | use CG | ... --method cg
FIXED --step 1 | the best is 0.25 | FIXED --step 0.25
VARIABLE --step 1 | shorten the steps | VARIABLE --step 0.2
FIXED --step 0.2 --step 0.25 | --method variable-step | ... --method variable-step
solve A.mtx -b two.mtx --method relaxation | use --method cg | ... --method cg
solve A.mtx -b two.mtx --method relaxation | give -b two.mtx:1 | ... -b two.mtx:1
solve A.mtx --step 0.2 | --method fixed-step or variable-step | ... --method fixed-step
solve A.mtx --bounds 0 1 | --method relaxation | ... --method relaxation
solve A.mtx --method relaxation -M ssor | --method cg | ... --method cg
solve A.mtx --method relaxation --etol 1e-6 | --method cg | ... --method cg
solve A.mtx --method relaxation --least-squares | Leave one out | solve A.mtx --least-squares
solve A.mtx --etol 1e-6 --least-squares | Leave one out | solve A.mtx --etol 1e-6
solve A.mtx --damp 1 | --least-squares | ... --least-squares
solve A.mtx --least-squares --damp inf | Use 0 | ... --damp 0
solve A.mtx -b two.mtx --x0 b.mtx | one column for each | ... --x0 two.mtx
solve A.mtx --x0 two.mtx | give --x0 two.mtx:1 | ... --x0 two.mtx:1
solve A.mtx --x0 complex.mtx | Give a real one | ... --x0 b.mtx
solve A.mtx --coordinates b.mtx -M ssor | Leave out -M | solve A.mtx --coordinates xy.mtx
solve A.mtx --coordinates b.mtx | x, y and any z for each node | ... --coordinates xy.mtx
solve tall.mtx --least-squares -M none --maxiter 3 | Raise --maxiter | ... --maxiter 999
solve tall.mtx --least-squares -M none --maxiter 3 | or --damp | ... --damp 1e4
solve tall.mtx --least-squares -M none --maxiter 3 | try -M cholesky | ... -M cholesky
solve tall.mtx --least-squares -b b.mtx --rtol 1e-30 | raise --rtol | ... --rtol 1e-12
solve single.npz -b single.npy --etol 1e-12 --rtol 1e-3 | double precision | ... -b b.mtx
solve single.npz -b single.npy --rtol 1e-12 | A or b in double precision | ... -b b.mtx
solve indefinite.mtx -M jacobi | -M as auto | ... -M auto
solve saddle.mtx -M jacobi | as in a saddle-point system, leave -M as auto | solve saddle.mtx
solve indefinite.mtx --method optimal-step | --method cg | ... --method cg
solve singular.mtx --nullspace b.mtx | Leave it out | solve singular.mtx
solve singular.mtx -b b.mtx | make b orthogonal | ... -b balanced.mtx
solve floating.mtx -b b.mtx | b must sum to zero | ... -b centred.mtx
solve floating.mtx -b b.mtx --method relaxation --maxiter 500 | Balance b | ... -b centred.mtx
diagnose half.mtx | --mirror | ... --mirror
diagnose tall.mtx | spcg solve with --least-squares | solve tall.mtx --least-squares
diagnose singular.mtx | --nullspace | solve singular.mtx -b balanced.mtx --nullspace N.mtx
diagnose indefinite.mtx | spcg solve turns to them | solve indefinite.mtx
diagnose negative.mtx | spcg solve does so by itself | solve negative.mtx
diagnose fixed.mtx | spcg solve eliminates them | solve fixed.mtx
diagnose hard.mtx | -M cholesky | solve hard.mtx -M cholesky
diagnose hard.mtx | -M amg | solve hard.mtx -M amg
diagnose hard.mtx | --etol 1e-6 | solve hard.mtx --etol 1e-6
compare half.mtx | spcg diagnose | diagnose half.mtx
compare A.mtx -b zero.mtx | another right-hand side | ... -b b.mtx
minimize model.mat | give model.mat:K | minimize model.mat:K
minimize half.mtx | add --mirror | ... --mirror
minimize negative.mtx | spcg solve | solve negative.mtx
minimize A.mtx -b two.mtx | give -b two.mtx:1 | ... -b two.mtx:1
minimize A.mtx -b complex.mtx | Use spcg solve | solve A.mtx -b complex.mtx
minimize A.mtx --gtol 0 | Raise --gtol | ... --gtol 1e-9
minimize A.mtx --size 3 | Leave it out | minimize A.mtx
minimize A.mtx --method steepest --line-search 1 | a shorter one | ... --line-search 0.2
minimize A.mtx --method steepest --line-search -1 | must be positive | ... --line-search 0.2
minimize wood --maxiter 2 | Raise --maxiter | ... --maxiter 999
minimize wood --method steepest --maxiter 200 | another --method | minimize wood --maxiter 200
minimize wood --method newton --restart 3 | Leave out --restart | minimize wood --method newton
minimize wood --restart None | powell, never | ... --restart never
minimize wood --size 3 | Leave out --size | minimize wood
minimize wood --mirror | Leave them out | minimize wood
minimize A.mtx --method relaxation -M jacobi | Leave it out | minimize A.mtx --method relaxation
minimize rosenbrock --size 1 | --size 2 | ... --size 2
minimize oren -M jacobi | Leave out -M | minimize oren
minimize oren --size 5001 --method dfp | Use --method auto | minimize oren --size 5001 --method auto
gallery poisson2d 3 -o G.mtx --shift 1 | Leave it out | gallery poisson2d 3 -o G.mtx
gallery poisson3d 100000 -o G.mtx | a smaller size | gallery poisson3d 3 -o G.mtx
gallery jumping 3 --contrast 1e308 -o G.mtx | less extreme | ... --contrast 1e6
bench model.mat ALONE | give model.mat:K | bench model.mat:K ALONE
bench poisson2d ALONE | as in poisson2d:20 | bench poisson2d:20 ALONE
bench A.mtx --method relaxation ALONE | for the method cg. Add it | ... --method cg
"""
SHORTHAND = {
    "FIXED": "solve A.mtx --method fixed-step",
    "VARIABLE": "solve A.mtx --method variable-step",
    "ALONE": "-M jacobi --against none --repeats 1",
}


@pytest.mark.parametrize("line", REMEDIES.splitlines())
def test_the_remedy_works(spcg, line):
    words, remedy, typed = re.sub("|".join(SHORTHAND), lambda m: SHORTHAND[m[0]], line).split(" | ")
    run = spcg(*shlex.split(words))
    assert remedy in " ".join((run.out + run.err).split())
    assert PYTHON.findall(run.out + run.err) == []
    assert spcg(*shlex.split(typed.replace("...", words))).status == 0


@pytest.mark.parametrize(
    "words",
    [
        "solve A.mtx -M",
        "solve tall.mtx --least-squares -M",
        "diagnose A.mtx -M",
        "compare A.mtx --maxiter 5 -M",
        "minimize A.mtx -M",
        "minimize A.mtx --method",
        "minimize A.mtx --line-search",
        "gallery -o G.mtx {} 3",
    ],
)
def test_every_choice_that_is_listed_works(spcg, words):
    words += " {}" * ("{}" not in words)
    choices = re.search(r"Choose from (.*)\.", spcg(*words.format("what").split()).err)[1]
    for choice in choices.split(", "):
        assert spcg(*words.format(choice).split()).status == 0, choice


def test_the_remedies_for_an_output_work(spcg):
    assert "Create it first" in spcg("solve", "A.mtx", "-o", "out.mtx/x.mtx").err
    Path("out.mtx").mkdir()
    assert "Name a file to write" in spcg("solve", "A.mtx", "-o", "out.mtx").err
    assert spcg("solve", "A.mtx", "-o", "out.mtx/x.mtx").status == 0


@pytest.mark.parametrize("flag", ["--rtol", "--etol"])
def test_the_tolerance_that_is_offered_can_be_met(spcg, flag):
    run = spcg("solve", "A.mtx", "-b", "b.mtx", flag, 1e-20)
    offered = re.search(rf"{flag} of (\S+)", run.out)[1]
    assert (run.status, spcg("solve", "A.mtx", "-b", "b.mtx", flag, offered).status) == (1, 0)


@pytest.mark.parametrize(
    "words",
    [
        "solve skew.mtx",
        "diagnose skew.mtx",
        "diagnose indefinite.mtx",
        "solve singular.mtx -b b.mtx",
        "solve singular.mtx -b balanced.mtx",
        "solve floating.mtx -b b.mtx",
        "solve floating.mtx -b b.mtx --method relaxation --maxiter 500",
        "solve A.mtx --method fixed-step --step 1",
        "solve A.mtx --coordinates b.mtx",
        "compare A.mtx -b zero.mtx",
    ],
)
def test_no_message_speaks_python(spcg, words):
    run = spcg(*shlex.split(words))
    assert PYTHON.findall(run.out + run.err) == []


def test_null_vectors_give_the_solution_of_least_norm(spcg):
    run = spcg("solve", "singular.mtx", "-b", "b.mtx", "--nullspace", "N.mtx", "-o", "x.npy")
    assert (run.status, run.out.partition("\n")[0]) == (1, "Not converged: inconsistent")
    inverse = np.linalg.pinv(io.read_matrix("singular.mtx").toarray(), 1e-10)
    assert_allclose(np.load("x.npy"), inverse @ io.read_vector("b.mtx"), atol=1e-7)
    assert spcg("solve", "singular.mtx", "--nullspace", "N.mtx", "--json").json["true_error"] < 1e-6
