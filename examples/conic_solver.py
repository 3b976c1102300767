"""A short operator-splitting solver for a batch of problems that CVXPY compiles."""

import common
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
options = common.parser(__doc__).parse_args()


@jax.jit
def solve(cone, A, b, c):
    """Minimises cᵀx subject to Ax + s = b with s in the cone, by ADMM, for each row of b and c."""
    inverse = jnp.linalg.inv(A.T @ A)

    def step(state):
        _, s, y, _, count = state
        x = ((b - s - y) @ A - c) @ inverse
        point = b - x @ A.T - y
        new_s = cone.project(point)
        new_y = new_s - point
        return x, new_s, new_y, jnp.abs(new_s - s).max() + jnp.abs(new_y - y).max(), count + 1

    start = 0 * c, 0 * b, 0 * b, jnp.inf, 0
    x, _, _, _, count = jax.lax.while_loop(lambda s: (s[3] > 1e-7) & (s[4] < 50_000), step, start)
    return (c * x).sum(1), count


# One model with second-order, semidefinite, exponential and power cones.
x, X, target = cp.Variable(4), cp.Variable((3, 3), PSD=True), cp.Parameter(4)
objective = cp.norm(x - target) + cp.log_sum_exp(x) / 2 + cp.trace(X)
constraints = [cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3), X[0, 1] == x[3], X[1, 2] == 1]
problem = cp.Problem(cp.Minimize(objective), constraints)

batch, expected = [], []
for target.value in np.random.default_rng(0).normal(size=(4 if options.small else 256, 4)):
    data = problem.get_problem_data(cp.SCS)[0]
    batch.append((data["b"], data["c"]))
    expected.append(problem.solve(cp.CLARABEL))

cone = jc.Product.from_scs(data["dims"])
values, count = solve(cone, data["A"].toarray(), *map(np.stack, zip(*batch, strict=True)))
error = np.abs(values - np.array(expected)).max()
print(f"{len(batch)} problems on {cone} took {count} steps.")
print(f"The optimal values differ from Clarabel's by at most {error:.0e}.")
assert error < 1e-4
