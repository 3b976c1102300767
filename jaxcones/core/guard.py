"""Keeping a bad item or an invalid parameter from hanging a kernel or spoiling its batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcones.core.batching import Shape, map_items
from jaxcones.core.inputs import cast_parameters, to_working
from jaxcones.core.solution import Report, Status
from jaxcones.numerics.arrays import every
from jaxcones.numerics.derivatives import is_differentiated
from jaxcones.numerics.staging import stored

Kernel = Callable[[Any, Array], tuple[Any, Report]]


def is_valid(owner: Any, shape: Shape | None) -> Array:
    """Whether one item's parameters make a set, those of the sets inside it included."""
    valid = jnp.array(True)
    for holds, _ in owner._requirements(jnp, shape):
        valid = valid & every(jnp.asarray(holds))
    for part, part_shape in owner._parts(shape):
        valid = valid & is_valid(part, part_shape)
    return valid


def guarded(kernel: Kernel, owner: Any, item: Array, *, masks: bool = True) -> tuple[Any, Report]:
    """Runs `kernel` on harmless numbers in place of bad ones, and flags the result.

    NaN enters only afterwards, through `Report.blank`, whose derivative is 0. Otherwise it would
    reach the gradient of a parameter that the batch shares. `masks` lets through the infinite
    entries that the set admits.
    """
    valid = is_valid(owner, item.shape)
    admitted = owner._admits(item) if masks else jnp.isfinite(item)
    whole = every(admitted)
    if masks and owner._screens_itself:
        # Only a derivative needs the screen, and the compiler drops it otherwise.
        spared = ~is_differentiated((owner, item))
        admitted, whole = admitted | spared, whole | spared
    owner = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.ones_like(leaf)), owner)
    result, report = kernel(owner, jnp.where(admitted, item, 0))
    return result, report.flag(stored(~(valid & whole)), Status.NON_FINITE)


def for_each_item(fun: Callable[[Any, Array], Any], owner: Any, x: Array) -> Any:
    """`fun(owner, item)` over the batch, with everything in the working precision."""
    x = to_working(x)
    return map_items(fun, cast_parameters(owner, x), x, owner.item_ndim)
