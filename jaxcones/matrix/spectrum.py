"""The map that a lift applies to a spectrum, and its Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcones.core.guard import Kernel
from jaxcones.core.pytree import Pytree, static
from jaxcones.core.solution import Report
from jaxcones.numerics.arrays import sum_rows
from jaxcones.numerics.staging import stored


class SpectrumMap(Pytree):
    """`kernel(owner, [extra, spectrum])`, applied to a spectrum that comes in any order.

    Attributes:
        kernel: A vector set's projection or linear minimisation.
        owner: That vector set.
        extra: Coordinates that precede the spectrum, such as the t of a norm cone.
        ordered: Whether the kernel needs the spectrum descending.
        separable: Whether the kernel's Jacobian is diagonal.
    """

    kernel: Kernel = static()
    owner: Any
    extra: Array
    ordered: bool = static()
    separable: bool = static()

    def __call__(self, values: Array) -> tuple[tuple[Array, Array], Report]:
        """The new extra coordinates and the new spectrum, in the order given."""
        if self.ordered:
            places = _places(values)
            values = stored(sum_rows(jnp.where(places, values[:, None], 0)))
        split = len(self.extra)
        result, report = self.kernel(
            self.owner, jnp.concatenate([self.extra, values]) if split else values
        )
        extra, values = result[:split], result[split:]
        if self.ordered:
            values = sum_rows(jnp.where(places.T, stored(values)[:, None], 0))
        return (extra, values if self.separable else stored(values)), report


def _places(values: Array) -> Array:
    """Entry (i, k) says whether values[i] is k-th in descending order.

    The n² comparisons are nothing beside the decomposition, and XLA sorts short rows slowly.
    """
    index = jnp.arange(len(values), dtype=jnp.int32)
    tie_break = index[:, None] < index[None, :]
    column, row = values[:, None], values[None, :]
    ahead = (column > row) | ((column == row) & tie_break)
    return stored(sum_rows(ahead.astype(jnp.int32)))[:, None] == index[None, :]


def linearize_spectrum(
    spectrum_map: SpectrumMap, values: Array
) -> tuple[tuple[Array, Array], Report, Callable[..., tuple[Array, Array]], Array]:
    """The map's result, its report, its derivative as a function, and the spectrum's Jacobian."""
    result, push, report = jax.linearize(SpectrumMap.__call__, spectrum_map, values, has_aux=True)
    still = zero_from_primal(spectrum_map)
    identity = jnp.eye(len(values), dtype=values.dtype)
    if spectrum_map.separable:
        jacobian = identity * push(still, jnp.ones_like(values))[1][:, None]
    else:
        jacobian = jax.vmap(lambda move: push(still, move)[1], out_axes=1)(
            identity + 0 * values[None, :]
        )
    return result, report, push, jacobian
