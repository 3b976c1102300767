"""The divided differences at the heart of both lifts' derivatives."""

import jax.numpy as jnp
from jax import Array

from jaxcones.numerics.arrays import divide, epsilon
from jaxcones.numerics.scaling import magnitude


def divided_differences(
    rise: Array, run: Array, slopes: Array, sizes: tuple[Array, Array]
) -> Array:
    """rise/run for each pair of spectral values, without the cancellation of close pairs.

    Args:
        rise: pᵢ − pⱼ for the projected spectrum p.
        run: wᵢ − wⱼ for the spectrum w.
        slopes: Jᵢᵢ − Jᵢⱼ for the Jacobian J of p by w. It is the quotient's limit at a tie, and
            its exact value while the projection is linear between the pair.
        sizes: The largest |w| and |p|, which set the rounding errors of `run` and `rise`.
    """
    eps = epsilon(run)
    limit = 0.5 * (slopes + slopes.T)
    tied = jnp.abs(run) <= 8 * eps * sizes[0]
    # With a kink between a close pair, the limit is wrong and only the quotient will do.
    no_kink = jnp.abs(slopes - slopes.T) <= eps**0.25
    explains_rise = jnp.abs(rise - limit * run) <= 8 * eps * jnp.maximum(*sizes)
    use_limit = tied | (no_kink & explains_rise)
    return jnp.where(use_limit, limit, divide(rise, jnp.where(use_limit, 0, run)))


def inverse_gaps_between_clusters(values: Array) -> Array:
    """1/(wᵢ − wⱼ), and 0 for pairs that second derivatives treat as one repeated value.

    Treating a pair as repeated errs by its gap, and as distinct by eps/gap: √eps balances them.
    """
    gaps = values[:, None] - values[None, :]
    apart = jnp.abs(gaps) > epsilon(values) ** 0.5 * magnitude(values)
    return jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
