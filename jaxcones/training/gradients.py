"""The gradient that `projected` hands to its optimiser.

Adam steps along D·g for a positive definite D, so a projection after it stops where D·g is normal
to the set, not g. The gradient mapping G = (x − P(x − ηg))/η is g without the part that the set
blocks. A fixed point of x ← P(x − D·G) has ⟨D·G, G⟩ ≤ 0, so G = 0, and x is stationary.

Every η gives a convex set the same fixed points, but not the same path to them. G has the
curvature 1/η across the boundary, on which RMSProp and sign steps stall if η is small. Under noise
x hovers about η times the noise inside the boundary. So η keeps ‖ηG‖ a fixed part of ‖x‖: it is
small while G is large or noisy, and grows as G dies out. That takes a running mean of ‖G‖/‖g‖.

The entries of a box may differ in their units, so each gets an η of its own, for which |ηg| is a
few of the optimiser's steps. That takes a running maximum of the steps.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcones.core.batching import map_items
from jaxcones.core.inputs import result_dtype, to_working
from jaxcones.core.sets import Set
from jaxcones.numerics.arrays import divide, times
from jaxcones.numerics.scaling import norm

# ‖ηG‖/‖x‖, and the most for ‖ηg‖/‖x‖. On weighted quadratics either may change threefold to
# little effect.
_MOVE, _FARTHEST = 0.01, 0.3
# In a box, |ηg| over the step. An entry must not cross this zone in one step.
_STEPS = 4
# The weight of the newest step in the memory, so that η does not follow the noise of one.
_NEWEST = 0.1
# The probe must be this many times longer than the rounding that x is stored with.
_ROUNDINGS = 8


def first_memory(set: Set, stored: Array) -> Array:
    """One number for each item, sharded as the items are."""
    sums = to_working(stored).real.sum(range(-set.item_ndim, 0), keepdims=True)
    return jnp.full_like(sums, 0 if set._separable else 1)


def remember_step(set: Set, step: Array, memory: Array) -> Array:
    """The memory once the optimiser has taken `step`."""
    if not set._separable:
        return memory
    longest = jnp.abs(lax.stop_gradient(step)).max(-1, keepdims=True).astype(memory.dtype)
    return jnp.where(longest < jnp.inf, jnp.maximum(longest, (1 - _NEWEST) * memory), memory)


def gradient_mapping(
    set: Set, stored: Array, gradient: Array, memory: Array
) -> tuple[Array, Array]:
    """G, and the new memory."""
    x = to_working(stored)
    g, info = gradient.astype(x.dtype), jnp.finfo(x.dtype)
    rounding = float(jnp.finfo(result_dtype(stored)).eps)
    if set._separable:
        size, slope = lax.stop_gradient((jnp.abs(x), jnp.abs(g)))
        reach = _STEPS * memory.astype(info.dtype) + 2 * rounding * size
    else:
        # A long probe would find another branch of a set that is not convex.
        farthest = _MOVE if set._nonconvexity(x.shape[x.ndim - set.item_ndim :]) else _FARTHEST
        part = jnp.minimum(_MOVE / jnp.maximum(memory, _MOVE), farthest).astype(info.dtype)
        reach, slope = jnp.maximum(part, _ROUNDINGS * rounding) * _norms(set, x), _norms(set, g)

    # At x = 0 the set is its tangent cone, on which any short probe gives the same G.
    reach = jnp.maximum(reach, float(info.tiny / info.eps))
    probe = x - times(times(g, divide(1.0, slope)), reach)
    landing = set.project(probe)
    move = times(x - landing, 1 / reach)
    # A member moves by twice the reach at most. From outside, G would be huge and stay in the
    # optimiser's memory. Where nothing is blocked, g has digits that the difference has lost.
    share = jnp.abs(move) if set._separable else _norms(set, move)
    member = share <= 2.5
    mapped = jnp.where(member & (landing != probe), times(move, slope), g)
    if not set._separable:
        memory += _NEWEST * jnp.where(member & (slope > 0), share.astype(memory.dtype) - memory, 0)
    return mapped.astype(gradient.dtype), memory


def _norms(set: Set, x: Array) -> Array:
    """The norm of each item, shaped to broadcast against `x`. It carries no derivative."""
    norms = map_items(lambda _, item: norm(item), None, lax.stop_gradient(x), set.item_ndim)
    return jnp.expand_dims(norms, range(-set.item_ndim, 0))
