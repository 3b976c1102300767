"""Two iterations for the saddle point of the max-norm problem in `certificate`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.calls import solve
from jaxcones.core.solution import Report
from jaxcones.numerics import anderson, splitting
from jaxcones.numerics.arrays import divide, times, total
from jaxcones.numerics.scaling import magnitude, norm, powers_of_two
from jaxcones.solvers.certificate import Bounds, Saddle, onto_ball
from jaxcones.solvers.resolution import as_shifted_psd

# Tuned on correlation and covariance estimates with missing data, from d = 20 to 100. Halving or
# doubling them changes the median number of steps by a third or less.
_BALANCE = 0.8  # ‖Z‖/‖X − R‖ after retuning.
_FLOOR = 0.05  # Keeps the scale of a row that Z leaves out above 0.


def contraction(
    problem: Saddle, x: Array | None, z: Array | None, gamma: float, tol: float, limit: int
) -> tuple[Bounds, Report]:
    """The projection and contraction method, Algorithm 1, as published."""
    z = jnp.zeros_like(problem.target) if z is None else z
    one = jnp.ones((), z.real.dtype)

    def step(best: Bounds, state: Any) -> Any:
        x, z = state
        projected, report = solve(problem.set, x - z)
        best = problem.improve(best, projected, projected - (x - z), one, report)
        error_x, error_z = x - projected, z - onto_ball(z + x - problem.target, one)
        return best, (x - gamma / 2 * (error_x - error_z), z - gamma / 2 * (error_x + error_z))

    best = problem.start()
    best, _, report = problem.iterate(step, best, (best.x if x is None else x, z), tol, limit)
    return best, report


class _Splitting(NamedTuple):
    """The state of Douglas-Rachford splitting.

    Attributes:
        scales: The norm is that of scales∘X, where scales = ddᵀ.
        fresh: Whether the weight or the scales have just changed.
        last: The last W, for the scales of the resolution.
    """

    source: Array
    weight: Array
    scales: Array
    level: Array
    memory: anderson.Memory
    fresh: Array
    last: Array


def douglas_rachford(
    problem: Saddle, tol: float, limit: int
) -> tuple[Bounds, tuple[Array, Array], Report]:
    """Douglas-Rachford splitting with Anderson acceleration. Also returns its last W and weight.

    At the solution ‖Z‖₁ equals the weight. It is kept where Z is about as large as X − R, which
    makes the steps independent of the scale of R.

    Most of Z sits in a few rows, and the others then converge slowly. A shifted PSD cone is the
    same after X → DXD, so there the norm is rescaled to even out the diagonal of Z. That takes
    2 to 7 times fewer steps.
    """
    target, best = problem.target, problem.start()
    base = problem.resolution.scales
    change = times(best.x - target, base)
    down, up = powers_of_two(magnitude(change))
    shifted_psd = as_shifted_psd(problem.set, target)

    def retune(s: _Splitting, x: Array, normal: Array) -> _Splitting:
        scales = s.scales
        if shifted_psd is not None:
            diagonal = jnp.abs(jnp.diagonal(normal)) / jnp.diagonal(base)
            d = (divide(diagonal, diagonal.mean()) + _FLOOR) ** 0.25
            scales = jnp.where(shifted_psd[1], base * d[:, None] * d[None, :], scales)
        primal, dual = norm(times(x - target, scales)), norm(times(normal, 1 / scales))
        factor = jnp.clip(_BALANCE * divide(primal, dual), 0.01, 100)
        factor = jnp.where((primal > 0) & (dual > 0), factor, 1)
        source = x - times(times(normal, 1 / scales), factor / scales)
        return s._replace(source=source, weight=s.weight * factor, scales=scales, fresh=~s.fresh)

    def step(best: Bounds, s: _Splitting) -> Any:
        x, normal, report = problem.project(s.source, s.scales)
        best = problem.improve(best, x, normal, s.weight, report)
        shrunk, level = problem.shrink(x + (x - s.source), s.weight, s.scales**2, s.level)
        if shifted_psd is not None:
            best = problem.round_off(best, x, shrunk, level, tol)
        source, misfit = (times(a, down * s.scales) for a in (s.source - target, shrunk - x))
        source, memory = splitting.advance(s.memory, source, misfit, s.fresh)
        source = target + times(source, up / s.scales)
        s = s._replace(
            source=source,
            level=level,
            memory=memory,
            fresh=jnp.zeros_like(s.fresh),
            last=problem.source(x, normal),
        )
        due = splitting.is_time_to_retune(best.steps) & (problem.gap(best, tol) > tol)
        return best, lax.cond(due, retune, lambda s, *_: s, s, x, normal)

    weight = total(jnp.abs(change) * base)
    memory = anderson.empty(target.ravel(), splitting.DEPTH)
    state = _Splitting(target, weight, base, best.upper, memory, jnp.array(True), target)
    best, state, report = problem.iterate(step, best, state, tol, limit)
    return best, (state.last, state.weight), report
