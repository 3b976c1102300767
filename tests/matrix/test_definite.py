"""A positive floor on the eigenvalues survives rounding: Cholesky's method takes the result."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests.helpers import assert_accurate, eps, hermitian, with_spectrum

pytestmark = pytest.mark.last_digits


def assert_definite(matrices):
    """NumPy factorises in double precision, and SciPy and JAX in that of the matrix."""
    assert np.isfinite(jnp.linalg.cholesky(matrices)).all()
    for matrix in np.asarray(matrices):
        np.linalg.cholesky(matrix)
        scipy.linalg.cholesky(matrix)


def nearly_singular(rng, n, count, dtype):
    """Matrices whose positive parts have half rank, rank one, repeated rows, or are themselves."""
    spikes = np.where(np.arange(n) == 0, n, -rng.random((count, n)))
    groups = np.arange(n) * min(n - 1, 3) // n
    repeated = hermitian(rng, (count, 3, 3), dtype)[:, groups][:, :, groups]
    repeated[:, np.arange(n), np.arange(n)] = np.abs(repeated[:, np.arange(n), np.arange(n)])
    semidefinite = np.maximum(rng.normal(size=(count, n)), np.arange(n) == 0)
    rotated = with_spectrum(rng, np.concatenate([spikes, semidefinite]), dtype)
    return np.concatenate([hermitian(rng, (count, n, n), dtype), repeated, rotated])


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(2, np.float32), (3, np.float32), (3, np.complex128), (20, np.complex64), (200, np.float32)],
)
@pytest.mark.long(quick=1)
def test_a_floor_far_below_rounding(rng, n, dtype):
    unit = nearly_singular(rng, n, 2 + 1000 // n**2, dtype)
    w, v = np.linalg.eigh(unit.astype(np.result_type(dtype, float)))
    floor = eps(dtype) / 30
    expected = (v * np.maximum(w, floor)[:, None, :]) @ v.conj().mT
    for scale in 2.0**-80, 32, 2.0**90:
        box, x = jc.EigenvalueBox(floor * scale, np.inf), unit * dtype(scale)
        point = box.project(x)
        assert_definite(point)
        assert_accurate(point, expected * scale, x, 16 * n, ndim=2)
        assert_array_equal(point, point.conj().mT)
        assert box.contains(point).all()


@pytest.mark.parametrize(
    "set",
    [
        jc.CorrelationMatrices(1e-9),
        jc.ConditionNumberCone(1e12),
        jc.Eigenvalues(jc.Box(1e-6, np.inf)),
        jc.EigenvaluePolyhedron([[0, 0, -1], [1, 1, 1]], [-1e-7, 40]),
        jc.EigenvaluePolyhedron([[1e-9, 0, -1], [0, 0, -1]], [0, -1e-20]),
    ],
    ids=lambda set: type(set).__name__,
)
@pytest.mark.long
def test_other_sets_with_a_floor(rng, set):
    x = 30 * nearly_singular(rng, 3, 100, np.float32)
    point = set.project(x[np.linalg.eigvalsh(x)[:, -1] > 1])
    assert_definite(point)
    assert set.contains(point).all()
    if isinstance(set, jc.CorrelationMatrices):
        assert_array_equal(np.diagonal(point, axis1=1, axis2=2), 1)


@pytest.mark.parametrize("n", [3, 20])
def test_a_graded_member_is_not_disturbed(rng, n):
    scales = np.geomspace(1e3, 0.1, n)
    x = with_spectrum(rng, rng.uniform(1, 2, (4, n))) * scales[:, None] * scales
    x = ((x + x.mT) / 2).astype(np.float32)
    assert_array_equal(jc.EigenvalueBox(1e-6, np.inf).project(x), x)


def test_a_diagonal_matrix_gets_its_floor_and_no_more():
    point = jc.EigenvalueBox(1e-6, np.inf).project(np.diag(np.float32([3000, 0])))
    assert_array_equal(point, np.diag(np.float32([3000, 1e-6])))


def test_a_floor_above_half_precision_survives_it(rng):
    x = jnp.asarray(hermitian(rng, (200, 3, 3)), jnp.bfloat16)
    floor = float(jnp.finfo(x.dtype).eps) * np.linalg.norm(np.asarray(x, float), axis=(1, 2)).max()
    point = np.asarray(jc.EigenvalueBox(floor, np.inf).project(x), np.float32)
    assert_definite(point)
    assert_allclose(np.linalg.eigvalsh(point)[:, 0].min(), floor, rtol=0.5)
