"""`ExpCone`, in time for each point. Errors are the worst of 300 points, against mpmath."""

import jax
import numpy as np

import jaxcones as jc
from benchmarks.harness import Contender, jitted, overheads, peer, race, relative_error, row


def run() -> None:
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

    for case, x, target in ("400,000 Gaussian", gaussian, 25), ("Friberg's 85³ grid", grid, None):
        if diffqcp:
            theirs = jitted(jax.vmap(lambda v: diffqcp._proj_exp_and_polar(v)[0]), x)
            compare(case, x, "diffqcp", theirs, len(x), faster=target)
        if diffcp:
            flat = x[:10_000].ravel()
            theirs = Contender(lambda flat=flat: diffcp.pi(flat, [("ep", 10_000)]))
            compare(case, x, "diffcp", theirs, 10_000)
    single, double = gaussian.astype(np.float32), jitted(cone.project, gaussian)
    compare("400,000 Gaussian, float32", single, "our float64", double, len(single), faster=2)
    overheads("400,000 Gaussian", cone.project, gaussian)
