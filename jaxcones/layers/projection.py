"""From a set to its blocks, their solution, and its derivative."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.sets import Set
from jaxcones.core.solution import Report
from jaxcones.layers import maps
from jaxcones.layers.blocks import Block, blocks, leading_set
from jaxcones.layers.iteration import Best, iterate
from jaxcones.layers.outliers import solve_with_outliers
from jaxcones.layers.problem import Problem
from jaxcones.numerics.arrays import epsilon
from jaxcones.numerics.derivatives import known_value
from jaxcones.numerics.loops import varying_by_shard
from jaxcones.numerics.splitting import fixed_point


def default_tol(like: Array) -> float:
    """What `tol=None` stands for."""
    return 1e-9 if epsilon(like) < 1e-10 else 1e-5


def project_onto_blocks(
    set: Set, x: Array, weights: Array | None, tol: float | None, limit: int | None
) -> tuple[Array, Report]:
    """The projection of one item. The weights are at most 1, and have its shape."""
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    tol = max(default_tol(x) if tol is None else tol, 16 * epsilon(x))
    if weights is not None:
        weights = jnp.tile(weights.ravel(), 1 + jnp.iscomplexobj(x))
    if not (parts := blocks(set, like, weights is not None)):
        return x, Report.exact(x)
    problem = Problem.of(parts, maps.flatten(x), weights)
    fixed, steps = lax.stop_gradient(problem), 10_000 if limit is None else limit

    def solve(target: Array, wanted: Array) -> tuple[Best, Report]:
        return iterate(fixed._replace(target=target), tol, steps, wanted)

    best, report, used = solve_with_outliers(solve, lax.stop_gradient(parts), fixed.target, tol)
    problem = problem._replace(target=jnp.where(used == fixed.target, problem.target, used))

    point, first = best.x, leading_set(lax.stop_gradient(set))
    is_held = problem.held is not None and problem.held.set is leading_set(set) and limit != 0
    if first is not None and not is_held:
        point, status = Block(first, like).project(jnp.where(jnp.isfinite(point), point, 0))
        report = report._replace(status=jnp.maximum(report.status, status))
    rtol = max(1e-3 * tol, epsilon(x) ** 0.8, 16 * epsilon(x))

    def solution(problem: Problem, source: Array) -> Array:
        problem = varying_by_shard(problem, source)
        source = fixed_point(_project, _image_of_nearest, rtol, problem, source)
        projection = _project(problem, source)
        return problem.exactly_nearest(projection + (projection - source))

    problem = problem.with_stiffness(best.stiffness)
    return maps.unflatten(known_value(solution, point, problem, best.source), like), report


def _project(problem: Problem, source: Array) -> Array:
    return source - problem.normal(source)[0]


def _image_of_nearest(problem: Problem, point: Array) -> Array:
    return problem.image(problem.exactly_nearest(point))
