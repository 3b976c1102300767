"""What the first-order solvers share: the problem, arithmetic on blocks, and the outer loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcones.core.axes import Along
from jaxcones.core.inputs import as_array, from_working, to_working
from jaxcones.core.sets import Set
from jaxcones.core.solution import Report, Solution, Status
from jaxcones.core.trees import assign, blaming
from jaxcones.numerics.arrays import choose, inner, times
from jaxcones.numerics.loops import varying_like
from jaxcones.numerics.scaling import norm

Blocks = list[Array]


class History(NamedTuple):
    """The objective and the residual after each step. The last step's values fill the rest."""

    objective: Array
    residual: Array


class Point(NamedTuple):
    """An iterate with the objective's value and gradient there."""

    x: Blocks
    value: Array
    gradient: Blocks


class Progress(NamedTuple):
    """The state after a step.

    Attributes:
        status: The worst status of the step's subproblems, or of its line search.
        memory: Whatever else the method carries from step to step.
    """

    point: Point
    residual: Array
    status: Array
    memory: Any


def move(x: Blocks, length: Array | float, direction: Blocks) -> Blocks:
    """x + length·direction."""
    pairs = zip(x, direction, strict=True)
    return [a + times(d, jnp.asarray(length).astype(d.real.dtype)) for a, d in pairs]


class Problem:
    """A function of a pytree whose leaves, the blocks, each lie in a set or are free."""

    def __init__(self, fun: Callable[[Any], Any], sets: Any, x0: Any) -> None:
        if isinstance(sets, Set | Along) and isinstance(x0, list) and _holds_numbers(x0):
            x0 = as_array(x0, "x0")
        leaves, self.structure = jax.tree.flatten(x0)
        if not leaves:
            raise ValueError(f"x0 must hold at least one array, but got {x0!r}")
        self.fun, self.sets = fun, assign(sets, x0)
        self.given = [jnp.asarray(as_array(leaf, "x0")) for leaf in leaves]
        dtypes = [to_working(leaf).real.dtype for leaf in self.given]
        self.dtype = np.result_type(*dtypes)
        self.eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def dot(self, u: Blocks, v: Blocks) -> Array:
        """The real inner product."""
        return jnp.stack([inner(a, b).astype(self.dtype) for a, b in zip(u, v, strict=True)]).sum()

    def norm(self, x: Blocks) -> Array:
        """The norm of all blocks together."""
        return norm(jnp.stack([norm(block).astype(self.dtype) for block in x]))

    def evaluate(self, x: Blocks) -> Point:
        """The objective and its gradient at `x`."""

        def objective(x: Blocks) -> Array:
            value = jnp.asarray(self.fun(jax.tree.unflatten(self.structure, x)))
            if value.shape or jnp.iscomplexobj(value):
                raise ValueError(
                    f"fun must return one real number, but gave {value.dtype}{list(value.shape)}; "
                    "to solve a batch of problems, use jax.vmap"
                )
            return value.astype(self.dtype)

        value, gradient = jax.value_and_grad(objective)(x)
        return Point(x, value, [block.conj() for block in gradient])

    def is_finite(self, point: Point) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(point.value) & jnp.isfinite(self.norm(point.gradient))

    def for_each_set(
        self, solve: Callable[..., Solution | None], *arguments: Blocks
    ) -> tuple[Blocks, Array]:
        """`solve(set, *blocks).x` for each block, and the worst status. None keeps the block."""
        results, status = [], jnp.int32(Status.CONVERGED)
        for (path, set), *blocks in zip(self.sets, *arguments, strict=True):
            result, restore = blocks[0], lambda x: x
            with blaming(path):
                if isinstance(set, Along):
                    restore = set._items(result)[1]
                    blocks = [set._items(block)[0] for block in blocks]
                    set = set.set
                if (solution := solve(set, *blocks)) is not None:
                    if solution.x.shape != blocks[0].shape:
                        raise ValueError(
                            f"the parameters of {set!r} make a batch of shape {solution.x.shape} "
                            f"from x0 of shape {blocks[0].shape}; map over them with jax.vmap"
                        )
                    result = restore(solution.x)
                    status = jnp.maximum(status, solution.status.max(initial=0))
            results.append(result)
        return results, status

    def project(self, x: Blocks) -> tuple[Blocks, Array]:
        """The projection of each block, and the worst status."""
        return self.for_each_set(
            lambda set, x: None if set is None else set.project_with_info(x), x
        )

    def minimise(
        self,
        remember: Callable[[Point], Any],
        step: Callable[[Progress], Progress],
        tol: float,
        max_iterations: int,
        history: bool,
        callback: Callable[[Solution], Any] | None,
    ) -> Solution:
        """Steps from the projected start, with `remember(start)` as the first memory."""

        def solution(state: Progress, steps: Array, record: History | None = None) -> Solution:
            report = Report.ended(state.residual, steps, state.residual <= tol)
            report = report._replace(status=jnp.maximum(report.status, state.status))
            x = list(map(from_working, state.point.x, self.given))
            return report.solution(jax.tree.unflatten(self.structure, x), state.point.value, record)

        def unfinished(carry: Any) -> Array:
            state, steps, _ = carry
            return (steps < max_iterations) & ~(state.residual <= tol) & (state.status == 0)

        def advance(carry: Any) -> Any:
            state, steps, record = step(carry[0]), carry[1], carry[2]
            if history and max_iterations:
                entries = state.point.value, state.residual
                record = History(
                    *(a.at[steps].set(v) for a, v in zip(record, entries, strict=True))
                )
            if callback is not None:
                jax.debug.callback(callback, solution(state, steps + 1))
            return state, steps + 1, record

        def run(given: Blocks) -> Solution:
            x, status = self.project([to_working(leaf) for leaf in given])
            start = self.evaluate(x)
            status = jnp.where(
                (status == 0) & ~self.is_finite(start), int(Status.NON_FINITE), status
            )
            state = Progress(start, jnp.full((), jnp.inf, self.dtype), status, remember(start))
            blank = jnp.zeros(max_iterations, self.dtype)
            carry = state, jnp.int32(0), History(blank, blank) if history else None
            carry = varying_like(carry, start.value, *x)
            state, steps, record = lax.while_loop(unfinished, advance, carry)
            if history:
                taken = jnp.arange(max_iterations, dtype=jnp.int32) < steps
                record = choose(taken, record, History(state.point.value, state.residual))
            return solution(state, steps, record)

        # A fresh `jit` for each call: a cached one would miss a change in what `fun` closes over.
        return jax.jit(run)(self.given)


def _holds_numbers(nested: list[Any]) -> bool:
    return all(isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(nested))
