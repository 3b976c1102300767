"""Sets that bound each entry by itself."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone, SelfDualCone
from jaxcones.core.linear import LinearSet
from jaxcones.core.pytree import is_traced, parameter
from jaxcones.core.sets import Requirements
from jaxcones.core.solution import Report, Status
from jaxcones.numerics.arrays import every


class Box(LinearSet):
    """{x: lower ≤ x ≤ upper}. The bounds broadcast against x, and may be infinite.

    >>> print(jc.Box(0, [1, 2, jnp.inf]).project([-1, 3, 5]))
    [0. 2. 5.]
    """

    lower: Any = parameter(1)
    upper: Any = parameter(1)
    _separable: ClassVar[bool] = True

    def _check_fields(self) -> None:
        self._check_agree("lower", "upper")

    def _check_shape(self, shape: Shape) -> None:
        self._check_broadcasts(shape[0], "lower", "upper")

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        return bounds_requirements(xp, self.lower, self.upper)

    def _project(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return lowest_corner(c, self.lower, self.upper)

    def _linear_min_near(self, c: Array, centre: Array, radius: Array) -> tuple[Array, Report]:
        return lowest_corner(c, self._project(centre - radius), self._project(centre + radius))

    @property
    def _positional(self) -> bool:  # type: ignore[override]
        bounds = () if is_traced(self) else map(np.atleast_1d, (self.lower, self.upper))
        return any(np.any(bound != bound[..., :1]) for bound in bounds)


class NonnegativeCone(SelfDualCone, LinearSet):
    """{x: x ≥ 0}.

    >>> print(jc.NonnegativeCone().project([-1, 3]))
    [0. 3.]
    """

    _separable: ClassVar[bool] = True

    def _project(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, x)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return lowest_corner(c, jnp.zeros_like(c), jnp.full_like(c, jnp.inf))

    def _linear_min_near(self, c: Array, centre: Array, radius: Array) -> tuple[Array, Report]:
        return lowest_corner(c, self._project(centre - radius), centre + radius)


class ZeroCone(Cone, LinearSet):
    """{0}. Its dual is the whole space.

    >>> print(jc.ZeroCone().dual.project([-1, 3]))
    [-1.  3.]
    """

    _separable: ClassVar[bool] = True

    def _project(self, x: Array) -> Array:
        # A constant would have a constant gradient, which JAX copies whole to every device.
        return jnp.where(jnp.isnan(x), x, 0)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return self._solve(c)


def lowest_corner(c: Array, lower: Array, upper: Array) -> tuple[Array, Report]:
    """Minimises ⟨c, x⟩ over a box. Where c is 0, x is as near 0 as it can be."""
    x = jnp.where(c > 0, lower, jnp.where(c < 0, upper, clip(jnp.zeros_like(c), lower, upper)))
    finite = jnp.isfinite(x)
    return jnp.where(finite, x, 0), Report.exact(c).flag(~every(finite), Status.UNBOUNDED)


def bounds_requirements(xp: Any, lower: Array, upper: Array) -> Requirements:
    """What makes a pair of bounds a nonempty box."""
    if lower.ndim and upper.ndim:
        lower, upper = xp.broadcast_arrays(lower, upper)
    yield lower <= upper, "lower ≤ upper"
    yield lower < xp.inf, "lower < inf"
    yield upper > -xp.inf, "upper > -inf"


def descending_bounds(xp: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The tightest bounds that describe the same descending vectors.

    They descend too, so clipping to them keeps a descending vector in order. The arrays are
    those of `xp`, which is NumPy or `jax.numpy`.
    """
    if lower.ndim:
        lower = xp.flip(_running(xp, "max", xp.flip(lower, -1)), -1)
    return lower, _running(xp, "min", upper) if upper.ndim else upper


def _running(xp: Any, extreme: str, x: Array) -> Array:
    if xp is not jnp:
        return getattr(xp, f"{extreme}imum").accumulate(x, axis=-1)
    # Through an index, a bound that ties with its neighbour keeps its own derivative.
    record = getattr(jax.lax, f"cum{extreme}")(jax.lax.stop_gradient(x))
    return x[jax.lax.cummax(jnp.where(x == record, jnp.arange(len(x)), 0))]


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, whose derivative at a bound is 1 by the point, not ½, unless the bounds meet."""
    return jnp.where(x > upper, upper, jnp.where((x < lower) | (lower == upper), lower, x))
