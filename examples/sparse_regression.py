"""Sparse regression on the diabetes data, by the perspective relaxation.

A coefficient x costs a price if it is not 0, plus a ridge term. Relaxed, its indicator z lies in
[0, 1] and the ridge term becomes y ≥ x²/2z: one capped rotated cone for each coefficient.
"""

import common
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
options = common.parser(__doc__).parse_args()
RIDGE = 0.1
prices = np.geomspace(1e-6, 0.5, 3 if options.small else 30)
diabetes = load_diabetes()
features, response = common.standardised(diabetes.data), common.standardised(diabetes.target)
A, b, count = features[:300], response[:300], features.shape[1]


@jax.jit
@jax.vmap
def relax(price):
    def cost(points):
        y, z, x = points.T
        return jnp.mean((A @ x - b) ** 2) / 2 + RIDGE * y.sum() + price * z.sum()

    # Leading axes are a batch, so the rows of the variable make a product of cones.
    return jc.projected_gradient(
        cost, jc.CappedRotatedCone(1), np.zeros((count, 3)), accelerated=True
    )


def by_cvxpy(price):
    y, z, x = (cp.Variable(count) for _ in range(3))
    cost = cp.sum_squares(A @ x - b) / (2 * len(b)) + RIDGE * cp.sum(y) + price * cp.sum(z)
    cones = [cp.quad_over_lin(x[i], z[i]) <= 2 * y[i] for i in range(count)]
    return cp.Problem(cp.Minimize(cost), [*cones, z <= 1]).solve(cp.CLARABEL)


result = relax(prices)
difference = np.abs(result.objective - np.array([by_cvxpy(price) for price in prices])).max()
print(f"The optimal values differ from CVXPY's by at most {difference:.0e}.")
assert difference < 1e-6

figure, (left, right) = common.panels(2)
left.semilogx(prices, result.x[:, :, 1], label=diabetes.feature_names)
left.set(title="Relaxed indicators", xlabel="price of a coefficient", ylabel="z")
left.legend(fontsize=7, loc="upper right")
paths = {"perspective relaxation": np.asarray(result.x[:, :, 2]), "lasso": lasso_path(A, b)[1].T}
for name, path in paths.items():
    errors = np.mean((path @ features[300:].T - response[300:]) ** 2, 1)
    print(f"{name}: least test error along the path {errors.min():.3f}")
    right.plot((np.abs(path) > 1e-6).sum(1), errors, "." if name == "lasso" else "+", label=name)
right.set(title="Held-out patients", xlabel="nonzero coefficients", ylabel="mean squared error")
right.legend()
common.save(figure, options, "sparse_regression.png")
