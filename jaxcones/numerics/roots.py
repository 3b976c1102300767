"""Roots of scalar equations: a fixed number of steps forward, an implicit derivative back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcones.numerics.arrays import divide


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(
    search: Callable[..., Array], equation: Callable[..., Array], *args: Any
) -> Array:
    """`search(*args)`, differentiated to any order as a root of `equation(root, *args)`."""
    return search(*args)


@implicit_root.defjvp
def _implicit_root_jvp(
    search: Callable[..., Array], equation: Callable[..., Array], args: Any, tangents: Any
) -> tuple[Array, Array]:
    root = implicit_root(search, equation, *args)
    _, slope = jax.jvp(lambda r: equation(r, *args), (root,), (jnp.ones_like(root),))
    _, shift = jax.jvp(functools.partial(equation, root), args, tangents)
    return root, shift * divide(-1.0, slope)


def halley_step(value: Array, slope: Array, curvature: Array, reach: float) -> Array:
    """Newton's step with Halley's correction, no longer than `reach`."""
    inverse = divide(1.0, slope)
    newton = jnp.clip(value * inverse, -reach, reach)
    # The correction 1/(1 − c) is expanded to first order, which keeps the cubic convergence.
    return -newton * jnp.clip(1 + 0.5 * newton * curvature * inverse, 0.5, 2)
