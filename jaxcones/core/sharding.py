"""Keeping a result sharded as its input is, where the sharding is part of the type."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# For each axis of a new array, the axes of an old one that it merges.
Groups = tuple[tuple[int, ...], ...]


def keeping_sharding(fun: Callable[[Any, Array], Any], other: Any, x: Array, split: int) -> Any:
    """`fun(other, x)`, whose results have all the axes of `x` or its first `split`."""
    sharding = jax.typeof(x).sharding
    if not sharding.mesh.explicit_axes:
        return fun(other, x)

    def separated(other: Any, x: Array) -> tuple[Any, Any]:
        results = fun(other, x)
        return (
            jax.tree.map(lambda y: y if y.ndim == x.ndim else None, results),
            jax.tree.map(lambda y: None if y.ndim == x.ndim else y, results),
        )

    # Kernels do not spell out the sharding of each intermediate, so the compiler infers it.
    batch = sharding.update(spec=jax.P(*tuple(sharding.spec)[:split]))
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        parts = jax.sharding.auto_axes(separated, out_sharding=(sharding, batch))(other, x)
    return jax.tree.map(lambda a, b: b if a is None else a, *parts, is_leaf=lambda y: y is None)


@functools.partial(jax.jit, static_argnums=1)
def merge_axes(x: Array, groups: Groups) -> Array:
    """`x` with one axis for each group, sharded over all the devices that the group's axes were."""
    spec = jax.typeof(x).sharding.spec
    names = [[name for axis in group for name in jax.tree.leaves(spec[axis])] for group in groups]
    shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
    moved = _tied(x, x).transpose(sum(groups, ()))
    return _reshape(moved, shape, [tuple(own) or None for own in names], x)


@functools.partial(jax.jit, static_argnums=2)
def split_axes(merged: Array, like: Array, groups: Groups) -> Array:
    """Undoes `merge_axes(like, groups)`."""
    order, spec = sum(groups, ()), jax.typeof(like).sharding.spec
    moved = _reshape(merged, [like.shape[i] for i in order], [spec[i] for i in order], like)
    return _tied(moved.transpose(np.argsort(order)), like)


def _reshape(x: Array, shape: list[int], spec: list[Any], like: Array) -> Array:
    sharding = jax.typeof(like).sharding
    if not sharding.mesh.explicit_axes:
        return x.reshape(shape)
    return lax.reshape(x, shape, out_sharding=sharding.update(spec=jax.P(*spec)))


def _tied(y: Array, x: Array) -> Array:
    """`y`, which on automatic axes the compiler will shard as it does `x`, and so its derivative.

    The compiler loses a sharding across a reshape, but not across this selection. Where `x` is
    NaN, so is any projection of it.
    """
    mesh = jax.typeof(x).sharding.mesh
    if y.shape != x.shape or not any(mesh.shape[name] > 1 for name in mesh.auto_axes):
        return y
    return jnp.where(jnp.isnan(x), jnp.nan, y)
