import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests import polyhedra
from tests.helpers import difference


def test_projection_and_linear_min_against_exact_solvers(rng):
    A, b = polyhedra.polyhedra(rng, 210, 12, 6)
    w = 2 * rng.normal(size=(210, 6))
    w[::5] = np.round(w[::5])
    set = jc.Polyhedron(A, b)
    expected = list(map(polyhedra.nearest, A, b, w))
    assert_allclose(set.project(w), expected, atol=1e-10)
    assert_allclose(set.project(w.astype(np.float32)), expected, atol=1e-4)

    lowest, solution = np.array(list(map(polyhedra.lowest, A, b, w))), set.linear_min(w)
    bounded = np.isfinite(lowest)
    assert 50 < bounded.sum() < 200
    assert_allclose(solution.objective[bounded], lowest[bounded], atol=1e-7)
    assert (solution.status[~bounded] == int(jc.Status.UNBOUNDED)).all()
    assert np.isnan(solution.x[~bounded]).all()


def test_empty_sets_are_reported_and_spoil_nothing_else():
    A = np.array([[[1, 1], [-1, -1]]] * 3 + [[[0, 0], [1, 0]]])
    set, x = jc.Polyhedron(A, [[1, -1], [1, -2], [1, -1 - 1e-9], [-1, 0]]), np.ones((4, 2))
    for solution in set.project_with_info(x), set.linear_min(x):
        assert list(solution.status) == [jc.Status.CONVERGED] + [jc.Status.INFEASIBLE] * 3
        assert np.isnan(solution.x[1:]).all()
        assert_allclose(solution.x[0], 0.5)
    with pytest.warns(RuntimeWarning, match="3 of 4 items ended with INFEASIBLE"):
        set.project(x)


def test_too_few_steps_warn():
    with pytest.warns(RuntimeWarning, match="MAX_ITERATIONS"):
        jc.Polyhedron(np.eye(3), np.zeros(3), max_iterations=1).project(np.ones(3))


def test_a_far_point_lands_in_the_set_on_the_sets_own_scale(rng):
    A = np.vstack([rng.normal(size=(6, 3)), np.eye(3), -np.eye(3)])
    x = rng.normal(size=(40, 3)) * 10 ** rng.uniform(0, 200, (40, 1))
    assert (np.asarray(jc.Polyhedron(A, 1).project(x)) @ A.T <= 1 + 1e-14).all()


def test_derivative_at_a_point_that_meets_an_equality_already():
    set = jc.Polyhedron([[1, 1, 1], [-2, -2, -2], [0, 0, 1]], [1, -2, np.inf])
    assert_allclose(jax.jacobian(set.project)(np.array([0.25, 0.25, 0.5])), np.eye(3) - 1 / 3)


def test_derivative_of_the_least_value(rng):
    A, c, move = (
        np.vstack([rng.normal(size=(4, 2)), -np.eye(2), [1, 1]]),
        np.array([1, 0.3]),
        rng.normal(size=7),
    )
    least = jax.jit(lambda b: jc.Polyhedron(A, b).linear_min(c).objective)
    assert_allclose(
        jax.grad(least)(np.ones(7)) @ move, difference(least, np.ones(7), move), atol=1e-8
    )


def test_affine_set_with_dependent_and_badly_scaled_rows(rng, dtype):
    A = rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5))
    b, x, scales = A @ rng.normal(size=5), rng.normal(size=(3, 5)), 10.0 ** np.array([-6, 0, 3, 8])
    expected = x - (x @ A.T - b) @ np.linalg.pinv(A).T
    set = jc.Affine(A * scales[:, None], b * scales)
    assert_allclose(set.project(x.astype(dtype)), expected, atol=100 * np.finfo(dtype).eps)
    jacobian = jax.jacobian(set.project)(x[0].astype(dtype))
    assert_allclose(jacobian, np.eye(5) - np.linalg.pinv(A) @ A, atol=100 * np.finfo(dtype).eps)
    status = jc.Affine(A, b + [0, 0, 0, 0.01]).project_with_info(x.astype(dtype)).status
    assert (status == int(jc.Status.INFEASIBLE)).all()
