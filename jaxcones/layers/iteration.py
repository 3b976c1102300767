"""The splitting for a `Problem`: when it stops, and how it adapts its stiffness.

On an empty set the splitting has no fixed point, and its acceleration goes astray. So an item that
stalls with opposed multipliers is probed for a while: the objective is drowned by stiffness, and
the sets are softened into squared distances. The multipliers of that problem are the certificate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcones.core.solution import Report, Status
from jaxcones.layers import verdict
from jaxcones.layers.problem import Problem
from jaxcones.layers.verdict import Point, length
from jaxcones.numerics import anderson, splitting
from jaxcones.numerics.arrays import choose, epsilon, inner, largest, matmul
from jaxcones.numerics.loops import repeat, varying_like
from jaxcones.numerics.scaling import magnitude, powers_of_two
from jaxcones.numerics.stragglers import while_each

_PATIENCE = 30  # Steps without a gain that count as a stall.
_CHANGE = 30  # The most by which a stiffness changes at once.


class Best(NamedTuple):
    """The point with the least error so far, and the step at which that last fell by a tenth.

    The source and the stiffness are those at which to differentiate it.
    """

    x: Array
    source: Array
    stiffness: Array
    error: Array
    normwise: Array
    step: Array


class _Maps(NamedTuple):
    """Where the splitting stands. `give` is the part of a displacement that the sets allow."""

    source: Array
    stiffness: Array
    give: Array


class _State(NamedTuple):
    """The state between two rounds.

    Attributes:
        fresh: Whether the maps have just changed.
        anchor: The projection and the multiplier at the last retuning, at stiffness 1.
        paused: Where to go on after a probe.
        until: The step at which the last probe ends.
    """

    now: _Maps
    x: Array
    memory: anderson.Memory
    fresh: Array
    anchor: tuple[Array, Array]
    paused: _Maps
    until: Array
    doubt: Array
    best: Best
    steps: Array
    status: Array


def iterate(problem: Problem, tol: float, limit: int, wanted: Array) -> tuple[Best, Report]:
    """Solves a problem, or takes no step unless it is `wanted`. Tests run once a round."""
    problem, up, zero_is_member = _at_unit_scale(problem)
    count = max(k for k in range(1, splitting.EARLIEST + 1) if limit % k == 0)

    def stalled(s: _State) -> Array:
        return s.steps >= s.best.step + _PATIENCE

    def solved(s: _State) -> Array:
        return (s.best.error <= tol) | (stalled(s) & (s.best.normwise <= tol))

    def round(s: _State) -> _State:
        own, probing = problem.with_stiffness(s.now.stiffness), s.now.give > 0
        s, point = _steps(own, s, count)
        errors = verdict.errors(own, point, tol, s.doubt)
        at_zero = zero_is_member & verdict.is_rounding(own, point)
        left, is_far, empty = verdict.emptiness(own, point)
        best = choose(probing, s.best, _improved(own, s, point, errors, at_zero, left))
        status = jnp.where(point.status > Status.MAX_ITERATIONS, point.status, s.status)
        s = s._replace(
            best=best,
            doubt=jnp.where(probing, 1, errors.doubt),
            status=jnp.where(empty, jnp.int32(Status.INFEASIBLE), status),
        )

        late = s.steps % splitting.EARLIEST
        due = (
            ~probing
            & (late < count)
            & (s.steps > late)
            & splitting.is_time_to_retune(s.steps - late)
        )
        s = choose(due, _retuned(own, s, point, errors.primal, tol), s)
        doubted = stalled(s) & (left < 0.5) & (s.best.normwise > tol) & (s.steps >= 3 * s.until)
        s = choose(doubted & ~probing, _probing(own, s, point), s)
        over = probing & (s.steps >= jnp.where(is_far, 4 * s.until, s.until))
        return choose(over, s._replace(now=s.paused, fresh=over, until=s.steps), s)

    source, zero = problem.image(problem.target), jnp.int32(0)
    now, far = _Maps(source, problem.stiffness, 0 * up), jnp.array(jnp.inf, source.dtype)
    best = Best(problem.target, source, problem.stiffness, far, far, zero)
    memory, anchor = anderson.empty(source, splitting.DEPTH), (0 * source, 0 * source)
    start = _State(
        now, best.x, memory, jnp.array(True), anchor, now, zero, 0 * up, best, zero, zero
    )
    end = while_each(
        lambda s: wanted & ~solved(s) & (s.steps < limit) & (s.status == 0),
        round,
        varying_like(start, *jax.tree.leaves(problem)),
    )
    # The rounding of a far target moves x, and no residual shows it. An exact 0 is a cone's apex.
    x = end.best.x
    resolved = (epsilon(x) ** 0.5 * length(problem.target - x) <= length(x)) | (magnitude(x) == 0)
    residual = jnp.minimum(end.best.error, end.best.normwise)
    report = Report.ended(residual, end.steps, solved(end) & resolved)
    report = report._replace(status=jnp.maximum(report.status, end.status))
    return end.best._replace(x=end.best.x * up, source=end.best.source * up), report


def _at_unit_scale(problem: Problem) -> tuple[Problem, Array, Array]:
    """The problem in a unit that the target and the sets have, that, and whether 0 is a member."""
    reach = magnitude(problem.normal(jnp.zeros_like(jnp.concatenate(problem.norms)))[0])
    if problem.held is not None:
        reach = jnp.maximum(reach, magnitude(problem.held.project(0 * problem.target)[0]))
    down, up = powers_of_two(jnp.maximum(magnitude(problem.target), reach))
    return problem._replace(target=problem.target * down, unit=(up, down)), up, reach == 0


def _steps(problem: Problem, s: _State, count: int) -> tuple[_State, Point]:
    def step(carry: tuple[Array, anderson.Memory, Array, Point]) -> tuple:
        source, memory, fresh, last = carry
        displacement, status = problem.normal(source)
        normal = (1 - s.now.give) * displacement
        x, held, held_status = problem.nearest(source - 2 * normal, last.x, last.image)
        image, status = problem.image(x), jnp.maximum(status, held_status)
        held, status = varying_like((held, status), x)
        projection = source - displacement
        turn = image - projection - last.misfit
        point = Point(projection, normal, x, image, held, x - last.x, turn, status)
        source, memory = splitting.advance(memory, source, image - (source - normal), fresh)
        return source, memory, fresh & False, point

    source = s.now.source
    last = Point(source, source, s.x, problem.image(s.x), s.x, s.x, source, s.status)
    source, memory, fresh, point = repeat(count, step, (source, s.memory, s.fresh, last))
    now, steps = s.now._replace(source=source), s.steps + count
    return s._replace(now=now, x=point.x, memory=memory, fresh=fresh, steps=steps), point


def _improved(
    problem: Problem, s: _State, p: Point, errors: verdict.Errors, at_zero: Array, left: Array
) -> Best:
    # A projection that stopped short proves nothing.
    error, normwise = (
        jnp.where(p.status > 0, jnp.inf, jnp.where(at_zero, 0, e)) for e in errors[:2]
    )
    gained = (error < 0.9 * s.best.error) | (normwise < 0.5 * s.best.normwise)
    x, step = jnp.where(at_zero, 0, p.x), jnp.where(gained, s.steps, s.best.step)
    # The derivative's equations are best conditioned at a stiffness of 1 over the sets' angle.
    stiffness = jnp.clip(s.now.stiffness, 1, jnp.maximum(3 / left, 1))
    ratios = problem.spread(jnp.sqrt(stiffness / s.now.stiffness))
    new = Best(x, p.projection * ratios + p.normal / ratios, stiffness, error, normwise, step)
    return choose(gained | (error <= s.best.error), new, s.best)


def _retuned(problem: Problem, s: _State, p: Point, primal: Array, tol: float) -> _State:
    """The stiffness moves halfway to where multipliers and projections change by equal amounts."""
    eps, old = epsilon(p.x), s.now.stiffness
    roots = problem.spread(jnp.sqrt(old))
    anchor = p.projection / roots, p.normal * roots
    # The projection onto equations never changes, so a group of them follows the other blocks.
    groups = problem.groups()
    loose = matmul(
        groups, jnp.stack([(~fixed).any() for fixed in problem.equations]).astype(old.dtype)
    )
    groups = jnp.where(loose[:, None] > 0, groups, 1)

    def change(new: Array, before: Array) -> Array:
        squares = jnp.stack([inner(part, part) for part in problem.split(new - before)])
        return jnp.sqrt(matmul(groups, squares) + float(jnp.finfo(old.dtype).tiny))

    projections, multipliers = map(change, anchor, s.anchor)
    factor = jnp.sqrt(multipliers / old) / jnp.sqrt(projections)
    # The first change is measured from 0. It shows a far target, and says nothing of a near one.
    factor = jnp.where(s.steps < 2 * splitting.EARLIEST, jnp.maximum(factor**2, 1), factor)
    factor = jnp.clip(factor, 1 / _CHANGE, _CHANGE)
    # Once the constraints hold, more stiffness would only magnify their rounding.
    factor = jnp.where(primal <= tol, jnp.minimum(factor, 1), factor)
    factor = jnp.where(primal <= 8 * eps, jnp.minimum(factor, 0.2), factor)
    new = jnp.clip(old * factor, 1e-3, eps**-1.25)
    # Beyond this, the rounding in stiff rows would slow the steps along them.
    new = jnp.where(problem.mapped(), new / problem._replace(stiffness=new).lag(), new)
    roots, changes = problem.spread(jnp.sqrt(new)), largest(jnp.abs(jnp.log(new / old))) > 0.4
    now = s.now._replace(source=anchor[0] * roots + anchor[1] / roots, stiffness=new)
    return s._replace(now=choose(changes, now, s.now), fresh=changes, anchor=anchor)


def _probing(problem: Problem, s: _State, p: Point) -> _State:
    """Multipliers as large as the projections have all their digits."""
    stiffness = jnp.full_like(problem.stiffness, epsilon(p.x) ** -1.25)
    ratios = problem.spread(jnp.sqrt(stiffness / problem.stiffness))
    projection, normal, gap = p.projection * ratios, p.normal / ratios, length(p.misfit * ratios)
    size = length(projection) + 2 * gap
    now = _Maps(
        projection + normal / length(normal) * size, stiffness, jnp.maximum(gap / size, 1e-3)
    )
    until = s.steps + jnp.maximum(s.steps, 100)
    return s._replace(now=now, fresh=jnp.ones_like(s.fresh), paused=s.now, until=until)
