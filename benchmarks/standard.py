"""The standard sets, in time for the whole array. Errors are against mpmath for the power cone,
against the peer for products and SVDs, and against our float64 result for float32."""

import jax
import jax.numpy as jnp
import numpy as np
from optax import projections

import jaxcones as jc
from benchmarks.harness import Contender, jitted, peer, race, relative_error, row


def run() -> None:
    rng = np.random.default_rng(0)
    for part in _thresholds, _closed_forms, _power, _singular_values, _products:
        part(rng)


def _thresholds(rng: np.random.Generator) -> None:
    for set, theirs in (
        (jc.Simplex(), projections.projection_simplex),
        (jc.L1Ball(), projections.projection_l1_ball),
    ):
        for shape in (100_000, 10), (10_000, 100), (1024, 1000), (1, 1_000_000):
            x = rng.normal(size=shape).astype(np.float32)
            exact = np.asarray(set.project(x.astype(float)))
            with jax.enable_x64(False):  # Optax would otherwise compute in float64.
                both = jitted(set.project, x), jitted(jax.vmap(theirs), x)
                errors, times = [relative_error(c.call(), exact, x) for c in both], race(*both)
            case = f"`{type(set).__name__}`, {shape[0]:,} × {shape[1]:,}, float32"
            row(
                case,
                "Optax",
                times,
                faster=10 if shape[0] == 1024 else 1,
                errors=errors,
                ours=both[0],
            )


def _closed_forms(rng: np.random.Generator) -> None:
    for set in jc.SecondOrderCone(), jc.CappedRotatedCone(1), jc.L2Ball():
        for length in 64, 1024:
            x = rng.normal(size=(2**20 // length, length)).astype(np.float32)
            exact = set.project(x.astype(float))
            for dtype in np.float32, np.float64:
                ours, double = (jitted(f, x.astype(dtype)) for f in (set.project, lambda x: 2 * x))
                errors = [relative_error(ours.call(), exact, x)] if dtype == np.float32 else []
                case = f"`{type(set).__name__}`, rows of {length:,}, {dtype.__name__}"
                row(case, "`2 * x`", race(ours, double), cost=3, errors=errors, ours=ours)


def _power(rng: np.random.Generator) -> None:
    x, references = rng.normal(size=(400_000, 3)), peer("tests.references")
    if diffqcp := peer("diffqcp.cones.pow"):
        theirs = jax.vmap(lambda v: diffqcp._proj_dproj(v, 0.3)[0])
        both, errors = (jitted(jc.PowerCone(0.3).project, x), jitted(theirs, x)), []
        if references:
            exact = references.evaluate(references.power, x[:200], 0.3)
            errors = [relative_error(c.call()[:200], exact, x[:200]) for c in both]
        row(
            "`PowerCone(0.3)`, 400,000",
            "diffqcp",
            race(*both),
            faster=3,
            errors=errors,
            ours=both[0],
        )


def _singular_values(rng: np.random.Generator) -> None:
    def through_svd(x: jax.Array, change) -> jax.Array:
        left, values, right = jnp.linalg.svd(x)
        return (left * change(values)[:, None]) @ right

    x = rng.normal(size=(50_000, 3, 3))
    for set, change in (jc.NuclearBall(), jc.L1Ball().project), (jc.Stiefel(), jnp.ones_like):
        ours, theirs = jitted(set.project, x), jitted(lambda x, f=change: through_svd(x, f), x)
        errors = [relative_error(ours.call(), theirs.call(), x, 2)]
        case = f"`{type(set).__name__}`, 50,000 of 3 × 3"
        row(case, "`jnp.linalg.svd`", race(ours, theirs), faster=5, errors=errors, ours=ours)


def _products(rng: np.random.Generator) -> None:
    def mixed(count: int) -> tuple[dict, np.ndarray, Contender]:
        dims = {"z": 10, "l": 10, "q": [3, 5, 8, 4] * (count // 10), "s": [2, 3] * (count // 10)}
        dims |= {"ep": 3 * count // 10, "ed": count // 10}
        cone = jc.Product.from_scs(dims)
        x = rng.normal(size=cone.size)
        return dims, x, jitted(cone.project, x)

    (_, _, few), (dims, x, ours) = mixed(100), mixed(10_000)
    if diffcp := peer("diffcp.cones"):
        theirs = Contender(lambda: diffcp.pi(x, diffcp.parse_cone_dict(dims)))
        errors = [relative_error(ours.call(), theirs.call(), x)]
        row("10,000 mixed cones", "diffcp", race(ours, theirs), faster=30, errors=errors, ours=ours)
    row(
        "10,000 mixed cones, compiling",
        "100 cones",
        (ours.compile_seconds, few.compile_seconds),
        cost=2,
    )
