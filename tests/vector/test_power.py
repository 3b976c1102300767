import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests import references
from tests.helpers import assert_accurate, lopsided

pytestmark = pytest.mark.last_digits


@jax.jit
def jacobians(alpha, x):
    return jax.vmap(jax.jacrev(jc.PowerCone(alpha).project))(x)


@pytest.mark.parametrize("alpha", [0.01, 0.15, 0.5, 0.8, 0.99])
@pytest.mark.long(quick=1)
def test_accuracy_against_mpmath(rng, alpha):
    alpha = float(np.float32(alpha))
    cone = jc.PowerCone(alpha)
    x = np.concatenate(
        [rng.normal(size=(30, 3)), lopsided(rng, (60, 3), 10), lopsided(rng, (30, 3))]
    )
    near = np.concatenate([cone.project(x)[::5], cone.polar.project(x)[::5]])
    near *= 1 + lopsided(rng, near.shape, 3) * 10 ** rng.uniform(-9, -2, (len(near), 1))
    x = np.concatenate([x, near]).astype(np.float32).astype(float)
    expected = references.evaluate(references.power, x, alpha)
    for dtype in np.float32, np.float64:
        assert_accurate(cone.project(x.astype(dtype)), expected, x, 16)
        assert_accurate(cone.polar.project(x.astype(dtype)), x - expected, x, 16)


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.9])
@pytest.mark.long(quick=1)
def test_jacobian_against_mpmath(rng, alpha):
    x = rng.normal(size=(8, 3))
    expected = [references.jacobian(references.power, point, alpha) for point in x]
    assert_allclose(jacobians(alpha, x), expected, atol=1e-10)


def test_hard_inputs():
    points = [[-2.1, 2, 0.85], [0.7, -1.3, -0.2]]
    expected = [
        [0.003669298373, 2.021636405588, 0.784395415169],
        [0.7000000003246, 9.1989e-12, -0.1999999988041],
    ]
    assert_allclose(jc.PowerCone([0.15, 0.95]).project(points), expected, atol=1e-12)
    row = jacobians(0.3, np.tile([1, 0.5, 2], (8, 1)))[0, 0]
    assert_allclose(row, [0.826272438708, -0.02568688517, 0.211821850698], atol=1e-11)


@pytest.mark.parametrize(("alpha", "slope"), [(0.9, 1), (0.1, 0), (0.5, 1 / 5)])
def test_jacobian_on_the_plane_z_is_zero(alpha, slope):
    x = np.tile([1.0, -2, 0], (8, 1))
    assert_allclose(references.jacobian(references.power, x[0], alpha)[2, 2], slope, atol=1e-10)
    assert_allclose(jacobians(alpha, x)[0], np.diag([1, 0, slope]), atol=1e-14)


@pytest.mark.parametrize(("k", "tail"), [(3, 2), (9, 1)])
@pytest.mark.long(quick=1)
def test_generalized_cone_against_mpmath(rng, k, tail):
    alpha = rng.dirichlet(np.full(k, 0.7)).astype(np.float32).astype(float)
    cone, shape = jc.GeneralizedPowerCone(alpha), (12, k + tail)
    x = np.concatenate([rng.normal(size=shape), lopsided(rng, shape, 10), lopsided(rng, shape)])
    x = np.concatenate([x, cone.project(x)[::3] * (1 + 1e-5 * rng.normal(size=shape))])
    x = x.astype(np.float32).astype(float)
    expected = references.evaluate(references.generalized_power, x, alpha)
    for dtype in np.float32, np.float64:
        assert_accurate(cone.project(x.astype(dtype)), expected, x, 16)
    assert_accurate(cone.dual.project(-x), expected - x, x, 16)


@pytest.mark.long
def test_generalized_jacobian_where_z_is_zero():
    alpha = [0.25, 0.25, 0.5]
    x = np.array([[1, 2, 3, 0, 0], [-1, 2, 3, 0, 0], [1, 2, -3, 0, 0], [1, -2, -3, 0, 0]], float)
    expected = [references.jacobian(references.generalized_power, row, alpha) for row in x]
    got = jax.jit(jax.vmap(jax.jacfwd(jc.GeneralizedPowerCone(alpha).project)))(x)
    assert_allclose(got, expected, atol=1e-9)


@pytest.mark.long
def test_cvxpy_rows_of_generalized_cones():
    """At the optimum, the slack is the projection of slack minus multiplier."""
    import cvxpy as cp

    x, z = cp.Variable((3, 2)), cp.Variable(2)
    alpha = np.array([[0.2, 0.6], [0.3, 0.1], [0.5, 0.3]])
    rules = [cp.PowConeND(x, z, alpha), cp.PowCone3D(x[0, 0], x[1, 1], z[0], 0.4), cp.norm(x) <= 2]
    problem = cp.Problem(cp.Maximize(z[0] + 2 * z[1] - cp.exp(x[0, 0])), rules)
    data, chain, _ = problem.get_problem_data(cp.CLARABEL)
    solution = chain.solve_via_data(problem, data)
    assert len(data["dims"].pnd) == 2
    slack, multiplier = np.array(solution.s), np.array(solution.z)
    cone = jc.Product.from_scs(data["dims"], layout="clarabel")
    assert_allclose(cone.project(slack - multiplier), slack, atol=2e-4)


@pytest.mark.parametrize("alpha", [[0.5, 0.6], [1.0, 0.0], 1.0])
def test_exponents_that_make_no_cone(alpha):
    with pytest.raises(ValueError, match="alpha"):
        jc.GeneralizedPowerCone(alpha)
