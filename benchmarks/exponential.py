"""`ExpCone` and `LogDetCone`, in time for each point. Errors are the worst of 300 points, against
mpmath."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxcones as jc
from benchmarks.harness import Contender, jitted, overheads, peer, race, relative_error, row


def run() -> None:
    _exponential()
    _log_det()


def _in_scan(project: Callable[[jax.Array], jax.Array], moves: np.ndarray) -> Contender:
    """A projected random walk, so that each step waits for the last."""

    def walk(moves: jax.Array) -> jax.Array:
        start = jnp.zeros_like(moves[0])
        return jax.lax.scan(lambda x, move: (project(0.5 * x + move), None), start, moves)[0]

    return jitted(walk, moves)


def _exponential() -> None:
    rng, cone = np.random.default_rng(0), jc.ExpCone()
    side = np.exp(np.arange(-20, 22))
    side = np.concatenate([-side, [0], side])
    grid = rng.permutation(np.stack(np.meshgrid(side, side, side), -1).reshape(-1, 3))
    gaussian = rng.normal(size=(400_000, 3))
    references = peer("tests.references")
    diffqcp, diffcp = peer("diffqcp.cones.exp"), peer("diffcp.cones")

    def compare(
        case: str, x: np.ndarray, name: str, theirs: Contender, count: int, **target
    ) -> None:
        ours = jitted(cone.project, x)
        mine, other = race(ours, theirs)
        errors = []
        if references:
            exact = references.evaluate(references.exponential, x[:300])
            results = (np.reshape(c.call(), (-1, 3))[:300] for c in (ours, theirs))
            errors = [relative_error(result, exact, x[:300]) for result in results]
        row(case, name, (mine / len(x), other / count), errors=errors, ours=ours, **target)

    if diffqcp:
        their_projection = jax.vmap(lambda v: diffqcp._proj_exp_and_polar(v)[0])
        for size, target in (32, None), (256, 2), (4096, None):
            x = gaussian[:size]
            theirs = jitted(their_projection, x)
            compare(f"{size:,} Gaussian", x, "diffqcp", theirs, size, faster=target)
        for size, steps, target in (
            (32, 100, None),
            (256, 100, 2),
            (4096, 20, None),
            (400_000, 2, None),
        ):
            moves = rng.normal(size=(steps, size, 3))
            ours, theirs = (_in_scan(f, moves) for f in (cone.project, their_projection))
            times = [time / (steps * size) for time in race(ours, theirs)]
            row(f"{size:,} points, in `lax.scan`", "diffqcp", times, faster=target, ours=ours)

    for case, x, target in ("400,000 Gaussian", gaussian, 25), ("Friberg's 85³ grid", grid, None):
        if diffqcp:
            theirs = jitted(their_projection, x)
            compare(case, x, "diffqcp", theirs, len(x), faster=target)
        if diffcp:
            flat = x[:10_000].ravel()
            theirs = Contender(lambda flat=flat: diffcp.pi(flat, [("ep", 10_000)]))
            compare(case, x, "diffcp", theirs, 10_000)
    single, double = gaussian.astype(np.float32), jitted(cone.project, gaussian)
    compare("400,000 Gaussian, float32", single, "our float64", double, len(single), faster=2)
    overheads("400,000 Gaussian", cone.project, gaussian)


def _log_det() -> None:
    """No peer offers this projection alone, so it meets the decomposition that it needs."""

    def clipped(x: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(jc.unpack_symmetric(x[:, 2:]))
        return jc.pack_symmetric((vectors * jnp.maximum(values, 0)[:, None, :]) @ vectors.mT)

    rng = np.random.default_rng(0)
    for n, count in (4, 20_000), (32, 500):
        cone, case = jc.LogDetCone(n), f"`LogDetCone({n})`, {count:,} Gaussian"
        x = rng.normal(size=(count, cone.item_length))
        ours, tenth = jitted(cone.project, x), jitted(cone.project, x[: count // 10])
        mine, plain, fewer = race(ours, jitted(clipped, x), tenth)
        row(case, "`eigh` and a clip", (mine / count, plain / count), cost=np.inf, ours=ours)
        row(f"{case}, the whole batch", "a tenth of it", (mine, fewer), cost=12)
