import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests import references
from tests.helpers import assert_accurate, extreme_scales, lopsided, norms

pytestmark = pytest.mark.last_digits

E = np.e
CONE = jc.ExpCone()
jacobians = jax.jit(jax.vmap(jax.jacfwd(CONE.project)))


def on_the_rays(rng, count):
    """Points αa + βb over the whole range of ratios, some a hair inside or outside either cone."""
    r = np.concatenate([rng.uniform(-70, 70, count // 2), rng.normal(size=count - count // 2) * 3])
    a = np.stack([r, np.ones_like(r), np.exp(r)], -1)
    b = np.stack([np.ones_like(r), 1 - r, -np.exp(-r)], -1)
    weights = lopsided(rng, (count, 2), 18)
    weights = np.where(np.abs(weights) > 0.4, np.abs(weights), weights)
    return weights[:, :1] * a / norms(a)[:, None] + weights[:, 1:] * b / norms(b)[:, None]


@pytest.mark.long(quick=1)
def test_accuracy_at_every_scale(rng, dtype):
    v = np.concatenate([rng.normal(size=(150, 3)), lopsided(rng, (250, 3)), on_the_rays(rng, 300)])
    v = v.astype(dtype)
    expected = references.evaluate(references.exponential, v)
    for scale in (1, *(2.0 ** np.round(np.log2(s)) for s in extreme_scales(dtype))):
        x = v * dtype(scale)
        assert_accurate(CONE.project(x), expected * scale, x, 16)
        assert_accurate(CONE.polar.project(x), (v - expected) * scale, x, 16)


@pytest.mark.long
def test_fribergs_grid():
    side = np.exp(np.arange(-20, 22))
    side = np.concatenate([-side, [0], side])
    v = np.stack(np.meshgrid(side, side, side), -1).reshape(-1, 3)
    primal, polar = np.asarray(CONE.project(v)), np.asarray(CONE.polar.project(v))
    assert len(v) == 85**3
    assert np.all(norms(primal + polar - v) <= 4e-15 * norms(v))
    assert np.all(np.abs((primal * polar).sum(-1)) <= 4e-15 * norms(v) ** 2)
    assert CONE.contains(primal).all() and CONE.polar.contains(polar).all()
    assert np.isfinite(jacobians(v)).all()


def test_fribergs_worked_examples():
    cone, v = jc.ExpCone(order="mosek"), np.array([E - 1, 1, E + 1])
    assert_allclose(cone.project(v), [E, 1, 1], atol=4e-15)
    assert_allclose(cone.polar.project(v), [-1, 0, E], atol=4e-15)
    assert_allclose(cone.dual.project(-v), [1, 0, -E], atol=4e-15)
    h = [[0, 0, -1], [0, 1, 0], [1, 0, 0]]
    for entropy in jc.RelativeEntropyCone(), jc.Transformed(cone, h):
        assert_allclose(entropy.project([-E - 1, 1, E - 1]), [-1, 1, E], atol=4e-15)
        assert_allclose(entropy.polar.project([-E - 1, 1, E - 1]), [-E, 0, -1], atol=4e-15)


@pytest.mark.parametrize(
    ("v", "expected"),
    [
        ((0.05, -4, 9), (0, 0, 9)),
        ((1.5e-8, -6.6e7, 2.5), (0, 0, 2.5)),
        ((0.01, -8, 8), (0, 0, 8)),
        ((-8, 0.01, -8), (-8, 0.01, 0)),
        ((1, 1, 1), (0.4263061723038, 0.7516727774312, 1.325366605127)),
        ((0, 0, 0), (0, 0, 0)),
        ((0, 1, 1), (0, 1, 1)),
    ],
)
def test_hard_inputs(v, expected):
    assert_allclose(CONE.project(v), expected, rtol=1e-12, atol=1e-29)


def test_jacobian_where_the_root_is_out_of_range():
    assert_allclose(jacobians(np.array([[0.05, -4, 9]]))[0], np.diag([0, 0, 1]), atol=1e-29)


def test_jacobians_match_high_precision_differences(rng):
    v = np.concatenate([rng.normal(size=(25, 3)), lopsided(rng, (25, 3), 4)])
    expected = np.array([references.jacobian(references.exponential, point) for point in v])
    assert_allclose(jacobians(v), expected, atol=1e-12)
    assert_allclose(
        jax.vmap(jax.jacrev(CONE.dual.project))(-v), np.eye(3)[None] - expected, atol=1e-12
    )
