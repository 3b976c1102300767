"""The spectra of well-conditioned matrices."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.cones import Cone
from jaxcones.core.linear import LinearSet
from jaxcones.core.pytree import parameter
from jaxcones.core.solution import Report, Status
from jaxcones.numerics.arrays import (
    divide,
    epsilon,
    every,
    largest,
    one_hot_at_largest,
    sum_rows,
    total,
)
from jaxcones.numerics.derivatives import corrected
from jaxcones.numerics.scaling import at_unit_scale
from jaxcones.numerics.staging import stored


class RatioCone(Cone, LinearSet):
    """{x ≥ 0: max x ≤ kappa·min x}: the vectors that lie between t and κt for some level t."""

    kappa: Any = parameter(0)

    def _project(self, x: Array) -> Array:
        return at_unit_scale(_clip_to_best_level, x, ratios=(self.kappa,))

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        """0, unless the cost falls along the ray that is κ where c < 0 and 1 elsewhere."""
        terms = jnp.where(c < 0, c, c / self.kappa)
        falls = total(terms) < -4 * len(c) * epsilon(c) * total(jnp.abs(terms))
        return jnp.zeros_like(c), Report.exact(c).flag(falls, Status.UNBOUNDED)

    def _linear_min_near(self, c: Array, centre: Array, radius: Array) -> tuple[Array, Report]:
        """The cost is piecewise linear in the level, so the best level is a breakpoint."""
        lower, upper = centre - radius, centre + radius
        levels = jnp.concatenate([lower, upper / self.kappa, upper.min()[None]])
        levels = jnp.clip(levels, jnp.maximum(lower.max(), 0) / self.kappa, upper.min())[:, None]
        points = jnp.where(
            c[None] < 0,
            jnp.minimum(upper[None], self.kappa * levels),
            jnp.maximum(lower[None], levels),
        )
        best = one_hot_at_largest(-(points * c[None]).sum(1))
        return sum_rows(jnp.where(best[:, None], points, 0)), Report.exact(c)


def _clip_to_best_level(x: Array, kappa: Array) -> Array:
    """clip(x, t, κt) at the root of the rising φ(t) = Σ(t − x)₊ − κ·Σ(x − κt)₊.

    The signs of φ at x and at x/κ tell which entries are clipped, and φ is linear given those.
    """
    others, own, k = lax.stop_gradient((x[:, None], x[None, :], kappa))

    def balance(level: Array, ceiling: Array) -> Array:
        return sum_rows(jnp.maximum(level - others, 0) / k - jnp.maximum(others - ceiling, 0))

    high = stored(balance(own / k, own) > 0)
    low = stored(~high & ((balance(own, k * own) < 0) | (k == 1)))
    # Raising an entry lowers the largest, though beside a huge κ by less than φ can show.
    high |= ~every(~low) & (x == largest(x))
    weights = jnp.where(high, 1, jnp.where(low, 1 / kappa, 0))
    ceiling = stored(divide(total(weights * x), total(weights * weights)))
    clipped = jnp.where(high, ceiling, jnp.where(low, ceiling / kappa, x))
    # Rounding may put an entry beside a bound on its wrong side. A true clip keeps the order.
    clipped = corrected(clipped, jnp.where(ceiling > 0, jnp.clip(x, ceiling / kappa, ceiling), x))
    return jnp.where(stored((ceiling > 0) | every(~(high | low) & (x >= 0))), clipped, 0)
