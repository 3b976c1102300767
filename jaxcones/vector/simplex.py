"""Vectors of nonnegative entries with a given sum."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.batching import Shape
from jaxcones.core.inputs import as_count
from jaxcones.core.linear import LinearSet
from jaxcones.core.pytree import parameter, static
from jaxcones.core.sets import Requirements, Set
from jaxcones.core.solution import Report
from jaxcones.numerics.arrays import every, one_hot_at_largest
from jaxcones.numerics.thresholds import above_threshold, between_thresholds, kth_largest


def size_requirements(xp: Any, name: str, value: Array) -> Requirements:
    """What makes a total, a trace or the radius of a sphere."""
    yield (value >= 0) & (value < xp.inf), f"a finite {name} ≥ 0"


def _finite_or_masked(x: Array) -> Array:
    finite = jnp.isfinite(x)
    return finite | ((x == -jnp.inf) & ~every(~finite))


def _room(xp: Any, upper: Array, length: int) -> Array:
    """The largest total under the bounds. Ten bounds of 0.1 hold 1, however their sum rounds."""
    return upper.mean(-1) * length * (1 + 4 * float(xp.finfo(upper.dtype).eps))


class Simplex(LinearSet):
    """{x: x ≥ 0, Σx = total}. An entry of −inf is a mask, and gives 0.

    >>> print(jc.Simplex().project([0.2, -jnp.inf, 0.4]).round(4))
    [0.4 0.  0.6]
    """

    total: Any = parameter(0, default=1.0)

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        return size_requirements(xp, "total", self.total)

    def _admits(self, x: Array) -> Array:
        return _finite_or_masked(x)

    def _project(self, x: Array) -> Array:
        return above_threshold(x, self.total, 0)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return jnp.where(one_hot_at_largest(-c), self.total, 0), Report.exact(c)


class CappedSimplex(LinearSet):
    """{x: 0 ≤ x ≤ upper, Σx = total}. The bound broadcasts against x, and may be inf.

    An entry of −inf is a mask, and gives 0. If the others cannot hold the total, the item is NaN.

    >>> print(jc.CappedSimplex(2).project([5, 0.5, 0]))
    [1.   0.75 0.25]
    """

    total: Any = parameter(0)
    upper: Any = parameter(1, default=1.0)
    _sized: ClassVar[bool] = True

    def _check_shape(self, shape: Shape) -> None:
        self._check_broadcasts(shape[0], "upper")

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield from size_requirements(xp, "total", self.total)
        yield self.upper >= 0, "upper ≥ 0"
        upper = xp.atleast_1d(self.upper)
        if shape or upper.shape[-1] > 1:
            length = shape[0] if shape else upper.shape[-1]
            room = _room(xp, upper, length)
            yield self.total <= room, f"a total that {length} entries up to upper can reach"

    def _admits(self, x: Array) -> Array:
        room = _room(jnp, jnp.where(x == -jnp.inf, 0, self.upper), len(x))
        return jnp.isfinite(x) | (_finite_or_masked(x) & (self.total <= room))

    def _project(self, x: Array) -> Array:
        return between_thresholds(x, self.total, jnp.broadcast_to(self.upper, x.shape))

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        """Fills the cheapest entries first."""
        order = jnp.argsort(lax.stop_gradient(c))
        upper = jnp.broadcast_to(self.upper, c.shape)[order]
        upper = jnp.where(upper > self.total, self.total, upper)
        left = self.total - jnp.pad(jnp.cumsum(upper)[:-1], (1, 0))
        filled = jnp.where(left > upper, upper, jnp.where(left > 0, left, 0))
        return filled[jnp.argsort(order)], Report.exact(c)


class SparseSimplex(Set):
    """The points of `Simplex(total)` with at most k nonzero entries. It is not convex.

    >>> print(jc.SparseSimplex(2).project([0.5, 0.25, 0.125]))
    [0.625 0.375 0.   ]
    """

    k: int = static()
    total: Any = parameter(0, default=1.0)

    def _check_fields(self) -> None:
        self.k = as_count(self.k, "SparseSimplex: k")

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        return size_requirements(xp, "total", self.total)

    def _admits(self, x: Array) -> Array:
        return _finite_or_masked(x)

    def _nonconvexity(self, shape: Shape) -> str | None:
        return "it limits the number of nonzero entries" if self.k < shape[0] else None

    def _project(self, x: Array) -> Array:
        """Keeps the k largest entries, the earliest among equals."""
        fixed = lax.stop_gradient(x)
        least = kth_largest(fixed, min(self.k, len(x)))
        above, tied = fixed > least, fixed == least
        room = self.k - above.sum(dtype=jnp.int32)
        kept = above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= room))
        return above_threshold(jnp.where(kept, x, -jnp.inf), self.total, 0)
