"""The image of a set under an orthogonal matrix."""

from typing import Any

from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone
from jaxcones.core.linear import LinearSet, linear_part
from jaxcones.core.pytree import parameter
from jaxcones.core.sets import Requirements, Set, check_vector_set
from jaxcones.core.solution import Report
from jaxcones.numerics.arrays import matmul


class Transformed(LinearSet):
    """H·set = {Hx: x in set}, for a set of vectors and an orthogonal matrix H.

    If `set` is a `Cone`, so is the result.

    >>> swap = [[0, 1], [1, 0]]
    >>> print(jc.Transformed(jc.SecondOrderCone(), swap).project([2, 0]))
    [1. 1.]
    """

    set: Set
    H: Any = parameter(2)

    def __new__(cls, set: Any = None, H: Any = None) -> "Transformed":
        is_cone = cls is Transformed and isinstance(set, Cone)
        return super().__new__(TransformedCone if is_cone else cls)

    def _check_fields(self) -> None:
        check_vector_set("Transformed", self.set)
        if self.H.ndim < 2 or self.H.shape[-1] != self.H.shape[-2]:
            raise ValueError(f"Transformed needs a square matrix H, but got shape {self.H.shape}")

    @property
    def _length(self) -> int:
        return self.H.shape[-1]

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        product = matmul if xp.__name__ == "jax.numpy" else xp.matmul
        gram = product(xp.swapaxes(self.H, -1, -2), self.H)
        identity = xp.eye(gram.shape[-1], dtype=gram.dtype)
        # Loose enough for a matrix that was computed in float32, or typed to five digits.
        yield xp.abs(gram - identity) <= 1e-4, "an orthogonal H, with HᵀH = I"

    def _parts(self, shape: Shape | None) -> list[tuple[Set, Any]]:
        return [(self.set, shape)]

    def _through(self, kernel: Any, x: Array) -> tuple[Array, Report]:
        point, report = kernel(matmul(self.H.T, x))
        return matmul(self.H, point), report

    def _solve(self, x: Array) -> tuple[Array, Report]:
        return self._through(self.set._solve, x)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return self._through(linear_part(self, self.set)._linear_min, c)


class TransformedCone(Transformed, Cone):
    """What `Transformed` returns for a cone."""

    set: Cone

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        return self._through(self.set._solve_polar, x)
