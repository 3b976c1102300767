"""Compiled programs that the contract and the property tests share."""

import contextlib

import jax


@contextlib.contextmanager
def optimising(wanted):
    """Turns LLVM's optimiser on or off for the programs compiled inside."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def project(set, x):
    return set.project(x)


@optimising(True)
@jax.jit
def pull(set, x, weights):
    """The projection, and the gradient of ⟨weights, projection⟩ by the set and by x."""
    point, vjp = jax.vjp(project, set, x)
    return point, *vjp(weights)


@jax.jit
def push(set, x, weights, d_set, dx):
    """The forward derivative of all that `pull` gives: first of the projection, then the second."""
    return jax.jvp(lambda set, x: pull(set, x, weights), (set, x), (d_set, dx))[1]


@jax.jit
def measure(set, x):
    """The solution, membership, and the gradient of the distance."""
    return set.project_with_info(x), set.contains(x), jax.grad(lambda x: set.distance(x).sum())(x)
