import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import ArpackNoConvergence

from spcg import gallery
from spcg.optimize import (
    check_convexity,
    check_gradient,
    classify_critical_point,
    minimize,
    problems,
)

PROBLEMS = [
    problems.rosenbrock(5),
    problems.wood(),
    problems.oren(300),
    problems.minimal_surface(6),
]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_problems_have_the_right_derivatives(problem):
    x, v = np.random.default_rng(0).standard_normal((2, len(problem.x0)))
    assert check_gradient(problem.fun, problem.jac, x)
    differences = (problem.jac(x + 1e-6 * v) - problem.jac(x - 1e-6 * v)) / 2e-6
    assert_allclose(problem.hess(x) @ v, differences, rtol=1e-5)


def test_the_minimal_surface_tends_to_scherks():
    errors = []
    for m in 9, 19:
        surface, nodes = problems.minimal_surface(m), np.linspace(-1.2, 1.2, m + 2)[1:-1]
        heights = minimize(surface.fun, surface.x0, jac=surface.jac, gtol=1e-9).x
        errors.append(abs(heights - np.log(np.cos(nodes) / np.cos(nodes)[:, None]).ravel()).max())
    assert errors[1] < errors[0] / 3 < 0.01


@pytest.mark.parametrize("n", [5, 3000])
def test_one_wrong_entry_is_found(n):
    problem, x = problems.rosenbrock(n), np.random.default_rng(0).uniform(1, 2, n)
    found = check_gradient(
        problem.fun, lambda x: problem.jac(x) * (1 + 0.01 * (np.arange(n) == 3)), x
    )
    assert (bool(found), found.index) == (False, 3)
    assert found.error == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("fun", "jac", "x"),
    [
        (lambda x: 1e9 + x @ x, lambda x: 2 * x, [1, 0]),
        (lambda x: np.log(x).sum(), lambda x: 1 / x, [1e-6, 1e6]),
        (lambda x: np.sin(1e4 * x).sum(), lambda x: 1e4 * np.cos(1e4 * x), [1, 2]),
        (lambda x: (x @ x, 2 * x), True, [0, 0]),
    ],
)
def test_awkward_but_true_gradients_pass(fun, jac, x):
    assert check_gradient(fun, jac, x)


@pytest.mark.parametrize(
    ("hessian", "kind"),
    [
        ([[2, 1], [1, 2]], "minimum"),
        ([[-2, 1], [1, -2]], "maximum"),
        ([[1, 0], [0, -1]], "saddle"),  # (x² − y²)/2
        ([[2, 0], [0, 0]], "inconclusive"),  # x² − y⁴
        ([[0.1, 0.3], [0.3, 0.9]], "inconclusive"),
        (np.diag([1, 0, -1]), "saddle"),
    ],
)
def test_critical_points(hessian, kind):
    assert classify_critical_point(hessian).kind == kind


def test_in_the_plane_determinant_and_trace_decide():
    for a, b, c in np.random.default_rng(0).standard_normal((30, 3)):
        kind = "saddle" if a * c < b * b else "minimum" if a + c > 0 else "maximum"
        assert classify_critical_point([[a, b], [b, c]]).kind == kind


def test_a_minimum_along_every_line_need_not_be_one():
    def fun(x):
        return 3 * x[0] ** 4 - 4 * x[0] ** 2 * x[1] + x[1] ** 2

    found = classify_critical_point([[0, 0], [0, 2]])
    assert (found.kind, found.lambda_min, found.lambda_max) == ("inconclusive", 0, 2)
    for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        assert fun(1e-3 * np.array([np.cos(angle), np.sin(angle)])) > 0
    assert fun([0.5, 0.5]) == -0.0625
    assert fun([1e-3, 2e-6]) < 0


@pytest.mark.parametrize(("shift", "kind"), [(0, "minimum"), (1, "inconclusive"), (1.5, "saddle")])
def test_a_large_hessian(shift, kind):
    lowest = 8 * np.sin(np.pi / 72) ** 2
    H = gallery.poisson2d(35) - shift * lowest * sp.eye_array(35**2)
    assert classify_critical_point(H).kind == kind


def test_the_constants_of_a_strongly_convex_function(convex):
    found = check_convexity(
        lambda x: x**2 + np.sin(x), [0], jac=lambda x: 2 * x + np.cos(x), radius=4
    )
    assert found
    assert 1 <= found.modulus < 1.01
    assert 2.99 < found.lipschitz <= 3
    found = check_convexity(convex.fun, convex.x0, jac=convex.jac)
    assert 1 <= found.modulus < found.lipschitz <= 21


@pytest.mark.parametrize("fun", [np.sum, lambda x: 1e9 + x.sum() ** 2, lambda x: -np.log(x).sum()])
def test_barely_convex_functions_pass(fun):
    assert check_convexity(fun, [0.5, 0.5])


def test_one_direction_of_fifty_that_curves_down_is_found():
    d = np.linspace(-0.5, 10, 50).clip(1) - 1.5 * (np.arange(50) == 7)
    found = check_convexity(lambda x: d @ x**2 / 2, np.zeros(50), jac=lambda x: d * x)
    assert not found
    a, b = found.witness
    assert d @ (b - a) ** 2 < 0


def test_a_hessian_that_defeats_arpack_is_inconclusive(monkeypatch):
    def fail(*arguments, **options):
        raise ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr("spcg.optimize.inspection.eigsh", fail)
    found = classify_critical_point(sp.diags_array(np.linspace(1, 2, 1001)))
    assert found.kind == "inconclusive"
    assert 1 <= found.lambda_min <= found.lambda_max <= 2
