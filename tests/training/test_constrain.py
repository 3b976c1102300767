import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcones as jc
from tests.training.loop import far_from_ones, train

pytestmark = pytest.mark.usefixtures("default_settings")


def test_sets_are_a_prefix_of_the_tree():
    tree = {"a": [np.array([2.0, -1]), np.array([-3.0])], "b": {"c": -1, "d": None}}
    result = jc.project({"a": jc.NonnegativeCone(), "b": None}, tree)
    assert jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, result)) == {
        "a": [[2, 0], [0]],
        "b": tree["b"],
    }


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"layer": {"kernel": jc.PSDCone(), "bias": None}}, r"\['layer'\]\['kernel'\].*square"),
        ({"layer": {"kernel": None}}, r"\['layer'\]\['bias'\] has no set"),
        ({"layer": None, "layre": jc.L2Ball()}, r"\['layre'\] matches no part"),
        ({"layer": jc.L2Ball}, r"\['layer'\].*call the class"),
        (jc.Along(jc.L2Ball(), 1), r"\['layer'\]\['bias'\].*axes"),
    ],
)
def test_a_mismatch_names_the_leaf(sets, message):
    with pytest.raises(ValueError, match=message):
        jc.project(sets, {"layer": {"kernel": np.ones((2, 3)), "bias": np.ones(3)}})


def test_along_other_axes(rng):
    x = rng.normal(size=(3, 2, 3)) * 9
    for axis in 0, (2, 0), None:
        lengths = np.sqrt((x**2).sum(axis, keepdims=True))
        assert_allclose(jc.Along(jc.L2Ball(), axis).project(x), x / lengths, rtol=1e-5)
    expected = jc.PSDCone().project(x.swapaxes(0, 1)).swapaxes(0, 1)
    assert_array_equal(jc.Along(jc.PSDCone(), (0, 2)).project(x), expected)


@pytest.mark.long
def test_ten_thousand_adam_steps_with_one_compilation(rng):
    sets = {
        "metric": jc.ConditionNumberCone(10),
        "mix": jc.Simplex(),
        "frame": jc.Stiefel(),
        "bias": None,
    }
    params = {
        "metric": jnp.eye(8),
        "mix": jnp.ones(5) / 5,
        "frame": jnp.eye(5, 2),
        "bias": jnp.zeros(2),
    }
    optimizer, traces = optax.chain(optax.adam(1e-2), jc.constrain(sets)), []

    @jax.jit
    def step(params, state, key):
        traces.append(key)
        key, noise = jax.random.split(key)
        gradient = jax.tree.map(
            lambda g: g + jax.random.normal(noise, g.shape), jax.grad(far_from_ones)(params)
        )
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, key

    carry = params, optimizer.init(params), jax.random.key(0)
    for _ in range(10_000):
        carry = step(*carry)
    assert len(traces) == 1
    assert all(set.contains(carry[0][name]) for name, set in sets.items() if set)
    assert_allclose(carry[0]["bias"], 3, atol=0.3)


@pytest.mark.parametrize("wrapper", ["MultiSteps", "partition", "bfloat16"])
def test_inside_other_transformations(wrapper):
    sets, params = {"a": jc.Simplex(), "b": None}, {"a": jnp.array([1.0, 0]), "b": jnp.zeros(2)}
    optimizer = optax.chain(optax.sgd(0.25), jc.constrain(sets))
    if wrapper == "MultiSteps":
        optimizer = optax.MultiSteps(optimizer, 2)
    elif wrapper == "partition":
        optimizer = optax.partition({0: optimizer, 1: optimizer}, {"a": 0, "b": 1})
    else:
        params = jax.tree.map(jnp.bfloat16, params)
    result = train(optimizer, far_from_ones, params, 60)
    assert result["a"].dtype == params["a"].dtype and jc.Simplex().contains(result["a"])
    assert_allclose(
        np.concatenate([result["a"], result["b"]]).astype(float), [0.5, 0.5, 3, 3], atol=0.02
    )


def test_flax_and_equinox_parameters():
    key, columns = jax.random.key(0), jc.Along(jc.L2Ball(), 0)
    variables = nn.Dense(2).init(key, jnp.ones(4))
    optimizer = optax.chain(
        optax.sgd(0.25), jc.constrain({"params": {"kernel": columns, "bias": None}})
    )
    assert_allclose(
        train(optimizer, far_from_ones, variables, 30)["params"]["kernel"], 0.5, rtol=1e-5
    )

    params = eqx.filter(eqx.nn.MLP(4, 4, 4, 1, key=key), eqx.is_array)
    as_module = jax.tree.map(lambda leaf: columns if leaf.ndim == 2 else None, params)
    as_dict = {"layers": [{"weight": columns, "bias": None}] * 2}
    for sets in as_module, as_dict:
        layer = train(
            optax.chain(optax.sgd(0.25), jc.constrain(sets)), far_from_ones, params, 30
        ).layers[1]
        assert_allclose(
            np.vstack([layer.weight, layer.bias]), [[0.5] * 4] * 4 + [[3] * 4], rtol=1e-5
        )


def test_constrain_needs_the_parameters():
    with pytest.raises(ValueError, match="needs the parameters"):
        jc.constrain(jc.Simplex()).update(jnp.ones(2), optax.EmptyState())
