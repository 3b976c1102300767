import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests import references
from tests.helpers import assert_accurate, extreme_scales, lopsided

pytestmark = pytest.mark.last_digits


def with_cap_last(v):
    return references.capped(v[:-1], v[-1])


def project(v):
    return jc.CappedRotatedCone(v[..., -1]).project(v[..., :-1])


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.long(quick=1)
def test_accuracy_at_every_scale(rng, dtype, n):
    for scale in (1, *extreme_scales(dtype)):
        v = np.concatenate([rng.normal(size=(40, n + 1)), lopsided(rng, (80, n + 1))])
        v = v / np.abs(v[:, :-1]).max(-1, keepdims=True)
        v = (np.clip(v, -1e6, 1e6) * scale).astype(dtype)
        v[:, -1] = np.maximum(np.abs(v[:, -1]), np.finfo(dtype).tiny)
        assert_accurate(project(v), references.evaluate(with_cap_last, v), v[:, :-1], 16)


def test_against_cvxpy(rng):
    v = rng.normal(size=(40, 4)) + [1, 1, 0, 0]
    w = cp.Variable(v.shape)
    cone = [cp.quad_over_lin(w[i, 2:], w[i, 1]) <= 2 * w[i, 0] for i in range(len(v))]
    cp.Problem(cp.Minimize(cp.sum_squares(w - v)), [*cone, w[:, 1] <= 0.7]).solve(cp.CLARABEL)
    assert_allclose(jc.CappedRotatedCone(0.7).project(v), w.value, atol=3e-4)


@pytest.mark.long
def test_jacobians_by_point_and_cap_in_all_three_cases(rng):
    v = rng.normal(size=(40, 5)) + [1, 1, 0, 0, 0]
    v[:, -1] = rng.uniform(0.05, 2, len(v))
    p = np.asarray(project(v))
    at_cap, unmoved = p[:, 1] == v[:, -1], p[:, 0] == v[:, 0]
    assert (~at_cap).any() and (at_cap & unmoved).any() and (at_cap & ~unmoved).any()
    expected = [references.jacobian(with_cap_last, point) for point in v]
    assert_allclose(jax.vmap(jax.jacrev(project))(v), expected, atol=1e-12)


def test_hard_inputs():
    cone = jc.CappedRotatedCone(1)
    assert_allclose(cone.project([10, 5, 5]), [10.111834218661, 1, 4.497073319096], rtol=1e-12)
    assert_array_equal(cone.project([-1, 5, 0]), [0, 1, 0])
    assert_allclose(jax.jacrev(cone.project)(np.array([-1.0, 5, 0])), np.diag([0, 0, 0.5]))


def test_caps_at_the_ends_of_their_range(rng):
    v = rng.normal(size=(20, 3))
    assert_allclose(
        jc.CappedRotatedCone(np.inf).project(v), jc.RotatedCone().project(v), atol=1e-15
    )
    ray = np.maximum(v, 0) * [1, 0, 0]
    assert_allclose(jc.CappedRotatedCone(0).project(v), ray, atol=1e-15)
    for cap in 0.0, np.inf:
        gradient = jax.grad(lambda u, v: jc.CappedRotatedCone(u).project(v).sum(), (0, 1))(cap, v)
        assert all(np.isfinite(g).all() for g in gradient)
