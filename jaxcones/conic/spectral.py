"""Sets of matrices on flat vectors: packed eigenvalue sets, and the spectral cones of SCS."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcones.conic.packing import pack_symmetric, packed_length, side_of, unpack_symmetric
from jaxcones.core.batching import Shape
from jaxcones.core.cones import Cone
from jaxcones.core.guard import Kernel
from jaxcones.core.inputs import as_count
from jaxcones.core.linear import LinearSet, linear_part
from jaxcones.core.pytree import static
from jaxcones.core.sets import Set
from jaxcones.core.solution import Report
from jaxcones.matrix.eigen_lift import eigen_lift
from jaxcones.matrix.singular_lift import singular_lift
from jaxcones.matrix.spectrum import SpectrumMap
from jaxcones.vector.epigraphs import L1NormCone, SumLargestCone
from jaxcones.vector.logarithm import LogCone


class Packed(LinearSet):
    """A set of Hermitian matrices, acting on them as `pack_symmetric` lays them out."""

    set: Any
    complex: bool = static(default=False)

    def _parts(self, shape: Shape | None) -> list[tuple[Set, Any]]:
        return [(self.set, shape and (side_of(shape[0], self.complex),) * 2)]

    def _through(self, kernel: Any, x: Array) -> tuple[Array, Report]:
        point, report = kernel(unpack_symmetric(x, complex=self.complex))
        return pack_symmetric(point), report

    def _solve(self, x: Array) -> tuple[Array, Report]:
        return self._through(self.set._solve, x)

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        return self._through(self.set._solve_polar, x)

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        return self._through(linear_part(self, self.set)._linear_min, c)


class FlatSpectralCone(Cone):
    """A few scalars and then a matrix, whose spectrum joins them in a cone of vectors."""

    _positional: ClassVar[bool] = True
    _heads: ClassVar[int] = 1
    _ordered: ClassVar[bool] = False
    _has_floor: ClassVar[bool] = False

    def _spectra(self) -> Cone:
        raise NotImplementedError

    @property
    def _length(self) -> int:
        return self._heads + packed_length(vars(self)["n"])

    def _lift(self, spectrum_map: SpectrumMap, flat: Array) -> tuple[Array, Array, Report]:
        head, matrix, report = eigen_lift(spectrum_map, unpack_symmetric(flat))
        return head, pack_symmetric(matrix), report

    def _check_fields(self) -> None:
        for name, size in list(vars(self).items()):
            setattr(self, name, as_count(size, f"{type(self).__name__}: {name}"))

    def _apply(self, kernel: Kernel, x: Array) -> tuple[Array, Report]:
        spectrum_map = SpectrumMap(
            kernel, self._spectra(), x[: self._heads], self._ordered, False, self._has_floor
        )
        head, flat, report = self._lift(spectrum_map, x[self._heads :])
        return jnp.concatenate([head, flat]), report

    def _solve(self, x: Array) -> tuple[Array, Report]:
        return self._apply(type(self._spectra())._solve, x)

    def _solve_polar(self, x: Array) -> tuple[Array, Report]:
        return self._apply(type(self._spectra())._solve_polar, x)


class NuclearNormCone(FlatSpectralCone):
    """{(t, X): the singular values of X sum to at most t}, with the m × n matrix X by columns.

    >>> print(jc.NuclearNormCone(2, 2).project([0, 4, 0, 0, 1]).round(4) + 0)
    [2. 2. 0. 0. 0.]
    """

    m: int = static()
    n: int = static()

    def _spectra(self) -> Cone:
        return L1NormCone()

    @property
    def _length(self) -> int:
        return 1 + self.m * self.n

    def _lift(self, spectrum_map: SpectrumMap, flat: Array) -> tuple[Array, Array, Report]:
        head, transposed, report = singular_lift(spectrum_map, flat.reshape(self.n, self.m))
        return head, transposed.ravel(), report


class LogDetCone(FlatSpectralCone):
    """The closure of {(t, v, X): −v·log det(X/v) ≤ t, v > 0, X ≻ 0}, with the n × n X packed.

    >>> print(jc.LogDetCone(2).contains([[0, 1, 2, 0, 1], [-1, 1, 2, 0, 1]]))
    [ True False]
    """

    n: int = static()
    _heads: ClassVar[int] = 2
    _has_floor: ClassVar[bool] = True

    def _spectra(self) -> Cone:
        return LogCone()


class SumLargestEigenvaluesCone(FlatSpectralCone):
    """{(t, X): the k largest eigenvalues of X sum to at most t}, with the n × n X packed.

    >>> print(jc.SumLargestEigenvaluesCone(2, 1).project([0, 4, 0, 1]).round(4) + 0)
    [2. 2. 0. 1.]
    """

    n: int = static()
    k: int = static()
    _ordered: ClassVar[bool] = True

    def _check_fields(self) -> None:
        super()._check_fields()
        if self.k > self.n:
            raise ValueError(f"SumLargestEigenvaluesCone needs k ≤ n, but got {self!r}")

    def _spectra(self) -> Cone:
        return SumLargestCone(self.k)
