"""`Along`: a set applied to other axes than the last."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcones.core.inputs import as_array
from jaxcones.core.pytree import Pytree, static
from jaxcones.core.sets import Set, check_set


class Along(Pytree):
    """`set` applied along `axis`. It stands in for a set in `project`, `constrain` and solvers.

    Args:
        axis: For a set of vectors, one axis, several that are taken as one, or None for the whole
            array. For a set of matrices, the axis of the rows and that of the columns.

    >>> print(jc.Along(jc.Simplex(), 0).project([[1, 0], [1, 3]]))
    [[0.5 0. ]
     [0.5 1. ]]
    """

    set: Set
    axis: int | tuple[int, ...] | None = static()

    def _constructed(self) -> None:
        check_set("Along", self.set)
        if isinstance(self.axis, list):
            self.axis = tuple(self.axis)
        if self.set.item_ndim == 2 and not (isinstance(self.axis, tuple) and len(self.axis) == 2):
            raise ValueError(f"Along needs two axes for a set of matrices, but got {self.axis!r}")

    def project(self, x: Any) -> Array:
        """The projection, in the shape of `x`."""
        items, restore = self._items(x)
        return restore(self.set.project(items))

    def distance(self, x: Any) -> Array:
        """One distance for each index of the other axes."""
        return self.set.distance(self._items(x)[0])

    def contains(self, x: Any, *, rtol: float | None = None) -> Array:
        """One bool for each index of the other axes."""
        return self.set.contains(self._items(x)[0], rtol=rtol)

    def _items(self, x: Any) -> tuple[Array, Callable[[Array], Array]]:
        """`x` with the items on its last axes, and the function that undoes this."""
        x = jnp.asarray(as_array(x, "the input of Along"))
        given: Any = range(x.ndim) if self.axis is None else self.axis
        axes = tuple(given) if isinstance(given, tuple | range) else (given,)
        if len({axis % x.ndim for axis in axes if -x.ndim <= axis < x.ndim}) < len(axes):
            raise ValueError(f"Along needs distinct axes of shape {x.shape}, but got {self.axis!r}")
        split = x.ndim - len(axes)
        last = tuple(range(split, x.ndim))
        moved = jnp.moveaxis(x, axes, last)
        merged = (*moved.shape[:split], math.prod(moved.shape[split:]))
        items = moved.reshape(merged) if self.set.item_ndim == 1 else moved
        return items, lambda items: jnp.moveaxis(items.reshape(moved.shape), last, axes)
