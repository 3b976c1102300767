"""Sets as fields of Equinox and Flax modules."""

import copy
import pickle
import subprocess
import sys

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxcones as jc

X = np.array([3.0, 4.0])


class Layer(eqx.Module):
    scale: jax.Array
    set: jc.Set

    def __call__(self, x):
        return self.set.project(self.scale * x)[0]


class Head(nn.Module):
    set: jc.Set

    @nn.compact
    def __call__(self, x):
        return self.set.project(x)


@pytest.mark.parametrize("radius", [2, 2.0, np.sqrt(4)])
def test_equinox_does_not_train_a_python_number(radius):
    layer = Layer(jnp.array(1.0), jc.L2Ball(radius))
    for same in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        gradient = eqx.filter_grad(lambda layer: layer(X))(same)
        assert gradient.set.radius is None
        stepped = eqx.apply_updates(same, gradient).set.radius
        assert (type(stepped), stepped.shape, stepped.dtype, stepped) == (np.ndarray, (), float, 2)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_equinox_trains_an_array(array):
    layer = Layer(jnp.array(1.0), jc.L2Ball(array(2.0)))
    assert_allclose(eqx.filter_grad(lambda layer: layer(X))(layer).set.radius, 0.6)


def test_a_python_number_is_still_a_leaf_for_jax():
    assert_allclose(jax.grad(lambda ball: ball.project(X)[0])(jc.L2Ball(2.0)).radius, 0.6)
    assert jax.tree.map(lambda leaf: leaf.astype("f4"), jc.L2Ball(2.0)).radius.dtype == "f4"


def test_linen_compiles_each_set_with_its_own_parameters():
    for set, radius in [
        (jc.L2Ball(2.0), 2),
        (jc.L2Ball(3.0), 3),
        (jc.L2Ball(jnp.array(4.0)), 4),
        (jc.Product([(jc.L2Ball(1), 2)]), 1),
        (jc.Along(jc.L2Ball(0.5), 0), 0.5),
    ]:
        assert_allclose(nn.jit(Head)(set).apply({}, X), radius * X / 5)


def test_flax_stores_the_parameters_of_sets():
    def sets(a):
        return {
            "ball": jc.L2Ball(a),
            "nested": jc.Along(jc.Eigenvalues(jc.Box([0, 0], a)), (1, 0)),
            "product": jc.Product([(jc.Simplex(a), 2), jc.ExpCone()]),
            "pair": jc.CorrelationMatrices(fixed=(np.eye(2), np.full((2, 2), 1.0))),
        }

    restored = serialization.from_bytes(sets(1.0), serialization.to_bytes(sets(2.0)))
    assert restored == sets(2.0)
    assert not eqx.is_array(jax.tree.leaves(restored["ball"])[0])


def test_flax_is_not_imported():
    code = "import sys, jaxcones; jaxcones.L2Ball(2); assert 'flax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
