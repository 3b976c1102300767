"""The cone of spectra under `LogDetCone`.

With a multiplier μ, the projection of (t, v, x) is (t + μ, v′, x′), where x′(x′ − x) = μv′ and,
for L = Σ log(x′/v′),

    v′ − v = μ(L − n)   and   t + μ + v′L = 0.

The first is monotone in v′ for a fixed μ, and the second then in μ. Both are solved in the
logarithm, because either unknown can be exponentially small.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.cones import Cone
from jaxcones.numerics.arrays import epsilon, every, total
from jaxcones.numerics.entrywise import decided, either
from jaxcones.numerics.roots import (
    bracketed_root,
    by_platform,
    first_reached,
    smooth_root,
    split_by_product,
)
from jaxcones.numerics.rules import custom_jvp


class LogCone(Cone):
    """The closure of {(t, v, x…): −v·Σ log(x/v) ≤ t, v > 0, x > 0}."""

    @Cone.at_unit_scale
    def project_item(self, x: Array) -> Array:
        return _part(False, x)

    @Cone.at_unit_scale
    def project_polar_item(self, x: Array) -> Array:
        return _part(True, x)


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
    # A logarithm's own rounding is an error of that many eps in its unknown.
    spacing = (jnp.abs(jacobian) * jnp.abs(logs)[None, :]).sum(1)
    noise = epsilon(x) * jnp.stack([jnp.abs(t) + mu + level * size, jnp.abs(v) + level + mu * size])
    return values, jacobian, noise + epsilon(x) * spacing


def _search(point: Array) -> Array:
    floor, ceiling = _lowest(point), math.log(8 * len(point))
    low, high = jnp.full_like(point[0], floor), jnp.full_like(point[0], ceiling)

    def level_for(log_mu: Array) -> Array:
        def inner(log_level: Array) -> tuple[Array, Array, Array]:
            """The slope is v′ + μ·Σ x′/(2x′ − x), and no term of it changes faster than v′."""
            values, jacobian, noise = _equations(jnp.stack([log_mu, log_level]), point)
            return values[1], jacobian[1, 1], noise[1]

        log_level = by_platform(
            lambda: bracketed_root(inner, low, high + 4, 0 * high),
            lambda: smooth_root(inner, floor, ceiling + 4, log_mu + point[0]),
        )
        return jnp.stack([log_mu, log_level])

    def outer(log_mu: Array) -> tuple[Array, Array, Array]:
        logs = level_for(log_mu)
        values, jacobian, noise = _equations(logs, point)
        # v′ moves with μ, unless it rests on its floor.
        follows = jnp.where(logs[1] > low + 1, jacobian[0, 1] / jacobian[1, 1], 0)
        return values[0], jacobian[0, 0] - follows * jacobian[1, 0], noise[0]

    log_mu = by_platform(
        lambda: bracketed_root(outer, low, high, 0 * high),
        lambda: first_reached(lambda log_mu: outer(log_mu)[0] >= 0, low, high),
    )
    return level_for(log_mu)


@custom_jvp
def _split(point: Array) -> tuple[Array, Array]:
    """The parts in the cone and in the polar of a point outside the closed-form cases."""
    logs, (t, v) = _search(point), point[:2]
    mu, level = jnp.exp(logs)
    raised, lift = split_by_product(point[2:], mu * level)
    # A head follows from the rest of its part if that is the smaller one, which then lies on its
    # cone's boundary. Where μ or v′ is on its floor, the equation for the head is slack.
    spread, slack = total(jnp.log(raised / level)), logs <= _lowest(point) + 1
    new_t = jnp.where((level < mu) & ~slack[0], -level * spread, t + mu)
    polar_v = jnp.where((mu < level) & ~slack[1], -mu * (spread - len(raised)), v - level)
    return jnp.append(jnp.stack([new_t, level]), raised), jnp.append(
        jnp.stack([-mu, polar_v]), -lift
    )


@_split.defjvp
def _split_jvp(primals: Any, tangents: Any) -> Any:
    """Solves the linearised equations for the relative changes of μ and v′."""
    (point,), (move,) = primals, tangents
    primal, polar = _split(point)
    mu, level, width = -polar[0], primal[1], primal[2:] - polar[2:]
    logs = jnp.log(jnp.stack([mu, level]))
    free = logs > _lowest(logs) + 1
    both = free[:, None] & free[None, :]
    (a, b), (c, d) = jnp.where(both, _equations(logs, point)[1], jnp.eye(2, dtype=logs.dtype))
    first = jnp.stack([-jnp.ones_like(a), b / d]) / (a - b * (c / d))
    inverse = jnp.stack([first, -(c / d) * first - jnp.eye(2, dtype=logs.dtype)[1] / d])
    inverse = jnp.where(both, inverse, 0)

    # The factors are multiplied out first: alone, each can be as large as 1/μ or 1/v′.
    weights = jnp.stack([mu, level])[:, None] * inverse
    both_logs = (mu * level / width)[:, None] * (inverse[0] + inverse[1])[None, :]
    response = jnp.concatenate([weights, both_logs])
    coupled = total(move[2:] * (width.min() / width))
    by_x = (response[:, 0] * level - response[:, 1] * mu) / width.min()
    change = response[:, 0] * move[0] - response[:, 1] * move[1] + by_x * coupled
    change += jnp.append(jnp.array([1, 0], logs.dtype), primal[2:] / width) * move
    return (primal, polar), (change, move - change)


def _log_excess(head: Array, scale: Array, x: Array) -> Array:
    """head + scale·Σ log(x/scale), and −1 unless scale and x are positive."""
    positive = (scale > 0) & every(x > 0)
    scale, x = jnp.where(positive, scale, 1), jnp.where(positive, x, 1)
    return jnp.where(positive, head + scale * total(jnp.log(x) - jnp.log(scale)), -1)


def _part(polar: bool, point: Array) -> Array:
    """The projection of a point of unit scale onto the cone, or onto its polar."""
    t, v, x = lax.stop_gradient((point[0], point[1], point[2:]))
    in_cone = _log_excess(t + 4 * epsilon(t) * jnp.abs(t), v, x) >= 0
    in_polar = _log_excess(-v - len(x) * t, -t, -x) >= 0
    in_cone, in_polar, on_face = decided(in_cone, in_polar, (t >= 0) & (v <= 0))
    closed = in_cone | in_polar | on_face
    kept = jnp.where(on_face, (point > 0) & (jnp.arange(len(point)) != 1), in_cone) ^ polar
    general = either(closed, -jnp.eye(1, len(point), dtype=point.dtype)[0], point)
    return either(closed, either(kept, point, 0), _split(general)[polar])
