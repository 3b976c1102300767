import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import jaxcones as jc
from tests.helpers import assert_accurate, assert_derivative, assert_nearest, eps


def planted(rng, count, m, n):
    """A sparse plan with empty rows and columns, and an input whose projection it is.

    The input is the plan plus shifts of rows and columns, and is lower still off the support.
    """
    plan = rng.integers(1, 64, (count, m, n)) * (rng.random((count, m, n)) < 0.35) / 64
    plan[:, 0, 0] = 1
    plan[::4, -1], plan[1::4, :, -1] = 0, 0
    size = rng.choice([1, 1, 64, 4096], (count, 1, 1))
    gaps = rng.choice([0, 0.25, 1, 3, np.inf], plan.shape) * size
    shifts = rng.integers(-4, 4, (count, m, 1)) + rng.integers(-4, 4, (count, 1, n))
    return np.where(plan > 0, plan, -gaps) + shifts * size, plan


@pytest.mark.parametrize("shape", [(3, 5), (25, 12)])
def test_planted_plans_with_masks_and_zero_sums(rng, dtype, shape):
    x, plan = planted(rng, 40, *shape)
    solution = jc.Transport(plan.sum(2), plan.sum(1)).project_with_info(x.astype(dtype))
    assert solution.converged.all()
    assert_accurate(solution.x, plan, np.where(x > -np.inf, x, 0), 2, 2)
    assert_allclose(solution.x.sum(2), plan.sum(2), atol=32 * eps(dtype) * plan.sum(2).max())
    assert not np.asarray(solution.x)[x == -np.inf].any()


def test_against_cvxpy(rng):
    x, rows, columns = rng.normal(size=(4, 7)), rng.dirichlet([1] * 4), rng.dirichlet([1] * 7)
    plan = np.asarray(jc.Transport(rows, columns).project(x))
    assert_nearest(plan, x, lambda X: [X >= 0, cp.sum(X, 1) == rows, cp.sum(X, 0) == columns])


def test_huge_logits_give_the_best_assignment(rng, dtype):
    x = rng.normal(size=(12, 9, 9))
    expected = [np.eye(9)[linear_sum_assignment(-matrix)[1]] for matrix in x]
    x *= rng.choice([1e4, 1e9, 1e30], (12, 1, 1))
    assert_allclose(jc.Birkhoff().project(x.astype(dtype)), expected, atol=32 * eps(dtype))


def test_derivative_by_the_sums(rng):
    x = 0.1 * rng.normal(size=(8, 6))

    def plan(logits):
        return jc.Transport(jax.nn.softmax(logits[:8]), jax.nn.softmax(logits[8:])).project(x)

    assert_derivative(plan, *rng.normal(size=(2, 14)))


def test_masks_that_leave_no_plan():
    x = np.zeros((3, 3, 3))
    x[0, :2, 1:], x[1, 2] = -np.inf, -np.inf
    solution = jc.Birkhoff().project_with_info(x)
    assert_array_equal(solution.status, [jc.Status.INFEASIBLE] * 2 + [jc.Status.CONVERGED])
    assert solution.iterations.max() < 20


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="equal totals"):
        jc.Transport([1, 1], [1, 2])
    with pytest.raises(ValueError, match="≥ 0"):
        jc.Transport([3, -1], [1, 1])
    with pytest.raises(ValueError, match="2 × 3"):
        jc.Transport([1, 2], [1, 1, 1]).project(np.ones((3, 2)))
    with pytest.raises(ValueError, match="square"):
        jc.Birkhoff().project(np.ones((3, 2)))
