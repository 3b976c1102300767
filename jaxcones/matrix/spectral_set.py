"""What every set on a lift shares: a matrix set is a vector set plus a decomposition."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone
from jaxcones.core.guard import Kernel
from jaxcones.core.linear import LinearSet, linear_part
from jaxcones.core.pytree import build
from jaxcones.core.sets import Set, check_vector_set
from jaxcones.core.solution import Report
from jaxcones.matrix.spectrum import SpectrumMap
from jaxcones.numerics.arrays import epsilon
from jaxcones.numerics.scaling import magnitude
from jaxcones.vector.box import Box


class SpectralSet(Set):
    """The real or complex matrices whose spectrum lies in a set of vectors."""

    item_ndim: ClassVar[int] = 2
    _accepts_complex: ClassVar[bool] = True
    # Whether `_spectra` describes descending spectra only, not every permutation.
    _ordered: ClassVar[bool] = False
    # Whether some choice of the parameters holds all eigenvalues above 0.
    _has_floor: ClassVar[bool] = False

    def _spectra(self, x: Array) -> Any:
        """The set of admissible spectra for matrices of the shape and precision of `x`."""
        raise NotImplementedError

    def _lift(self, spectrum_map: SpectrumMap, x: Array) -> tuple[Array, Array, Report]:
        raise NotImplementedError

    def _apply(
        self,
        kernel: Kernel,
        owner: Any,
        x: Array,
        *,
        ordered: bool = False,
        separable: bool = False,
    ) -> tuple[Array, Report]:
        """`x` with `kernel(owner, spectrum)` in place of its spectrum."""
        none = jnp.zeros(0, x.real.dtype)
        ordered = ordered or self._ordered
        spectrum_map = SpectrumMap(kernel, owner, none, ordered, separable, self._has_floor)
        return self._lift(spectrum_map, x)[1:]

    def _solve(self, x: Array) -> tuple[Array, Report]:
        spectra = self._spectra(x)
        return self._apply(type(spectra)._solve, spectra, x, separable=spectra._separable)


class LinearSpectralSet(SpectralSet, LinearSet):
    """The minimiser of ⟨C, X⟩ shares its vectors with −C, in the same order (Theorem 5)."""

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return self._apply(_maximise, linear_part(self, self._spectra(c)), -c)


def _maximise(spectra: LinearSet, values: Array) -> tuple[Array, Report]:
    # The sign of a value that is zero but for rounding must not make the problem unbounded.
    noise = 4 * len(values) ** 0.5 * epsilon(values) * magnitude(values)
    return spectra._linear_min(jnp.where(jnp.abs(values) <= noise, 0, -values))


def leading_entries(k: int, x: Array, lower: float) -> Box:
    """The descending spectra of `x` whose first k entries are at least `lower`, and the rest 0."""
    leading, zero = jnp.arange(min(x.shape)) < k, jnp.zeros((), x.real.dtype)
    return build(
        Box, lower=jnp.where(leading, lower, zero), upper=jnp.where(leading, jnp.inf, zero)
    )


class SpectralCone(SpectralSet, Cone):
    """The polar of a lifted cone is the lift of the polar."""

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        spectra = self._spectra(x)
        return self._apply(type(spectra)._solve_polar, spectra, x, separable=spectra._separable)


class LiftedSet(LinearSpectralSet):
    """The lift of a set that the user chooses."""

    vector_set: Set
    _ordered: ClassVar[bool] = True

    def _check_fields(self) -> None:
        name = type(self).__name__
        check_vector_set(name, self.vector_set)
        if self.vector_set._positional:
            raise ValueError(
                f"{name} needs a set that is the same in every order of the entries, and "
                f"{self.vector_set!r} is not. To constrain eigenvalues by their rank, use "
                "EigenvalueBox or EigenvaluePolyhedron"
            )

    def _parts(self, shape: Shape | None) -> list[tuple[Set, Any]]:
        return [(self.vector_set, shape and (min(shape),))]

    def _spectra(self, x: Array) -> Set:
        return self.vector_set
