"""The positive part (X + X·sign X)/2 of a Hermitian matrix, from matrix products alone.

The sign is a composition of odd quintics, each the best fit to 1 on the interval that the one
before leaves. Eigenvalues above `_resolution`·‖X‖ reach ±1. A smaller one errs by less than
half its own size.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcones.numerics.arrays import (
    divide,
    epsilon,
    hermitian_part,
    inner,
    matmul,
    square_root,
    times,
)
from jaxcones.numerics.rules import custom_jvp
from jaxcones.numerics.scaling import at_unit_scale

# A fit on a wider interval dips so near 0 that large eigenvalues lose their digits there.
_WIDEST = 1 / 20
# Rounding may push an eigenvalue a little beyond its interval, where a quintic soars.
_MARGIN = 1.01


def error_bound(like: Array) -> float:
    """The promised error, relative to the Frobenius norm."""
    return 1e-4 if epsilon(like) > 1e-10 else 1e-9


def _resolution(like: Array) -> float:
    """n small eigenvalues err by √n/10 of this at most, which keeps the bound to n = 10,000."""
    return error_bound(like) / 10


def _best_quintic(low: float, high: float) -> np.ndarray:
    """(a, b, c) with ax + bx³ + cx⁵ nearest to 1 on [low, high], by Remez's exchange."""
    nodes = low + (high - low) * np.array([0, 0.25, 0.75, 1])
    for _ in range(10):
        system = np.column_stack([nodes, nodes**3, nodes**5, [1, -1, 1, -1]])
        a, b, c, _ = np.linalg.solve(system, np.ones(4))
        nodes[1:3] = np.sqrt(np.sort(np.roots([5 * c, 3 * b, a]).real))
    return np.array([a, b, c])


@functools.cache
def _schedule(low: float, eps: float) -> np.ndarray:
    """Quintics that together take [low, 1] to within eps of 1."""
    steps, high = [], 1.0
    while 1 - low > eps:
        if low < 0.95:
            a, b, c = _best_quintic(max(low, _WIDEST * high), _MARGIN * high)
        else:
            a, b, c = 15 / 8, -10 / 8, 3 / 8  # The fit's limit, which converges cubically.
        x = np.linspace(low, high, 2001)
        image = x * (a + x * x * (b + c * x * x))
        low, high = image.min(), image.max()
        steps.append((a, b, c))
    return np.array(steps)


def positive_part(matrix: Array) -> Array:
    """The projection onto the PSD cone, within `error_bound`."""
    return at_unit_scale(_positive_part, matrix)


def _part_and_sign(x: Array) -> tuple[Array, Array]:
    def step(sign: Array, quintic: Array) -> tuple[Array, None]:
        square = matmul(sign, sign)
        even = times(square, quintic[1]) + times(matmul(square, square), quintic[2])
        return hermitian_part(times(sign, quintic[0]) + matmul(sign, even)), None

    size = lax.stop_gradient(square_root(inner(x, x)))
    schedule = jnp.asarray(_schedule(_resolution(x), 4 * epsilon(x)), size.dtype)
    sign, _ = lax.scan(step, times(x, divide(1.0, size)), schedule)
    part = 0.5 * (x + hermitian_part(matmul(x, sign)))
    # What is left of a negative definite matrix is noise, and would not be semidefinite.
    return jnp.where(inner(part, part) <= (_resolution(x) * size) ** 2, 0, part), sign


@custom_jvp
def _positive_part(x: Array) -> Array:
    return _part_and_sign(x)[0]


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A move within the positive eigenspace is kept, and one within the negative is dropped.

    Only the move across the two goes through the steps. The quintics oscillate, and would blow
    the others up on the way, and their rounding errors with them.
    """
    (x,), (move,) = primals, tangents
    part, through_steps, sign = jax.linearize(_part_and_sign, x, has_aux=True)
    left, right = matmul(sign, move), matmul(move, sign)
    mirrored = matmul(left, sign)
    return part, 0.25 * (move + left + right + mirrored) + through_steps(0.5 * (move - mirrored))
