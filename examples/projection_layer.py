"""A network predicts a covariance matrix through a projection layer, starting from the identity.

On the breast cancer data it models three size measurements, given ten measurements of shape.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import jaxcones as jc

options = common.parser(__doc__).parse_args()
FLOOR, steps = 0.1, 20 if options.small else 400
data = common.standardised(np.random.default_rng(0).permutation(load_breast_cancer().data))
inputs, targets = data[:, [1, 4, 5, 6, 7, 8, 9, 14, 15, 18]], data[:, [0, 10, 20]]
training, test = slice(400), slice(400, None)


def eigh_and_clip(X):
    values, vectors = jnp.linalg.eigh(X)
    return (vectors * jnp.maximum(values, FLOOR)[:, None]) @ vectors.mT


def cholesky(X):
    factor = jnp.tril(X) * (1 - FLOOR) ** 0.5
    return factor @ factor.mT + FLOOR * jnp.eye(3)


def train(layer):
    """The test loss before each step."""
    optimizer = optax.adam(3e-3)

    def loss(weights, rows):
        output = jnp.tanh(inputs[rows] @ weights[0] + weights[1]) @ weights[2] + weights[3]
        covariance = layer(jnp.eye(3) + output[:, 3:].reshape(-1, 3, 3))
        return -jax.scipy.stats.multivariate_normal.logpdf(
            targets[rows], output[:, :3], covariance
        ).mean()

    def step(carry, _):
        weights, state = carry
        updates, state = optimizer.update(jax.grad(loss)(weights, training), state)
        return (optax.apply_updates(weights, updates), state), loss(weights, test)

    # The last layer starts at 0, so every covariance starts as the identity.
    weights = [
        jax.random.normal(jax.random.key(0), (10, 8)) / 3,
        jnp.zeros(8),
        jnp.zeros((8, 12)),
        jnp.zeros(12),
    ]
    return jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)[1]


figure, axis = common.panels(1)
layers = {
    "jaxcones": jc.EigenvalueBox(FLOOR, jnp.inf).project,
    "Cholesky factor": cholesky,
    "eigh and clip": eigh_and_clip,
}
for name, layer in layers.items():
    losses = np.asarray(train(layer))
    print(f"{name}: test loss {losses[0]:.3f} at first, {losses[-1]:.3f} after {steps} steps")
    common.learning_curve(axis, losses, name)
axis.set(title="Covariances from a network", xlabel="step", ylabel="test negative log-likelihood")
axis.legend()
common.save(figure, options, "projection_layer.png")
