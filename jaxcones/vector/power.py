"""The three-dimensional power cone.

Moreau's decomposition splits |z| into r + μ. The primal part is (x′, y′, ±r) and the polar part
(−ξ, −η, ±μ), where x′ − ξ = x and x′ξ = αrμ, and likewise for y with 1 − α. That leaves one
equation, x′^α·y′^(1−α) = r, which is monotone in the ratio of r to μ. The unknown is the smaller
of the two over the larger, so that both keep their digits.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcones.core.cones import Cone
from jaxcones.core.pytree import Parameter, parameter
from jaxcones.core.sets import Requirements
from jaxcones.numerics.arrays import assemble, divide, epsilon
from jaxcones.numerics.entrywise import combination
from jaxcones.numerics.loops import repeat, varying_like
from jaxcones.numerics.roots import split_by_product
from jaxcones.numerics.rules import custom_jvp


class PowerCone(Cone):
    """{(x, y, z): x^α·y^(1−α) ≥ |z|, x ≥ 0, y ≥ 0}.

    Args:
        alpha: Strictly between 0 and 1. It broadcasts against the batch shape.

    >>> print(jc.PowerCone(0.15).project([-2.1, 2, 0.85]).round(4))
    [0.0037 2.0216 0.7844]
    """

    alpha: Parameter = parameter()

    item_length = 3

    def requirements(self) -> Requirements:
        yield (self.alpha > 0) & (self.alpha < 1), "0 < alpha < 1"

    @Cone.at_unit_scale
    def project_item(self, x: Array) -> Array:
        return _part(False, x, self.alpha)

    @Cone.at_unit_scale
    def project_polar_item(self, x: Array) -> Array:
        return _part(True, x, self.alpha)


# The projection.


def _shares(ratio: Array, mostly_kept: Array) -> tuple[Array, Array]:
    """r and μ for |z| = 1."""
    larger = 1 / (1 + ratio)
    smaller = ratio * larger
    return jnp.where(mostly_kept, larger, smaller), jnp.where(mostly_kept, smaller, larger)


def _surplus(
    ratio: Array, mostly_kept: Array, x: Array, y: Array, alpha: Array
) -> tuple[Array, Array]:
    """log(x′^α·y′^(1−α)/r) for |z| = 1, and its rate of fall in log(r/μ)."""
    r, mu = _shares(ratio, mostly_kept)
    value = rate = jnp.zeros_like(r)
    for entry, weight in (x, alpha), (y, 1 - alpha):
        raised, lift = split_by_product(entry, weight * r * mu)
        # For a negative entry x′ may underflow, and x′/r is αμ/ξ.
        over = jnp.where(entry < 0, lift, raised)
        term = _log_quotient(jnp.where(entry < 0, weight * mu, over), jnp.where(entry < 0, over, r))
        value += weight * term
        rate += weight * divide(mu * raised + r * lift, raised + lift)
    return value, rate


def _log_quotient(top: Array, bottom: Array) -> Array:
    """log(top/bottom), where the quotient may leave float32's range but its root does not."""
    if top.dtype == jnp.float64:
        return jnp.log(top / bottom)
    return 2 * jnp.log(jnp.sqrt(top) / jnp.sqrt(bottom))


def _search(x: Array, y: Array, alpha: Array) -> tuple[Array, Array]:
    """The ratio for |z| = 1, or 0 in the closed-form cases, and whether r is the larger share."""
    # x′ can be as large as √ratio, so the ratio counts as 0 only below eps².
    depth = 76.0 if x.dtype == jnp.float64 else 36.0
    rough = [a.astype(jnp.float32) for a in (x, y, jnp.clip(alpha, 1e-7, 1 - 1e-7))]

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = bracket
        value, _ = _surplus(jnp.exp(-jnp.abs(middle)), middle > 0, *rough)
        return middle + jnp.where(value > 0, width, -width), width / 2

    start = varying_like(jnp.float32(0), *rough), jnp.float32(depth / 2)
    log_ratio, _ = repeat(12, halve, start)
    mostly_kept, floor = log_ratio > 0, math.exp(-depth)

    def newton(ratio: Array) -> Array:
        """Where the equation is too flat for float32, it is linear in the ratio itself."""
        value, rate = _surplus(jnp.maximum(ratio, floor), mostly_kept, x, y, alpha)
        step = divide(jnp.where(mostly_kept, -value, value), rate)
        return jnp.clip(jnp.maximum(ratio, floor) * (1 + step), 0, 2)

    ratio = repeat(
        3 if x.dtype == jnp.float64 else 2, newton, jnp.exp(-jnp.abs(log_ratio)).astype(x.dtype)
    )
    return jnp.where(ratio > floor, ratio, 0), mostly_kept


def _least_z(like: Array) -> float:
    """A smaller z moves x and y by less than their rounding."""
    return epsilon(like) / 16


@custom_jvp
def _split(x: Array, y: Array, z: Array, alpha: Array) -> tuple[Array, ...]:
    """(x′, y′, r) and (ξ, η, μ) for a point of unit scale with z ≥ 0."""
    size = jnp.maximum(z, _least_z(z))
    ratio, mostly_kept = _search(x / size, y / size, alpha)
    r, mu = _shares(ratio, mostly_kept)
    product = jnp.where(z > 0, (r * size) * (mu * size), 0)
    parts = []
    for entry, weight in (x, alpha), (y, 1 - alpha):
        raised, lift = split_by_product(entry, weight * product)
        exact = jnp.maximum(entry, 0), jnp.maximum(-entry, 0)
        parts.append(
            [jnp.where(product > 0, a, b) for a, b in zip((raised, lift), exact, strict=True)]
        )
    return parts[0][0], parts[1][0], r * z, parts[0][1], parts[1][1], mu * z


def _part(polar: bool, v: Array, alpha: Array) -> Array:
    """The projection of a point of unit scale onto the cone, or onto its polar."""
    sign = jnp.where(v[2] < 0, -1, 1).astype(v.dtype)
    x, y, r, xi, eta, mu = _split(v[0], v[1], sign * v[2], alpha)
    return assemble([-xi, -eta, sign * mu] if polar else [x, y, sign * r])


# The derivative.


@_split.defjvp
def _split_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiates x′ξ = αs and y′η = (1 − α)s for s = rμ, and the logarithm of the equation."""
    (x, y, z, alpha), (dx, dy, dz, d_alpha) = primals, tangents
    parts = new_x, new_y, r, xi, eta, mu = _split(*primals)
    beta, s = 1 - alpha, r * mu
    resolved = z >= _least_z(z)
    curved = resolved & (s > 0) & (new_x > 0) & (new_y > 0)
    over_x, over_y = (
        jnp.where(curved, 1 / jnp.where(curved, a, 1), 0) for a in (new_x + xi, new_y + eta)
    )
    x_kept, y_kept, z_kept = (a.astype(x.dtype) for a in (x >= 0, y >= 0, r > mu))
    keep_x, keep_y = (
        jnp.where(curved, new_x * over_x, x_kept),
        jnp.where(curved, new_y * over_y, y_kept),
    )
    lifted = alpha * xi * over_x + beta * eta * over_y
    weight = divide(1.0, mu * (alpha * keep_x + beta * keep_y) + r * lifted)
    tilt = (
        xi * over_x
        - eta * over_y
        + jnp.log(jnp.where(curved, new_x, 1))
        - jnp.log(jnp.where(curved, new_y, 1))
    )

    # On the plane z = 0 with one of x and y negative, the other's exponent decides.
    exponent = jnp.where(x > y, alpha, beta)
    tied = divide(jnp.maximum(x, y), jnp.maximum(x, y) - 2 * jnp.minimum(x, y))
    flat = jnp.where(exponent == 0.5, tied, (exponent > 0.5).astype(x.dtype))
    flat = jnp.where(jnp.minimum(x, y) >= 0, 1, jnp.where(jnp.maximum(x, y) <= 0, 0, flat))
    by_z = jnp.where(curved, lifted * r * weight, jnp.where(resolved, z_kept, flat))

    pull = s * weight
    by_others = pull * alpha * over_x, pull * beta * over_y, pull * tilt
    others = combination(by_others, (dx, dy, d_alpha))
    dr = others + combination([by_z], [dz])

    def raised(keep: Array, move: Array, over: Array, weight: Array, sign: int) -> Array:
        # The Jacobian is symmetric, which gives the entry for z without cancellation.
        turn = (over * weight * (mu - r)) * others + (over * weight * pull) * dz
        return keep * move + turn + (sign * over * s) * d_alpha

    d_new_x, d_new_y = raised(keep_x, dx, over_x, alpha, 1), raised(keep_y, dy, over_y, beta, -1)
    return parts, (d_new_x, d_new_y, dr, d_new_x - dx, d_new_y - dy, dz - dr)
