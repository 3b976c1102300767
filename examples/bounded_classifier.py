"""Classify digits under constraints, with `projected` beside projecting after Adam.

One model is a Flax NNX network with spectrally bounded layers. The other is linear with weights in
an ℓ1 ball, which is convex, so CVXPY gives the least loss that any method can reach.
"""

import common
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import jaxcones as jc

options = common.parser(__doc__).parse_args()
count, rounds = (100, 2) if options.small else (1400, 60)
STEPS_A_ROUND, BUDGET = 50, 100
digits = load_digits()
order = np.random.default_rng(0).permutation(len(digits.target))
images, labels = jnp.float32(digits.data[order] / 16), jnp.asarray(digits.target[order])
training, test = slice(count), slice(count, None)


def network():
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs))


def linear():
    return nnx.Linear(64, 10, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))


def loss(model, rows):
    return optax.softmax_cross_entropy_with_integer_labels(model(images[rows]), labels[rows]).mean()


@nnx.jit
def step(model, optimizer, rows):
    optimizer.update(model, nnx.grad(loss)(model, rows))


def train(model, kernel_set, recipe):
    """The training loss after each round of minibatches, and the final test accuracy."""
    sets = jax.tree.map(lambda p: kernel_set if p.ndim == 2 else None, nnx.state(model, nnx.Param))
    adam = optax.adam(optax.cosine_decay_schedule(3e-2, rounds * STEPS_A_ROUND))
    optimizer, losses = nnx.Optimizer(model, recipe(adam, sets), wrt=nnx.Param), []
    for batches in np.random.default_rng(1).integers(count, size=(rounds, STEPS_A_ROUND, 128)):
        for rows in batches:
            step(model, optimizer, rows)
        losses.append(loss(model, training))
    return losses, jnp.mean(model(images[test]).argmax(1) == labels[test])


def least_linear_loss():
    weights = cp.Variable((64, 10))
    logits = np.asarray(images[training], float) @ weights
    right = cp.sum(cp.multiply(np.eye(10)[labels[training]], logits))
    mean = (cp.sum(cp.log_sum_exp(logits, axis=1)) - right) / count
    problem = cp.Problem(cp.Minimize(mean), [cp.sum(cp.abs(weights)) <= BUDGET])
    return problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


recipes = {
    "projected": jc.projected,
    "projecting after Adam": lambda adam, sets: optax.chain(adam, jc.constrain(sets)),
}
models = {
    "Two layers, each of norm ≤ 2": (network, jc.SpectralNormBall(2)),
    f"Linear, Σ|w| ≤ {BUDGET}": (linear, jc.Along(jc.L1Ball(BUDGET), None)),
}
figure, axes = common.panels(2)
for axis, (title, (make, kernel_set)) in zip(axes, models.items(), strict=True):
    for name, recipe in recipes.items():
        losses, accuracy = train(make(), kernel_set, recipe)
        print(f"{title}, {name}: training loss {losses[-1]:.3f}, {accuracy:.1%} right in the test")
        axis.plot(STEPS_A_ROUND * np.arange(1, rounds + 1), losses, label=name)
    axis.set(title=title, xlabel="step", ylabel="training loss")
optimum = least_linear_loss()
print(f"The least loss of the linear model, by CVXPY: {optimum:.3f}")
axes[1].axhline(optimum, color="gray", linestyle="--", label="CVXPY's optimum")
axes[1].legend()
common.save(figure, options, "bounded_classifier.png")
