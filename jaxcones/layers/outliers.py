"""Entries that lie far beyond a bound, such as masks of −1e9. Their rounding would hide the rest.

They are pulled in. If the solution then has them on their bounds, it is the true one: what was
taken away is a normal of the set there. Otherwise the problem is solved again as it was given.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.solution import Report, Status
from jaxcones.layers.blocks import Block
from jaxcones.layers.iteration import Best
from jaxcones.numerics.arrays import every
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import magnitude
from jaxcones.vector.section import BoxSection
from jaxcones.vector.simplex import CappedSimplex, Simplex

# An entry beyond the first of these, times the size of the clipped target, is pulled to the second.
_FAR, _NEAR = 300, 30


def solve_with_outliers(
    solve: Callable[[Array, Array], tuple[Best, Report]],
    blocks: list[Block],
    target: Array,
    tol: float,
) -> tuple[Best, Report, Array]:
    """`solve(target, wanted)`, and the target that it was last given."""
    clipped = _within_bounds(blocks, target)
    if clipped is target:
        return *solve(target, jnp.array(True)), target
    size, excess = magnitude(clipped), target - clipped
    is_far = (jnp.abs(excess) > _FAR * size) & (size > 0)
    level = _NEAR * size + 2 * magnitude(jnp.where(is_far, 0, excess))
    pulled = jnp.where(is_far, clipped + jnp.clip(excess, -level, level), target)

    def attempt(state: tuple) -> tuple:
        wanted, own, _ = state
        best, report = solve(own, wanted)
        holds = every((own == target) | (jnp.abs(best.x - clipped) <= 4 * tol * size))
        again = ~holds & (report.status <= Status.MAX_ITERATIONS)
        return again, jnp.where(again, target, own), (best, report)

    shapes = jax.eval_shape(solve, target, jnp.array(True))
    start = jnp.array(True), pulled, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    data = jax.tree.leaves(blocks)
    _, used, result = lax.while_loop(lambda s: s[0], attempt, varying_like(start, target, *data))
    return result[0], result[1], used


def _within_bounds(blocks: list[Block], x: Array) -> Array:
    """x, clipped to the bounds on single entries that the blocks are known to imply."""
    for block in blocks:
        set = block.set
        if block.map is not None or block.offset is not None:
            continue
        if set.separable and not jnp.issubdtype(block.image.dtype, jnp.complexfloating):
            x = block.project(x)[0]
        elif type(set) is BoxSection:
            x = jnp.clip(x, set.lower, set.upper)
        elif type(set) is Simplex or type(set) is CappedSimplex:
            x = jnp.clip(x, 0, jnp.minimum(set.total, getattr(set, "upper", jnp.inf)))
    return x
