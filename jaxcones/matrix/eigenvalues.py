"""Sets of Hermitian matrices that are defined by their eigenvalues."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import SelfDualCone
from jaxcones.core.pytree import build, parameter, static
from jaxcones.core.sets import Requirements, Set
from jaxcones.core.solution import Report
from jaxcones.matrix.eigen_lift import eigen_lift
from jaxcones.matrix.spectrum import SpectrumMap
from jaxcones.vector.box import Box, NonnegativeCone, bounds_requirements, descending_bounds


class EigenvalueSet(Set):
    """The real symmetric or complex Hermitian matrices whose eigenvalues lie in a vector set."""

    item_ndim: ClassVar[int] = 2
    _accepts_complex: ClassVar[bool] = True

    def _spectra(self, n: int) -> Set:
        """The set of admissible spectra for n × n matrices."""
        raise NotImplementedError

    @property
    def _ordered(self) -> bool:
        """Whether `_spectra` describes descending spectra only, not every permutation."""
        return False

    def _check_shape(self, shape: Shape) -> None:
        if shape[0] != shape[1]:
            raise self._wrong_shape(shape, "square matrices")

    def _solve(self, x: Array) -> tuple[Array, Report]:
        spectra = self._spectra(len(x))
        none = jnp.zeros(0, x.real.dtype)
        kernel = type(spectra)._solve
        return eigen_lift(SpectrumMap(kernel, spectra, none, self._ordered, spectra._separable), x)[
            1:
        ]


class PSDCone(EigenvalueSet, SelfDualCone):
    """The positive semidefinite matrices, real symmetric or complex Hermitian.

    The derivative is right at repeated eigenvalues, where that of `eigh` is NaN.

    >>> print(jc.PSDCone().project([[1, 2], [2, 1]]).round(4))
    [[1.5 1.5]
     [1.5 1.5]]
    """

    method: str = static(default="auto", kw_only=True)

    def _check_fields(self) -> None:
        if self.method != "auto":
            raise ValueError(f"PSDCone needs method 'auto', but got {self.method!r}")

    def _spectra(self, n: int) -> Set:
        return NonnegativeCone()


class EigenvalueBox(EigenvalueSet):
    """The Hermitian matrices with lowerᵢ ≤ λᵢ ≤ upperᵢ, for eigenvalues λ in descending order.

    Args:
        lower: One bound for all eigenvalues, or one for each along the last axis. May be −inf.
        upper: The same. May be inf. Bounds that differ between eigenvalues can make the set
            non-convex; the projection is still a nearest point.

    >>> print(jc.EigenvalueBox(0.5, 2).project([[3, 0], [0, 0]]))
    [[2.  0. ]
     [0.  0.5]]
    """

    lower: Any = parameter(1)
    upper: Any = parameter(1)

    def _check_fields(self) -> None:
        self._check_agree("lower", "upper")

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        self._check_broadcasts(shape[0], "lower", "upper")

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield from bounds_requirements(xp, self.lower, self.upper)
        lower, upper = descending_bounds(xp, self.lower, self.upper)
        yield lower <= upper, "bounds that a descending spectrum can meet"

    @property
    def _ordered(self) -> bool:
        return self.lower.size > 1 or self.upper.size > 1

    def _spectra(self, n: int) -> Set:
        lower, upper = descending_bounds(jnp, self.lower, self.upper)
        return build(Box, lower=lower, upper=upper)
