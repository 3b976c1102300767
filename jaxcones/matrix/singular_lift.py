"""The singular-value lift: if X = U·diag(s)·Vᴴ and p is the projection of s, that of X is
U·diag(p)·Vᴴ."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcones.core.solution import Report
from jaxcones.matrix.differences import divided_differences, inverse_gaps_between_clusters
from jaxcones.matrix.spectrum import SpectrumMap, linearize_spectrum
from jaxcones.numerics.arrays import (
    adjoint,
    diagonal_of,
    epsilon,
    every,
    hermitian_part,
    matmul,
    times,
)
from jaxcones.numerics.derivatives import known_value
from jaxcones.numerics.rules import custom_jvp
from jaxcones.numerics.scaling import magnitude
from jaxcones.numerics.singular import svd
from jaxcones.numerics.staging import stored


def singular_lift(spectrum_map: SpectrumMap, matrix: Array) -> tuple[Array, Array, Report]:
    """Applies `spectrum_map` to the singular values. Returns what `eigen_lift` does."""
    if matrix.shape[0] >= matrix.shape[1]:
        return _lift_tall(spectrum_map, matrix)
    extra, point, report = _lift_tall(spectrum_map, matrix.T)
    return extra, point.T, report


def _rebuild(matrix: Array, left: Array, values: Array, projected: Array, right: Array) -> Array:
    """The projected matrix. A member of the set comes back bit for bit."""
    product = matmul(times(left, projected[None, :]), adjoint(right))
    return jnp.where(stored(every(projected == values)), matrix, product)


@custom_jvp
def _lift_tall(spectrum_map: SpectrumMap, matrix: Array) -> tuple[Array, Array, Report]:
    left, values, right = svd(matrix)
    (extra, projected), report = spectrum_map(values)
    return extra, _rebuild(matrix, left, values, projected, right), report


@_lift_tall.defjvp
def _lift_tall_jvp(primals: Any, tangents: Any) -> Any:
    """In the singular bases, the Hermitian part of a move is treated as by the eigenvalue lift.

    The skew part pairs sᵢ with −sⱼ, so it is multiplied by (pᵢ + pⱼ)/(sᵢ + sⱼ). The part outside
    the range of U is multiplied by pⱼ/sⱼ, which is the diagonal of that.
    """
    spectrum_map, matrix = primals
    left, values, right = _decompose(matrix)
    (extra, projected), report, push, jacobian = linearize_spectrum(spectrum_map, values, right)
    on_diagonal, slopes = jnp.eye(len(values), dtype=bool), diagonal_of(jacobian)
    coupling = jnp.where(on_diagonal, 0, jacobian)
    across, skew = (
        divided_differences(
            projected[:, None] + sign * projected[None, :],
            values[:, None] + sign * values[None, :],
            slopes[:, None] + sign * coupling,
            (stored(magnitude(values)), stored(magnitude(projected))),
        )
        for sign in (-1, 1)
    )

    turned = matmul(tangents[1], right)
    move = matmul(adjoint(left), turned)
    d_extra, d_projected = push(tangents[0], diagonal_of(move).real)
    even = hermitian_part(move)
    change = jnp.where(on_diagonal, d_projected[:, None].astype(move.dtype), times(even, across))
    change = matmul(left, change + times(move - even, skew))
    if matrix.shape[0] > matrix.shape[1]:
        change += times(turned - matmul(left, move), diagonal_of(skew)[None, :])

    point = _rebuild(matrix, left, values, projected, right)
    point = known_value(lambda *args: _lift_tall(*args)[1], point, *primals)
    return (extra, point, report), (
        d_extra,
        matmul(change, adjoint(right)),
        zero_from_primal(report),
    )


@custom_jvp
def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """`svd`, for second derivatives. They stay finite at repeated and zero singular values."""
    return svd(matrix)


@_decompose.defjvp
def _decompose_jvp(primals: Any, tangents: Any) -> Any:
    left, values, right = _decompose(*primals)
    turned = matmul(tangents[0], right)
    move = matmul(adjoint(left), turned)
    sums = values[:, None] + values[None, :]
    apart = sums > epsilon(values) ** 0.5 * magnitude(values)
    inverse_sums = jnp.where(apart, 1 / jnp.where(apart, sums, 1), 0)
    even = hermitian_part(move)
    together = times(even, -inverse_gaps_between_clusters(values))
    opposed = times(move - even, inverse_sums)
    outside = times(turned - matmul(left, move), 2 * diagonal_of(inverse_sums)[None, :])
    d_left, d_right = matmul(left, together + opposed) + outside, matmul(right, together - opposed)
    return (left, values, right), (d_left, diagonal_of(move).real, d_right)
