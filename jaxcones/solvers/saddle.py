"""Two iterations for min ‖X − R‖_max + ridge/2·‖X − R‖² over a convex set, and their certificate.

For any W with projection X, the normal Z = X − W has ⟨Z, Y − X⟩ ≥ 0 for every member Y. So the
least max-norm distance lies between ⟨Z, X − R⟩/‖Z‖₁ and ‖X − R‖_max. Each iteration projects some
W at each step, and keeps the best of both bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.sets import Set
from jaxcones.core.solution import Report
from jaxcones.numerics import anderson
from jaxcones.numerics.arrays import divide, epsilon, inner, largest, times, total
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import magnitude, norm, powers_of_two
from jaxcones.numerics.thresholds import moduli_of, onto_l1_ball, weighted_threshold, with_moduli

# Tuned on correlation and covariance estimates with missing data, from d = 20 to 100. Halving or
# doubling the first four changes the median number of steps by a third or less.
_DEPTH = 6  # Steps in Anderson's memory.
_BALANCE = 0.8  # ‖Z‖/‖X − R‖ after retuning.
_FLOOR = 0.05  # Keeps the scale of a row that Z leaves out above 0.
_EARLIEST = 5  # The first step that retunes.
_RELAXATION = 1.8  # 1 is Douglas-Rachford's step and 2 is Peaceman-Rachford's.


class Bounds(NamedTuple):
    """The best member and the best certificate so far.

    Attributes:
        upper: The objective at `x`.
        source: The W that gave `lower`.
        normal: Its Z/‖Z‖₁.
    """

    x: Array
    upper: Array
    lower: Array
    source: Array
    normal: Array
    steps: Array
    status: Array


class Saddle(NamedTuple):
    """One item's problem."""

    set: Set
    target: Array
    ridge: Array | None

    def gap(self, bounds: Bounds, tol: float) -> Array:
        """The relative duality gap. A distance too small to resolve to `tol` counts as one that
        just can be, so that a gap within the rounding of R's entries is met."""
        least = 2 * epsilon(self.target) * magnitude(self.target) / tol if tol else 0
        return divide(jnp.maximum(bounds.upper - bounds.lower, 0), jnp.maximum(bounds.upper, least))

    def start(self) -> Bounds:
        """The bounds from the Euclidean projection."""
        zero, target = jnp.zeros((), self.target.real.dtype), self.target
        blank = Bounds(
            target, zero + jnp.inf, zero, target, 0 * target, jnp.int32(-1), jnp.int32(0)
        )
        x, report = self.set._solve(target)
        # A singular member is moved by the rounding of its decomposition alone.
        x = jnp.where(norm(x - target) <= 8 * epsilon(x) * norm(target), target, x)
        return self.improve(blank, x, x - target, zero + 1, report)

    def improve(
        self, best: Bounds, x: Array, normal: Array, weight: Array, report: Report
    ) -> Bounds:
        """The bounds after a projection `x` with normal Z. The dual point is Z/weight."""
        error, mass = x - self.target, total(jnp.abs(normal))
        unit = times(normal, divide(1.0, mass))
        upper, lower = largest(jnp.abs(error)), inner(unit, error)
        if self.ridge is not None:
            dual = times(normal, 1 / weight)
            beyond = dual - _onto_ball(dual, jnp.ones_like(weight))
            upper += 0.5 * inner(times(error, self.ridge), error)
            lower = jnp.maximum(
                lower, inner(dual, error) - 0.5 * inner(beyond, beyond) / self.ridge
            )
        # A projection that stopped short proves nothing.
        exact = report.status == 0
        closer, tighter = (
            (exact | (best.steps < 0)) & (upper < best.upper),
            exact & (lower > best.lower),
        )
        return Bounds(
            jnp.where(closer, x, best.x),
            jnp.where(closer, upper, best.upper),
            jnp.where(tighter, lower, best.lower),
            jnp.where(tighter, x - normal, best.source),
            jnp.where(tighter, unit, best.normal),
            best.steps + 1,
            jnp.where(report.failed, report.status, best.status),
        )

    def shrink(
        self, point: Array, weight: Array, metric: Array, guess: Array
    ) -> tuple[Array, Array]:
        """The proximal map of weight times the objective, in the norm with Σ metric·|entry|².

        It clips the entries of the error at a level, which is returned too and `guess` is near.
        """
        error = point - self.target
        if self.ridge is not None:
            stiffer = metric + weight * self.ridge
            error, metric = times(error, metric / stiffer), stiffer
        moduli = moduli_of(error)
        level = weighted_threshold(moduli, weight, metric, guess)
        level = jnp.where(level > 0, level, 0)
        clipped = with_moduli(jnp.broadcast_to(level, error.shape), error)
        return self.target + jnp.where(moduli >= level, clipped, error), level

    def iterate(
        self, step: Any, best: Bounds, state: Any, tol: float, limit: int
    ) -> tuple[Bounds, Any, Report]:
        """Applies `step(best, state)` until the gap is within `tol`."""

        def unfinished(carry: Any) -> Array:
            best = carry[0]
            return (self.gap(best, tol) > tol) & (best.steps < limit) & (best.status == 0)

        carry = varying_like((best, state), best.upper)
        best, state = lax.while_loop(unfinished, lambda carry: step(*carry), carry)
        gap = self.gap(best, tol)
        report = Report.ended(gap, best.steps, gap <= tol)
        return best, state, report._replace(status=jnp.maximum(report.status, best.status))


def _onto_ball(x: Array, radius: Array) -> Array:
    return onto_l1_ball(x.ravel(), radius).reshape(x.shape)


def contraction(
    problem: Saddle, x: Array | None, z: Array | None, gamma: float, tol: float, limit: int
) -> tuple[Bounds, Report]:
    """The projection and contraction method, Algorithm 1, as published."""
    z = jnp.zeros_like(problem.target) if z is None else z
    one = jnp.ones((), z.real.dtype)

    def step(best: Bounds, state: Any) -> Any:
        x, z = state
        projected, report = problem.set._solve(x - z)
        best = problem.improve(best, projected, projected - (x - z), one, report)
        error_x, error_z = x - projected, z - _onto_ball(z + x - problem.target, one)
        return best, (x - gamma / 2 * (error_x - error_z), z - gamma / 2 * (error_x + error_z))

    best = problem.start()
    best, _, report = problem.iterate(step, best, (best.x if x is None else x, z), tol, limit)
    return best, report


class _Splitting(NamedTuple):
    """The state of Douglas-Rachford splitting.

    Attributes:
        scales: The norm is that of scales∘X, where scales = ddᵀ.
        fresh: Whether the weight or the scales have just changed.
        euclidean: The last W for the plain norm.
    """

    source: Array
    weight: Array
    scales: Array
    level: Array
    memory: anderson.Memory
    fresh: Array
    euclidean: Array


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
    down, up = powers_of_two(best.upper)
    shifted_psd = problem.set._as_shifted_psd(target)

    def retune(s: _Splitting, x: Array, normal: Array) -> _Splitting:
        scales = s.scales
        if shifted_psd is not None:
            diagonal = jnp.abs(jnp.diagonal(normal))
            d = (divide(diagonal, diagonal.mean()) + _FLOOR) ** 0.25
            scales = jnp.where(shifted_psd[1], d[:, None] * d[None, :], scales)
        balance = divide(norm(times(x - target, scales)), norm(times(normal, 1 / scales)))
        factor = jnp.where(balance > 0, jnp.clip(_BALANCE * balance, 0.01, 100), 1)
        source = x - times(normal, factor / scales**2)
        return s._replace(source=source, weight=s.weight * factor, scales=scales, fresh=~s.fresh)

    def step(best: Bounds, s: _Splitting) -> Any:
        if shifted_psd is None:
            x, report = problem.set._solve(s.source)
        else:
            apex = shifted_psd[0]
            x, report = problem.set._solve(apex + times(s.source - apex, s.scales))
            x = apex + times(x - apex, 1 / s.scales)
        metric = s.scales**2
        normal = times(x - s.source, metric)
        best = problem.improve(best, x, normal, s.weight, report)
        shrunk, level = problem.shrink(x + (x - s.source), s.weight, metric, s.level)
        residual = _RELAXATION * (shrunk - x)
        flat = (times(a, down * s.scales).ravel() for a in (s.source - target + residual, residual))
        point, memory = anderson.extrapolate(s.memory, next(flat), next(flat), s.fresh)
        source = target + times(point.reshape(x.shape), up / s.scales)
        s = s._replace(
            source=source,
            level=level,
            memory=memory,
            fresh=jnp.zeros_like(s.fresh),
            euclidean=x - normal,
        )

        # A change clears the memory, so changes get rarer.
        rounds = best.steps // _EARLIEST
        due = (best.steps % _EARLIEST == 0) & ((rounds & (rounds - 1) == 0) | (rounds % 16 == 0))
        due &= problem.gap(best, tol) > tol
        return best, lax.cond(due, retune, lambda s, *_: s, s, x, normal)

    weight, scales = total(jnp.abs(best.x - target)), jnp.ones_like(target.real)
    memory = anderson.empty(target.ravel(), _DEPTH)
    state = _Splitting(target, weight, scales, best.upper, memory, jnp.array(True), target)
    best, state, report = problem.iterate(step, best, state, tol, limit)
    return best, (state.euclidean, state.weight), report
