import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests import references
from tests.helpers import assert_accurate, extreme_scales, lopsided

pytestmark = pytest.mark.last_digits

CONES = [(jc.SecondOrderCone(), references.second_order), (jc.RotatedCone(), references.rotated)]


def points(rng, n, count=150):
    return np.concatenate([rng.normal(size=(count, n)), lopsided(rng, (count, n))])


@pytest.mark.parametrize("n", [2, 3, 40])
@pytest.mark.parametrize(("cone", "reference"), CONES)
@pytest.mark.long(quick=4)
def test_accuracy_at_every_scale(rng, dtype, cone, reference, n):
    for scale in (1, *extreme_scales(dtype)):
        v = (points(rng, n, 40) * scale).astype(dtype)
        assert_accurate(cone.project(v), references.evaluate(reference, v), v, 16)


@pytest.mark.parametrize(("cone", "reference"), CONES)
def test_jacobians_match_high_precision_differences(rng, cone, reference):
    v = np.concatenate([rng.normal(size=(30, 4)), [[1, 1, 3, 0], [2, -1, 0, 0], [2, 1.5, 0, 0]]])
    expected = [references.jacobian(reference, point) for point in v]
    assert_allclose(jax.vmap(jax.jacrev(cone.project))(v), expected, atol=1e-13)


def test_the_axis_is_unchanged_with_the_identity_as_jacobian():
    v = np.array([1.0, 0, 0])
    assert_array_equal(jc.SecondOrderCone().project(v), v)
    assert_array_equal(jax.jacrev(jc.SecondOrderCone().project)(v), np.eye(3))


def test_a_cone_of_one_entry_is_the_half_line():
    assert_array_equal(jc.SecondOrderCone().project([[2], [-2]]), [[2], [0]])
