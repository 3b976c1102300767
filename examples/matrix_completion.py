"""Section 8.3 of Garner, Lerman and Zhang: complete a matrix whose spectrum is known."""

import itertools

import common
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
parser = common.parser(__doc__)
parser.add_argument("--size", type=int, default=20, help="n, on a coarse grid")
parser.add_argument("--paper", action="store_true", help="n = 50 on the full grid: 9,500 problems")
options = parser.parse_args()
if options.paper:
    n, ranks, shares, trials = 50, np.arange(1, 51), np.arange(1, 20) / 20, 10
else:
    n, cells, trials = (6, 2, 1) if options.small else (options.size, 10, 3)
    shares = (np.arange(cells) + 0.5) / cells
    ranks = np.ceil(n * shares).astype(int)


def least_trace(M, seen):
    """The PSD completion of least trace, by Douglas-Rachford splitting."""

    def step(state):
        W, _, _, count = state
        X = jc.PSDCone().project(W)
        change = jnp.where(seen | seen.T, M, 2 * X - W - jnp.eye(n) * n / 10) - X
        return W + change, X, jnp.linalg.norm(change), count + 1

    def unfinished(state):
        return (state[2] > 1e-7 * jnp.linalg.norm(M)) & (state[3] < 5000)

    return jax.lax.while_loop(unfinished, step, (seen * M, 0 * M, jnp.inf, 0))[1]


@jax.jit
def recovered(M, seen, spectrum):
    """Whether each model recovers M. The convex solution is the start for the other."""
    convex = least_trace(M, seen)
    spectral = jc.projected_gradient(
        lambda X: jnp.sum((seen * (X - M)) ** 2) / 2,
        jc.EigenvalueBox(spectrum, spectrum),
        convex,
        tol=1e-7,
        max_iterations=2000,
    ).x
    return jnp.array(
        [jnp.linalg.norm(X - M) < 1e-3 * jnp.linalg.norm(M) for X in (convex, spectral)]
    )


rng = np.random.default_rng(0)
rates = np.zeros((2, len(shares), len(ranks)))
for i, j, _ in tqdm(list(itertools.product(range(len(shares)), range(len(ranks)), range(trials)))):
    basis = np.linalg.qr(rng.normal(size=(n, ranks[j])))[0]
    seen = rng.permutation(n * n).reshape(n, n) >= shares[i] * n * n
    spectrum = np.where(np.arange(n) < ranks[j], float(n), 0)
    rates[:, i, j] += np.asarray(recovered(n * basis @ basis.T, seen, spectrum)) / trials

figure, axes = common.panels(2)
for axis, name, rate in zip(axes, ["Least trace", "Known spectrum"], rates, strict=True):
    print(f"{name}: {rate.mean():.0%} of {rate.size * trials} matrices recovered at n = {n}")
    image = axis.pcolormesh(ranks, shares, rate, cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{name}: {rate.mean():.0%} recovered", xlabel="rank", ylabel="share hidden")
figure.colorbar(image, label="share recovered")
common.save(figure, options, "matrix_completion.png")
