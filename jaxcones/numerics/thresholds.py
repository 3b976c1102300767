"""Thresholds of simplices and ℓ1 balls. None sorts: XLA does that slowly."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcones.numerics.arrays import divide, epsilon, every, largest, times, total
from jaxcones.numerics.derivatives import known_value
from jaxcones.numerics.loops import repeat, varying_like
from jaxcones.numerics.roots import bracketed_root, by_platform, first_reached, middle_float
from jaxcones.numerics.rules import custom_jvp
from jaxcones.numerics.scaling import direction
from jaxcones.numerics.staging import pinned, stored

# A step that does not halve the excess halves the count instead, so this is never reached.
_MAX_STEPS = 200
# The entries of a long vector that one leader stands for in the first search.
_GROUP = 20
# An entry this many times as far below 0 as the largest is from 0 is probably a mask.
_MASKED = 1024


class _Search(NamedTuple):
    """The threshold is `base + offset`: one float would lose the mass beside huge entries."""

    base: Array
    offset: Array
    above: Array
    steps_left: Array


def _threshold(
    x: Array, mass: Array, slope: int, weights: Array | None = None, guess: Array | None = None
) -> tuple[Array, Array]:
    """The root θ of Σ weights·max(x − θ, 0) = mass + slope·θ, as a base and an offset."""
    weight = jnp.ones((), x.dtype) if weights is None else weights
    return by_platform(
        lambda: _by_newton(stored(x), mass, slope, weight, guess),
        lambda: _by_pieces(pinned(x), mass, slope, weight),
    )


def _by_pieces(x: Array, mass: Array, slope: int, weight: Array) -> tuple[Array, Array]:
    """The base is at or above the root, with no entry between them."""

    def surplus(theta: Array) -> Array:
        return total(weight * jnp.maximum(x - theta, 0)) - (mass + slope * theta)

    top = jnp.maximum(largest(x), -mass) if slope else largest(x)
    least = float(jnp.finfo(x.dtype).min)
    base = first_reached(lambda theta: surplus(theta) <= 0, least, top, x.ravel())
    return base, divide(surplus(base), total(jnp.where(x >= base, weight, 0)) + slope)


def _by_newton(
    x: Array, mass: Array, slope: int, weight: Array, guess: Array | None = None
) -> tuple[Array, Array]:
    """The sum is convex, so the steps rise to the root, from the second one on at the latest."""

    def step(s: _Search) -> _Search:
        shifted = x - s.base
        terms = (jnp.where(shifted > s.offset, term, 0) for term in (weight, weight * shifted))
        above, surplus = stored([total(term) for term in terms])
        wanted = mass + slope * s.base
        # With nothing above the trial, the step leads to a point that some entry is above.
        surplus = jnp.where(above + slope > 0, surplus, s.offset)
        offset = stored(divide(surplus - wanted, above + slope))
        settled = jnp.abs(offset - s.offset) * jnp.where(above > 0, above, 1) <= 4 * epsilon(
            x
        ) * jnp.abs(wanted)
        base = s.base + offset
        steps_left = jnp.where(settled | (above == s.above), 0, s.steps_left - 1)
        return _Search(base, offset - (base - s.base), above, steps_left)

    if guess is not None:
        base, offset = jnp.minimum(guess, largest(x)), jnp.zeros_like(guess)
    elif len(x) >= 5 * _GROUP:
        # Any subset gives a lower bound. The largest of each group gives a close one, cheaply.
        group = next((g for g in range(_GROUP, 7, -1) if len(x) % g == 0), _GROUP)  # Saves a copy.
        whole = len(x) // group * group
        leaders = jnp.append(x[:whole].reshape(group, -1).max(0), x[whole:])
        base, offset = _by_newton(stored(leaders), mass, slope, weight)
    else:
        base = largest(x)
        offset = -(mass + slope * base) / (1 + slope)
    start = _Search(base, offset, -jnp.ones_like(base), jnp.int32(_MAX_STEPS))
    end = lax.while_loop(lambda s: s.steps_left > 0, step, varying_like(start, x, mass, weight))
    return end.base, end.offset


def weighted_threshold(x: Array, mass: Array, weights: Array, guess: Array) -> Array:
    """The root θ of Σ weights·max(x − θ, 0) = mass, searched for from `guess`."""
    fixed = lax.stop_gradient((x, mass, weights, guess))
    base, offset = _threshold(fixed[0], fixed[1], 0, fixed[2], fixed[3])

    def linear_piece(x: Array, mass: Array, weights: Array, above: Array) -> Array:
        counted = jnp.where(above, weights, 0)
        return divide(total(counted * x) - mass, total(counted))

    return known_value(linear_piece, base + offset, x, mass, weights, fixed[0] - base >= offset)


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def above_threshold(x: Array, mass: Array, slope: int = 0) -> Array:
    """max(x − θ, 0), for the θ at which it sums to mass + slope·θ. Entries may be −inf."""
    base, offset = _threshold(x, mass, slope)
    return jnp.maximum((x - base) - offset, 0)


@above_threshold.defjvp
def _above_threshold_jvp(slope: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = above_threshold(*primals, slope)
    (x, mass), (move, d_mass) = primals, tangents
    tangent = _share_out(result > 0, move, d_mass, slope)
    if not slope:  # A mass of 0 can only grow, and goes to the largest entries.
        tangent += _equal_parts((mass == 0) & _is_largest(x), d_mass)
    return result, tangent


def _share_out(free: Array, move: Array, mass: Array, slope: int = 0) -> Array:
    """The free entries of `move`, shifted alike so that they sum to `mass`, and 0 elsewhere."""
    weight = divide(1.0, total(free.astype(move.dtype)) + slope)
    return jnp.where(free, move - (total(jnp.where(free, move, 0)) - mass) * weight, 0)


def _equal_parts(chosen: Array, mass: Array) -> Array:
    return jnp.where(chosen, mass * stored(divide(1.0, total(chosen.astype(mass.dtype)))), 0)


def _is_largest(x: Array) -> Array:
    return (x == stored(largest(x))) & (x > -jnp.inf)


def with_moduli(moduli: Array, x: Array) -> Array:
    """New moduli with the signs or phases of `x`. Zero counts as positive."""
    if jnp.iscomplexobj(x):
        return times(jnp.vectorize(direction)(x), moduli)
    return jnp.where(x < 0, -moduli, moduli)


def moduli_of(x: Array) -> Array:
    """|x|, with a derivative at 0 that agrees with `with_moduli`."""
    if jnp.iscomplexobj(x):
        return (x.conj() * jnp.vectorize(direction)(x)).real
    return jnp.where(x < 0, -x, x)


def onto_l1_ball(x: Array, radius: Array) -> Array:
    """The projection of a real or complex vector onto the ℓ1 ball."""
    moduli = moduli_of(x)
    inside = total(moduli) <= radius
    shrunk = with_moduli(above_threshold(moduli, jnp.where(inside, 0, radius), 0), x)
    return jnp.where(inside & (radius > 0), x, shrunk)


def _less_threshold(x: Array, mass: Array, upper: Array) -> Array:
    """x − θ, for a θ at which clip(x − θ, 0, upper) sums to `mass`."""
    return by_platform(
        lambda: _capped_by_newton(x, mass, upper),
        lambda: _capped_by_pieces(pinned(x), mass, pinned(upper)),
    )


def _capped_by_pieces(x: Array, mass: Array, upper: Array) -> Array:
    """Measured from the last entry to fill, the points where entries fill up are resolved."""

    def shortfall(x: Array, theta: Array) -> Array:
        return mass - total(jnp.clip(x - theta, 0, upper))

    least = float(jnp.finfo(x.dtype).min)
    near = x - first_reached(lambda theta: shortfall(x, theta) >= 0, least, largest(x), x)
    fills = near - upper
    base = first_reached(lambda t: shortfall(near, t) >= 0, least, jnp.zeros_like(mass), fills)
    free = (near >= base) & (fills < base)
    return pinned(near - base) + divide(shortfall(near, base), total(free.astype(x.dtype)))


def _capped_by_newton(x: Array, mass: Array, upper: Array) -> Array:
    most, top = float(jnp.finfo(x.dtype).max), largest(x)
    # Masks would drag the first guess and the bracket far from the entries that matter.
    near = x >= jnp.maximum(-_MASKED * (jnp.abs(top) + mass), -most)
    reach = jnp.minimum(upper, mass)
    enough = total(jnp.where(near, reach, 0)) >= mass
    bottom = -largest(jnp.where(near | (~enough & (x >= -most)), -x, -most))
    # A power of two keeps the sum finite, and rounds alike whether or not products are fused.
    down = 0.5 ** len(x).bit_length()
    start = (total(jnp.where(near, x * down, 0)) - mass * down) / total(
        jnp.where(near, down, 0 * mass)
    )
    reach = largest(reach)

    def recentre(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, bottom, top, start = carry

        def shortfall(theta: Array) -> tuple[Array, Array, Array]:
            # A bound below the rounding of θ gives a jump, and no slope to follow.
            free = (x >= theta) & (x - upper < theta)
            filled = total(jnp.clip(x - theta, 0, upper))
            return mass - filled, total(free.astype(x.dtype)), 2 * epsilon(x) * mass

        low = bottom - reach
        low = jnp.maximum(low - 2 * epsilon(x) * jnp.abs(low), -most)
        theta = bracketed_root(shortfall, low, jnp.minimum(top, most), start)
        return x - theta, bottom - theta, top - theta, jnp.zeros_like(start)

    # θ is rounded on the scale of x. Measured from it, a second search resolves that of the mass.
    return lax.fori_loop(0, 2, recentre, varying_like((x, bottom, top, start), mass, upper))[0]


@custom_jvp
def between_thresholds(x: Array, mass: Array, upper: Array) -> Array:
    """clip(x − θ, 0, upper), for the θ at which it sums to `mass`. Entries may be −inf."""
    return jnp.clip(_less_threshold(x, mass, upper), 0, jnp.minimum(upper, mass))


@functools.partial(between_thresholds.defjvp, symbolic_zeros=True)
def _between_thresholds_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The free entries keep the sum. At a vertex there are none, and a move of x changes nothing.

    There the sum is kept by the next entries to fill or, if all are full, by the last to fill.
    """
    x, mass, upper = lax.stop_gradient(primals)
    still = [isinstance(tangent, SymbolicZero) for tangent in tangents]
    move, d_mass, d_upper = (
        jnp.zeros_like(a) if zero else da
        for a, da, zero in zip(primals, tangents, still, strict=True)
    )
    shifted = _less_threshold(x, mass, upper)
    result = jnp.clip(shifted, 0, jnp.minimum(upper, mass))
    # At a vertex the search may stop within its rounding of a bound, instead of on it.
    vertex = stored(largest(jnp.minimum(shifted, upper - shifted)) <= 4 * epsilon(x) * mass)
    free = ~vertex & (shifted > 0) & (shifted < upper)
    full = shifted >= jnp.where(vertex, 0.5, 1) * upper
    capped = jnp.where(full, d_upper, 0)
    rest = d_mass - total(capped)
    tangent = capped + _share_out(free, move, rest)
    if not all(still[1:]):
        waiting = ~full & (upper > 0) & (x > -jnp.inf)
        last = stored(every(~waiting)) & full & (upper > 0)
        turn = pinned(jnp.where(waiting, x, jnp.where(last, upper - x, -jnp.inf)))
        tangent += _equal_parts(vertex & _is_largest(turn), rest)
    return known_value(between_thresholds, result, *primals), tangent


def kth_largest(x: Array, k: int) -> Array:
    """By bisection on the bit pattern. `lax.top_k` would gather a sharded batch."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = middle_float(low, high)
        enough = total((x >= middle).astype(jnp.int32)) >= k
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    infinity = jnp.full((), jnp.inf, x.dtype)
    return by_platform(
        lambda: repeat(jnp.finfo(x.dtype).bits, halve, varying_like((-infinity, infinity), x))[0],
        lambda: first_reached(lambda t: (x > t).sum(dtype=jnp.int32) < k, -infinity, infinity, x),
    )
