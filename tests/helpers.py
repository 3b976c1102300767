"""Point generators and error measures that many tests share."""

import re
import warnings

import jax
import numpy as np


def eps(dtype):
    return float(np.finfo(dtype).eps)


def extreme_scales(dtype):
    """The ends of the promised range, and a scale between each end and 1."""
    return (1e-30, 1e-12, 1e19, 1e30) if eps(dtype) > 1e-10 else (1e-290, 1e-160, 1e155, 1e290)


def lopsided(rng, shape, decades=24):
    """Points whose coordinates differ by up to `decades`, with the largest near 1."""
    x = rng.choice([-1, 1], shape) * 10.0 ** rng.uniform(-decades, 0, shape)
    return x / np.abs(x).max(-1, keepdims=True) * rng.uniform(0.5, 2, (*shape[:-1], 1))


def norms(x, ndim=1):
    """Norms over the last `ndim` axes that neither overflow nor underflow."""
    x = np.abs(np.asarray(x)).astype(float)
    axes = tuple(range(-ndim, 0))
    size = x.max(axes, keepdims=True)
    size = np.where(size > 0, size, 1)
    return np.sqrt(((x / size) ** 2).sum(axes)) * size.squeeze(axes)


def assert_accurate(actual, expected, x, units, ndim=1):
    """Each item is within `units` · eps · ‖x‖ of what is expected."""
    actual = np.asarray(actual)
    error = norms(actual.astype(np.result_type(actual, float)) - expected, ndim)
    size = norms(x, ndim)
    ratio = np.atleast_1d(error / np.where(size > 0, size, 1) / eps(actual.dtype))
    worst = np.argmax(np.where(np.isnan(ratio), np.inf, ratio))
    item = np.reshape(x, (ratio.size, -1))[worst]
    assert ratio.flat[worst] <= units, f"{ratio.flat[worst]:.3g} eps at {item.tolist()}"


def hermitian(rng, shape, dtype=float):
    x = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.normal(size=shape)
    return ((x + x.conj().swapaxes(-1, -2)) / 2).astype(dtype)


def with_spectrum(rng, values, dtype=float):
    """Hermitian matrices with the given eigenvalues and random eigenvectors."""
    values = np.asarray(values, float)
    shape = (*values.shape, values.shape[-1])
    q = np.linalg.eigh(hermitian(rng, shape, np.result_type(dtype, float)))[1]
    x = (q * values[..., None, :]) @ q.conj().swapaxes(-1, -2)
    return ((x + x.conj().swapaxes(-1, -2)) / 2).astype(dtype)


def difference(fun, x, move, step=1e-6):
    """The central difference of `fun` at `x` along `move`."""
    return (np.asarray(fun(x + step * move)) - np.asarray(fun(x - step * move))) / (2 * step)


def assert_derivative(fun, x, move, atol=1e-7, step=1e-6):
    """Forward mode matches a central difference, and reverse mode matches forward mode."""
    fun = jax.jit(fun)
    tangent = jax.jvp(fun, (x,), (move,))[1]
    np.testing.assert_allclose(tangent, difference(fun, x, move, step), atol=atol)
    (pulled,) = jax.vjp(fun, x)[1](tangent.conj())
    np.testing.assert_allclose(
        np.sum(np.asarray(pulled) * move).real, np.vdot(tangent, tangent).real, atol=atol
    )


def solve(objective, constraints):
    """The least value of a CVXPY objective, by Clarabel at its tightest useful tolerances."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It calls 1e-9 inaccurate when asked for 1e-11.
        return cp.Problem(cp.Minimize(objective), constraints).solve(
            cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )


def assert_nearest(point, x, constraints, atol=1e-8):
    """`point` is as near `x` as CVXPY's answer under `constraints(variable)`, and near that."""
    import cvxpy as cp

    variable = cp.Variable(x.shape)
    least = solve(cp.norm(cp.vec(variable - x, order="C")), constraints(variable))
    np.testing.assert_allclose(np.linalg.norm(point - x), least, atol=atol)
    np.testing.assert_allclose(point, variable.value, atol=2e-4)


def assert_fit_for_accelerators(fun, *args):
    """No host callback and no rounded product in the StableHLO. Returns the products."""
    text = jax.export.export(fun, platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    return products
