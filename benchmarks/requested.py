"""Rotations, transport plans, order and box sections, in float64 and in time for the whole array.
Errors are against the peer where that is exact, and for plans they are those of the sums."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, isotonic_regression

import jaxcones as jc
from benchmarks.harness import Contender, jitted, megabytes, peer, race, relative_error, row
from tests import references

rng = np.random.default_rng(0)


def svd_and_sign(x, xp=jnp):
    """What users write for the nearest rotation."""
    left, _, right = xp.linalg.svd(x)
    is_last = xp.arange(x.shape[-1]) == x.shape[-1] - 1
    sign = xp.sign(xp.linalg.det(left @ right))[..., None, None]
    return (left * xp.where(is_last, sign, 1)) @ right


def rotations() -> None:
    near = svd_and_sign(rng.normal(size=(512, 512)), np) + 1e-3 * rng.choice([-1, 1], (512, 512))
    small = rng.normal(size=(50_000, 3, 3))
    for case, x, target in (
        ("50,000 of 3 × 3", small, 15),
        ("50,000 of 3 × 3, float32", np.float32(small), 15),
        ("a step away, 512 × 512, float32", np.float32(near), 3),
    ):
        ours, theirs = jitted(jc.Rotations().project, x), jitted(svd_and_sign, x)
        exact = svd_and_sign(x.astype(float), np)
        errors = [relative_error(c.call(), exact, x, 2) for c in (ours, theirs)]
        times = race(ours, theirs)
        row(
            f"`Rotations`, {case}",
            "`svd` and a sign",
            times,
            faster=target,
            errors=errors,
            ours=ours,
        )


def _sums_error(plans: jax.Array) -> float:
    return max(float(abs(plans.sum(axis) - 1).max()) for axis in (-1, -2))


def plans() -> None:
    jaxopt = peer("jaxopt.projection")
    for count, n, target in ((4096, 4, 15), (64, 30, 6)) if jaxopt else ():
        x = rng.normal(size=(count, n, n))
        ours = jitted(jc.Birkhoff().project, x)
        theirs = jitted(jax.vmap(jaxopt.projection_birkhoff), x)
        errors = [_sums_error(c.call()) for c in (ours, theirs)]
        case = f"`Birkhoff`, {count:,} of {n} × {n}"
        row(case, "JAXopt", race(ours, theirs), faster=target, errors=errors, ours=ours)
    x, case = rng.normal(size=(1000, 1000)), "`Birkhoff`, 1,000 × 1,000"
    ours, product = jitted(jc.Birkhoff().project, x), jitted(lambda x: x @ x, x)
    errors = [_sums_error(ours.call())]
    row(case, "a matrix product", race(ours, product), cost=np.inf, errors=errors, ours=ours)
    sizes = ours.temporary_bytes, x.nbytes
    row(f"{case}, temporaries", "the input", sizes, cost=10, show=megabytes)


def order() -> None:
    cone, n = jc.MonotoneCone(), 100_000
    long = rng.normal(size=(1, n)) + np.linspace(0, 10, n)
    worst = np.append(np.arange(n - 1), -(n**2) / 2)[None]
    for case, x, target in (
        ("1,024 × 100", rng.normal(size=(1024, 100)), {"faster": 1}),
        ("one of 100,000", long, {"cost": 50}),
        ("one of 100,000 whose last entry pools all", worst, {"cost": 50}),
    ):
        ours = jitted(cone.project, x)
        theirs = Contender(lambda x=x: [isotonic_regression(row).x for row in x])
        errors = [relative_error(ours.call(), theirs.call(), x)]
        row(
            f"`MonotoneCone`, {case}",
            "SciPy",
            race(ours, theirs),
            errors=errors,
            ours=ours,
            **target,
        )
    times = race(jitted(cone.project, long), jitted(cone.project, long[:, ::10]))
    row("`MonotoneCone`, one of 100,000", "one of 10,000", times, cost=15)

    for count, n in (1024, 100), (1, 100_000):
        x, vertex = n * rng.normal(size=(count, n)), np.arange(n)
        ours = jitted(lambda x, vertex: jc.Permutahedron(vertex).project(x), x, vertex)
        theirs = jitted(lambda x, vertex: cone.project(jnp.sort(x) - vertex), x, vertex)
        errors = [relative_error(ours.call(), [references.permutahedron(a, vertex) for a in x], x)]
        case, against = f"`Permutahedron`, {count:,} × {n:,}", "a sort and `MonotoneCone`"
        row(case, against, race(ours, theirs), cost=2, errors=errors, ours=ours)


def sections() -> None:
    for count, n in (20_000, 10), (1024, 1000):
        x, weights = rng.normal(size=(count, n)), rng.normal(size=n)
        ours = jitted(lambda set, x: set.project(x), jc.BoxSection(-0.2, 0.5, 0.3, weights), x)
        theirs = jitted(lambda set, x: set.project(x), jc.CappedSimplex(0.2 * n, 0.7), x)

        def clipped(theta, x=x[0], weights=weights):
            return np.clip(x - theta * weights, -0.2, 0.5)

        theta = brentq(lambda t, w=weights: w @ clipped(t) - 0.3, -1e6, 1e6, xtol=1e-16)
        errors = [relative_error(ours.call()[0], clipped(theta), x[0])]
        case = f"`BoxSection`, {count:,} × {n:,}"
        row(case, "`CappedSimplex`", race(ours, theirs), cost=2, errors=errors, ours=ours)


def power() -> None:
    x = rng.normal(size=(400_000, 3))
    cones = jc.GeneralizedPowerCone([0.3, 0.7]), jc.PowerCone(0.3)
    ours, theirs = (jitted(cone.project, x) for cone in cones)
    exact = references.evaluate(references.power, x[:50], 0.3)
    errors = [relative_error(c.call()[:50], exact, x[:50]) for c in (ours, theirs)]
    case = "`GeneralizedPowerCone`, 400,000 × 3"
    row(case, "`PowerCone`", race(ours, theirs), cost=3, errors=errors, ours=ours)


def run() -> None:
    for rows in rotations, plans, order, sections, power:
        rows()
