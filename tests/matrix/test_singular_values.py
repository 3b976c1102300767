import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.helpers import assert_accurate, assert_derivative, assert_nearest, lopsided, norms


def gaussian(rng, shape, dtype):
    x = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return (x if np.issubdtype(dtype, np.complexfloating) else x.real).astype(dtype)


def with_values(rng, values, shape, dtype):
    u, _, vh = np.linalg.svd(gaussian(rng, (len(values), *shape), dtype), full_matrices=False)
    return ((u * np.asarray(values)[:, None, :]) @ vh).astype(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((3, 3), np.float32),
        ((3, 3), np.float64),
        ((3, 3), np.complex128),
        ((2, 2), np.float64),
        ((2, 5), np.complex64),
        ((6, 1), np.float64),
    ],
)
@pytest.mark.long(quick=1)
def test_hard_matrices_against_lapack(rng, shape, dtype):
    count, k = 2000, min(shape)
    clusters = rng.choice([0, 1], (count, k)) + lopsided(rng, (count, k)) * 10 ** rng.uniform(
        -17, 0, (count, 1)
    )
    x = np.concatenate(
        [
            gaussian(rng, (count, *shape), dtype),
            np.round(gaussian(rng, (count, *shape), dtype) * 0.6),
            lopsided(rng, (count, shape[0] * shape[1])).reshape(count, *shape),
            with_values(rng, clusters, shape, dtype),
            with_values(rng, lopsided(rng, (count, k)), shape, dtype),
        ]
    ).astype(dtype)
    # LAPACK's svd stops at 50 eps. The eigenvalues of [[0, X], [Xᴴ, 0]] are ±s, and sharper.
    m, n = shape
    w, v = np.linalg.eigh(
        np.pad(x.astype(np.result_type(dtype, float)), ((0, 0), (0, n), (m, 0))), "U"
    )
    s, expected = (
        w[:, : -k - 1 : -1],
        ((v * np.clip(w, -0.4, 0.4)[:, None, :]) @ v.conj().mT)[:, :m, m:],
    )
    assert_accurate(jc.SpectralNormBall(0.4).project(x), expected, x, 16 * k, ndim=2)
    frame, tolerance = np.asarray(jc.Stiefel().project(x)), 16 * k * np.finfo(dtype).eps
    assert_allclose(np.linalg.svd(frame, compute_uv=False), 1, atol=tolerance)
    assert np.all(np.abs(norms(frame - x, 2) - norms(s - 1)) <= tolerance * (1 + s[:, 0]))


@pytest.mark.parametrize(("shape", "dtype"), [((3, 3), float), ((5, 3), complex), ((3, 4), float)])
@pytest.mark.long
def test_derivative_at_repeated_and_zero_singular_values(rng, shape, dtype):
    values = [
        [3, 3, 0],
        [4, 0, 0],
        [0, 0, 0],
        [2, 2, 2],
        [0.5, 0.5, 0],
        [3, 3 + 1e-10, 1e-11],
        [3, 2.5, 0.1],
    ]
    x, move = with_values(rng, values, shape, dtype), gaussian(rng, (len(values), *shape), dtype)
    sets = jc.NuclearBall(2), jc.SpectralNormBall(1.5)
    assert_derivative(lambda x: sets[0].project(x) + sets[1].project(x), x, move)


@pytest.mark.long
def test_derivatives_of_the_nonconvex_sets_at_their_members(rng):
    move = rng.normal(size=(4, 3))
    assert_derivative(jc.Stiefel().project, np.eye(4, 3), move)
    assert_derivative(jc.LowRank(2).project, np.eye(4, 3) * [2, 2, 0], move)


@pytest.mark.long
def test_nuclear_ball_against_cvxpy_and_at_a_matrix_of_ones(rng):
    ball, x = jc.NuclearBall(), rng.normal(size=(4, 4))
    assert_nearest(ball.project(x), x, lambda v: [cp.normNuc(v) <= 1])
    assert_allclose(ball.linear_min(x).objective, -np.linalg.norm(x, 2))
    assert_allclose(ball.project(np.ones((4, 4))), 0.25)
    assert_derivative(ball.project, np.ones((4, 4)), x)


def test_low_rank_is_the_truncated_decomposition(rng):
    x = rng.normal(size=(5, 7))
    u, s, vh = np.linalg.svd(x, full_matrices=False)
    assert_allclose(jc.LowRank(2).project(x), (u[:, :2] * s[:2]) @ vh[:2], atol=1e-13)
