"""Section 8.1 of Garner, Lerman and Zhang: minimise ‖AX − I‖ under three spectral constraints."""

import functools
import time

import common
import jax
import jax.numpy as jnp
import numpy as np

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
parser = common.parser(__doc__)
parser.add_argument("--paper", action="store_true", help="n = 250, as in the paper")
options = parser.parse_args()
n, steps = (8, 50) if options.small else (250 if options.paper else 50, 3000)

factor = np.random.default_rng(0).normal(size=(n, n))
A = factor @ factor.T
weights = np.maximum(np.arange(1, n + 1)[:, None] - np.arange(n), 0)  # Row i is (i, i − 1, …, 0).
sets = {
    "M1": jc.EigenvalueBox(0.001, 1),
    "M2": jc.ConditionNumberCone(1000),
    "M3": jc.EigenvaluePolyhedron(weights, np.ones(n)),
}
solvers = {
    "projected gradient": jc.projected_gradient,
    "accelerated": functools.partial(jc.projected_gradient, accelerated=True),
    "Frank-Wolfe": jc.frank_wolfe,
}


def misfit(X):
    return jnp.sum((A @ X - jnp.eye(n)) ** 2)


figure, axes = common.panels(3)
table = ["| Set | Method | Steps | ‖AX − I‖ | Least residual | Seconds |", "|---" * 6 + "|"]
for axis, (name, set) in zip(axes, sets.items(), strict=True):
    for method, solver in solvers.items():
        bar, callback = common.progress(f"{name}, {method}", steps)
        start = time.perf_counter()
        with bar:
            result = solver(
                misfit, set, np.eye(n), max_iterations=steps, history=True, callback=callback
            )
            best = np.minimum.accumulate(
                np.asarray(result.history.residual)[: int(result.iterations)]
            )
        assert set.contains(result.x)
        axis.loglog(np.arange(1, len(best) + 1), best, label=method)
        seconds = time.perf_counter() - start
        table.append(
            f"| {name} | {method} | {len(best)} | {result.objective**0.5:.3f} "
            f"| {best[-1]:.0e} | {seconds:.0f} |"
        )
    axis.set(title=f"{name}, n = {n}", xlabel="step", ylabel="least residual so far")
axes[0].legend()
print("\n".join(table))
common.save("\n".join(table), options, "preconditioning.md")
common.save(figure, options, "preconditioning.png")
