"""Repair quantile-based scatter matrices of stock returns in the max norm, and invest by them.

The daily prices of 20 stocks are those that ship with skfolio.
"""

import common
import jax
import numpy as np

import jaxcones as jc

jax.config.update("jax_enable_x64", True)
options = common.parser(__doc__).parse_args()
DAYS, HOLD = 42, 21

returns = common.stock_returns()
returns = returns[-250 if options.small else -5000 :]
starts = range(0, len(returns) - DAYS - HOLD + 1, HOLD)
past = np.stack([returns[t : t + DAYS] for t in starts])
future = np.stack([returns[t + DAYS : t + DAYS + HOLD] for t in starts])


def quantile_scatter(window):
    """Each covariance from the first quartiles of pairwise differences. Outliers barely move it."""
    first, second = np.triu_indices(len(window), 1)
    gaps = window[first] - window[second]
    plus, minus = (
        np.quantile(np.abs(gaps[:, :, None] + s * gaps[:, None]), 0.25, 0) for s in (1, -1)
    )
    return 2.2219**2 * (plus**2 - minus**2) / 4  # The factor makes it consistent for a Gaussian.


scatter = np.stack([quantile_scatter(window) for window in past])
print(
    f"{np.sum(np.linalg.eigvalsh(scatter)[:, 0] < 0)} of {len(scatter)} estimates are indefinite."
)

valid = jc.EigenvalueBox(0.05, np.inf)
repair = jc.project_max_norm(valid, scatter, tol=1e-4)
clipped = valid.project(scatter)
clip_error = np.abs(clipped - scatter).max((1, 2))
print(
    f"{repair.converged.sum()} converged, in a median of {np.median(repair.iterations):.0f} steps."
)
print(f"Median largest change: {np.median(repair.objective / clip_error):.0%} of clipping's.")


@jax.jit
@jax.vmap
def least_variance(covariance):
    start = np.full(len(covariance), 1 / len(covariance))
    return jc.projected_gradient(
        lambda w: w @ covariance @ w, jc.Simplex(), start, accelerated=True
    ).x


portfolios = {
    "max-norm repair": least_variance(repair.x),
    "eigenvalue clipping": least_variance(clipped),
    "sample covariance": least_variance(np.stack([np.cov(window.T) for window in past])),
    "equal weights": np.full((len(past), returns.shape[1]), 1 / returns.shape[1]),
}
risks = {
    name: np.einsum("wds,ws->wd", future, w).std() * 252**0.5 for name, w in portfolios.items()
}
for name, risk in risks.items():
    print(f"{name}: {risk:.2f}% annual volatility out of sample")

figure, (left, right) = common.panels(2)
left.loglog(clip_error, repair.objective, ".")
left.axline((1, 1), (2, 2), color="gray", linewidth=1)
left.set(title="Largest change to an entry", xlabel="eigenvalue clipping", ylabel="max-norm repair")
right.bar_label(
    right.barh(list(risks), list(risks.values())), fmt="%.1f", label_type="center", color="white"
)
right.set(title="Long-only portfolios, out of sample", xlabel="annual volatility, %")
common.save(figure, options, "robust_portfolio.png")
