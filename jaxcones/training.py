"""The Optax step that keeps parameters in their sets."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxcones.core.inputs import to_working
from jaxcones.core.trees import assign, blaming

if TYPE_CHECKING:
    import optax


def constrain(sets: Any) -> "optax.GradientTransformation":
    """Changes each update so that it lands on the projection. Place it last in a chain.

    Args:
        sets: A prefix of the parameters, as for `project`.

    >>> optimizer = optax.chain(optax.sgd(1.0), jc.constrain(jc.NonnegativeCone()))
    >>> params = jnp.array([1.0, 1.0])
    >>> updates, _ = optimizer.update(jnp.array([3.0, 0.5]), optimizer.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [0.  0.5]
    """
    import optax  # Slow to import, and needed only here.

    def init(params: Any) -> optax.EmptyState:
        assign(sets, params)  # A mismatch shows before training starts.
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(updates, state, params)")
        steps, structure = jax.tree.flatten(updates)
        starts = jax.tree.leaves(jax.tree.map(lambda _, start: start, updates, params))
        for i, (path, set) in enumerate(assign(sets, updates)):
            if set is not None:
                start, step = to_working(jnp.asarray(starts[i])), jnp.asarray(steps[i])
                with blaming(path):
                    landing = set.project(start + step.astype(start.dtype))
                steps[i] = (landing - start).astype(step.dtype)
        return jax.tree.unflatten(structure, steps), state

    return optax.GradientTransformation(init, update)
