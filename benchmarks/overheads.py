"""Calls outside `jit`, the import, and growth with the batch. For growth, every set of the test
catalogue is timed at two batch sizes; the rows show the worst and any that miss."""

import compileall
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcones as jc
from benchmarks.harness import Contender, jitted, megabytes, peer, race, row


def run() -> None:
    bare = jax.jit(lambda x: 2 * x)
    for set, x in (
        (jc.ExpCone(), jnp.ones(3)),
        (jc.Simplex(), jnp.ones(5)),
        (jc.PSDCone(), jnp.eye(3)),
    ):
        times = race(Contender(lambda set=set, x=x: set.project(x)), Contender(lambda x=x: bare(x)))
        row(f"`{type(set).__name__}`, one point outside `jit`", "jitted `2 * x`", times, cost=3)

    compileall.compile_dir(jc.__path__[0], quiet=1)  # As pip does when it installs.
    code = "import jax, optax, time; t = time.time(); import jaxcones; print(time.time() - t)"
    seconds = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    row("`import jaxcones`", "0.2 s", (statistics.median(seconds), 0.2), cost=1)

    if catalogue := peer("tests.catalogue"):
        rng, times, sizes = np.random.default_rng(0), {}, {}
        for case in catalogue.CASES:
            count = 20_000 // int(np.prod(case.shape))
            points = [case.points(rng, k * count) for k in (10, 1)]
            both = [jitted(case.set.project, x) for x in points]
            times[case.name] = race(*both, rounds=3)
            sizes[case.name] = [
                c.temporary_bytes + 2 * x.nbytes for c, x in zip(both, points, strict=True)
            ]
        for name, pairs, style in ("time", times, {}), ("memory", sizes, {"show": megabytes}):
            ranked = sorted(pairs, key=lambda key, pairs=pairs: -pairs[key][0] / pairs[key][1])
            for key in ranked:
                if key == ranked[0] or pairs[key][0] > 12 * pairs[key][1]:
                    row(f"{key}, {name} of 10× the batch", "1×", pairs[key], cost=12, **style)
