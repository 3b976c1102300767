"""Makes the CPU run an accelerator's program, with float32 rounded as roughly as on CUDA.

CUDA's division, roots, `exp` and `log` are off by up to 2 ulp. This is a model of that, not a GPU.
`python -m tests.accelerator` is the long run, and takes the options of `tests.properties`.
"""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir  # No public name removes a lowering rule.
from jax.extend.core import primitives

import jaxcones as jc
from jaxcones.numerics.unrolling import _Scalars
from tests import properties
from tests.catalogue import CASES, Case

ROUGH = "div", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow"

# Sizes at which an accelerator takes a path that the catalogue does not reach.
OTHER_SIZES = [
    Case("simplex-long", lambda s: jc.Simplex(1.7 * s), (130,)),
    Case("capped-simplex-long", lambda s: jc.CappedSimplex(7.7 * s, 0.6 * s), (130,)),
    Case("sparse-simplex-long", lambda s: jc.SparseSimplex(9, 7.7 * s), (130,), convex=False),
    Case("l1-cone-long", lambda s: jc.L1NormCone(), (130,)),
    Case("monotone-long", lambda s: jc.MonotoneCone(), (70,)),
    Case("nuclear-ball-square", lambda s: jc.NuclearBall(2.1 * s), (3, 3)),
]


def _moved(result, operand):
    """A normal result moves by up to 2 ulp, chosen by the operand. Powers of two leave it alone."""
    fraction = lax.bitcast_convert_type(jnp.broadcast_to(operand, result.shape), jnp.uint32) << 9
    # Knuth's multiplicative hash, whose top three bits pick from 0, 1, 2, −2, −1, 0, 1, 2.
    ulps = (((fraction * jnp.uint32(2654435761)) >> 29).astype(jnp.int32) + 2) % 5 - 2
    moved = lax.bitcast_convert_type(lax.bitcast_convert_type(result, jnp.int32) + ulps, "float32")
    return jnp.where((abs(result) > 2e-38) & (abs(result) < 3e38), moved, result)


def _roughly(primitive):
    def rule(context, *operands, **params):
        (result,) = mlir._lowerings[primitive].rule(context, *operands, **params)
        if context.avals_out[0].dtype != jnp.float32:
            return [result]
        deciding = -1 if primitive is primitives.div_p else 0
        context = context.replace(avals_in=[*context.avals_out, context.avals_in[deciding]])
        return mlir.lower_fun(_moved, multiple_results=False)(context, result, operands[deciding])

    return rule


def _default_branch(context, *operands, branches, **params):
    """Keeps the last branch of a `lax.platform_dependent` that has a default."""
    if None in (params.get("branches_platforms") or ()):
        branches, params = branches[-1:], {}
    return mlir._lowerings[primitives.cond_p].rule(context, *operands, branches=branches, **params)


def _rounded(x):
    """x, behind a select that keeps a product from merging with a sum."""
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    return lax.select(lax.eq(x, x), x, lax.full_like(x, jnp.nan)) if is_float else x


def _apply_once(scalars, fun, *args, apply=_Scalars.apply, **params):
    """Unrolled code is one kernel on a GPU, where each value has one rounding.

    A CPU repeats it in a loop for each result. These agree only without fused multiply-adds.
    """
    result = apply(scalars, fun, *args, **params)
    is_product = fun in (lax.mul_p.bind, lax.square_p.bind, lax.integer_pow_p.bind)
    return apply(scalars, _rounded, result) if is_product else result


@contextlib.contextmanager
def as_accelerator():
    """Changes only how programs are lowered, so they are traced and batched as for a real one."""
    with (
        mock.patch.dict(mlir._platform_specific_lowerings["cpu"]) as rules,
        mock.patch.object(_Scalars, "apply", _apply_once),
    ):
        for primitive in [p for p in rules if p.name.startswith("jaxcones_")]:
            del rules[primitive]
        mlir.register_lowering(primitives.cond_p, _default_branch, platform="cpu")
        for primitive in (getattr(primitives, f"{name}_p") for name in ROUGH):
            mlir.register_lowering(primitive, _roughly(primitive), platform="cpu")
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


if __name__ == "__main__":
    with as_accelerator():
        properties.main([*CASES, *OTHER_SIZES])
