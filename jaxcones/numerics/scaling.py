"""Exact rescaling by powers of two, so that squares neither overflow nor underflow.

Scales are multiplied, never divided: XLA reassociates (r/m)/(s/m) into products that overflow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, inner, largest, times
from jaxcones.numerics.staging import stored


def magnitude(x: Array) -> Array:
    """The largest real or imaginary part in absolute value. It carries no derivative."""
    x = lax.stop_gradient(x)
    if jnp.iscomplexobj(x):
        return largest(jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)))
    return largest(jnp.abs(x))


def powers_of_two(size: Array) -> tuple[Array, Array]:
    """Reciprocal powers of two `(down, up)` with `size * down` near 1. Both are 1 at size 0."""
    info = jnp.finfo(size.dtype)
    size = lax.stop_gradient(size)
    bias = info.maxexp - 1
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    exponent = jnp.where(size > 0, jnp.clip(bits >> info.nmant, 1, 2 * bias - 1), bias)
    exponent = stored(exponent << info.nmant)
    down = lax.bitcast_convert_type(((2 * bias) << info.nmant) - exponent, size.dtype)
    return down, lax.bitcast_convert_type(exponent, size.dtype)


def at_unit_scale(
    fun: Callable[..., Array], *lengths: Array, ratios: Any = (), size: Array | None = None
) -> Array:
    """`fun(*lengths, *ratios)`, computed where `size` (by default the first length's) is 1.

    `fun` must be positively homogeneous of degree 1 in `lengths`, and close over no tracer.
    Its derivative is then the same at every scale, so tangents are not rescaled: they would
    overflow or vanish whenever they are as extreme as the point.
    """
    down, up = powers_of_two(magnitude(lengths[0]) if size is None else size)
    return _rescaled(fun, lengths, tuple(ratios), down, up)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rescaled(
    fun: Callable[..., Array], lengths: Any, ratios: Any, down: Array, up: Array
) -> Array:
    return times(fun(*(times(x, down) for x in lengths), *ratios), up)


@_rescaled.defjvp
def _rescaled_jvp(fun: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    lengths, ratios, down, up = primals
    scaled = tuple(times(x, down) for x in lengths)
    value, tangent = jax.jvp(lambda *xs: fun(*xs, *ratios), scaled, tangents[0])
    if jax.tree.leaves(ratios):
        # A ratio has no unit, so the derivative by it has the unit of the value.
        _, by_ratios = jax.jvp(lambda *rs: fun(*scaled, *rs), ratios, tangents[1])
        tangent = tangent + times(by_ratios, up)
    return times(value, up), tangent


@jax.custom_jvp
def norm(x: Array) -> Array:
    """The Euclidean or Frobenius norm at any scale, with gradient 0 at 0."""
    down, up = powers_of_two(magnitude(x))
    x = times(x, down)
    return jnp.sqrt(inner(x, x)) * up


@norm.defjvp
def _norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return norm(*primals), inner(direction(*primals), *tangents)


def direction(x: Array) -> Array:
    """x/‖x‖ at any scale, and 0 at 0."""
    x = times(x, powers_of_two(magnitude(x))[0])
    squared = inner(x, x)
    return times(x, divide(1.0, jnp.sqrt(jnp.where(squared > 0, squared, 1))))


def _stretch(x: Array, length: Array, at_most: bool) -> tuple[Array, Array, Array, Array]:
    """x at unit scale, the factor that took it there, its inverse norm, and whether x stays."""
    down, up = powers_of_two(magnitude(x))
    x = x * down
    squared = inner(x, x)
    own = jnp.sqrt(jnp.where(squared > 0, squared, 1))
    return x, down, 1 / own, at_most & (length > 0) & ((own * up <= length) | (squared == 0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def with_norm(x: Array, length: Array, at_most: bool) -> Array:
    """A real vector rescaled to a norm of `length`, or only shrunk to it."""
    scaled, down, inverse, stays = _stretch(x, length, at_most)
    first, second = stored((jnp.where(stays, 1, down), jnp.where(stays, 1, length * inverse)))
    return (x * first) * second


@with_norm.defjvp
def _with_norm_jvp(at_most: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, length), (move, d_length) = primals, tangents
    scaled, down, inverse, stays = _stretch(x, length, at_most)
    unit, ratio = scaled * inverse, jnp.where(stays, 0, length) * down * inverse
    turned = ratio * (move - unit * inner(unit, move)) + unit * d_length
    return with_norm(x, length, at_most), jnp.where(stays, move, turned)
