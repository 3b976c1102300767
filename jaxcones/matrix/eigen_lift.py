"""The eigenvalue lift: from a projection of spectra to a projection of Hermitian matrices.

If X = V·diag(w)·Vᴴ and p is the projection of w, the projection of X is V·diag(p)·Vᴴ.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxcones.core.solution import Report
from jaxcones.matrix.definite import keep_definite
from jaxcones.matrix.differences import divided_differences, inverse_gaps_between_clusters
from jaxcones.matrix.spectrum import SpectrumMap, linearize_spectrum
from jaxcones.numerics import eigen
from jaxcones.numerics.arrays import (
    adjoint,
    diagonal_of,
    every,
    hermitian_part,
    matmul,
    times,
)
from jaxcones.numerics.derivatives import is_differentiated, known_value
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.rules import custom_jvp
from jaxcones.numerics.scaling import magnitude
from jaxcones.numerics.staging import SHORT, stored
from jaxcones.numerics.transposition import linear_map


def compose(values: Array, vectors: Array) -> Array:
    """V·diag(values)·Vᴴ, exactly Hermitian."""
    return hermitian_part(matmul(times(vectors, values[None, :]), adjoint(vectors)))


def _into_basis(move: Array, vectors: Array) -> Array:
    """The Hermitian part of Vᴴ·H·V."""

    def forward(move: Array, vectors: Array) -> Array:
        return hermitian_part(matmul(adjoint(vectors), matmul(move, vectors)))

    return linear_map(forward, lambda move, vectors: forward(move, vectors.T), move, vectors)


def _rebuild(
    spectrum_map: SpectrumMap, matrix: Array, values: Array, projected: Array, vectors: Array
) -> Array:
    """The projected matrix, which keeps a positive floor through rounding."""
    point = _with_spectrum(matrix, values, projected, vectors)
    if not spectrum_map.has_floor:
        return point
    return keep_definite(point, compose(projected, vectors), every(projected > 0))


def _with_spectrum(matrix: Array, values: Array, projected: Array, vectors: Array) -> Array:
    """The matrix with `projected` in place of its values: bit for bit if they are the same."""
    if matrix.size <= SHORT:
        return jnp.where(stored(every(projected == values)), matrix, compose(projected, vectors))
    # A small repair is added to the matrix, which spares its entries the rounding of V.
    small = 16 * magnitude(projected - values) <= magnitude(projected)
    change = compose(jnp.where(small, projected - values, projected), vectors)
    return jnp.where(small, matrix + change, change)


@custom_jvp
def eigen_lift(spectrum_map: SpectrumMap, matrix: Array) -> tuple[Array, Array, Report]:
    """Applies `spectrum_map` to the eigenvalues of a matrix's Hermitian part.

    Returns:
        The map's extra outputs, the matrix and the map's report.
    """
    matrix = hermitian_part(matrix)
    values, vectors = eigen.eigh(matrix)
    (extra, projected), report = spectrum_map(values)
    return extra, _rebuild(spectrum_map, matrix, values, projected, vectors), report


@eigen_lift.defjvp
def _eigen_lift_jvp(primals: Any, tangents: Any) -> Any:
    """In the eigenbasis, the map's Jacobian acts on the diagonal of a move, and each other entry
    is multiplied by the divided difference Γᵢⱼ = (pᵢ − pⱼ)/(wᵢ − wⱼ)."""
    spectrum_map, matrix = primals[0], hermitian_part(primals[1])
    values, vectors, splitting = _decompose(matrix)
    (extra, projected), report, push, jacobian = linearize_spectrum(spectrum_map, values, vectors)
    projected, slopes = stored((projected, diagonal_of(jacobian)))
    factors = divided_differences(
        projected[:, None] - projected[None, :],
        values[:, None] - values[None, :],
        slopes[:, None] - jacobian,
        (stored(magnitude(values)), stored(magnitude(projected))),
    )
    on_diagonal = jnp.eye(len(values), dtype=bool)
    factors = stored(jnp.where(on_diagonal, slopes[:, None], factors))

    move = _into_basis(tangents[1], vectors)
    # What Γ leaves out: the parameters, and the pull of each eigenvalue on the others.
    shifts = jnp.zeros_like(values) if spectrum_map.separable else diagonal_of(move).real
    d_extra, d_projected = push(tangents[0], shifts)
    rest = jnp.where(on_diagonal, (d_projected - slopes * shifts)[:, None], 0)
    change = times(move, factors) + rest.astype(move.dtype)
    if len(values) > 2:
        needed = is_differentiated(matrix)
        term = _cluster_term(splitting, factors, jnp.where(needed, move, 0), values)
        change = change + jnp.where(needed, term, 0)
    tangent = _into_basis(change, adjoint(vectors))

    point = _rebuild(spectrum_map, matrix, values, projected, vectors)
    point = known_value(lambda *args: eigen_lift(*args)[1], point, *primals)
    return (extra, point, report), (d_extra, tangent, zero_from_primal(report))


# Second derivatives differentiate the rule above. Eigenvectors of a repeated eigenvalue have no
# derivative, so the part of a move that would turn them is carried as a matrix of its own.


@custom_jvp
def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """w, V and the splitting E in X = V·(diag(w) + E)·Vᴴ. E is zero, but its derivative is not."""
    return *eigen.eigh(matrix), varying_like(jnp.zeros_like(matrix), matrix)


@_decompose.defjvp
def _decompose_jvp(primals: Any, tangents: Any) -> Any:
    values, vectors, splitting = _decompose(*primals)
    move = matmul(adjoint(vectors), matmul(tangents[0], vectors))
    inverse_gaps = inverse_gaps_between_clusters(values)
    within = (inverse_gaps == 0) & ~jnp.eye(len(values), dtype=bool)
    turn = matmul(vectors, times(move, -inverse_gaps))
    return (values, vectors, splitting), (diagonal_of(move).real, turn, jnp.where(within, move, 0))


def _cluster_term(splitting: Array, factors: Array, move: Array, values: Array) -> Array:
    """The change in Γ∘H when E splits a cluster, before the Hermitian part is taken.

    For i and k in one cluster and j outside it, Eᵢₖ·Hₖⱼ is weighted by the second divided
    difference (Γᵢₖ − Γₖⱼ)/(wᵢ − wⱼ).
    """
    coupled = matmul(times(splitting, factors), move) - matmul(splitting, times(move, factors))
    return times(coupled, 2 * inverse_gaps_between_clusters(values))
