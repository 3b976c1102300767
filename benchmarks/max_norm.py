"""`project_max_norm` onto `PSDCone`, to a gap of 1e-4. Each row is the median of its matrices.

SCS gets the loosest tolerance, in steps of √10, at which its answer's projection is as close to
the optimum, and only its solve time counts. Errors are the excess over our certified lower bound.
The covariances come from a three-factor model with d, 2d and 3d samples, 30% of them missing."""

import numpy as np

import jaxcones as jc
from benchmarks.harness import jitted, megabytes, peer, race, row
from benchmarks.psd import eigh_and_clip

PSD = jc.PSDCone()
# Where a peer is stopped. A row that reaches one understates our lead.
SCS_SECONDS, CONTRACTION_STEPS = 20, 5000


def with_missing_data(d: int, samples: int) -> np.ndarray:
    """Each covariance from the samples that have both of its variables."""
    rng = np.random.default_rng([d, samples])
    data = rng.normal(size=(samples, 3)) @ rng.normal(size=(3, d)) + rng.normal(size=(samples, d))
    seen = (rng.random(data.shape) > 0.3).astype(float)
    return (data * seen).T @ (data * seen) / np.maximum(seen.T @ seen, 1)


def _scs(cp, R: np.ndarray, lower: float) -> tuple[float, float]:
    X, level, upper = cp.Variable(R.shape, PSD=True), cp.Variable(), np.triu_indices(len(R))
    problem = cp.Problem(cp.Minimize(level), [(X - R)[upper] <= level, (R - X)[upper] <= level])
    for exponent in np.arange(3, 9, 0.5):
        problem.solve(cp.SCS, eps=10**-exponent, warm_start=False, time_limit_secs=SCS_SECONDS)
        excess = np.abs(eigh_and_clip(X.value, np) - R).max() / lower - 1
        if excess <= 1e-4 or problem.solver_stats.solve_time >= SCS_SECONDS:
            break
    return problem.solver_stats.solve_time, excess


def run() -> None:
    groups = {f"d = {d}": [with_missing_data(d, k * d) for k in (1, 2, 3)] for d in (20, 40, 100)}
    if datasets := peer("statsmodels.datasets"):
        table = (
            datasets.fertility.load_pandas().data.filter(regex=r"^\d+$").dropna(axis=1, how="all")
        )
        groups["fertility, d = 52"] = [table.corr().to_numpy()]
    cp, pairs = peer("cvxpy"), []
    for case, matrices in groups.items():
        results = []
        for R in matrices:
            ours = jitted(lambda R: jc.project_max_norm(PSD, R, tol=1e-4), R)
            sharp = jc.project_max_norm(PSD, R, tol=1e-6)
            lower, best = float(sharp.objective * (1 - sharp.residual)), ours.call()
            paper = jc.project_max_norm(
                PSD, R, tol=1e-4, method="contraction", max_iterations=CONTRACTION_STEPS
            )
            seconds, excess = _scs(cp, R, lower) if cp else (np.nan, np.nan)
            errors = [s.objective / lower - 1 for s in (best, paper)]
            results.append(
                [*race(ours), seconds, best.iterations + 1, paper.iterations + 1, *errors, excess]
            )
        mine, theirs, steps, paper_steps, error, paper_error, excess = np.median(results, 0)
        pairs += [result[:2] for result in results]
        if cp:
            row(case, "SCS", (mine, theirs), faster=10, errors=[error, excess], ours=ours)
        counts, errors = (steps, paper_steps), [error, paper_error]
        row(
            f"{case}, decompositions",
            "Algorithm 1",
            counts,
            cost=0.2,
            errors=errors,
            show="{:.0f}".format,
        )
    if cp:
        row("all of them", "SCS", np.median(pairs, 0), faster=10)

    R = with_missing_data(500, 500)
    ours = jitted(lambda R: jc.project_max_norm(PSD, R, tol=1e-3), R)
    times = race(ours, jitted(eigh_and_clip, R), rounds=1)
    row(
        "d = 500, to a gap of 1e-3",
        "eigh and clip",
        times,
        cost=np.inf,
        errors=[ours.call().residual],
        ours=ours,
    )
    row(
        "d = 500, temporaries",
        "the input",
        (ours.temporary_bytes, R.nbytes),
        cost=np.inf,
        show=megabytes,
    )
