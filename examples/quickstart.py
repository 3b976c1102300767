"""Repair a matrix, project a million points, and train through a projection and inside a set."""

import time

import jax
import jax.numpy as jnp
import optax

import jaxcones as jc

# 1. Correlations estimated pair by pair need not form a valid matrix.
estimate = jnp.array([[1.0, 0.9, 0.7], [0.9, 1.0, -0.4], [0.7, -0.4, 1.0]])
psd = jc.PSDCone()
repaired = psd.project(estimate)
print(f"The estimate lies {psd.distance(estimate):.4f} from the PSD cone. Repaired:\n{repaired}")
print(f"In the cone before: {psd.contains(estimate)}, after: {psd.contains(repaired)}\n")

# 2. Leading axes are a batch.
points = jax.random.normal(jax.random.key(0), (1_000_000, 3))
cone = jc.ExpCone()
cone.project(points).block_until_ready()  # The first call compiles.
start = time.perf_counter()
projected = cone.project(points).block_until_ready()
print(f"A million points onto the exponential cone: {1e3 * (time.perf_counter() - start):.0f} ms")
print(f"All in the cone: {cone.contains(projected).all()}\n")

# 3. Train through the projection from the identity, where the gradient of `eigh` is NaN.
optimizer = optax.adam(0.05)


def loss(matrix):
    return jnp.sum((psd.project(matrix) - repaired) ** 2)


@jax.jit
def step(matrix, state):
    updates, state = optimizer.update(jax.grad(loss)(matrix), state)
    return optax.apply_updates(matrix, updates), state


matrix = jnp.eye(3)
state = optimizer.init(matrix)
print(f"Loss at the identity: {loss(matrix):.4f}")
for _ in range(300):
    matrix, state = step(matrix, state)
print(f"Loss after 300 Adam steps: {loss(matrix):.1e}")

# 4. Keep the parameters themselves in a set. Here the constrained minimiser is (0.75, 0.25).
constrained = jc.projected(optax.adam(0.05), jc.Simplex())
update = jax.jit(constrained.update)
weights = jnp.zeros(2)
state = constrained.init(weights)
for _ in range(300):
    updates, state = update(2 * (weights - jnp.array([3.0, 2.5])), state, weights)
    weights = optax.apply_updates(weights, updates)
print(f"\nThe point of the simplex nearest to (3, 2.5), by Adam: {weights.round(4)}")
