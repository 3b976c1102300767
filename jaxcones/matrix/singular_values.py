"""Sets of real or complex matrices, of any shape, that are defined by their singular values."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone
from jaxcones.core.inputs import as_count
from jaxcones.core.pytree import build, parameter, static
from jaxcones.core.sets import Requirements, Set
from jaxcones.core.solution import Report
from jaxcones.matrix.singular_lift import singular_lift
from jaxcones.matrix.spectral_set import (
    LiftedSet,
    LinearSpectralSet,
    SpectralCone,
    SpectralSet,
    leading_entries,
)
from jaxcones.matrix.spectrum import SpectrumMap
from jaxcones.vector.balls import L1Ball, LinfBall, radius_requirements
from jaxcones.vector.box import Box


class SingularValueSet(SpectralSet):
    """The matrices whose singular values lie in a vector set."""

    def _lift(self, spectrum_map: SpectrumMap, x: Array) -> tuple[Array, Array, Report]:
        return singular_lift(spectrum_map, x)


class _MatrixBall(SingularValueSet, LinearSpectralSet):
    radius: Any = parameter(0, default=1.0)

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        return radius_requirements(xp, self.radius)


class NuclearBall(_MatrixBall):
    """The matrices whose singular values sum to at most `radius`.

    >>> print(jc.NuclearBall(2).project([[3, 0, 0], [0, 2, 0]]).round(4) + 0)
    [[1.5 0.  0. ]
     [0.  0.5 0. ]]
    """

    def _spectra(self, x: Array) -> Set:
        return build(L1Ball, radius=self.radius)


class SpectralNormBall(_MatrixBall):
    """The matrices whose largest singular value is at most `radius`.

    >>> print(jc.SpectralNormBall().distance([[0, 3], [0.5, 0]]))
    2.0
    """

    def _spectra(self, x: Array) -> Set:
        return build(LinfBall, radius=self.radius)


class LowRank(SingularValueSet):
    """The matrices of rank at most k. The set is not convex.

    >>> print(jc.LowRank(1).distance([[3, 0], [0, 2]]))
    2.0
    """

    k: int = static()
    _ordered: ClassVar[bool] = True

    def _check_fields(self) -> None:
        self.k = as_count(self.k, "LowRank: k", least=0)

    def _nonconvexity(self, shape: Shape) -> str | None:
        return "it limits the rank" if 0 < self.k < min(shape) else None

    def _spectra(self, x: Array) -> Set:
        return leading_entries(self.k, x, -jnp.inf)


class Stiefel(SingularValueSet):
    """The matrices with orthonormal columns, or rows if they are wide. The set is not convex.

    >>> print(jc.Stiefel().project([[0, 3], [0.5, 0]]).round(4) + 0)
    [[0. 1.]
     [1. 0.]]
    """

    def _nonconvexity(self, shape: Shape) -> str | None:
        return "a mean of orthonormal frames is not orthonormal"

    def _spectra(self, x: Array) -> Set:
        one = jnp.ones((), x.real.dtype)
        return build(Box, lower=one, upper=one)


class SingularValues(LiftedSet, SingularValueSet):
    """The matrices whose singular values lie in a permutation- and sign-invariant set of vectors.

    If `vector_set` is a `Cone`, so is the result.

    >>> print(jc.SingularValues(jc.L2Ball(1)).distance([[3, 0], [0, 4]]).round(4))
    4.0
    """

    def __new__(cls, vector_set: Any = None) -> "SingularValues":
        is_cone = cls is SingularValues and isinstance(vector_set, Cone)
        return super().__new__(SingularValuesCone if is_cone else cls)


class SingularValuesCone(SingularValues, SpectralCone):
    """What `SingularValues` returns for a cone."""
