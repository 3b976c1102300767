"""Conjugate gradients for symmetric positive semidefinite maps, at any scale."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, epsilon, inner, times
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import magnitude, powers_of_two
from jaxcones.numerics.stragglers import while_each

Map = Callable[[Array], Array]


def conjugate_gradients(
    apply: Map,
    right: Array,
    rtol: Array | float,
    max_steps: int,
    diagonal: Array | None = None,
    loop: Callable[..., Any] = lax.while_loop,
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
    return times(loop(unfinished, step, varying_like(state, right))[0], up)


def least_squares(apply: Map, adjoint: Map, right: Array, rtol: float, max_steps: int) -> Array:
    """Solves apply(x) = right with implicit derivatives, for a map of norm about 1.

    The map may be singular. Its normal equations have a solution all the same, and so have those
    of its transpose. A shift at the level of rounding keeps that finite.
    """
    eps = epsilon(right)

    def solve(apply: Map, adjoint: Map, right: Array) -> Array:
        def normal(x: Array) -> Array:
            return adjoint(apply(x)) + eps * x

        return conjugate_gradients(normal, adjoint(right), rtol, max_steps, loop=while_each)

    return lax.custom_linear_solve(
        apply,
        right,
        lambda _, right: solve(apply, adjoint, right),
        lambda _, c: solve(adjoint, apply, c.conj()).conj(),  # JAX transposes without conjugating.
    )
