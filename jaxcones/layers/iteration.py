"""The splitting for a `Problem`: when it stops, and how it adapts its stiffness."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcones.core.solution import Report, Status
from jaxcones.layers import maps
from jaxcones.layers.problem import Problem
from jaxcones.numerics import anderson, splitting
from jaxcones.numerics.arrays import choose, epsilon, inner, largest, matmul
from jaxcones.numerics.loops import repeat, varying_like
from jaxcones.numerics.scaling import magnitude, powers_of_two
from jaxcones.numerics.stragglers import while_each

_PATIENCE = 30  # Steps without a gain, after which the small entries count as resolved.
_CHANGE = 30  # The most by which a stiffness changes at once.


class Point(NamedTuple):
    """One evaluation of both maps at a source.

    Attributes:
        normal: The source less its projection.
        misfit: The image of x less that projection.
        held: The multiplier of the block that x keeps exactly.
        move: From the x before.
    """

    source: Array
    normal: Array
    x: Array
    image: Array
    misfit: Array
    held: Array
    move: Array
    status: Array


class Best(NamedTuple):
    """The point with the least error so far, and the step at which that last fell by a tenth."""

    x: Array
    source: Array
    stiffness: Array
    error: Array
    normwise: Array
    step: Array


class _State(NamedTuple):
    """`anchor` has the projection and the multiplier at the last retuning, at stiffness 1."""

    source: Array
    x: Array
    stiffness: Array
    memory: anderson.Memory
    fresh: Array
    anchor: tuple[Array, Array]
    best: Best
    steps: Array
    status: Array


def iterate(problem: Problem, tol: float, limit: int) -> tuple[Best, Report]:
    """Solves a problem in a unit of its own. The tests run once for a round of steps."""
    problem, zero_is_member = _at_unit_scale(problem)
    length = max(k for k in range(1, splitting.EARLIEST + 1) if limit % k == 0)

    def solved(s: _State) -> Array:
        stalled = s.steps >= s.best.step + _PATIENCE
        return (s.best.error <= tol) | (stalled & (s.best.normwise <= tol))

    def round(s: _State) -> _State:
        own = problem.with_stiffness(s.stiffness)

        def step(carry: tuple[Array, anderson.Memory, Array, Point]) -> tuple:
            source, memory, fresh, last = carry
            normal, status = own.normal(source)
            x, held, held_status = own.nearest(source - 2 * normal, last.x, last.image)
            image = own.image(x)
            misfit, status = image - (source - normal), jnp.maximum(status, held_status)
            point = Point(source, normal, x, image, misfit, held, x - last.x, status)
            return *splitting.advance(memory, source, misfit, fresh), fresh & False, point

        last = Point(s.source, s.source, s.x, own.image(s.x), s.source, s.x, s.x, s.status)
        source, memory, fresh, point = repeat(length, step, (s.source, s.memory, s.fresh, last))
        error, normwise, primal = _errors(own, point, tol)
        # At the apex of a cone, x has no scale of its own.
        at_zero = zero_is_member & _is_rounding(own, point)
        error, normwise = (
            jnp.where(point.status > 0, jnp.inf, jnp.where(at_zero, 0, e))
            for e in (error, normwise)
        )
        steps = s.steps + length
        gained = jnp.where(error < 0.9 * s.best.error, steps, s.best.step)
        new = Best(
            jnp.where(at_zero, 0, point.x), point.source, s.stiffness, error, normwise, gained
        )
        better = (error < s.best.error) | (s.steps == 0) | (normwise < 0.5 * s.best.normwise)
        status = jnp.where(point.status > Status.MAX_ITERATIONS, point.status, s.status)
        status = jnp.where(_proves_empty(own, point), jnp.int32(Status.INFEASIBLE), status)
        best = choose(better, new, s.best)
        s = _State(source, point.x, s.stiffness, memory, fresh, s.anchor, best, steps, status)
        due = splitting.is_time_to_retune(steps // length * splitting.EARLIEST)
        return choose(due, _retuned(own, s, point, primal, tol), s)

    source, zero = problem.image(problem.target), jnp.int32(0)
    far = jnp.array(jnp.inf, source.dtype)
    best = Best(problem.target, source, problem.stiffness, far, far, zero)
    memory, anchor = anderson.empty(source, splitting.DEPTH), (source, jnp.zeros_like(source))
    start = _State(
        source, best.x, best.stiffness, memory, jnp.array(True), anchor, best, zero, zero
    )
    end = while_each(
        lambda s: ~solved(s) & (s.steps < limit) & (s.status == 0),
        round,
        varying_like(start, *jax.tree.leaves(problem)),
    )
    up = problem.unit[0]  # type: ignore[index]
    report = Report.ended(jnp.minimum(end.best.error, end.best.normwise), end.steps, solved(end))
    report = report._replace(status=jnp.maximum(report.status, end.status))
    return end.best._replace(x=end.best.x * up, source=end.best.source * up), report


def _at_unit_scale(problem: Problem) -> tuple[Problem, Array]:
    """The problem in a unit that the target and the sets have, and whether 0 is a member."""
    normal = problem.normal(jnp.zeros_like(jnp.concatenate(problem.norms)))[0]
    reach = magnitude(normal)
    if problem.held is not None:
        reach = jnp.maximum(reach, magnitude(problem.held.project(0 * problem.target)[0]))
    down, up = powers_of_two(jnp.maximum(magnitude(problem.target), reach))
    return problem._replace(target=problem.target * down, unit=(up, down)), reach == 0


def _length(x: Array) -> Array:
    return jnp.sqrt(inner(x, x))


def _unboosted(problem: Problem, image: Array) -> Array:
    """An image for rows of norm 1."""
    return image * (jnp.concatenate(problem.norms) / jnp.concatenate(problem.gains))


def _errors(problem: Problem, p: Point, tol: float) -> tuple[Array, Array, Array]:
    """Relative errors of x: entry by entry, normwise, and the first for the constraints alone.

    x is the exact solution for sets that are moved by the misfit, and a target that is moved by
    its adjoint. An equation's multiplier is free, and takes up its own part of that.
    """
    eps, metric, x = epsilon(p.x), problem.metric(), p.x
    change, tiny = problem.target - x, float(jnp.finfo(x.dtype).tiny) ** 0.5
    size = _length(x) * len(x) ** -0.5
    # An entry that stays where it was says nothing of the scale of those that move.
    common = jnp.minimum(size, _length(change) * len(x) ** -0.5) + 1e-5 * size + tiny
    sizes = jnp.abs(x) + common
    allowed = []
    parts = problem.split(p.image)
    for block, gains, part in zip(problem.blocks, problem.gains, parts, strict=True):
        terms = maps.row_sizes(block.map, gains, sizes)
        if not block.set.separable:  # A large image makes large terms, but not the other way round.
            own = block.shared(jnp.abs(part))
            terms = (
                jnp.minimum(terms, own + max(1e-3, 16 * eps / tol) * terms)
                if block.map is not None
                else terms
            )
        allowed.append(terms + tiny)
    primal = largest(jnp.abs(p.misfit) / jnp.concatenate(allowed))
    rough = _length(_unboosted(problem, p.misfit)) / (_length(jnp.sqrt(metric) * x) + tiny)

    equations = jnp.concatenate([block.equations() for block in problem.blocks])
    dual = jnp.abs(problem.adjoint(jnp.where(equations, 0, p.misfit))) / metric
    if any(block.map is not None for block in problem.blocks):
        dual += jnp.abs(p.move) * problem.lag()
    noise = 4 * eps / tol * jnp.abs(problem.target).max()
    # Sets that meet at a sharp angle have large multipliers, and turn a misfit into a long move.
    force = _length(problem.weighed(change)) + eps * _length(metric * x) + tiny
    sharp = 0.1 * inner(jnp.abs(p.normal), jnp.abs(p.misfit)) / force
    norm = _length(x) + tiny
    own_noise = 4 * eps / tol * _length(change)
    error = jnp.maximum(primal, largest(dual / (sizes + own_noise)))
    error = jnp.maximum(error, sharp / (common * len(x) ** 0.5))
    normwise = jnp.maximum(rough, jnp.maximum(_length(dual) / (8 * norm + noise), sharp / norm))
    return error, normwise, jnp.minimum(primal, rough)


def _is_rounding(problem: Problem, p: Point) -> Array:
    """Whether x and its errors are all below the rounding of the target."""
    sizes = p.x, _unboosted(problem, p.misfit), problem.adjoint(p.misfit) / problem.metric()
    limit = 8 * epsilon(p.x) * _length(problem.target - p.x)
    return (
        (_length(sizes[0]) <= limit)
        & (_length(sizes[1]) <= limit)
        & (_length(sizes[2]) <= 8 * limit)
    )


def _proves_empty(problem: Problem, p: Point) -> Array:
    """Every member is at least ⟨normal, misfit⟩/‖sum of the multipliers‖ away from x.

    The set counts as empty once that is far, and the multipliers cancel to the default tolerance.
    """
    eps = epsilon(p.x)
    scale = lax.rsqrt(problem.metric())
    force = _length((problem.adjoint(p.normal) + p.held) * scale)
    size = _length(p.normal / _unboosted(problem, jnp.ones_like(p.normal)))
    cancelled = force <= max(64 * eps, 1e-10) * size
    reach = _length(p.x / scale) + _length(_unboosted(problem, p.source - p.normal))
    return cancelled & (inner(p.normal, p.misfit) > 4 * (force + 4 * eps * size) * reach)


def _retuned(problem: Problem, s: _State, p: Point, primal: Array, tol: float) -> _State:
    """The stiffness moves halfway to where multipliers and projections change by equal amounts."""
    roots = jnp.concatenate(
        [
            jnp.broadcast_to(r, n.shape)
            for r, n in zip(jnp.sqrt(s.stiffness), problem.norms, strict=True)
        ]
    )
    anchor = (p.source - p.normal) / roots, p.normal * roots
    groups = jnp.asarray(problem.groups().astype(np.float32), roots.dtype)
    projections, multipliers = (
        jnp.sqrt(matmul(groups, jnp.stack([inner(d, d) for d in problem.split(new - old)])))
        for new, old in zip(anchor, s.anchor, strict=True)
    )
    eps, tiny = epsilon(roots), float(jnp.finfo(roots.dtype).tiny) ** 0.5
    factor = jnp.sqrt((multipliers / s.stiffness + tiny) / (projections + tiny))
    # Once the constraints hold, more stiffness would only magnify their rounding.
    factor = jnp.clip(factor, 1 / _CHANGE, jnp.where(primal <= tol, 1, _CHANGE).astype(roots.dtype))
    factor = jnp.where(primal <= 8 * eps, jnp.minimum(factor, 0.2), factor)
    changes = largest(jnp.maximum(factor, 1 / factor)) > 1.5
    stiffness = jnp.clip(s.stiffness * factor, 1e-3, eps**-1.5)
    changes &= (stiffness != s.stiffness).any()
    new = jnp.concatenate(
        [
            jnp.broadcast_to(r, n.shape)
            for r, n in zip(jnp.sqrt(stiffness), problem.norms, strict=True)
        ]
    )
    s = s._replace(anchor=anchor)
    changed = s._replace(
        source=anchor[0] * new + anchor[1] / new, stiffness=stiffness, fresh=~s.fresh
    )
    return choose(changes, changed, s)
