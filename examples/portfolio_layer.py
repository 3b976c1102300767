"""A network outputs portfolios of 20 stocks under a budget, position limits and a risk cone.

It is trained end to end for next week's return. The risk limit is nine tenths of the volatility
that equal weights had in the last 120 days, so each week has a set of its own. The prices are
those that ship with skfolio.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcones as jc

options = common.parser(__doc__).parse_args()
DAYS, HOLD, LIMIT, steps = 120, 5, 0.2, 5 if options.small else 300
returns = common.stock_returns()[-600 if options.small else -5000 :]
starts = range(DAYS, len(returns) - HOLD, HOLD)
past = np.stack([returns[t - DAYS : t] for t in starts])
future = np.stack([returns[t : t + HOLD].sum(0) for t in starts])
features = np.stack([past[:, -5:].mean(1), past[:, -20:].mean(1), past.mean(1), past.std(1)], -1)
features = common.standardised(features.reshape(-1, 4)).reshape(features.shape)
factors = np.linalg.qr(past - past.mean(1, keepdims=True), "r")
factors /= 0.9 * np.linalg.norm(factors.mean(2), axis=1)[:, None, None]

# In a few weeks no portfolio is that calm.
calmest = jc.Intersection(jc.CappedSimplex(1, LIMIT), jc.Preimage(jc.L2Ball(0.99), factors))
possible = np.asarray(calmest.project_with_info(np.zeros(20)).converged)
data = [np.float32(a[possible]) for a in (features, factors, future)]
split = len(data[0]) * 3 // 4
training, test = [a[:split] for a in data], [a[split:] for a in data]


def by_projection(scores, factors):
    allowed = jc.Intersection(jc.CappedSimplex(1, LIMIT), jc.Preimage(jc.L2Ball(), factors))
    return allowed.project(1 / 20 + scores / 20)


def by_penalty(scores, factors):
    return jax.nn.softmax(scores)


def excesses(portfolios, factors):
    """By what share the risk and the largest position pass their limits."""
    risks = jnp.linalg.norm(jnp.einsum("bij,bj->bi", factors, portfolios), axis=1)
    return jnp.maximum(jnp.stack([risks, portfolios.max(1) / LIMIT]) - 1, 0)


def train(layer, penalty):
    """The portfolios of the test weeks."""
    optimizer = optax.adam(1e-2)

    def invest(weights, features, factors):
        return layer(jnp.tanh(features @ weights[0]) @ weights[1], factors)

    def loss(weights, features, factors, future):
        portfolios = invest(weights, features, factors)
        gain = (portfolios * future).sum(1).mean()
        return penalty * (excesses(portfolios, factors) ** 2).sum(0).mean() - gain

    def step(carry, key):
        weeks = jax.random.choice(key, split, (64,))
        gradient = jax.grad(loss)(carry[0], *(jnp.asarray(a)[weeks] for a in training))
        updates, state = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    weights = [jax.random.normal(jax.random.key(0), (4, 16)) / 2, jnp.zeros(16)]
    keys = jax.random.split(jax.random.key(1), steps)
    return invest(jax.lax.scan(step, (weights, optimizer.init(weights)), keys)[0][0], *test[:2])


figure, axes = common.panels(2)
for name, penalty in ("penalty 10", 10), ("penalty 1,000", 1000), ("jaxcones", 0):
    portfolios = train(by_penalty if penalty else by_projection, penalty)
    excess, gains = 100 * excesses(portfolios, test[1]).max(0), (portfolios * test[2]).sum(1)
    print(
        f"{name}: {gains.mean():.2f}% a week; a limit is passed by over 0.1% in "
        f"{(excess > 0.1).mean():.0%} of the weeks, and by {excess.max():.2g}% at most"
    )
    axes[0].plot(excess, label=name)
    axes[1].plot(gains.cumsum(), label=name)
axes[0].set(title="Excess over the limits", xlabel="test week", ylabel="percent")
axes[1].set(title="Return", xlabel="test week", ylabel="cumulative percent")
axes[0].legend()
common.save(figure, options, "portfolio_layer.png")
