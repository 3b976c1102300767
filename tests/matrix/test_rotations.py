import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group

import jaxcones as jc
from tests.helpers import assert_derivative, eps

pytestmark = pytest.mark.last_digits


def planted(rng, values):
    """U·diag(values)·Vᵀ for two rotations, and U·Vᵀ, which is nearest if only the least is < 0."""
    left, right = (special_ortho_group.rvs(values.shape[1], len(values), rng) for _ in range(2))
    return (left * values[:, None, :]) @ right, left @ right


@pytest.mark.parametrize("n", [2, 3, 5, 32])
@pytest.mark.long(quick=3)
def test_reflections_low_rank_and_rotations(rng, dtype, n):
    values = rng.uniform(1, 1.2, (12, n))
    values[:, -1] = np.tile([1, 0, -0.5, 1e-9], 3)
    values[0] = 1
    x, expected = planted(rng, values)
    assert_allclose(jc.Rotations().project(x.astype(dtype)), expected, atol=32 * eps(dtype))


@pytest.mark.long
def test_against_scipy(rng):
    x = rng.normal(size=(12, 3, 3))
    expected = [Rotation.align_vectors(matrix.T, np.eye(3))[0].as_matrix() for matrix in x]
    assert_allclose(jc.Rotations().project(x), expected, atol=1e-12)
    assert_allclose(jc.Rotations().linear_min(-x).x, expected, atol=1e-12)


@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.long
def test_derivatives_at_a_rotation_a_reflection_and_a_singular_matrix(rng, n):
    values = np.ones((3, n))
    values[1:, -1] = -0.5, 0
    (x, rotation), move = planted(rng, values), rng.normal(size=(3, n, n))
    assert_derivative(jc.Rotations().project, x, move)
    tangent = jax.jvp(jax.jit(jc.Rotations().project), (x,), (move,))[1][0]
    assert_allclose(tangent, (move[0] - rotation[0] @ move[0].T @ rotation[0]) / 2, atol=1e-13)


def test_a_reflection_has_many_nearest_rotations_and_gets_one():
    x = np.stack([np.diag([1.0, 1, -1]), -np.eye(3), np.zeros((3, 3))] * 4)
    point = np.asarray(jc.Rotations().project(x))
    assert_allclose(np.linalg.det(point), 1)
    assert_allclose(((point - x) ** 2).sum((1, 2))[:3], [4, 4, 3])


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="square"):
        jc.Rotations().project(np.ones((3, 2)))
    with pytest.raises(ValueError, match="real"):
        jc.Rotations().project(np.eye(2) * 1j)


def test_the_gradient_in_a_batch_of_nearly_singular_matrices():
    x, weights = np.float32([[[[0, -1e-6], [1, 0]]] * 200, [[[-1.4, 2.1], [-1.3, 0.9]]] * 200])
    gradient = jax.jit(jax.grad(lambda x, w: (jc.Rotations().project(x) * w).sum()))(x, weights)
    assert_allclose(gradient[0], -0.5 * np.eye(2), atol=2e-6)
