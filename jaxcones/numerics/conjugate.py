"""Conjugate gradients for symmetric positive semidefinite maps, at any scale."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, epsilon, inner, times
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import magnitude, powers_of_two

Map = Callable[[Array], Array]


def conjugate_gradients(
    apply: Map, right: Array, rtol: Array | float, max_steps: int, diagonal: Array | None = None
) -> Array:
    """Solves apply(x) = right to a relative residual. `diagonal` preconditions the map."""
    down, up = powers_of_two(magnitude(right))
    right = times(right, down)
    goal = rtol**2 * inner(right, right)

    def precondition(residual: Array) -> Array:
        return residual if diagonal is None else times(residual, 1 / diagonal)

    def step(state: Any) -> Any:
        x, residual, direction, product, steps = state
        image = apply(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, divide(product, curvature), 0)
        residual = residual - times(image, length)
        scaled = precondition(residual)
        new_product = inner(residual, scaled)
        onward = scaled + times(direction, divide(new_product, product))
        steps = jnp.where(curvature > 0, steps + 1, max_steps)
        return x + times(direction, length), residual, onward, new_product, steps

    def unfinished(state: Any) -> Array:
        return (inner(state[1], state[1]) > goal) & (state[4] < max_steps)

    first = precondition(right)
    state = jnp.zeros_like(right), right, first, inner(right, first), jnp.int32(0)
    return times(lax.while_loop(unfinished, step, varying_like(state, right))[0], up)


def solve_symmetric(apply: Map, right: Array, max_steps: int) -> Array:
    """Solves to working precision, with implicit derivatives, for a map of norm about 1.

    A singular map is allowed. A shift at the level of rounding keeps its solution finite.
    """
    eps = epsilon(right)

    def shifted(x: Array) -> Array:
        return apply(x) + eps * x

    def solve(_: Map, right: Array) -> Array:
        return conjugate_gradients(shifted, right, max(eps**0.8, 16 * eps), max_steps)

    # JAX transposes a complex map without conjugating.
    return lax.custom_linear_solve(shifted, right, solve, lambda _, c: solve(_, c.conj()).conj())
