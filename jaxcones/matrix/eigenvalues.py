"""Sets of Hermitian matrices that are defined by their eigenvalues."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone, SelfDualCone
from jaxcones.core.inputs import as_count
from jaxcones.core.linear import linear_part
from jaxcones.core.pytree import build, is_traced, parameter, static
from jaxcones.core.sets import Requirements, Set
from jaxcones.core.solution import Report
from jaxcones.matrix.eigen_lift import eigen_lift
from jaxcones.matrix.spectral_set import LiftedSet, LinearSpectralSet, SpectralCone, leading_entries
from jaxcones.matrix.spectrum import SpectrumMap
from jaxcones.numerics import matrix_sign
from jaxcones.numerics.arrays import hermitian_part
from jaxcones.vector.box import Box, NonnegativeCone, bounds_requirements, descending_bounds
from jaxcones.vector.ratio import RatioCone
from jaxcones.vector.simplex import CappedSimplex, Simplex, size_requirements


def check_square(owner: Set, shape: Shape) -> None:
    """Raises `ValueError` unless the items are square matrices."""
    if shape[0] != shape[1]:
        raise owner._wrong_shape(shape, "square matrices")


class EigenvalueSet(LinearSpectralSet):
    """The real symmetric or complex Hermitian matrices whose eigenvalues lie in a vector set."""

    _hermitian: ClassVar[bool] = True

    def _check_shape(self, shape: Shape) -> None:
        check_square(self, shape)
        super()._check_shape(shape)

    def _lift(self, spectrum_map: SpectrumMap, x: Array) -> tuple[Array, Array, Report]:
        return eigen_lift(spectrum_map, x)

    def _linear_min_near(self, c: Array, centre: Array, radius: Array) -> tuple[Array, Report]:
        """Subproblem (22): each eigenvalue stays within `radius` of the centre's."""
        region = linear_part(self, self._spectra(c)), jnp.linalg.eigvalsh(centre)[::-1], radius
        return self._apply(_maximise_near, region, -c, ordered=True)


def _maximise_near(region: Any, values: Array) -> tuple[Array, Report]:
    spectra, centre, radius = region
    return spectra._linear_min_near(-values, centre, radius)


class PSDCone(EigenvalueSet, SelfDualCone):
    """The positive semidefinite matrices, real symmetric or complex Hermitian.

    The derivative is right at repeated eigenvalues, where that of `eigh` is NaN.

    Args:
        method: "auto" is exact. "matmul" uses matrix products alone, which suits accelerators.
            It errs by at most 1e-4·‖X‖ in float32 and 1e-9·‖X‖ in float64.

    >>> print(jc.PSDCone().project([[1, 2], [2, 1]]).round(4))
    [[1.5 1.5]
     [1.5 1.5]]
    """

    method: str = static(default="auto", kw_only=True)

    def _check_fields(self) -> None:
        if self.method not in ("auto", "matmul"):
            raise ValueError(f"PSDCone needs method 'auto' or 'matmul', but got {self.method!r}")

    def _spectra(self, x: Array) -> Set:
        return NonnegativeCone()

    def _solve(self, x: Array) -> tuple[Array, Report]:
        if self.method == "matmul":
            return matrix_sign.positive_part(hermitian_part(x)), Report.exact(x)
        return super()._solve(x)

    def _as_shifted_psd(self, x: Array) -> tuple[Array, Array] | None:
        return (jnp.zeros_like(x), jnp.array(True)) if self.method == "auto" else None

    def _rounding(self, x: Array) -> float:
        return matrix_sign.error_bound(x) if self.method == "matmul" else super()._rounding(x)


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
    _has_floor: ClassVar[bool] = True

    def _check_fields(self) -> None:
        self._check_agree("lower", "upper")

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        self._check_broadcasts(shape[0], "lower", "upper")

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield from bounds_requirements(xp, self.lower, self.upper)
        lower, upper = descending_bounds(xp, self.lower, self.upper)
        yield lower <= upper, "bounds that a descending spectrum can meet"

    def _nonconvexity(self, shape: Shape) -> str | None:
        if is_traced(self):
            return None
        bounds = descending_bounds(np, np.atleast_1d(self.lower), np.atleast_1d(self.upper))
        if all(np.all(bound == bound[..., :1]) for bound in bounds):
            return None
        return "its bounds differ from one eigenvalue to the next"

    def _as_shifted_psd(self, x: Array) -> tuple[Array, Array] | None:
        floor = self.lower.min()
        holds = (self.upper == jnp.inf).all() & (self.lower == floor).all() & (floor > -jnp.inf)
        return jnp.where(holds & jnp.eye(len(x), dtype=bool), floor, 0).astype(x.dtype), holds

    @property
    def _ordered(self) -> bool:  # type: ignore[override]
        return self.lower.size > 1 or self.upper.size > 1

    def _spectra(self, x: Array) -> Set:
        lower, upper = descending_bounds(jnp, self.lower, self.upper)
        return build(Box, lower=lower, upper=upper)


class ConditionNumberCone(EigenvalueSet, SpectralCone):
    """The positive semidefinite matrices with λ₁ ≤ kappa·λₙ, for a finite kappa ≥ 1.

    >>> print(jc.ConditionNumberCone(2).project([[5, 0], [0, 0]]).round(4))
    [[4. 0.]
     [0. 2.]]
    """

    kappa: Any = parameter(0)
    _has_floor: ClassVar[bool] = True

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        yield (self.kappa >= 1) & (self.kappa < xp.inf), "a finite kappa ≥ 1"

    def _spectra(self, x: Array) -> Set:
        return build(RatioCone, kappa=self.kappa)


class Spectraplex(EigenvalueSet):
    """The positive semidefinite matrices of a given trace: at trace 1, the density matrices.

    >>> print(jc.Spectraplex().project([[1, 0], [0, 0.5]]))
    [[0.75 0.  ]
     [0.   0.25]]
    """

    trace: Any = parameter(0, default=1.0)

    def _requirements(self, xp: Any, shape: Shape | None) -> Requirements:
        return size_requirements(xp, "trace", self.trace)

    def _spectra(self, x: Array) -> Set:
        return build(Simplex, total=self.trace)


class Fantope(EigenvalueSet):
    """{X: 0 ⪯ X ⪯ I, trace X = k}, the convex hull of the projectors of rank k.

    >>> print(jc.Fantope(1).linear_min([[2, 0], [0, 1]]).x)
    [[0. 0.]
     [0. 1.]]
    """

    k: int = static()

    def _check_fields(self) -> None:
        self.k = as_count(self.k, "Fantope: k", least=0)

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        if shape[0] < self.k:
            raise self._wrong_shape(shape, f"at least k = {self.k} rows")

    def _spectra(self, x: Array) -> Set:
        one = jnp.ones((), x.real.dtype)
        return build(CappedSimplex, total=self.k * one, upper=one)


class LowRankPSD(EigenvalueSet):
    """The positive semidefinite matrices of rank at most k. The set is not convex.

    >>> print(jc.LowRankPSD(1).project([[3, 0], [0, 2]]))
    [[3. 0.]
     [0. 0.]]
    """

    k: int = static()
    _ordered: ClassVar[bool] = True

    def _check_fields(self) -> None:
        self.k = as_count(self.k, "LowRankPSD: k", least=0)

    def _nonconvexity(self, shape: Shape) -> str | None:
        return "it limits the rank" if 0 < self.k < shape[0] else None

    def _spectra(self, x: Array) -> Set:
        return leading_entries(self.k, x, 0)


class Eigenvalues(LiftedSet, EigenvalueSet):
    """The Hermitian matrices whose eigenvalues lie in a permutation-invariant set of vectors.

    If `vector_set` is a `Cone`, so is the result.

    >>> print(jc.Eigenvalues(jc.L1Ball(1)).project([[1, 0], [0, -2]]))
    [[ 0.  0.]
     [ 0. -1.]]
    """

    _has_floor: ClassVar[bool] = True

    def __new__(cls, vector_set: Any = None) -> "Eigenvalues":
        is_cone = cls is Eigenvalues and isinstance(vector_set, Cone)
        return super().__new__(EigenvaluesCone if is_cone else cls)


class EigenvaluesCone(Eigenvalues, SpectralCone):
    """What `Eigenvalues` returns for a cone."""
