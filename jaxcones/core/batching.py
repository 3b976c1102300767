"""Mapping a function of one item over the batch axes of a point and of a set's parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcones.core.pytree import Pytree, attributes, field_metadata

Shape = tuple[int, ...]


def parameter_batches(
    tree: Any, name: str = "", ndim: int | None = None
) -> list[tuple[str, Shape]]:
    """The name and the batch shape of each leaf. An undeclared field has no batch axes."""
    if isinstance(tree, Pytree):
        metadata = field_metadata(type(tree))
        return [
            entry
            for field, value in attributes(tree).items()
            if not metadata.get(field, {}).get("static")
            for entry in parameter_batches(value, field, metadata.get(field, {}).get("ndim"))
        ]
    found = []
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pytree)):
        if isinstance(leaf, Pytree):
            found += parameter_batches(leaf)
        else:
            shape = np.shape(leaf)
            found.append((name, () if ndim is None else shape[: max(len(shape) - ndim, 0)]))
    return found


def batch_shape(owner: Any, batch: Shape = ()) -> Shape:
    """`batch` broadcast against the batch shapes of the parameters of `owner`."""
    for name, shape in parameter_batches(owner):
        try:
            batch = np.broadcast_shapes(batch, shape)
        except ValueError:
            raise ValueError(
                f"{type(owner).__name__}: {name} has batch shape {shape}, which does not "
                f"broadcast against the batch shape {batch}"
            ) from None
    return batch


def map_items(fun: Callable[[Any, Array], Any], owner: Any, x: Array, item_ndim: int) -> Any:
    """`fun(owner, item)` for each item of `x`, with each item's own parameters.

    There is one `vmap` for each batch axis and no reshape, so a sharded batch stays sharded.
    A parameter that the batch shares is not copied.
    """
    split = x.ndim - item_ndim
    batch = batch_shape(owner, x.shape[:split])
    leaves, structure = jax.tree.flatten(owner)
    arrays, mapped_axes = [], []
    for leaf, (_, shape) in zip(leaves, parameter_batches(owner), strict=True):
        shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
        arrays.append(jnp.squeeze(leaf, shared))
        mapped_axes.append([False] * (len(batch) - len(shape)) + [size != 1 for size in shape])

    def mapped(arrays: list[Array], item: Array) -> Any:
        return fun(jax.tree.unflatten(structure, arrays), item)

    for axis in reversed(range(len(batch))):
        mapped = jax.vmap(mapped, in_axes=([0 if m[axis] else None for m in mapped_axes], 0))
    return mapped(arrays, jnp.broadcast_to(x, batch + x.shape[split:]))
