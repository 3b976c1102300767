"""The projection onto a polyhedron (a QP) and linear minimisation over it (an LP)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcones.numerics.active_set import Limits, settle, size_of, start
from jaxcones.numerics.arrays import divide, epsilon, matmul, total
from jaxcones.numerics.constraints import Constraints, Face, on_face
from jaxcones.numerics.rules import custom_jvp
from jaxcones.numerics.scaling import magnitude, powers_of_two


class Outcome(NamedTuple):
    """How a program ended. `violation` is relative to the point."""

    violation: Array
    steps: Array
    empty: Array
    unbounded: Array


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def nearest_point(limits: Limits, rows: Constraints, target: Array) -> tuple[Array, Outcome]:
    """The point of Gx ≤ h nearest to `target`."""
    bounds = rows.bounds()
    down, up = powers_of_two(jnp.maximum(magnitude(target), -bounds.min()))
    state, violation = settle(
        rows, bounds * down, start(rows, target * down), limits, target * down
    )
    return state.x * up, Outcome(violation, state.steps, state.empty, jnp.zeros_like(state.empty))


@nearest_point.defjvp
def _nearest_point_jvp(limits: Limits, primals: Any, tangents: Any) -> Any:
    x, outcome = nearest_point(limits, *primals)
    face = _face_nearby(limits, *lax.stop_gradient((primals[0], primals[1], x)))
    _, tangent = jax.jvp(
        lambda rows, w: on_face(rows, face, w, lax.stop_gradient(x)), primals, tangents
    )
    return (x, outcome), (tangent, zero_from_primal(outcome))


def _face_nearby(limits: Limits, rows: Constraints, target: Array, x: Array) -> Face:
    """The face that the target would project to after an infinitesimal generic move.

    The search's own face will not do. It lacks an equality that the target meets already, and it
    may tie two eigenvalues that are equal but free to part. The move descends, as a spectrum does.
    """
    n, eps = len(x), epsilon(x)
    size = jnp.maximum(size_of(target), size_of(x))
    tight = rows.bounds() - rows.apply(x) <= 32 * eps * size
    move = np.cumsum(np.random.default_rng(0).uniform(1, 2, n))[::-1] / n
    # The move is this much longer than the rounding errors in target − x.
    aim = divide(target - x, size) * (1 / (64 * n * eps)) + move.astype(x.dtype)
    bounds = jnp.where(tight, jnp.zeros((), x.dtype), jnp.inf)
    limits = limits._replace(max_steps=max(limits.max_steps, default_steps(rows)))
    return settle(rows, bounds, start(rows, aim), limits, aim)[0].face


def default_steps(rows: Constraints) -> int:
    """Several times what the method takes on the hardest polyhedra in the tests."""
    return 50 + 10 * (len(rows.bounds()) + rows.A.shape[1])


def lowest_point(limits: Limits, rows: Constraints, cost: Array) -> tuple[Array, Outcome]:
    """A point of Gx ≤ h with the least ⟨cost, x⟩: the projection of a point far along −cost.

    From that far the polyhedron looks like its recession cone. Projecting onto the cone either
    finds a ray of descent or writes −cost as a positive sum of rows. Their face, with huge
    multipliers, starts the projection proper, so the far point itself is never formed.
    """
    fixed, cost = lax.stop_gradient((rows, cost))
    bounds, eps = fixed.bounds(), epsilon(cost)
    finite = bounds < jnp.inf
    aim = -cost * powers_of_two(magnitude(cost))[0]
    cone, _ = settle(fixed, jnp.where(finite, 0, bounds), start(fixed, aim), limits, aim)
    unbounded = magnitude(cone.x) > 16 * eps * (size_of(aim) + total(cone.multipliers))

    down, up = powers_of_two(magnitude(jnp.where(finite, bounds, 0)))
    state = cone._replace(
        x=matmul(cone.face.select(bounds * down), cone.face.inverse),
        multipliers=cone.multipliers / eps**2,
        excused=jnp.zeros_like(cone.excused),
    )
    state, violation = settle(fixed, bounds * down, state, limits)
    x = state.x * up
    return on_face(rows, state.face, x, x), Outcome(violation, state.steps, state.empty, unbounded)
