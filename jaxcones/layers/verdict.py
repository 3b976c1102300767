"""What one evaluation of a `Problem`'s two maps says of its x, and of whether it has members."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcones.layers import maps
from jaxcones.layers.problem import Problem
from jaxcones.numerics.arrays import epsilon, inner, largest
from jaxcones.numerics.scaling import magnitude


class Point(NamedTuple):
    """Both maps at a source, in a unit that keeps squares in range.

    Attributes:
        normal: The blocks' multipliers, each a normal of its set at the projection.
        held: The multiplier of the block that x keeps exactly.
        move: From the x before.
        turn: From the misfit before.
    """

    projection: Array
    normal: Array
    x: Array
    image: Array
    held: Array
    move: Array
    turn: Array
    status: Array

    @property
    def misfit(self) -> Array:
        """The image of x less the projection."""
        return self.image - self.projection


class Errors(NamedTuple):
    """Relative errors of x.

    Attributes:
        by_entry: On the scale of each entry and row. Rounding in larger ones may keep it high.
        primal: Of the constraints alone.
        doubt: The factor in all three for slow progress.
    """

    by_entry: Array
    normwise: Array
    primal: Array
    doubt: Array


def length(x: Array) -> Array:
    """The norm, and a little above 0 at 0."""
    return jnp.sqrt(inner(x, x) + float(jnp.finfo(x.dtype).tiny))


def errors(problem: Problem, p: Point, tol: float, last_doubt: Array) -> Errors:
    """x is the exact solution for sets that are moved by the misfit, and for a target that is moved
    by the misfit's adjoint. The multiplier of an equation is free, and takes up its own part."""
    eps, metric, root = epsilon(p.x), problem.metric(), len(p.x) ** 0.5
    change = problem.target - p.x
    norm, distance = length(p.x), length(change)
    # An entry that stays where it was says nothing of the scale of those that move.
    common = jnp.minimum(norm, distance) + 1e-5 * norm
    sizes = jnp.abs(p.x) + common / root

    terms, rounding = [], []
    parts = zip(problem.blocks, problem.gains, *map(problem.split, p[:2]), strict=True)
    for block, gains, projection, normal in parts:
        own, seen = maps.row_sizes(block.map, sizes) * gains, jnp.zeros_like(gains)
        if block.map is not None and not block.set.separable:
            # Terms that cancel in a cone or a ball say little of the scale on which it acts.
            seen = jnp.abs(projection + block.offset * problem.unit[1] * gains) + jnp.abs(normal)  # type: ignore[index]
            seen = block.shared(seen)
            own = jnp.minimum(own, seen + max(1e-3, 16 * eps / tol) * own)
        terms.append(jnp.where(own > 0, own, gains * norm))
        rounding.append(8 * eps / tol * seen)
    blur = jnp.concatenate(rounding)
    by_row = largest(jnp.abs(p.misfit) / (jnp.concatenate(terms) + blur))
    whole = length(jnp.sqrt(metric) * p.x) * jnp.concatenate(problem.lengths) / problem.softness()
    rough = length(p.misfit / (whole + blur))

    dual = jnp.abs(problem.adjoint(jnp.where(jnp.concatenate(problem.equations), 0, p.misfit)))
    dual = dual / metric + (0 if problem.is_diagonal else jnp.abs(p.move) * problem.lag())
    noise = 4 * eps / tol * distance
    # Sets that meet at a sharp angle have large multipliers, and turn a misfit into a long move.
    force = length(problem.weighed(change)) + eps * length(metric * p.x)
    sharp = 0.1 * inner(jnp.abs(p.normal), jnp.abs(p.misfit)) / force
    by_entry = jnp.maximum(by_row, jnp.maximum(largest(dual / (sizes + noise)), sharp / common))
    normwise = jnp.maximum(rough, jnp.maximum(length(dual) / (8 * norm + noise), sharp / norm))
    # Before those have grown, the angle shows as a misfit above rounding that hardly changes.
    misfit, turn = (length(a * problem.softness()) for a in (p.misfit, p.turn))
    primal, doubt = jnp.minimum(by_row, rough), jnp.clip(misfit / turn, 1, 1e3)
    doubt = jnp.where(primal > 8 * eps, jnp.maximum(doubt, 0.5 * last_doubt), 1)
    return Errors(by_entry * doubt, normwise * doubt, primal * doubt, doubt)


def is_rounding(problem: Problem, p: Point) -> Array:
    """Whether x and its errors are all below the rounding of the target, as at a cone's apex."""
    primal = p.misfit * problem.softness()
    dual = problem.adjoint(p.misfit) / problem.metric()
    worst = jnp.maximum(jnp.maximum(magnitude(p.x), magnitude(primal)), magnitude(dual) / 8)
    return worst <= 8 * epsilon(p.x) * magnitude(problem.target)


def emptiness(problem: Problem, p: Point) -> tuple[Array, Array, Array]:
    """What is left of the multipliers in their sum, whether members are far, and whether none is.

    Every member is at least ⟨normal, misfit⟩/‖sum‖ away from x. For a proof, the
    multipliers must also cancel more finely than sets at a sharp angle could be resolved.
    """
    eps, scale = epsilon(p.x), jnp.sqrt(problem.metric())
    size = length(p.normal / problem.softness())
    left = length((problem.adjoint(p.normal) + p.held) / scale) / size
    reach = length(p.x * scale) + length(p.projection * problem.softness())
    # A projection is rounded on the scale of its source, which a long normal dominates.
    rounding = 4 * eps * length(p.normal) * (length(p.normal) + length(p.projection))
    distance = inner(p.normal, p.misfit) / ((left + 4 * eps) * size * reach + rounding)
    return left, distance > 4, (distance > 32) & (left <= max(32 * eps, 1e-12))
