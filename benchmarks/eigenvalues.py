"""Eigenvalue constraints in float64, in time for each matrix. Errors are against NumPy's `eigh`
and DAQP."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcones as jc
from benchmarks.harness import Contender, jitted, peer, race, relative_error, row
from benchmarks.psd import eigh_and_clip, symmetric


def run() -> None:
    _general_rows()
    _inside_the_solver()
    for n in 3, 16, 64:
        x = symmetric(max(2**18 // n**2, 1), n)
        psd = jitted(jc.PSDCone().project, x)
        for set in jc.ConditionNumberCone(10), jc.Spectraplex(), jc.Fantope(2), jc.LowRankPSD(2):
            ours = jitted(set.project, x)
            other = psd if n >= 16 else jitted(eigh_and_clip, x)
            single = relative_error(set.project(x.astype(np.float32)), ours.call(), x, 2)
            times = [t / len(x) for t in race(ours, other)]
            case = f"`{type(set).__name__}`, n = {n} (error: of float32)"
            name, cost = ("`PSDCone`", 1.3) if n >= 16 else ("eigh and clip", None)
            row(case, name, times, cost=cost, errors=[single], ours=ours)


def _by_daqp(solvers, A: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    rows, (values, vectors) = solvers.descending(A, b), np.linalg.eigh(x)
    projected = np.array([solvers.nearest(*rows, w[::-1])[::-1] for w in values])
    return (vectors * projected[:, None]) @ vectors.mT


def _general_rows() -> None:
    rng, x, case = np.random.default_rng(0), symmetric(1024, 16), "1,024 of n = 16, 4 rows"
    A = rng.normal(size=(4, 16))
    b = A @ np.sort(rng.normal(size=16))[::-1] + rng.uniform(size=4)
    ours = jitted(jc.EigenvaluePolyhedron(A, b).project, x)
    times = [t / len(x) for t in race(ours, jitted(eigh_and_clip, x))]
    row(case, "eigh and clip", times, cost=3, ours=ours)
    if not (solvers := peer("tests.polyhedra")):
        return
    loop = Contender(lambda: _by_daqp(solvers, A, b, x))
    exact, times = loop.call(), [t / len(x) for t in race(ours, loop)]
    row(case, "NumPy and DAQP loop", times, errors=[relative_error(ours.call(), exact, x, 2)])
    if cp := peer("cvxpy"):
        w, p = cp.Parameter(16), cp.Variable(16)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(p - w)), [A @ p <= b, cp.diff(p) <= 0])

        def by_cvxpy(matrix: np.ndarray) -> np.ndarray:
            values, vectors = np.linalg.eigh(matrix)
            w.value = values[::-1]
            problem.solve(cp.CLARABEL)
            return (vectors * p.value[::-1]) @ vectors.T

        loop = Contender(lambda: np.array([by_cvxpy(matrix) for matrix in x[:64]]))
        mine, theirs = race(ours, loop)
        errors = [relative_error(c.call()[:64], exact[:64], x[:64], 2) for c in (ours, loop)]
        row(case, "CVXPY loop", (mine / len(x), theirs / 64), errors=errors)


def _inside_the_solver(n: int = 250, steps: int = 30) -> None:
    """A whole step, with its line search and gradient, on the paper's preconditioning problem."""
    factor = np.random.default_rng(0).normal(size=(n, n))
    A, rows = factor @ factor.T, np.maximum(np.arange(1.0, n + 1)[:, None] - np.arange(n), 0)
    set, x = jc.EigenvaluePolyhedron(rows, np.ones(n)), symmetric(1, n)

    def solve(A: jax.Array) -> jc.Solution:
        return jc.projected_gradient(
            lambda X: jnp.sum((A @ X - jnp.eye(n)) ** 2),
            set,
            np.eye(n),
            tol=0,
            max_iterations=steps,
        )

    ours = jitted(solve, A)
    mine, theirs = race(ours, jitted(eigh_and_clip, x))
    solvers = peer("tests.polyhedra")
    errors = (
        [relative_error(set.project(x), _by_daqp(solvers, rows, set.b, x), x, 2)] if solvers else []
    )
    times = mine / int(ours.call().iterations), theirs
    row("M3, n = m = 250, a solver step", "eigh and clip", times, cost=10, errors=errors, ours=ours)
