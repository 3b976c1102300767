"""Learn a metric for nearest neighbours on the wine data, with Adam under a spectral constraint."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_wine

import jaxcones as jc

options = common.parser(__doc__).parse_args()
splits, steps = (2, 20) if options.small else (30, 300)
features, labels = load_wine(return_X_y=True)
orders = np.stack([np.random.default_rng(seed).permutation(len(labels)) for seed in range(splits)])


def distances(metric, left, right):
    gaps = left[:, None] - right[None]
    return jnp.einsum("ijk,kl,ijl->ij", gaps, metric, gaps)


def train(set, order):
    """The test accuracy and the smallest eigenvalue before each step, on one split."""
    x, y = jnp.asarray(features)[order], jnp.asarray(labels)[order]
    x = (x - x[:60].mean(0)) / x[:60].std(0)
    optimizer = jc.projected(optax.adam(0.01), set)

    def loss(metric):
        """Neighbourhood components analysis: a random near neighbour should share the label."""
        scores = jnp.where(jnp.eye(60, dtype=bool), -jnp.inf, -distances(metric, x[:60], x[:60]))
        return -jax.nn.logsumexp(jax.nn.log_softmax(scores), 1, where=y[:60, None] == y[:60]).mean()

    def step(carry, _):
        metric, state = carry
        accuracy = jnp.mean(y[distances(metric, x[60:], x[:60]).argmin(1)] == y[60:])
        updates, state = optimizer.update(jax.grad(loss)(metric), state, metric)
        return (optax.apply_updates(metric, updates), state), (
            accuracy,
            jnp.linalg.eigvalsh(metric)[0],
        )

    start = jnp.eye(x.shape[1]) / 10
    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[1]


figure, (left, right) = common.panels(2)
sets = {
    "condition number ≤ 10": jc.ConditionNumberCone(10),
    "PSD": jc.PSDCone(),
    "unconstrained": None,
}
for name, set in sets.items():
    accuracy, smallest = jax.jit(jax.vmap(train, (None, 0)))(set, orders)
    print(
        f"{name}: {accuracy[:, -1].mean():.1%} right, least eigenvalue {smallest[:, -1].mean():.3f}"
    )
    left.plot(100 * accuracy.mean(0), label=name)
    right.plot(smallest.mean(0))
print(f"Euclidean: {accuracy[:, 0].mean():.1%} right")
left.axhline(100 * accuracy[:, 0].mean(), color="gray", linestyle="--", label="Euclidean")
left.set(
    title=f"Nearest neighbour, mean of {splits} splits", xlabel="step", ylabel="test accuracy, %"
)
left.legend()
right.set(title="Below 0 it is no metric", xlabel="step", ylabel="smallest eigenvalue")
common.save(figure, options, "metric_learning.png")
