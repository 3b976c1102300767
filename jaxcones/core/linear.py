"""`linear_min`, for the sets that have it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcones.core.guard import Kernel, for_each_item, guarded
from jaxcones.core.inputs import from_working
from jaxcones.core.sets import Set, check_input
from jaxcones.core.solution import Report, Solution
from jaxcones.numerics.arrays import inner


class LinearSet(Set):
    """A set over which a linear function can be minimised."""

    def linear_min(self, c: Any) -> Solution:
        """For each item, a point x of the set with the least ⟨c, x⟩, which is the `objective`.

        Where there is no least value, the status is `UNBOUNDED` and x is NaN.
        """
        return _linear_min(self, self._accept(c))

    def _linear_min(self, c: Array) -> tuple[Array, Report]:
        raise NotImplementedError

    def _linear_min_near(self, c: Array, centre: Array, radius: Array) -> tuple[Array, Report]:
        """The same within `radius` of a member, entry by entry. A bounded set may ignore that."""
        return self._linear_min(c)


def linear_part(owner: Set, part: Set) -> LinearSet:
    """`part`, if it has the `linear_min` that `owner` is asked for."""
    if not isinstance(part, LinearSet):
        raise ValueError(
            f"{type(owner).__name__}.linear_min needs that of {type(part).__name__}, which has none"
        )
    return part


def _solution(kernel: Kernel, owner: LinearSet, c: Array, like: Array) -> Solution:
    def with_objective(owner: LinearSet, c: Array) -> tuple[Any, Report]:
        x, report = kernel(owner, c)
        return (x, inner(c, x)), report

    (x, objective), report = guarded(with_objective, owner, c, masks=False)
    return report.solution(from_working(x, like), from_working(objective, like))


@jax.jit
def _linear_min(owner: LinearSet, c: Array) -> Solution:
    check_input(owner, c)
    return for_each_item(lambda own, item: _solution(type(own)._linear_min, own, item, c), owner, c)


def linear_min_near(owner: LinearSet, c: Array, centre: Array, radius: Array) -> Solution:
    """`linear_min` within `radius` of the members `centre`, for Frank-Wolfe steps."""

    def one(owner: LinearSet, pair: Array) -> Solution:
        cost, centre = jnp.split(pair, 2, -1)
        return _solution(
            lambda own, cost: own._linear_min_near(cost, centre, radius), owner, cost, c
        )

    return for_each_item(one, owner, jnp.concatenate([c, centre], -1))
