import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.helpers import assert_accurate, assert_derivative

BALLS = [jc.L1Ball(1.5), jc.L2Ball(1.5), jc.LinfBall(0.8)]


def draw(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("set", [*BALLS, jc.L1Sphere(9), jc.L2Sphere(9)], ids=repr)
@pytest.mark.long(quick=2)
def test_the_moduli_are_projected_and_the_phases_kept(rng, set):
    x = draw(rng, 6, 4) * np.array([0.1, 1, 1, 1, 1e-25, 1e25])[:, None]
    expected = np.asarray(set.project(np.abs(x))) * x / np.abs(x)
    for dtype in np.complex64, np.complex128:
        point = set.project(x.astype(dtype))
        assert point.dtype == dtype
        assert_accurate(point, expected, np.abs(expected), 16)
    assert_derivative(set.project, x[:4], draw(rng, 4, 4))


@pytest.mark.parametrize(("ball", "dual"), list(zip(BALLS, [np.inf, 2, 1], strict=True)))
def test_linear_min_is_minus_the_dual_norm(rng, ball, dual):
    c = np.append(draw(rng, 3), 0)
    assert_allclose(ball.linear_min(c).objective, -ball.radius * np.linalg.norm(c, dual))


@pytest.mark.usefixtures("default_settings")
def test_training_reaches_the_nearest_point(rng):
    ball, target = jc.LinfBall(0.8), np.complex64(draw(rng, 5))
    optimizer = jc.projected(optax.adam(optax.cosine_decay_schedule(0.05, 800)), ball)

    def step(carry, _):
        updates, state = optimizer.update(carry[0] - target, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.zeros_like(target)
    (x, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=800)
    assert_allclose(x, ball.project(target), atol=1e-3)
