"""Projections that change a few leading entries and only rescale the rest."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcones.numerics.arrays import total
from jaxcones.numerics.scaling import at_unit_scale
from jaxcones.numerics.staging import stored


def shrink_tail(
    reduced: Callable[..., tuple[Array, ...]], x: Array, heads: int, *lengths: Array
) -> Array:
    """The projection of x, given that of its first `heads` entries and its tail's squared norm.

    `reduced(*head, squared, *lengths)` sees a point of unit scale. It returns the new head, and
    then the factor for the tail.
    """

    def project(x: Array, *lengths: Array) -> Array:
        # Masks instead of slices: cutting and joining a long row would copy it.
        index = jnp.arange(len(x))
        squared = total(jnp.where(index >= heads, x * x, 0))
        *head, factor = stored(reduced(*(x[i] for i in range(heads)), squared, *lengths))
        result = factor * x
        for i, entry in enumerate(head):
            result = jnp.where(index == i, entry, result)
        return result

    return at_unit_scale(project, x, *lengths)
