"""The cone of spectra under `LogDetCone`.

With a multiplier μ, the projection of (t, v, x) is (t + μ, v′, x′), where x′(x′ − x) = μv′ and,
for L = Σ log(x′/v′),

    v′ − v = μ(L − n)   and   t + μ + v′L = 0.

The first is monotone in v′ for a fixed μ, and the second then in μ. Both are solved in the
logarithm, because either unknown can be exponentially small.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.cones import Cone
from jaxcones.core.solution import Report
from jaxcones.numerics.arrays import epsilon, every, total
from jaxcones.numerics.roots import bracketed_root, split_by_product
from jaxcones.numerics.scaling import at_unit_scale


class LogCone(Cone):
    """The closure of {(t, v, x…): −v·Σ log(x/v) ≤ t, v > 0, x > 0}."""

    def _project(self, x: Array) -> Array:
        return at_unit_scale(functools.partial(_part, False), x)

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        return at_unit_scale(functools.partial(_part, True), x), Report.exact(x)


def _lowest(like: Array) -> float:
    """The logarithm at which an unknown counts as 0. Its square root is far below rounding."""
    return 2.2 * math.log(epsilon(like))


def _equations(logs: Array, point: Array) -> tuple[Array, Array, Array]:
    """Both equations at (log μ, log v′), their Jacobian, and their rounding errors."""
    t, v, x = point[0], point[1], point[2:]
    mu, level, n = jnp.exp(logs[0]), jnp.exp(logs[1]), len(x)
    raised, lift = split_by_product(x, mu * level)
    terms = jnp.log(raised / level)
    spread, share = total(terms), total(lift / (raised + lift))
    rest = total(raised / (raised + lift))
    values = jnp.stack([t + mu + level * spread, level - v - mu * (spread - n)])
    coupling = spread - rest
    jacobian = jnp.array(
        [[mu + level * share, level * coupling], [-mu * coupling, level + mu * rest]]
    )
    size = total(jnp.abs(terms)) + n
    noise = epsilon(x) * jnp.stack([jnp.abs(t) + mu + level * size, jnp.abs(v) + level + mu * size])
    return values, jacobian, noise / 2


def _search(point: Array) -> Array:
    low = jnp.full_like(point[0], _lowest(point))
    high = jnp.full_like(low, math.log(8 * len(point)))

    def level_for(log_mu: Array) -> Array:
        def inner(log_level: Array) -> Any:
            values, jacobian, noise = _equations(jnp.stack([log_mu, log_level]), point)
            return values[1], jacobian[1, 1], noise[1]

        return jnp.stack([log_mu, bracketed_root(inner, low, high + 4, 0 * high)])

    def outer(log_mu: Array) -> Any:
        logs = level_for(log_mu)
        values, jacobian, noise = _equations(logs, point)
        # v′ moves with μ, unless it rests on its floor.
        follows = jnp.where(logs[1] > low + 1, jacobian[0, 1] / jacobian[1, 1], 0)
        return values[0], jacobian[0, 0] - follows * jacobian[1, 0], noise[0]

    return level_for(bracketed_root(outer, low, high, 0 * high))


@jax.custom_jvp
def _root(point: Array) -> Array:
    return _search(point)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    logs = _root(*primals)
    shift = jax.jvp(lambda point: _equations(logs, point)[0], primals, tangents)[1]
    free = logs > _lowest(logs) + 1
    identity = jnp.eye(2, dtype=logs.dtype)
    (a, b), (c, d) = jnp.where(
        free[:, None] & free[None, :], _equations(logs, *primals)[1], identity
    )
    shift = jnp.where(free, shift, 0)
    first = ((b / d) * shift[1] - shift[0]) * (1 / (a - b * (c / d)))
    return logs, jnp.stack([first, -(shift[1] + c * first) * (1 / d)])


def _log_excess(head: Array, scale: Array, x: Array) -> Array:
    """head + scale·Σ log(x/scale), and −1 unless scale and x are positive."""
    positive = (scale > 0) & every(x > 0)
    scale, x = jnp.where(positive, scale, 1), jnp.where(positive, x, 1)
    return jnp.where(positive, head + scale * total(jnp.log(x) - jnp.log(scale)), -1)


def _part(polar: bool, point: Array) -> Array:
    """The projection of a point of unit scale onto the cone, or onto its polar."""
    t, v, x = lax.stop_gradient((point[0], point[1], point[2:]))
    in_cone = _log_excess(t, v, x) >= 0
    in_polar = _log_excess(-v - len(x) * t, -t, -x) >= 0
    on_face = (t >= 0) & (v <= 0)
    closed = in_cone | in_polar | on_face
    kept = jnp.where(on_face, (point > 0) & (jnp.arange(len(point)) != 1), in_cone) ^ polar

    general = jnp.where(closed, -jnp.eye(1, len(point), dtype=point.dtype)[0], point)
    logs = _root(general)
    mu, level = jnp.exp(logs[0]), jnp.exp(logs[1])
    raised, lift = split_by_product(general[2:], mu * level)
    # The heads follow from the rest, so that a small part still lies on its cone's boundary.
    # Where μ or v′ is on its floor, that equation is slack and Moreau's sum gives the head.
    spread, slack = total(jnp.log(raised / level)), logs <= _lowest(point) + 1
    if polar:
        head = jnp.where(mu < level, -mu * (spread - len(x)), general[1] - level)
        head = jnp.where(slack[1], general[1] - level, head)
        part = jnp.concatenate([jnp.stack([-mu, head]), -lift])
    else:
        head = jnp.where((level < mu) & ~slack[0], -level * spread, general[0] + mu)
        part = jnp.concatenate([jnp.stack([head, level]), raised])
    return jnp.where(closed, jnp.where(kept, point, 0), part)
