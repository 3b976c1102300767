"""Section 8.2 of Garner, Lerman and Zhang: solve xᵀQᵢx = bᵢ through a nearly rank-one matrix."""

import common
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
parser = common.parser(__doc__)
parser.add_argument("--paper", nargs="?", type=int, const=75, choices=[75, 100], help="its n = m")
options = parser.parse_args()
n, trials, steps = (6, 1, 200) if options.small else (options.paper or 25, 5, 10_000)

# The largest eigenvalue is free, and the others lie in [0, δ]. This set is not convex.
nearly_rank_one = jc.EigenvalueBox(0, np.append(np.inf, np.full(n - 1, 1e-10)))


def error(Q, b, x):
    return jnp.sum((Q @ x @ x - b) ** 2)


@jax.jit
def newton(Q, b, x):
    """The error after Newton's method, each step halved until the error falls (Armijo's rule)."""
    shares = 0.5 ** jnp.arange(50)

    def step(state):
        x, last, _, count = state
        half_jacobian = Q @ x
        residual = half_jacobian @ x - b
        move = -jnp.linalg.solve(2 * half_jacobian, residual)
        # The residual is quadratic along the move, so all the shares are tried at once.
        trials = jnp.outer(1 - shares, residual) + jnp.outer(shares**2, Q @ move @ move)
        errors = jnp.sum(trials**2, 1)
        falls = errors < (1 - 1e-4 * shares) * last
        x = jnp.where(falls.any(), x + shares[falls.argmax()] * move, x)
        return x, error(Q, b, x), falls.any(), count + 1

    def unfinished(state):
        return (state[1] > 1e-18) & state[2] & (state[3] < steps // 2)

    return jax.lax.while_loop(unfinished, step, (x, error(Q, b, x), True, 0))[1]


@jax.jit
def relax(Q, b, set, start):
    """The errors of a matrix solution's rank-one part, before and after Newton's method."""

    def misfit(X):
        return jnp.sum((Q.reshape(n, -1) @ X.ravel() - b) ** 2)

    X = jc.projected_gradient(misfit, set, start, max_iterations=steps).x
    values, vectors = jnp.linalg.eigh(X)
    x = jnp.sqrt(values[-1]) * vectors[:, -1]
    return error(Q, b, x), newton(Q, b, x)


rng = np.random.default_rng(0)
table = ["| Start | Newton | Convex | Convex + Newton | SCO | SCO + Newton |", "|---" * 6 + "|"]
for _ in tqdm(range(trials), desc="systems"):
    Q, root = rng.normal(size=(n, n, n)), rng.normal(size=n)
    Q = (Q + Q.mT) / 2
    b = Q @ root @ root
    convex = relax(Q, b, jc.PSDCone(), np.eye(n))
    for name, centre, spread in ("random", 0, 1), ("near a root", root, 0.4):
        starts = centre + spread * rng.normal(size=(10, n))
        matrix = np.diag(np.eye(n)[0]) if name == "random" else np.outer(starts[0], starts[0])
        errors = (
            min(newton(Q, b, x) for x in starts),
            *convex,
            *relax(Q, b, nearly_rank_one, matrix),
        )
        table.append(f"| {name} | {' | '.join(f'{e:.1e}' for e in errors)} |")
table[2:] = sorted(table[2:], key=lambda row: "near" in row)
print(f"Σ(xᵀQᵢx − bᵢ)² for n = m = {n}:\n" + "\n".join(table))
common.save("\n".join(table), options, "quadratic_systems.md")
