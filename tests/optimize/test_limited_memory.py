"""The default method: its matrix against dense formulas, and its calls against L-BFGS-B's."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg
from scipy.special import expit

from spcg._kernels import Space
from spcg.optimize import minimize, nonlinear_cg, problems
from spcg.optimize._inverse_hessian import InverseHessian


def dense(P):
    return -np.array([P.descent(unit)[0] for unit in np.eye(P.space.rows)])


@pytest.mark.parametrize("start", ["identity", "diagonal", "M"])
def test_the_matrix_is_a_scaled_start_after_bfgs_updates(spd, start):
    rng, n, M = np.random.default_rng(0), 8, spd(8, 3, seed=1)
    scale = np.geomspace(1, 30 if start == "diagonal" else 1, n)
    P = InverseHessian(Space(n, float), M.__matmul__ if start == "M" else None, 4)
    pairs, B, corrected = [], np.ones(n), 0
    for k in range(20):
        s, ratio = rng.standard_normal(n) / scale, rng.uniform(0.5, 2)
        y = scale * (spd(n, 5, seed=k // 3) @ (scale * s))
        assert P.update(s.copy(), y.copy(), ratio)
        if pairs:
            s0, y0, _ = pairs[-1]
            if (s @ y0 - s0 @ y) ** 2 < 0.01 * (s @ y) * (s0 @ y0) and (s @ y0) * (s0 @ y) > 0:
                s, y = s - (s @ y0) / (s0 @ y0) * s0, y - (s0 @ y) / (s0 @ y0) * y0
                corrected += 1
        pairs.append((s, y, ratio))
        B *= (y @ (y / B)) / (s @ y)
        B += y * y / (s @ y) - (B * s) ** 2 / (s @ (B * s))
        expected = M if start == "M" else np.diag(1 / B) if P.uses_diagonal else np.eye(n)
        expected = expected * (s @ y) / (y @ expected @ y)
        for s, y, ratio in pairs[-4:]:
            V = np.eye(n) - np.outer(y, s) / (s @ y)
            expected = V.T @ expected @ V + np.outer(s, s) / (s @ y) / ratio
        assert_allclose(dense(P), expected, atol=1e-12)
    assert 0 < corrected < 19
    assert P.uses_diagonal == (start == "diagonal")


@pytest.mark.parametrize("y", [[-1.0, 0], [0, 1.0], [np.nan, 1], [np.inf, 1]])
def test_a_pair_without_positive_curvature_is_refused(y):
    assert not InverseHessian(Space(2, float), None, 4).update(np.array([1.0, 0]), np.array(y))


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_with_a_fixed_start_one_call_a_step_keeps_pace_with_linear_cg(is_preconditioned):
    A = 2 * np.eye(150) - np.eye(150, k=1) - np.eye(150, k=-1)
    b, steps = np.random.default_rng(0).random(150), []
    M = np.linalg.inv(A + 0.1 * np.eye(150)) if is_preconditioned else np.eye(150)
    cg(A, b, M=M, rtol=0, atol=1e-6, callback=steps.append)
    result = minimize(lambda x: (x @ A @ x / 2 - b @ x, A @ x - b), 0 * b, jac=True, M=M)
    assert result.success
    assert result.nfev <= len(steps) + 5


def logistic(spread):
    """A regression whose features differ in scale by up to `spread`."""
    rng = np.random.default_rng(3)
    X = rng.standard_normal((300, 40)) + rng.standard_normal((300, 1))
    X *= np.sign(X @ rng.standard_normal(40) + 4 * rng.standard_normal(300))[:, None]
    X *= np.geomspace(1, spread, 40)
    return problems.Problem(
        lambda w: np.logaddexp(0, -X @ w).sum(),
        lambda w: -X.T @ expit(-X @ w),
        lambda w: X.T * (expit(X @ w) * expit(-X @ w)) @ X,
        np.zeros(40),
    )


def calls(problem, method, **options):
    points = []

    def both(x):
        points.append(x)
        return problem.fun(x), problem.jac(x)

    options["gtol"] = 1e-6 * abs(problem.jac(problem.x0)).max()
    result = scipy.optimize.minimize(both, problem.x0, jac=True, method=method, options=options)
    assert abs(result.jac).max() <= options["gtol"]
    return len(points), result.nit


@pytest.mark.parametrize(
    ("problem", "allowed"),
    [(logistic(1), 1.0), (logistic(100), 0.4), (problems.minimal_surface(25), 1.0)],
)
def test_fewer_calls_than_scipys_lbfgs(problem, allowed):
    count, steps = calls(problem, nonlinear_cg)
    assert count <= allowed * calls(problem, "L-BFGS-B", ftol=0)[0]
    assert count <= 1.25 * steps


@pytest.mark.parametrize("M", [None, "jacobi"])
def test_products_with_the_hessian_replace_calls(run, M):
    surface, buffer = problems.minimal_surface(14), np.empty(14 * 14)

    def hessp(x, v):
        buffer[:] = surface.hess(x) @ v
        v[:] = x[:] = np.nan
        return buffer

    settings = {"gtol": 1e-10, "M": M, "hess": surface.hess}
    plain, result = run(surface, **settings), run(surface, hessp=hessp, **settings)
    assert result.success
    assert_allclose(result.x, plain.x, atol=1e-7)
    assert result.nfev < plain.nfev / 2
    assert result.nfev + result.nhev < 1.5 * plain.nfev


@pytest.mark.parametrize("factor", [1, 0, -1, 1e-3, 1e3, np.nan])
@pytest.mark.parametrize("problem", [problems.rosenbrock(12), problems.wood(), logistic(10)])
def test_an_indefinite_or_wrong_hessian_only_slows_the_run(run, problem, factor):
    result = run(problem, hessp=lambda x, v: factor * (problem.hess(x) @ v))
    assert result.success
    assert result.nhev > 0
    assert abs(problem.jac(result.x)).max() <= 1e-5


def test_the_default_keeps_at_most_thirty_vectors():
    weights, x0 = np.linspace(1, 1e3, 50_000), np.ones(50_000)
    tracemalloc.start()
    result = minimize(
        lambda x: weights @ np.cosh(x), x0, jac=lambda x: weights * np.sinh(x), maxiter=30
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.nit == 30
    assert peak <= 30 * x0.nbytes
