"""A network learns the rotation of a cloud of real measurements, starting from the identity.

The cloud is the iris data in its first three principal components. The network sees the three
species' centres in a random pose, each estimated from ten flowers, and outputs a 3 × 3 matrix.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

import jaxcones as jc

options = common.parser(__doc__).parse_args()
steps, rng = 20 if options.small else 1500, np.random.default_rng(0)
species = PCA(3).fit_transform(common.standardised(load_iris().data)).reshape(3, 50, 3)


def views(flowers, count):
    """Rotated centres of random subsets of the flowers, and the rotations."""
    centres = flowers[:, rng.integers(flowers.shape[1], size=(count, 10))].mean(2).swapaxes(0, 1)
    poses = Rotation.random(count, rng).as_matrix()
    return np.float32(centres @ poses.mT).reshape(count, 9), np.float32(poses)


training, test = views(species[:, ::2], 128 * steps), views(species[:, 1::2], 1000)


def svd_and_sign(X):
    left, _, right = jnp.linalg.svd(X)
    return left.at[..., 2].multiply(jnp.linalg.det(left @ right)[:, None]) @ right


def gram_schmidt(X):
    first = X[:, 0] / jnp.linalg.norm(X[:, 0], axis=1, keepdims=True)
    third = jnp.cross(first, X[:, 1])
    third /= jnp.linalg.norm(third, axis=1, keepdims=True)
    return jnp.stack([first, jnp.cross(third, first), third], 1)


def train(layer):
    """The mean test error in degrees before each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def squared_errors(weights, inputs, poses):
        hidden = jax.nn.gelu(jax.nn.gelu(inputs @ weights[0]) @ weights[1])
        return ((layer(jnp.eye(3) + (hidden @ weights[2]).reshape(-1, 3, 3)) - poses) ** 2).sum(
            (1, 2)
        )

    def step(carry, batch):
        weights, state = carry
        gradient = jax.grad(lambda weights: squared_errors(weights, *batch).mean())(weights)
        updates, state = optimizer.update(gradient, state)
        angles = 2 * jnp.arcsin(jnp.sqrt(squared_errors(weights, *test) / 8).clip(0, 1))
        return (optax.apply_updates(weights, updates), state), jnp.degrees(angles).mean()

    # The last layer starts at 0, so every output starts as a rotation, with equal singular values.
    keys = jax.random.split(jax.random.key(0))
    weights = [jax.random.normal(keys[0], (9, 64)) / 3, jax.random.normal(keys[1], (64, 64)) / 8]
    weights.append(jnp.zeros((64, 9)))
    batches = [data.reshape(steps, 128, *data.shape[1:]) for data in training]
    return jax.lax.scan(step, (weights, optimizer.init(weights)), batches)[1]


figure, axis = common.panels(1)
layers = {
    "jaxcones": jc.Rotations().project,
    "Gram-Schmidt": gram_schmidt,
    "svd and a sign": svd_and_sign,
}
for name, layer in layers.items():
    errors = np.asarray(train(layer))
    print(f"{name}: {errors[0]:.1f}° at first, {errors[-1]:.1f}° after {steps} steps")
    common.learning_curve(axis, errors, name)
axis.set(title="Poses from a network", xlabel="step", ylabel="mean test error in degrees")
axis.legend()
common.save(figure, options, "pose_network.png")
