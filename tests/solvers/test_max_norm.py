import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests.helpers import assert_derivative, difference, hermitian, solve

N = 7
PSD = jc.PSDCone()


def optimum(R, lower, upper, ridge=0):
    v = cp.Variable(R.shape, symmetric=True)
    bounds = [v >> lower * np.eye(len(R))] + (
        [] if upper == np.inf else [v << upper * np.eye(len(R))]
    )
    return solve(cp.max(cp.abs(v - R)) + ridge / 2 * cp.sum_squares(v - R), bounds), v.value


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_iterations": 4},
        {
            "method": "contraction",
            "tol": 1e-4,
            "gamma": 1.5,
            "x0": np.eye(N),
            "z0": np.zeros((N, N)),
        },
    ],
    ids=["default", "stopped early", "contraction"],
)
def test_the_certificate_encloses_the_optimum(rng, options):
    for lower, upper in (0, np.inf), (0.3, np.inf), (0.1, 1.5):
        set, R = jc.EigenvalueBox(lower, upper), hermitian(rng, (3, N, N))
        solution = jc.project_max_norm(set, R, **options)
        assert (solution.converged == ("max_iterations" not in options)).all()
        assert set.contains(solution.x).all()
        assert_allclose(solution.objective, np.abs(solution.x - R).max((1, 2)))
        least = np.array([optimum(item, lower, upper)[0] for item in R])
        assert np.all(solution.objective * (1 - solution.residual) <= least + 1e-9)
        assert np.all(least <= solution.objective + 1e-9)


def test_scale_precision_valid_input_and_a_bad_item(rng, dtype):
    R = hermitian(rng, (5, N, N), dtype)
    R[1], R[2], R[3], R[4, 0, 0] = (
        R[0] * 2.0**70,
        R[0] * 2.0**-70,
        np.outer(np.arange(N), np.arange(N)),
        np.nan,
    )
    solution = jc.project_max_norm(PSD, R)
    assert list(solution.status) == [jc.Status.CONVERGED] * 4 + [jc.Status.NON_FINITE]
    assert list(solution.iterations[1:4]) == [solution.iterations[0]] * 2 + [0]
    assert_allclose(solution.objective[0], optimum(R[0].astype(float), 0, np.inf)[0], rtol=1.1e-3)
    assert_array_equal(solution.x[3], R[3])
    assert PSD.contains(solution.x[:4]).all()


def test_other_convex_sets(rng):
    x, v = rng.normal(size=6), cp.Variable(6)
    least = solve(cp.max(cp.abs(v - x)), [v >= 0, cp.sum(v) == 1])
    assert_allclose(jc.project_max_norm(jc.Simplex(), x).objective, least, rtol=2e-6)
    R, v = hermitian(rng, (4, 4), complex), cp.Variable((4, 4), hermitian=True)
    least = solve(cp.max(cp.abs(v - R)), [v >> 0, cp.real(cp.trace(v)) == 1])
    assert_allclose(jc.project_max_norm(jc.Spectraplex(), R).objective, least, rtol=2e-6)
    with pytest.raises(ValueError, match="convex"):
        jc.project_max_norm(jc.LowRankPSD(1), R)


def test_gradient_of_the_distance(rng):
    R, move = hermitian(rng, (2, N, N))

    def distance(t):
        return jc.max_norm_distance(jc.EigenvalueBox(0.1 + t, 1.5 + 2 * t), R + t * move, tol=1e-10)

    expected = difference(lambda t: optimum(R + t * move, 0.1 + t, 1.5 + 2 * t)[0], 0.0, 1.0, 1e-4)
    assert_allclose(jax.jit(jax.grad(distance))(0.0), expected, atol=1e-4)


def test_a_ridge_makes_the_minimiser_unique_and_differentiable(rng):
    R, move = hermitian(rng, (2, N, N))

    def minimiser(t):
        set = jc.EigenvalueBox(0.1 + t, np.inf)
        return jc.project_max_norm(set, R + t * move, ridge=0.1 + t, tol=1e-14).x

    assert_allclose(jax.jit(minimiser)(0.0), optimum(R, 0.1, np.inf, 0.1)[1], atol=1e-4)
    assert_derivative(minimiser, 0.0, 1.0, atol=1e-4, step=1e-4)


def test_without_a_ridge_the_minimiser_refuses_a_derivative():
    with pytest.raises(ValueError, match="ridge > 0.*max_norm_distance"):
        jax.grad(lambda R: jc.project_max_norm(PSD, R).x.sum())(-np.eye(2))
