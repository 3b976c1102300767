"""Hyperplanes, half-spaces and affine subspaces."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.batching import Shape
from jaxcones.core.pytree import parameter
from jaxcones.core.sets import Requirements, Set
from jaxcones.core.solution import Report, Status
from jaxcones.numerics.arrays import divide, epsilon, inner, matmul
from jaxcones.numerics.constraints import Constraints, Face, on_face, unit_rows
from jaxcones.numerics.scaling import magnitude, norm, powers_of_two
from jaxcones.numerics.singular import svd
from jaxcones.vector.polyhedron import check_rows


class _OneRow(Set):
    a: Any = parameter(1)
    b: Any = parameter(0)

    def _check_fields(self) -> None:
        if self.a.ndim == 0:
            raise ValueError(f"{type(self).__name__} needs a vector a, but got a scalar")

    @property
    def _length(self) -> int:
        return self.a.shape[-1]

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield xp.isfinite(self.a).all(-1) & (self.a != 0).any(-1), "a finite, nonzero a"
        yield xp.isfinite(self.b), "a finite b"

    def _onto_plane(self, x: Array) -> tuple[Array, Array]:
        """The nearest point with ⟨a, x⟩ = b, and whether x lies above that plane."""
        down = powers_of_two(magnitude(self.a))[0]
        a, b = self.a * down, self.b * down
        normal, excess = a / inner(a, a), inner(a, x) - b
        x = x - excess * normal
        # The second step takes out the first one's rounding, which is on the scale of the input.
        return x - lax.stop_gradient((inner(a, x) - b) * normal), excess > 0


class Hyperplane(_OneRow):
    """{x: ⟨a, x⟩ = b}.

    >>> print(jc.Hyperplane([1, 1], 1).project([0, 0]))
    [0.5 0.5]
    """

    def _project(self, x: Array) -> Array:
        return self._onto_plane(x)[0]


class Halfspace(_OneRow):
    """{x: ⟨a, x⟩ ≤ b}.

    >>> print(jc.Halfspace([1, 1], 1).project([2, 1]))
    [1. 0.]
    """

    def _project(self, x: Array) -> Array:
        point, above = self._onto_plane(x)
        return jnp.where(above, point, x)


class Affine(Set):
    """{x: Ax = b}. Rows may depend on each other; if they contradict, the status is `INFEASIBLE`.

    >>> print(jc.Affine([[1, 1, 0], [2, 2, 0]], [1, 2]).project([0, 0, 7]).round(4))
    [0.5 0.5 7. ]
    """

    A: Any = parameter(2)
    b: Any = parameter(1)
    _can_fail: ClassVar[bool] = True

    def _check_fields(self) -> None:
        check_rows(self, "A", "b")

    @property
    def _length(self) -> int:
        return self.A.shape[-1]

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield xp.isfinite(self.A), "a finite A"
        yield xp.isfinite(self.b), "a finite b"

    def _solve(self, x: Array) -> tuple[Array, Report]:
        if not len(self.A):
            return x, Report.exact(x)
        rows = Constraints(*unit_rows(self.A, jnp.broadcast_to(self.b, len(self.A))))
        A, b, point = lax.stop_gradient((rows.A, rows.b, x))
        left, values, right = svd(A)
        kept = values > 4 * max(A.shape) ** 0.5 * epsilon(x) * values.max()
        inverse = matmul(left * jnp.where(kept, divide(1.0, values), 0)[None, :], right.T)

        nearest = matmul(b, inverse)
        nearest += matmul(b - matmul(A, nearest), inverse)
        allowed = epsilon(x) ** 0.8 * (norm(b) + values.max() * norm(nearest))
        empty = (norm(b - matmul(A, nearest)) > 4 * allowed) | ((A == 0).all(1) & (b != 0)).any()
        point = jnp.where(kept.sum() == len(x), nearest, point)
        for _ in range(3):
            point += matmul(b - matmul(A, point), inverse)
        index = jnp.arange(len(A), dtype=jnp.int32)
        point = on_face(rows, Face(index, index, inverse), x, point)
        return point, Report.exact(x).flag(empty, Status.INFEASIBLE)
