"""XLA fuses a small batch differently from a large one, and ties must survive that."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.helpers import assert_accurate, eps, norms, with_spectrum

pytestmark = pytest.mark.last_digits


def in_sevens(set, x):
    project = jax.jit(lambda x: set.project(1.7 * x))
    return np.concatenate([project(some) for some in x.reshape(-1, 7, *x.shape[1:])])


def tied_matrices(rng, n, dtype, count=700):
    noise = rng.normal(size=(count, n)) * 10 ** rng.uniform(-22, -4, (count, 1))
    rotated = with_spectrum(rng, rng.choice([-1, 0, 1, 1, 3], (count, n)) + noise, dtype)
    pattern = rng.integers(-1, 2, (count, n, n)) * rng.normal(size=(count, 1, 1))
    return np.concatenate([rotated, pattern + pattern.mT]).astype(dtype)


@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.long(quick=1)
def test_tied_eigenvalues(rng, dtype, n):
    x = tied_matrices(rng, n, dtype)
    w, v = np.linalg.eigh(1.7 * x.astype(float))
    expected = (v * np.maximum(w, 0)[:, None, :]) @ v.mT
    assert_accurate(in_sevens(jc.PSDCone(), x), expected, 1.7 * x, 16 * n, ndim=2)


@pytest.mark.long(quick=1)
def test_tied_and_zero_singular_values(rng, dtype):
    frames = in_sevens(jc.Stiefel(), tied_matrices(rng, 3, dtype))
    assert_allclose(np.linalg.svd(frames, compute_uv=False), 1, atol=48 * eps(dtype))


@pytest.mark.long
def test_a_projection_of_rounding_size_still_has_its_condition_number(rng, dtype):
    """This spectrum lies on the boundary of the polar cone."""
    x = with_spectrum(rng, np.tile([1, 0, -3.0], (7000, 1)), dtype)
    point = in_sevens(jc.ConditionNumberCone(3), x).astype(float)
    w = np.linalg.eigvalsh(point)
    assert np.all(w[:, -1] - 3 * w[:, 0] <= 48 * eps(dtype) * norms(point, 2))
