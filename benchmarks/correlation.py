"""`CorrelationMatrices` on unit-diagonal matrices with uniform entries in [−1, 1], in time for
each matrix. Errors are against Higham's alternating projections run to rounding, and at n = 1,000
against the optimality condition.

`corr_nearest` has no tolerance: it stops when no eigenvalue is negative, or after 100n steps. It is
timed as users call it, and also cut off at the first step count that comes within 1e-12."""

import warnings

import numpy as np

import jaxcones as jc
from benchmarks.harness import Contender, jitted, peer, race, relative_error, row
from benchmarks.psd import eigh_and_clip


def _invalid(count: int, n: int) -> np.ndarray:
    upper = np.triu(np.random.default_rng(n).uniform(-1, 1, (count, n, n)), 1)
    return upper + upper.mT + np.eye(n)


def _alternate(R: np.ndarray) -> np.ndarray:
    source = R
    for _ in range(10_000):
        X = eigh_and_clip(source, np)
        misfit = np.eye(R.shape[-1]) * (1 - X)
        if np.abs(misfit).max() < 3e-14:
            break
        source = source + misfit
    return X


def _by_optimality(X: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The PSD part of R + diag(X(X − R)), which is X if X is the nearest correlation matrix."""
    return eigh_and_clip(R + np.eye(R.shape[-1]) * (X @ (X - R)), np)


def run() -> None:
    project, R = jc.CorrelationMatrices().project, _invalid(1, 100)[0]
    if tools := peer("statsmodels.stats.correlation_tools"):
        ours, exact = jitted(project, R), _alternate(R)

        def theirs(steps: int) -> Contender:
            def call() -> np.ndarray:
                with warnings.catch_warnings(action="ignore"):
                    return tools.corr_nearest(R, n_fact=steps / len(R))

            return Contender(call)

        enough = next(
            k
            for k in range(20, 10_000, 20)
            if relative_error(theirs(k).call(), exact, R, 2) < 1e-12
        )
        for name, steps in ("`corr_nearest`", 10_000), (f"`corr_nearest`, {enough} steps", enough):
            other = theirs(steps)
            errors = [relative_error(c.call(), exact, R, 2) for c in (ours, other)]
            row("n = 100", name, race(ours, other, rounds=3), faster=100, errors=errors, ours=ours)
    for count, n in (1, 1000), (4096, 8):
        R = _invalid(count, n)
        ours = jitted(project, R)
        times = [t / count for t in race(ours, jitted(eigh_and_clip, R), rounds=3)]
        X = np.asarray(ours.call())
        # Alternating projections would take minutes at n = 1,000.
        error = relative_error(X, _by_optimality(X, R) if n > 100 else _alternate(R), R, 2)
        row(
            f"{count:,} of n = {n:,}",
            "eigh and clip",
            times,
            cost=np.inf,
            errors=[error],
            ours=ours,
        )
