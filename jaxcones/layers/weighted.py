"""The projection in a norm that weighs each entry."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcones.core import calls
from jaxcones.core.batching import Shape, parameter_axes
from jaxcones.core.inputs import ArrayInput, as_parameter, check_stopping, from_working
from jaxcones.core.pytree import Pytree, is_traced
from jaxcones.core.sets import Set, check_set
from jaxcones.core.solution import Solution
from jaxcones.layers.projection import project_onto_blocks
from jaxcones.numerics.arrays import every, times, total
from jaxcones.numerics.scaling import magnitude, powers_of_two


def project_weighted(
    set: Set,
    x: ArrayInput,
    weights: ArrayInput,
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """For each item, the point y of a convex set with the least Σ weights·|y − x|².

    That sum is the `objective`. Outside `jit`, an item that stops short warns.

    Args:
        weights: Finite and at least 0. They broadcast against x. Where one is 0, x may be NaN.
        tol, max_iterations: As for `Intersection`, and by default those of a set of that kind.

    >>> print(jc.project_weighted(jc.Simplex(), [1, 1], [3, 1]).x.round(3))
    [0.75 0.25]
    """
    check_set("project_weighted", set)
    set, x = calls.fitted(set, x)
    item = x.shape[x.ndim - set.item_ndim :]
    if reason := set.nonconvexity(item):
        raise ValueError(
            f"project_weighted needs a convex set. This {type(set).__name__} is not: {reason}"
        )
    weights = as_parameter(weights, "project_weighted: weights")
    if any(
        own not in (1, size) for own, size in zip(weights.shape[::-1], item[::-1], strict=False)
    ):
        raise ValueError(
            f"project_weighted needs weights that broadcast against items of shape {item}, "
            f"but got shape {weights.shape}"
        )
    if not is_traced(weights) and not np.all(_are_valid(np.asarray(weights))):
        raise ValueError("project_weighted needs finite weights ≥ 0")
    own = getattr(set, "_stopping", (None, None))
    given = check_stopping("project_weighted", tol, max_iterations)
    stopping = tuple(b if a is None else a for a, b in zip(given, own, strict=True))
    solution = _project(stopping, _Weighted(set, weights), x)
    calls.warn_unless_converged("project_weighted", solution.status)
    return solution


class _Weighted(Pytree):
    """A set with weights, which are batched as its parameters are."""

    set: Set
    weights: Any

    item_ndim = property(lambda self: self.set.item_ndim)

    def _parameter_axes(self) -> list[tuple[str, Shape, int]]:
        return parameter_axes(self.set) + parameter_axes(self.weights, "weights", self.item_ndim)


def _are_valid(weights: Any) -> Any:
    return (weights >= 0) & (weights < np.inf)


@functools.partial(jax.jit, static_argnums=0)
def _project(stopping: Any, weighted: Any, x: Array) -> Solution:
    def one(own: _Weighted, item: Array) -> Solution:
        valid = every(_are_valid(own.weights))
        weights = jnp.broadcast_to(jnp.where(valid, own.weights, 1), item.shape)
        # An unknown entry is only a first guess, and a huge filler would hide the others.
        plausible = jnp.abs(item) <= 16 * magnitude(jnp.where(weights > 0, item, 0))
        item = jnp.where((weights > 0) | plausible, item, 0)
        set, item, bad = calls.screen(own.set, item, finite=True)
        if set.separable:
            point, report = calls.solve(set, item)
        else:
            relative = weights * powers_of_two(magnitude(weights))[0]
            point, report = project_onto_blocks(set, item, relative, *stopping)
        change = point - item
        objective = from_working(total((times(change, weights).conj() * change).real), x)
        return calls.flagged(report, bad | ~valid, item).solution(from_working(point, x), objective)

    return calls.for_each_item(one, weighted, x)
