"""Compiled programs that the contract and the property tests share."""

import jax
import numpy as np


def project(set, x):
    return set.project(x)


def on_host(fun):
    """Compiles `fun` and returns NumPy arrays, so that the checks on them compile nothing."""
    compiled = jax.jit(fun)
    return lambda *args: jax.device_get(compiled(*args))


@jax.jit
def point_and_gradient(set, x, weights):
    """The projection, and the gradient of ⟨weights, projection⟩ by the set and by x."""
    point, vjp = jax.vjp(project, set, x)
    return point, *vjp(weights)


pull = on_host(point_and_gradient)


def pull_in_batches(size):
    """`pull` by x alone, for `size` items at a time, or one item with no batch axis if it is 0.

    XLA fuses small batches differently. As in a training step, x comes out of arithmetic that it
    can fuse too, and round differently each time.
    """

    @on_host
    def program(set, x, copy, weights):
        def some(chunk):
            point, vjp = jax.vjp(set.project, 0.3 * chunk[0] + 0.7 * chunk[1])
            return point, None, *vjp(chunk[2])

        return jax.lax.map(some, (x, copy, weights), batch_size=size or None)

    return lambda set, x, weights: program(set, x, x, weights)


def project_in_scan(set, x):
    return jax.lax.scan(lambda x, _: (project(set, x), None), x, length=1)[0]


@on_host
def push(set, x, weights, d_set, dx):
    """The forward derivative of all that `pull` gives: first of the projection, then the second.

    The projection is inside a scan, where JAX before 0.12 loses derivative rules.
    """

    def pulled(set, x):
        point, vjp = jax.vjp(project_in_scan, set, x)
        return point, *vjp(weights)

    return jax.jvp(pulled, (set, x), (d_set, dx))[1]


@on_host
def forward(set, x, dx):
    """The forward derivative of the projection by x."""
    return jax.jvp(set.project, (x,), (dx,))[1]


def nested_forward(set, x, dx):
    """`forward` without a program of its own. Second derivatives overflow next to underflow."""
    return push(set, x, dx, jax.tree.map(np.zeros_like, set), dx)[0]


@on_host
def measure(set, x):
    """The solution, membership, and the gradient of the distance."""
    return set.project_with_info(x), set.contains(x), jax.grad(lambda x: set.distance(x).sum())(x)
