"""Checkpoints written by the first release open whole, and give the same projections."""

import io
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcones as jc
from tests.stored.write import PATH, describe, examples

RECORDS = pickle.loads(PATH.read_bytes())
EXAMPLES = examples()


@pytest.mark.parametrize("name", RECORDS)
def test_a_stored_set_opens(name):
    record, fresh = RECORDS[name], EXAMPLES[name][0]
    blank = jax.tree.map(lambda x: type(x)(0) if isinstance(x, float) else np.zeros_like(x), fresh)
    pickled = pickle.loads(record["pickle"])
    by_leaves = eqx.tree_deserialise_leaves(io.BytesIO(record["equinox"]), blank)
    for set in pickled, by_leaves, pickle.loads(pickle.dumps(by_leaves)):
        assert describe(set) == record["description"]
        assert jax.tree.structure(set) == jax.tree.structure(fresh)


@pytest.mark.parametrize("name", ["batched", "polar", "product-cone", "along-matrix"])
def test_a_stored_set_projects_as_it_did(name):
    record = RECORDS[name]
    assert_allclose(
        pickle.loads(record["pickle"]).project(record["x"]), record["point"], atol=1e-13
    )


def test_the_state_of_constrain_is_empty():
    state = jc.constrain(jc.Simplex()).init(np.ones(3))
    assert (type(state).__name__, tuple(state)) == ("EmptyState", ())
