"""`Cone`, and the dual and the polar that every cone has."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxcones.core.batching import Shape
from jaxcones.core.sets import Set
from jaxcones.core.solution import Report
from jaxcones.numerics.scaling import at_unit_scale


class Cone(Set):
    """A closed convex cone K.

    A subclass writes `project` for one item, as for a `Set`. It is handed items whose largest
    entry is near 1, so it need not fear overflow.

    >>> class Orthant(jc.Cone):
    ...     def project(self, x):
    ...         return jnp.maximum(x, 0)
    >>> print(Orthant().polar.project([3, -2]))
    [ 0. -2.]
    """

    @property
    def dual(self) -> "Cone":
        """K* = {y: ⟨x, y⟩ ≥ 0 for all x in K}."""
        return DualCone(self)

    @property
    def polar(self) -> "Cone":
        """K° = −K*. Every point is the sum of its projections onto K and K°."""
        return PolarCone(self)

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        """The projection onto the polar, by Moreau's decomposition.

        The difference cancels near K, and a second projection takes the noise back into the
        polar. A cone with a direct formula overrides this.
        """
        point, report = self._solve(x)
        noise, _ = lax.stop_gradient(self)._solve(lax.stop_gradient(x - point))
        return x - point - noise, report

    @staticmethod
    def _adapt(project: Callable[..., Array]) -> Callable[..., Array]:
        return lambda self, x: at_unit_scale(lambda x, cone: project(cone, x), x, ratios=(self,))


class SelfDualCone(Cone):
    """A cone that equals its dual."""

    @property
    def dual(self) -> Cone:
        """The cone itself."""
        return self

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        point, report = self._solve(-x)
        return -point, report


class _DerivedCone(Cone):
    """A cone of the same items as another."""

    cone: Cone

    @property
    def item_ndim(self) -> int:  # type: ignore[override]
        return self.cone.item_ndim

    @property
    def _accepts_complex(self) -> bool:  # type: ignore[override]
        return self.cone._accepts_complex

    @property
    def _positional(self) -> bool:  # type: ignore[override]
        return self.cone._positional

    @property
    def _hermitian(self) -> bool:  # type: ignore[override]
        return self.cone._hermitian

    @property
    def _length(self) -> int | None:
        return self.cone._length

    def _parts(self, shape: Shape | None) -> list[tuple[Set, Any]]:
        return [(self.cone, shape)]


class PolarCone(_DerivedCone):
    """What `cone.polar` returns."""

    @property
    def polar(self) -> Cone:
        """The original cone."""
        return self.cone

    def _solve(self, x: Array) -> tuple[Array, Report]:
        return self.cone._solve_polar(x)

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        return self.cone._solve(x)

    def __repr__(self) -> str:
        return f"{self.cone!r}.polar"


class DualCone(_DerivedCone):
    """What `cone.dual` returns."""

    @property
    def dual(self) -> Cone:
        """The original cone."""
        return self.cone

    def _solve(self, x: Array) -> tuple[Array, Report]:
        point, report = self.cone._solve_polar(-x)
        return -point, report

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        point, report = self.cone._solve(-x)
        return -point, report

    def __repr__(self) -> str:
        return f"{self.cone!r}.dual"
