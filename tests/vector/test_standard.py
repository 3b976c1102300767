"""Simplices, balls, planes and polyhedral cones."""

import cvxpy as cp
import jax
import numpy as np
import optax.projections as theirs
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests.helpers import assert_nearest, solve

A = np.array([1, -2, 0.5, 0, 3])
UPPER = np.array([0.2, 1, 0, 0.7, 5])

CONVEX = [
    (jc.Simplex(2), lambda v: [v >= 0, cp.sum(v) == 2]),
    (jc.CappedSimplex(2, UPPER), lambda v: [v >= 0, v <= UPPER, cp.sum(v) == 2]),
    (jc.CappedSimplex(2), lambda v: [v >= 0, v <= 1, cp.sum(v) == 2]),
    (jc.Box(-1, UPPER), lambda v: [v >= -1, v <= UPPER]),
    (jc.L1Ball(2), lambda v: [cp.norm1(v) <= 2]),
    (jc.L2Ball(2), lambda v: [cp.norm(v) <= 2]),
    (jc.LinfBall(0.5), lambda v: [cp.abs(v) <= 0.5]),
    (jc.Halfspace(A, 1), lambda v: [A @ v <= 1]),
    (jc.L1NormCone(), lambda v: [cp.norm1(v[1:]) <= v[0]]),
    (jc.L1NormCone().dual, lambda v: [cp.abs(v[1:]) <= v[0]]),
    (
        jc.BoxCone([-1, 0.5, -np.inf, 2], [1, 3, -1, 2]),
        lambda v: [
            v[0] >= 0,
            v[1:] <= v[0] * np.array([1, 3, -1, 2]),
            v[[1, 2, 4]] >= v[0] * np.array([-1, 0.5, 2]),
        ],
    ),
]


@pytest.mark.parametrize(("set", "constraints"), CONVEX, ids=[repr(set) for set, _ in CONVEX])
@pytest.mark.long(quick=4)
def test_against_cvxpy_with_ties(rng, set, constraints):
    x = 2 * rng.normal(size=(8, 5))
    x[4:] = np.round(x[4:] / 2)
    for point, item in zip(set.project(x), x, strict=True):
        assert_nearest(point, item, constraints)
    if hasattr(set, "linear_min"):
        solution, v = set.linear_min(x), cp.Variable(5)
        assert set.contains(solution.x).all()
        assert_allclose(solution.objective, [solve(c @ v, constraints(v)) for c in x], atol=1e-8)


OPTAX = [
    (jc.Simplex(2), lambda x: theirs.projection_simplex(x, 2)),
    (jc.L1Ball(9), lambda x: theirs.projection_l1_ball(x, 9)),
    (jc.L2Ball(4), lambda x: theirs.projection_l2_ball(x, 4)),
    (jc.LinfBall(), theirs.projection_linf_ball),
    (jc.L1Sphere(15), lambda x: theirs.projection_l1_sphere(x, 15)),
    (jc.L2Sphere(4), lambda x: theirs.projection_l2_sphere(x, 4)),
    (jc.NonnegativeCone(), theirs.projection_non_negative),
    (
        jc.Hyperplane(np.arange(20), 1),
        lambda x: theirs.projection_hyperplane(x, np.arange(20.0), 1),
    ),
]


@pytest.mark.parametrize(("set", "peer"), OPTAX, ids=[type(set).__name__ for set, _ in OPTAX])
def test_against_optax(rng, set, peer):
    x = rng.normal(size=(30, 20))
    with jax.numpy_dtype_promotion("standard"):
        expected = jax.jit(jax.vmap(peer))(x)
    assert_allclose(set.project(x), expected, atol=1e-14)


def test_sparse_simplex_is_the_best_over_all_supports(rng):
    x = np.round(2 * rng.normal(size=(40, 4))) / 2
    supports = np.array([np.eye(4)[i] + np.eye(4)[j] for j in range(4) for i in range(j)])
    candidates = np.asarray(jc.Simplex().project(np.where(supports[:, None], x, -np.inf)))
    result = np.asarray(jc.SparseSimplex(2).project(x))
    assert ((result > 0).sum(1) <= 2).all()
    assert_allclose(
        np.linalg.norm(result - x, axis=1), np.linalg.norm(candidates - x, axis=2).min(0)
    )


def test_huge_entries_beside_a_small_total():
    x = np.array([1.4e8, 1.6e8], np.float32)
    assert_array_equal(jc.Simplex().project(x), [0, 1])
    assert_array_equal(jc.L1Ball().project(-x), [0, -1])
    assert_array_equal(jc.CappedSimplex(1.5).project(x), [0.5, 1])
    assert_array_equal(jc.CappedSimplex(2.5).project([1e200, 1e100, 0, 0.25]), [1, 1, 0.125, 0.375])


def test_long_rows_against_sorting(rng):
    x = rng.normal(size=(40, 2100)) * 10 ** rng.uniform(-4, 2, (40, 1))
    x[::2] = np.round(x[::2], 1)
    x[::3, 5:] = -np.inf
    sums = (np.cumsum(-np.sort(-x), 1) - 1) / np.arange(1, 2101)
    assert_allclose(
        jc.Simplex().project(x), np.maximum(x - sums.max(1, keepdims=True), 0), atol=1e-13
    )


def test_a_long_row_keeps_its_total():
    x = np.eye(1, 200_000, dtype=np.float32)[0]
    assert_allclose(np.asarray(jc.Simplex(2).project(x), float).sum(), 2, rtol=1e-6)


def test_minus_infinity_is_a_mask():
    x, simplex = np.array([0.2, -np.inf, 0.4]), jc.Simplex()
    assert_allclose(simplex.project(x), [0.4, 0, 0.6])
    assert_allclose(jax.jacrev(simplex.project)(x), [[0.5, 0, -0.5], [0, 0, 0], [-0.5, 0, 0.5]])
    assert simplex.project_with_info([-np.inf] * 3).status == int(jc.Status.NON_FINITE)


@pytest.mark.parametrize(
    "set", [jc.Simplex(2), jc.CappedSimplex(2), jc.SparseSimplex(4, 2)], ids=repr
)
@pytest.mark.long(quick=2)
def test_every_mask_leaves_the_other_entries_as_if_alone(rng, set, dtype):
    masks = np.array([-np.inf, np.finfo(dtype).min, -1e30, -1e9, -1e4], dtype)
    x = np.tile(np.array([0.9, 0.7, 0.4, 0, 0, 0], dtype), (5, 1))
    x[:, 3:] = masks[:, None]
    move = rng.normal(size=x.shape).astype(dtype)
    point, tangent = jax.jvp(set.project, (x,), (move,))
    assert_allclose(point, np.maximum(x, 0), atol=4 * np.finfo(dtype).eps)
    assert_allclose(tangent[:, :3], move[:, :3] - move[:, :3].mean(1, keepdims=True), atol=1e-6)
    assert_array_equal(tangent[:, 3:], 0)


def test_a_threshold_among_entries_that_dwarf_the_total(rng, dtype):
    x = -np.sort(10 ** rng.uniform(18, 38, (200, 6))).astype(dtype)
    x[:100, 0] = 1
    assert_allclose(jc.CappedSimplex(2.5).project(x), [[1, 1, 0.5, 0, 0, 0]] * 200, atol=1e-6)


def test_masks_that_leave_too_little_room(dtype):
    least, most, inf = np.finfo(dtype).min, np.finfo(dtype).max, np.inf
    x = [[1, -inf, -inf], [1, least, least], [most, least, least], [1, least, -inf], [1, 0, -inf]]
    expected = [[np.nan] * 3, [1, 0.5, 0.5], [1, 0.5, 0.5], [1, 1, 0], [1, 1, 0]]
    assert_allclose(jc.CappedSimplex(2).project(np.array(x, dtype)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "total", "by_total", "by_upper"),
    [
        ([5, 4, -3, -4], 2, [0, 0, 1, 0], [1, 1, -2, 0]),
        ([5, 5, -3, -3], 2, [0, 0, 0.5, 0.5], [1, 1, -1, -1]),
        ([5, 4, -3, -4], 0, [1, 0, 0, 0], [0, 0, 0, 0]),
        ([5, 4, -3, -4], 4, [0, 0, 0, 1], [1, 1, 1, -3]),
        ([5, 4, -np.inf, -np.inf], 2, [0, 1, 0, 0], [1, -1, 0, 0]),
    ],
)
def test_derivatives_at_a_vertex_keep_the_total(x, total, by_total, by_upper):
    got = capped_jacobians(np.array(x, float), float(total), 1.0)
    for jacobian, expected in zip(got, (np.zeros((4, 4)), by_total, by_upper), strict=True):
        assert_allclose(jacobian, expected, atol=1e-15)


@jax.jit
def capped_jacobians(*args):
    return jax.jacrev(lambda x, *sizes: jc.CappedSimplex(*sizes).project(x), (0, 1, 2))(*args)


@pytest.mark.long(quick=1)
def test_a_vertex_with_ties_is_flat_however_the_search_rounds(rng, dtype):
    x = np.repeat(rng.normal(size=(2000, 1)), 6, 1).astype(dtype)
    move = rng.normal(size=x.shape).astype(dtype)
    x[:, :3] = x[:, 3:] + 0.1 + 10 ** rng.uniform(-3, 1, (2000, 1))
    assert_array_equal(jax.jvp(jc.CappedSimplex(0.3, 0.1).project, (x,), (move,))[1], 0)


@pytest.mark.parametrize("make", [jc.Simplex, jc.L1Ball], ids=lambda make: make.__name__)
def test_a_size_of_zero_grows_at_the_largest_entry(make):
    assert_array_equal(jax.jacfwd(lambda size: make(size).project([1, 3, 2]))(0.0), [0, 1, 0])


@pytest.mark.parametrize("ball", [jc.L1Ball(), jc.L2Ball()], ids=repr)
def test_interior_points_stay(ball):
    x = np.array([[0, 0, 0], [0.2, 0, -0.3], [1e-200, 0, 0], [1, 0, 0]])
    assert_array_equal(ball.project(x), x)
    assert_array_equal(jax.vmap(jax.jacrev(ball.project))(x), [np.eye(3)] * 4)


def test_a_total_that_the_bounds_cannot_reach():
    with pytest.raises(ValueError, match="2 entries up to upper"):
        jc.CappedSimplex(3).project([1, 2])
    assert_allclose(jc.CappedSimplex(1, 0.1).project(np.arange(10)), 0.1)
