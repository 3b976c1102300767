"""Reweight one group of diabetes patients so that its means match another's, with most entropy.

Each weight w has a triple (−t, w, 1) in the exponential cone, which says t ≥ w·log w.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
options = common.parser(__doc__).parse_args()
data = common.standardised(load_diabetes().data)[: 150 if options.small else None]
covariates = np.column_stack([np.ones(len(data)), data[:, [0, 2, 3, 4, 6, 9]]])
source, goal = covariates[data[:, 1] < 0], covariates[data[:, 1] > 0].mean(0)
balanced = jc.Affine(source.T / len(source), goal)


def step(points, _):
    """Douglas-Rachford splitting between the cones and the linear part of the problem."""
    in_cones = jc.ExpCone().project(points)
    x, w, _ = (2 * in_cones - points).T
    change = jnp.stack([x + 1, balanced.project(w), jnp.ones_like(w)], 1) - in_cones
    return points + change, jnp.abs(change).max()


points, changes = jax.lax.scan(step, jnp.zeros((len(source), 3)), length=1500)
weights = np.asarray(jc.ExpCone().project(points)[:, 1])

# The dual has one unknown for each mean, so SciPy can check the answer.
dual = minimize(
    lambda m: np.exp(source @ m).mean() - goal @ m, np.zeros(len(goal)), jac="3-point", tol=1e-10
)
difference = np.abs(weights - np.exp(source @ dual.x)).max()
linear = np.asarray(balanced.project(np.ones(len(source))))
print(f"The {len(weights)} weights differ from the dual solution's by at most {difference:.0e}.")
for name, w in ("most entropy", weights), ("least squares", linear):
    print(
        f"{name}: {np.sum(w < 0)} negative weights, effective sample {w.sum() ** 2 / (w @ w):.0f}"
    )
assert difference < 1e-5

figure, (left, right) = common.panels(2)
left.semilogy(changes)
left.set(title="Splitting", xlabel="step", ylabel="largest change")
right.plot(np.sort(weights), label="most entropy")
right.plot(np.sort(linear), label="least squares")
right.axhline(0, color="gray", linewidth=1)
right.set(title="Weights that match the means", xlabel="patient, by weight", ylabel="weight")
right.legend()
common.save(figure, options, "entropy_balancing.png")
