"""Goldfarb and Idnani's dual active-set method, for the projection onto a polyhedron.

The point is always the projection onto a face whose multipliers are nonnegative. A step raises
the multiplier of the most violated row until that row is tight and joins the face, or until
another multiplier reaches zero and its row leaves. The face's rows stay independent, so repeated
rows and sets with no interior need no care. Either change is a rank-one update of the
pseudo-inverse (Greville's), which costs O(n²) and vectorises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.numerics.arrays import divide, epsilon, first_true, inner, matmul, total
from jaxcones.numerics.constraints import Constraints, Face, refine
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import magnitude

# A pass leaves an error of eps times the point it began at. This many span float64's range.
_MAX_PASSES = 24


class Limits(NamedTuple):
    """The relative contradiction between rows that makes a set empty, and the cap on steps."""

    tol: float
    max_steps: int


class State(NamedTuple):
    """The method's state.

    Attributes:
        multipliers: One for each slot of the face.
        excused: Rows that the face implies up to rounding.
        entering: The row being added, or −1 if none is violated.
        pending: Its multiplier so far.
        size: The scale of the rounding errors in `x`.
        empty: Whether the rows contradict each other.
    """

    x: Array
    face: Face
    multipliers: Array
    excused: Array
    entering: Array
    pending: Array
    size: Array
    steps: Array
    empty: Array


def start(rows: Constraints, x: Array) -> State:
    """The state with no row on the face."""
    n, count, zero = len(x), len(rows.bounds()), jnp.zeros((), x.dtype)
    face = Face(
        jnp.full(n, -1, jnp.int32), jnp.full(count, -1, jnp.int32), jnp.zeros((n, n), x.dtype)
    )
    flags = jnp.zeros(count, bool)
    return State(
        x, face, jnp.zeros_like(x), flags, jnp.int32(-1), zero, zero, jnp.int32(0), flags[0]
    )


def size_of(x: Array) -> Array:
    """Between the largest entry and the norm, and safe from underflow."""
    return magnitude(x) * len(x) ** 0.25


def _most_violated(rows: Constraints, bounds: Array, s: State) -> Array:
    excess = jnp.where((s.face.slots >= 0) | s.excused, 0, rows.apply(s.x) - bounds)
    worst = excess.max()
    return jnp.where(worst > 4 * epsilon(s.x) * s.size, first_true(excess >= worst), -1)


def _step(rows: Constraints, bounds: Array, tol: float, s: State) -> State:
    eps, face = epsilon(s.x), s.face
    # The entering row is Nᵀ·weights + across. The second round restores orthogonality.
    across = normal = rows.row(s.entering)
    weights = jnp.zeros_like(s.x)
    for _ in range(2):
        more = matmul(face.inverse, across)
        weights, across = weights + more, across - face.combine(rows, more)
    gain, squared = 1 + total(jnp.abs(weights)), inner(across, across)
    vacant = face.members < 0
    dependent = (squared <= (8 * eps * gain) ** 2) | ~vacant.any()

    bound = bounds[s.entering]
    excess = inner(normal, s.x) - bound
    ratios = jnp.where(weights > 8 * eps * gain, divide(s.multipliers, weights), jnp.inf)
    to_leave, to_join = ratios.min(), jnp.where(dependent, jnp.inf, divide(excess, squared))
    blocked = dependent & (to_leave == jnp.inf)
    # A dependent row's excess follows from the bounds alone, free of the errors in x.
    implied = inner(weights, face.select(bounds)) - bound
    excuse = dependent & (implied <= jnp.where(blocked, tol, eps) * gain * s.size)
    moves = ~excuse & ~blocked
    joins, leaves = moves & (to_join <= to_leave), moves & (to_join > to_leave)
    length = jnp.where(moves, jnp.maximum(jnp.minimum(to_join, to_leave), 0), 0)

    slot = first_true(jnp.where(joins, vacant, ratios <= to_leave))
    at_slot = moves & (jnp.arange(len(s.x), dtype=jnp.int32) == slot)
    at_row = jnp.arange(len(bounds), dtype=jnp.int32) == s.entering
    outgoing = face.inverse[slot]
    left = lax.cond(leaves, lambda: matmul(face.inverse, outgoing), lambda: weights)
    right = jnp.where(leaves, outgoing, jnp.where(joins, across, 0))
    right = divide(right, inner(right, right))
    inverse = face.inverse - left[:, None] * right[None, :]
    face = Face(
        jnp.where(at_slot, jnp.where(joins, s.entering, -1), face.members),
        jnp.where(joins & at_row, slot, jnp.where(leaves & (face.slots == slot), -1, face.slots)),
        jnp.where(at_slot[:, None], jnp.where(joins, right, 0)[None, :], inverse),
    )

    x, pending = s.x - jnp.where(dependent, 0, length) * across, s.pending + length
    multipliers = jnp.maximum(s.multipliers - length * weights, 0)
    s = State(
        x,
        face,
        jnp.where(at_slot, jnp.where(joins, pending, 0), multipliers),
        (s.excused & ~leaves) | (excuse & at_row),
        s.entering,
        jnp.where(leaves, pending, 0),
        jnp.maximum(s.size, size_of(x)),
        s.steps + 1,
        blocked & ~excuse,
    )
    return s._replace(entering=jnp.where(leaves, s.entering, _most_violated(rows, bounds, s)))


def _polish(
    rows: Constraints, bounds: Array, s: State, target: Array | None, first: Array
) -> State:
    """Takes the rounding errors of the steps out of x."""
    x, multipliers, tight = s.x, s.multipliers, s.face.select(bounds)
    if target is not None:
        better = refine(rows, s.face, (target, tight), (x, multipliers))
        x = jnp.where(first, better[0], x)
        multipliers = jnp.where(first, jnp.maximum(better[1], 0), multipliers)
    # A vertex, or the apex of a cone, owes nothing to the target but noise.
    apex = (tight == 0).all() & (size_of(x) <= 8 * epsilon(x) * s.size)
    x = jnp.where(apex | (first & (s.face.members >= 0).all()), 0, x)
    for _ in range(2):
        x += matmul(tight - s.face.select(rows.apply(x)), s.face.inverse)
    return s._replace(x=x, multipliers=multipliers, size=size_of(x))


def settle(
    rows: Constraints, bounds: Array, state: State, limits: Limits, target: Array | None = None
) -> tuple[State, Array]:
    """Steps until Gx ≤ bounds. Returns the state and the violation left, relative to x.

    A far target leaves errors that are large beside its projection, so passes repeat until x is
    feasible on its own scale.
    """

    def may_step(s: State) -> Array:
        return ~s.empty & (s.steps < limits.max_steps)

    def one_pass(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        s, _, passes = carry
        s = s._replace(entering=_most_violated(rows, bounds, s))
        s = lax.while_loop(
            lambda s: may_step(s) & (s.entering >= 0),
            lambda s: _step(rows, bounds, limits.tol, s),
            s,
        )
        coarse, s = s.size, _polish(rows, bounds, s, target, passes == 0)
        s = s._replace(excused=s.excused & (coarse <= 4 * s.size))
        excess = jnp.where(s.excused, 0, rows.apply(s.x) - bounds)
        excess = jnp.maximum(excess.max(), magnitude(s.face.select(excess)))
        return s, divide(excess, jnp.where(s.size > 0, s.size, excess)), passes + 1

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        s, violation, passes = carry
        return (passes == 0) | (
            may_step(s) & (violation > 8 * epsilon(s.x)) & (passes < _MAX_PASSES)
        )

    carry = state._replace(size=size_of(state.x)), jnp.zeros_like(state.size), jnp.int32(0)
    return lax.while_loop(unfinished, one_pass, varying_like(carry, state.x, rows.A, bounds))[:2]
