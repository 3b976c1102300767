"""Derivatives of the solvers' solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcones as jc


@pytest.mark.parametrize(
    ("solver", "derivative"), [(jc.projected_gradient, jax.jacrev), (jc.frank_wolfe, jax.jacfwd)]
)
@pytest.mark.long(quick=1)
def test_central_differences_from_a_cold_start_and_from_the_solution(rng, solver, derivative):
    cold = {"ball": np.zeros(3), "free": np.zeros(1), "psd": np.eye(2), "simplex": np.ones(3)}
    cold, unravel = ravel_pytree(cold)
    mixing = np.eye(11) + rng.normal(size=(11, 11)) / 10
    target = np.array([2, -1, 1, 0.5, 1, 2, 2, -1, 0.9, 0.7, -2])
    parameters = np.append(target, [1.2, 0.8])

    def solve(parameters, start):
        def fun(x):
            z = mixing @ (ravel_pytree(x)[0] - parameters[:11])
            return (z**2 + z**4 / 10).sum()

        radius, total = parameters[11:]
        sets = {
            "ball": jc.L2Ball(radius),
            "psd": jc.PSDCone(),
            "simplex": jc.Simplex(total),
        }
        solution = solver(fun, sets | {"free": None}, unravel(start), tol=1e-12)
        result = jnp.append(ravel_pytree(solution.x)[0], solution.objective)
        return result, result

    run = jax.jit(derivative(solve, (0, 1), has_aux=True))
    (jacobian, by_start), result = run(parameters, cold)
    steps = 1e-4 * np.eye(13)
    ends = [(run(parameters + h, cold)[1] - run(parameters - h, cold)[1]) / 2e-4 for h in steps]
    assert_allclose(jacobian, np.transpose(ends), atol=1e-6)
    assert_allclose(run(parameters, result[:-1])[0][0], np.transpose(ends), atol=1e-6)
    assert not by_start.any()


def boxed(target, weights, upper, **options):
    def fun(x):
        return (weights * (x - target) ** 2).sum()

    return jc.projected_gradient(fun, jc.Box(0, upper), jnp.full_like(target, 0.5), **options)


@pytest.mark.long
def test_each_problem_of_a_batch_has_its_own_derivative():
    """They are: at its start, badly scaled, at a bound, not isolated, and NaN."""
    targets = np.float32([[0.5, 0.5], [0.2, 0.7], [0.2, 3], [0.2, 0.7], [np.nan, 0.5]])
    weights = np.float32([[1, 9], [1e-6, 1e6], [1, 1e6], [1, 0], [1, 1]])

    def solve(shift):
        return jax.vmap(lambda t, w: boxed(t + shift[:2], w, 1 + shift[2]).x)(targets, weights)

    shift = np.zeros(3, np.float32)
    forward, reverse = jax.jit(lambda s: (jax.jacfwd(solve)(s), jax.jacrev(solve)(s)))(shift)
    inside, nan = np.eye(2, 3), np.full((2, 3), np.nan)
    for jacobian in forward, reverse:
        assert_allclose(jacobian, [inside, inside, np.eye(3)[::2], nan, 0 * inside], atol=1e-5)


@pytest.mark.long
def test_an_unfinished_solve_has_no_derivative():
    def solve(target):
        solution = boxed(target, np.array([1.0, 30]), 1.0, max_iterations=1)
        return jnp.append(solution.x, solution.objective)

    assert np.isnan(jax.jit(jax.jacrev(solve))(np.array([0.2, 3]))).all()


@pytest.mark.long
def test_a_circle_of_minimisers_has_a_derivative_of_the_objective_alone():
    def solve(values):
        solution = jc.projected_gradient(lambda x: values @ x**2, jc.L2Sphere(), np.ones(3))
        return jnp.append(solution.x, solution.objective)

    jacobian = jax.jit(jax.jacfwd(solve))
    assert np.isnan(jacobian(np.array([1.0, 1, 2]))[:3]).all()
    assert_allclose(jacobian(np.array([1.0, 1, 2]))[3], [0.5, 0.5, 0], atol=1e-8)
    assert_allclose(jacobian(np.array([1.0, 2, 3])), np.eye(4, 3, -3), atol=1e-8)


@pytest.mark.long
def test_second_derivatives_with_complex_entries():
    direction = np.array([[1 + 2j], [-1j]])

    def both(radius):
        target = direction + radius.astype(complex) ** 2
        solution = jc.projected_gradient(
            lambda x: ((x - target) * (x - target).conj()).real.sum(),
            jc.SpectralNormBall(radius),
            direction,
        )
        exact = jc.SpectralNormBall(radius).project_with_info(target)
        return jnp.array(
            [[solution.x[0, 0].imag, solution.objective], [exact.x[0, 0].imag, exact.objective**2]]
        )

    ours, exact = jax.jit(jax.hessian(both))(0.7)
    assert_allclose(ours, exact, rtol=1e-7)


@pytest.mark.long
def test_entries_that_the_objective_ignores_make_the_solution_not_isolated():
    def solve(t):
        start = np.float32([0.1, 0.6, 0.3])
        return jc.projected_gradient(lambda x: (x[0] - t) ** 2, jc.Simplex(), start).x

    assert np.isnan(jax.jacfwd(solve)(np.float32(0.2))).all()
