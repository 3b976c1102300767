"""Learn to rank the patients of the diabetes data, through soft ranks, when some labels are wild.

The model is linear. The projection of its scores onto the permutahedron of (1, …, n) gives ranks
with a gradient, so the loss can be the distance from the true ranks.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import rankdata, spearmanr
from sklearn.datasets import load_diabetes

import jaxcones as jc

options = common.parser(__doc__).parse_args()
TRAINING, steps, splits = 200, *((20, 2) if options.small else (200, 20))
SHARES = 0, 0.05, 0.1, 0.2, 0.3
inputs, progression = map(common.standardised, load_diabetes(return_X_y=True))
permutahedron = jc.Permutahedron(jnp.linspace(-2, 2, TRAINING))


@jax.jit
def by_soft_ranks(inputs, ranks):
    optimizer = optax.adam(2e-2)

    def loss(weights):
        return jnp.abs(permutahedron.project(inputs @ weights) - ranks).mean()

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    weights = jnp.zeros(inputs.shape[1])
    return jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)[0][0]


def correlations(share, seed):
    """Spearman's correlation on the test patients, for each method."""
    rng = np.random.default_rng(seed)
    training, test = np.split(rng.permutation(len(inputs)), [TRAINING])
    wild = (rng.random(TRAINING) < share) * rng.normal(0, 10, TRAINING)
    x, labels = inputs[training], progression[training] + wild
    ranks = 4 * (rankdata(labels) - 1) / (TRAINING - 1) - 2
    fits = by_soft_ranks(x, ranks), *(np.linalg.lstsq(x, y)[0] for y in (ranks, labels))
    return [spearmanr(inputs[test] @ fit, progression[test]).statistic for fit in fits]


results = np.mean([[correlations(share, seed) for share in SHARES] for seed in range(splits)], 0)
figure, axis = common.panels(1)
names = "soft ranks", "least squares on the ranks", "least squares"
for name, result in zip(names, results.T, strict=True):
    print(f"{name}: {result.round(3)} at shares {SHARES}")
    axis.plot(SHARES, result, "o-", label=name)
axis.set(title="Learning to rank", xlabel="share of wild labels", ylabel="test rank correlation")
axis.legend()
common.save(figure, options, "soft_ranking.png")
