"""A CPU takes a long batch of short items in chunks, which must change no result."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.programs import project, pull

BATCH = (3, 401)


def test_chunks_agree_with_short_batches(rng):
    x, weights = rng.normal(size=(2, *BATCH, 5))
    x[0, 0], total = np.nan, rng.uniform(0.5, 2, BATCH)
    point, by_set, by_x = pull(jc.CappedSimplex(total, 0.6), x, weights)
    rows = [pull(jc.CappedSimplex(t, 0.6), *row) for t, *row in zip(total, x, weights, strict=True)]
    assert_allclose(point, [row[0] for row in rows], atol=1e-14)
    assert_allclose(by_x, [row[2] for row in rows], atol=1e-14)
    assert_allclose(by_set.total, [row[1].total for row in rows], atol=1e-14)
    assert_allclose(by_set.upper, sum(row[1].upper for row in rows), atol=1e-11)


def test_only_a_loop_on_the_cpu_is_cut():
    def is_cut(set, platform):
        lowered = jax.jit(project).trace(set, np.ones((*BATCH, 5))).lower
        return "tensor<5x256x5x" in lowered(lowering_platforms=(platform,)).as_text()

    assert is_cut(jc.Simplex(), "cpu") == (jax.device_count() == 1)
    assert not is_cut(jc.Simplex(), "cuda") and not is_cut(jc.L2Ball(), "cpu")
