"""Tools for writing derivative rules that can be differentiated again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def zero_tangents(tree: Any) -> Any:
    """The tangents of values that have no derivative, integers among them."""

    def zero(leaf: Array) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.zeros_like(leaf)
        return np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_value(fun: Callable[..., Any], value: Any, *args: Any) -> Any:
    """`fun(*args)` when its value is already at hand: `fun` runs only for a derivative."""
    return value


@known_value.defjvp
def _known_value_jvp(fun: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    return known_value(fun, *primals), jax.jvp(fun, primals[1:], tangents[1:])[1]


@jax.custom_jvp
def is_differentiated(x: Array) -> Array:
    """True only while a derivative by `x` is being taken.

    It selects a term whose value is zero but whose derivative is not. When nobody takes that
    derivative, the compiler sees a constant and drops the term.
    """
    return jnp.array(False)


@is_differentiated.defjvp
def _is_differentiated_jvp(primals: Any, tangents: Any) -> Any:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)
