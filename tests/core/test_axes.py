import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc


@pytest.mark.parametrize(
    ("shape", "axis", "order"),
    [
        ((3, 3, 2, 4), ((0, 1, 2), 3), (0, 1, 2, 3)),
        ((3, 3, 2, 4), [[0, -3, np.int64(2)], [-1]], (0, 1, 2, 3)),
        ((4, 2, 3, 3), (range(1, 4), 0), (1, 2, 3, 0)),
        ((2, 6, 2, 3), ((3, 1), (2, 0)), (3, 1, 2, 0)),
    ],
)
def test_tuples_of_axes_are_the_rows_and_columns_of_a_matrix(rng, shape, axis, order):
    x = rng.normal(size=shape).astype(np.float32)
    moved = x.transpose(order)
    left, values, right = np.linalg.svd(moved.reshape(18, 4), full_matrices=False)
    expected = (left * np.minimum(values, 4)) @ right
    along = jc.Along(jc.SpectralNormBall(4), axis)
    assert_allclose(along.project(x).transpose(order).reshape(18, 4), expected, atol=1e-5)
    assert_allclose(along.distance(x), np.linalg.norm(np.maximum(values - 4, 0)), rtol=1e-5)


def test_merged_axes_keep_their_order_and_the_others_are_the_batch(rng):
    x = rng.normal(size=(2, 5, 4, 2))
    matrices = np.einsum("ibkj->bjik", x).reshape(5, 4, 4)
    values, vectors = np.linalg.eigh(matrices + matrices.mT)
    expected = (vectors * np.maximum(values / 2, 0)[:, None]) @ vectors.mT
    point = jc.Along(jc.PSDCone(), ((3, 0), 2)).project(x)
    assert_allclose(np.einsum("ibkj->bjik", point).reshape(5, 4, 4), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("set", "axis", "message"),
    [
        (jc.Stiefel(), 0, "two axes"),
        (jc.Stiefel(), None, "two axes"),
        (jc.Stiefel(), (0, 1, 2), "two axes"),
        (jc.Stiefel(), ((), 1), "one or more"),
        (jc.Stiefel(), (None, 1), "integer axis.*None"),
        (jc.Stiefel(), ((0, (1,)), 2), "flat tuple"),
        (jc.Stiefel(), ((0, 1), -2), r"distinct axes of shape \(2, 3, 4\)"),
        (jc.Stiefel(), ((0, 1), 3), "distinct axes"),
        (jc.L2Ball(), ((0, 1), 2), "Only a set of matrices"),
        (jc.L2Ball(), 1.0, "integer axis"),
    ],
)
def test_bad_axes_are_named(set, axis, message):
    with pytest.raises(ValueError, match=message):
        jc.Along(set, axis).project(np.ones((2, 3, 4)))
