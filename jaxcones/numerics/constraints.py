"""The rows of a polyhedron, and the projection onto the face where some of them are tight."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, matmul
from jaxcones.numerics.derivatives import known_value
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import powers_of_two


class Constraints(NamedTuple):
    """Gx ≤ h. Only the general rows of G are stored; the others have one or two entries.

    Attributes:
        A: The general rows, with lengths near 1.
        b: Their bounds, which may be inf.
        gaps: If given, x[i] − x[i + 1] ≥ gaps[i].
        box: If given, the lower and the upper bounds of x.
    """

    A: Array
    b: Array
    gaps: Array | None = None
    box: tuple[Array, Array] | None = None

    def bounds(self) -> Array:
        """h."""
        order = [] if self.gaps is None else [-self.gaps]
        box = [] if self.box is None else [-self.box[0], self.box[1]]
        return jnp.concatenate([self.b, *order, *box])

    def apply(self, x: Array) -> Array:
        """Gx."""
        order = [] if self.gaps is None else [x[1:] - x[:-1]]
        box = [] if self.box is None else [-x, x]
        return jnp.concatenate([matmul(self.A, x), *order, *box])

    def combine(self, weights: Array) -> Array:
        """Gᵀ·weights."""
        return matmul(weights[: len(self.A)], self.A) + self._combine_short_rows(weights)

    def row(self, index: Array) -> Array:
        """One row of G."""
        chosen = jnp.arange(len(self.bounds()), dtype=index.dtype) == index
        general = self.A[jnp.minimum(index, len(self.A) - 1)]
        return jnp.where(
            index < len(self.A), general, self._combine_short_rows(chosen.astype(self.A.dtype))
        )

    def _combine_short_rows(self, weights: Array) -> Array:
        m, n = self.A.shape
        result = jnp.zeros(n, weights.dtype)
        if self.gaps is not None:
            order = weights[m : m + n - 1]
            result += jnp.pad(order, (1, 0)) - jnp.pad(order, (0, 1))
        if self.box is not None:
            result += weights[-n:] - weights[-2 * n : -n]
        return result


def unit_rows(A: Array, b: Array) -> tuple[Array, Array]:
    """The same constraints with rows of length 1, or 0."""
    down = powers_of_two(jnp.abs(A).max(1))[0]
    A = A * down[:, None]
    inverse = lax.stop_gradient(divide(1.0, jnp.sqrt((A * A).sum(1))))
    return A * inverse[:, None], (b * down) * inverse


class Face(NamedTuple):
    """Some rows N of G, each in a slot, and their pseudo-inverse.

    Attributes:
        members: The row in each slot, or −1.
        slots: The slot of each row, or −1.
        inverse: The transposed pseudo-inverse of N, which is 0 in empty slots.
    """

    members: Array
    slots: Array
    inverse: Array

    def select(self, values: Array) -> Array:
        """From one value a row to one value a slot."""
        return _take(values, self.members)

    def combine(self, rows: Constraints, weights: Array) -> Array:
        """Nᵀ·weights."""
        return rows.combine(_take(weights, self.slots))


def _take(values: Array, indices: Array) -> Array:
    return jnp.where(
        indices >= 0, values.at[jnp.maximum(indices, 0)].get(mode="promise_in_bounds"), 0
    )


Pair = tuple[Array, Array]


def _conditions(rows: Constraints, face: Face, pair: Pair) -> Pair:
    """The left side of the optimality conditions x + Nᵀμ = target and Nx = h."""
    x, multipliers = pair
    return x + face.combine(rows, multipliers), face.select(rows.apply(x))


def refine(rows: Constraints, face: Face, right: Pair, guess: Pair) -> Pair:
    """A better (x, μ). The residuals are exact, so the inverse's own errors die out."""
    left = _conditions(rows, face, guess)
    pull, shortfall = right[0] - left[0], right[1] - left[1]
    weights = matmul(face.inverse, pull)
    x = pull - face.combine(rows, weights)
    onto = matmul(shortfall - face.select(rows.apply(x)), face.inverse)
    return guess[0] + x + onto, guess[1] + weights - matmul(face.inverse, onto)


def solve_on_face(rows: Constraints, face: Face, right: Pair) -> Pair:
    """The (x, μ) that meet the optimality conditions, with implicit derivatives of any order."""
    fixed = lax.stop_gradient(rows)

    def split(joined: Array) -> Pair:
        return joined[: len(right[0])], joined[len(right[0]) :]

    def solve(_: object, joined: Array) -> Array:
        rough = refine(fixed, face, split(joined), split(jnp.zeros_like(joined)))
        return jnp.concatenate(refine(fixed, face, split(joined), rough))

    def conditions(joined: Array) -> Array:
        return jnp.concatenate(_conditions(rows, face, split(joined)))

    # As one vector: reverse mode fails on a pair of which one half is constant.
    return split(lax.custom_linear_solve(conditions, jnp.concatenate(right), solve, symmetric=True))


def on_face(rows: Constraints, face: Face, target: Array, x: Array) -> Array:
    """`x`, differentiated as the projection of `target` onto the face."""

    def project(rows: Constraints, face: Face, target: Array) -> Array:
        # `shard_map` fails on a solve that closes over shared arrays.
        rows, face = varying_like((rows, face), target)
        return solve_on_face(rows, face, (target, face.select(rows.bounds())))[0]

    return known_value(project, x, rows, face, target)
