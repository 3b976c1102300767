"""`stored`: an identity that tells XLA's CPU backend where to cut a computation into loops.

Left alone, XLA fuses a batch of short items into one loop over (batch, entry). That loop repeats
an item's shared work for each entry and does not vectorise. A stored value is computed once, with
the batch as its fastest axis, so the loops before and after it vectorise across the batch.

A GPU gives each item a thread and keeps its entries in registers, so there, as on any other
platform, `stored` lowers to nothing.
"""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")

# An item with more entries than this fills the vector lanes by itself.
SHORT = 16
# Up to this many entries, a matrix product is faster written out than by a call for each item.
SMALL_MATRIX = 49
# A smaller batch gains less from vectorising than it pays for the extra loops.
MANY = 32


def stored(tree: Tree, limit: int = SHORT) -> Tree:
    """The same arrays, each computed once if it has at most `limit` entries.

    Derivatives are stored too.
    """
    return jax.tree.map(lambda x: _store.bind(x, item_ndim=x.ndim) if x.size <= limit else x, tree)


def stored_batch(x: Array) -> Array:
    """`stored` for an array whose last axes already are the batch."""
    return _store.bind(x, item_ndim=0)


def _batch(args: tuple[Array], axes: tuple[int], *, item_ndim: int) -> tuple[Array, int]:
    return _store.bind(jnp.moveaxis(args[0], axes[0], item_ndim), item_ndim=item_ndim), item_ndim


def _through_a_loop(x: Array, *, item_ndim: int) -> Array:
    """Nothing fuses into a loop, and one of no trips costs nothing. The barrier hides the count.

    A barrier alone would do on JAX 0.12, but JAX 0.10 drops it before it fuses.
    """
    if math.prod(x.shape[item_ndim:]) < MANY:
        return x
    trips = lax.optimization_barrier(jnp.int32(0))
    flip: Any = jnp.invert if x.dtype == bool else jnp.negative
    if item_ndim:
        # Unless an operation pins the new layout, XLA computes in the old one and then transposes.
        x = jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) >= trips, x, flip(x))
    return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, flip(c[1])), (trips, x))[1]


_store = Primitive("jaxcones_store")
_store.def_impl(lambda x, *, item_ndim: x)
_store.def_abstract_eval(lambda x, *, item_ndim: x)
ad.deflinear2(_store, lambda cotangent, _, **params: [_store.bind(cotangent, **params)])
batching.primitive_batchers[_store] = _batch
mlir.register_lowering(_store, lambda _, x, *, item_ndim: [x])
mlir.register_lowering(
    _store, mlir.lower_fun(_through_a_loop, multiple_results=False), platform="cpu"
)
