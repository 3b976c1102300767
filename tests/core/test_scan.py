"""Derivative rules inside `lax.scan`, where the contract suite takes second derivatives too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.programs import project_in_scan


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def test_the_hessian_of_a_ball(outer):
    hessian = jax.jit(outer(jax.grad(lambda x: project_in_scan(jc.L2Ball(), x)[0])))
    assert_allclose(hessian(np.array([3.0, 4.0])), [[-0.04608, 0.00256], [0.00256, 0.02208]])


@pytest.mark.parametrize("set", [jc.Simplex(), jc.SecondOrderCone()], ids=repr)
def test_a_projection_that_only_the_outer_derivative_reaches(rng, set):
    def gradient(points):
        def loss(weights):
            return jax.lax.scan(lambda c, x: (c + weights @ set.project(x), None), 0.0, points)[0]

        return jax.grad(loss)(jnp.ones(3))

    points = 0.3 * rng.normal(size=(4, 3))
    expected = jax.jit(jax.jacrev(lambda x: set.project(x).sum(0)))(points)
    assert_allclose(jax.jit(jax.jacrev(gradient))(points), expected, atol=1e-14)
