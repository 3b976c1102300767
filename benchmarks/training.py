"""Weight-sized matrices in float32, against `jit` of `svd` or `eigh` and the plain formula. Errors
are against that formula in float64. A step adds ±0.001 to every entry, as Adam's first does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcones as jc
from benchmarks.harness import jitted, megabytes, race, relative_error, row
from benchmarks.psd import eigh_and_clip, symmetric

Shape = tuple[int, ...]
OBLONG = [(256, 64), (1024, 256), (256, 1024), (4096, 128), (64, 128, 32)]
SQUARE = [(128, 128), (512, 512), (1024, 1024)]
rng = np.random.default_rng(0)
# The case, our temporaries and the input's size, for every row.
temporaries: list[tuple[str, int, int]] = []


def by_svd(new_values: Callable) -> Callable:
    """What users write without this library."""

    def project(x, xp=jnp):
        left, values, right = xp.linalg.svd(x, full_matrices=False)
        return (left * new_values(values, xp)[..., None, :]) @ right

    return project


polar = by_svd(lambda s, xp: xp.ones_like(s))


def _with_values(shape: Shape, values: np.ndarray) -> np.ndarray:
    return by_svd(lambda s, xp: values + 0 * s)(rng.normal(size=shape), np)


def _stepped(shape: Shape) -> np.ndarray:
    return polar(rng.normal(size=shape), np) + 1e-3 * rng.choice([-1, 1], shape)


def _gaussian(shape: Shape) -> np.ndarray:
    return rng.normal(size=shape) / max(shape[-2:]) ** 0.5


def _sets(radius: float, total: float, rank: int) -> list[tuple[jc.Set, Callable]]:
    def shrunk(s, xp):
        levels = (xp.cumsum(s, -1) - total) / xp.arange(1, s.shape[-1] + 1)
        return xp.maximum(s - xp.maximum(levels.max(-1, keepdims=True), 0), 0)

    return [
        (jc.SpectralNormBall(radius), by_svd(lambda s, xp: xp.minimum(s, radius))),
        (jc.NuclearBall(total), by_svd(shrunk)),
        (jc.LowRank(rank), by_svd(lambda s, xp: s * (xp.arange(s.shape[-1]) < rank))),
    ]


def _compare(set: jc.Set, what: str, plain: Callable, x: np.ndarray, faster: float) -> None:
    x = x.astype(np.float32)
    case = f"`{type(set).__name__}`, {what}, {' × '.join(f'{size:,}' for size in x.shape)}"
    ours, theirs, exact = jitted(set.project, x), jitted(plain, x), plain(x.astype(float), np)
    errors = [relative_error(c.call(), exact, x, 2) for c in (ours, theirs)]
    row(case, "the formula", race(ours, theirs), faster=faster, errors=errors, ours=ours)
    temporaries.append((case, ours.temporary_bytes, x.nbytes))
    if what == "a member":
        ours = jitted(set.contains, x)
        assert ours.call().all()
        row(f"{case}, `contains`", "the formula", race(ours, theirs), faster=faster, ours=ours)


def near() -> None:
    for shape in *OBLONG, *SQUARE[1:]:
        _compare(jc.Stiefel(), "a step away", polar, _stepped(shape), 3)


def well_scaled() -> None:
    for shape in OBLONG:
        n = min(shape[-2:])
        for set, plain in _sets(1.0, n / 2, n // 4):
            _compare(set, "Gaussian", plain, _gaussian(shape), 2)


def members() -> None:
    def clipped(x, xp=jnp):
        values, vectors = xp.linalg.eigh(x)
        return (vectors * xp.clip(values, 0.1, 5)[..., None, :]) @ vectors.mT

    for shape in SQUARE:
        x = _gaussian(shape)
        definite = x @ x.T + 0.2 * np.eye(len(x))
        _compare(jc.PSDCone(), "a member", eigh_and_clip, definite, 4)
        _compare(jc.EigenvalueBox(0.1, 5), "a member", clipped, definite, 4)
        ball, capped = _sets(2.5, 1, 1)[0]
        _compare(ball, "a member", capped, x, 4)


def gradients() -> None:
    for shape in *OBLONG, SQUARE[1]:
        x, weights = np.float32(_stepped(shape)), np.float32(rng.normal(size=shape))
        ours, theirs = (
            jitted(jax.value_and_grad(lambda x, w, f=f: (f(x) * w).sum()), x, weights)
            for f in (jc.Stiefel().project, polar)
        )
        # The Jacobian is symmetric, so a difference along the weights is the gradient.
        ahead, behind = (polar(x + h * weights.astype(float), np) for h in (1e-7, -1e-7))
        exact = (ahead - behind) / 2e-7
        errors = [relative_error(c.call()[1], exact, exact, 2) for c in (ours, theirs)]
        case = f"`Stiefel`, value and gradient, {' × '.join(f'{size:,}' for size in shape)}"
        row(case, "autodiff of `svd`", race(ours, theirs), faster=1.5, errors=errors, ours=ours)


def fallbacks() -> None:
    _compare(jc.Stiefel(), "Gaussian", polar, _gaussian(SQUARE[1]), 0.7)
    for shape in OBLONG[0], OBLONG[3], OBLONG[4], SQUARE[1]:
        n = min(shape[-2:])
        graded = _with_values(shape, np.geomspace(1, 1e-4, n))
        for set, plain in (jc.Stiefel(), polar), *_sets(0.01, n / 10, n // 2):
            _compare(set, "values over four decades", plain, graded, 0.7)
    for n in 32, 128, 512:
        _compare(jc.PSDCone(), "indefinite", eigh_and_clip, symmetric(1, n)[0], 0.9)


def whole_step() -> None:
    """From the state after five steps, with the gradient on 128 samples included."""
    inputs, targets = np.float32(rng.normal(size=(2, 128, 512)))
    adam = optax.adam(1e-3)

    def loss(layers):
        x = inputs
        for layer in layers:
            x = jnp.tanh(x @ layer)
        return jnp.mean((x - targets) ** 2)

    contenders, errors = [], []
    start = [np.float32(polar(rng.normal(size=(512, 512)), np)) for _ in range(3)]
    for optimizer, finish in (jc.projected(adam, jc.Stiefel()), jnp.asarray), (adam, polar):

        def step(layers, state, optimizer=optimizer, finish=finish):
            updates, state = optimizer.update(jax.grad(loss)(layers), state, layers)
            return list(map(finish, optax.apply_updates(layers, updates))), state

        trained = jax.lax.fori_loop(0, 5, lambda _, c: step(*c), (start, optimizer.init(start)))
        contenders.append(jitted(step, *trained))
        layers = np.array(trained[0], float)
        errors.append(relative_error(layers, polar(layers, np), layers, 2))
    case, times = "A `projected` Adam step, three 512 × 512 `Stiefel` layers", race(*contenders)
    row(case, "Adam and `svd`", times, faster=1.5, errors=errors, ours=contenders[0])


def run() -> None:
    with jax.enable_x64(False):
        for rows in near, well_scaled, members, gradients, fallbacks, whole_step:
            rows()
    case, *sizes = max(temporaries, key=lambda entry: entry[1] / entry[2])
    row(f"The most temporaries: {case}", "the input", sizes, cost=10, show=megabytes)
