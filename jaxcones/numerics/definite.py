"""Keeping a positive definite result definite after rounding, so that Cholesky's method takes it.

That method succeeds if the matrix, scaled to a unit diagonal, has eigenvalues above a few eps.
Rounding a product B·Bᴴ errs by about as much on the same scale, however B is graded.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, epsilon, every, times
from jaxcones.numerics.staging import SHORT, pinned


def keep_definite(matrix: Array, product: Array, definite: Array) -> Array:
    """`matrix`, or a matrix within rounding of it that has a Cholesky factor. No derivative.

    The repair is a mean of `product` and its diagonal. So it keeps the diagonal, and stays in
    every convex set of eigenvalues.

    Args:
        matrix: A Hermitian result, which is kept unless it is within rounding of singular.
        product: The same result, computed as B·Bᴴ.
        definite: Whether the exact result is positive definite.
    """
    matrix, product = lax.stop_gradient((matrix, product))
    diagonal = jnp.eye(len(matrix), dtype=bool)
    repaired = jnp.where(diagonal, product, times(product, 1 - _margin(matrix)))
    return jnp.where(pinned(definite & ~is_safely_definite(matrix)), repaired, matrix)


def is_safely_definite(matrix: Array) -> Array:
    """Whether a Cholesky factor exists with half the margin to spare, and so in any rounding."""
    diagonal = jnp.eye(len(matrix), dtype=bool)
    return _has_factor(jnp.where(diagonal, times(matrix, 1 - _margin(matrix) / 2), matrix))


def _margin(matrix: Array) -> float:
    # The errors of a row add up in step at worst, and in a long row at random. The second bound
    # is half of what `contains` allows.
    return min(2 * len(matrix) + 4, 12 * len(matrix) ** 0.5) * epsilon(matrix)


def _has_factor(matrix: Array) -> Array:
    """Whether every pivot of Cholesky's method is positive."""
    n = len(matrix)
    if matrix.size > SHORT:
        return every(jnp.diagonal(lax.linalg.cholesky(matrix, symmetrize_input=False)).real > 0)
    # A library call for each tiny matrix would cost more than the whole projection.
    lower = {(i, j): matrix[i, j] for i in range(n) for j in range(i + 1)}
    positive = jnp.array(True)
    for k in range(n):
        pivot = lower[k, k].real
        positive &= pivot > 0
        inverse = divide(1.0, pivot)
        for i, j in lower:
            if j > k:
                lower[i, j] -= times(lower[i, k], inverse) * lower[j, k].conj()
    return positive
