"""The training loop that these tests share."""

import jax
import optax


def train(optimizer, loss, params, steps, noise=0.0):
    """The parameters after `steps` steps. `noise` is the deviation of each gradient entry."""

    def step(carry, key):
        params, state = carry
        gradient = jax.tree.map(
            lambda g: g + (noise * jax.random.normal(key, g.shape)).astype(g.dtype),
            jax.grad(loss)(params),
        )
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (params, optimizer.init(params)), keys)[0][0]


def far_from_ones(params):
    return sum(((leaf - 3) ** 2).sum() for leaf in jax.tree.leaves(params))
