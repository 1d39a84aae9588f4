"""Choose the step size of unadjusted Langevin: too small is slow, and too large is biased."""

import numpy as np
import xarray as xr

import arviz_nksd as az_nksd

PRECISION = np.linalg.inv(0.7 * np.eye(10) + 0.3)


def score(x: np.ndarray) -> np.ndarray:
    """Give the gradient of the log density of a correlated normal."""
    return -x @ PRECISION


def langevin(step: float, rng: np.random.Generator) -> xr.DataTree:
    """Run four chains, and keep the second half of each."""
    x = rng.standard_normal((4, 4000, 10))
    for t in range(1, x.shape[1]):
        x[:, t] = x[:, t - 1] + step / 2 * score(x[:, t - 1]) + step**0.5 * x[:, t]
    return az_nksd.from_arrays(x[:, 2000:], score(x[:, 2000:]))


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    fits = {f"step {step}": langevin(step, rng) for step in (0.003, 0.03, 0.3, 1.0, 2.0)}
    table = az_nksd.compare(fits)
    print(table)
    az_nksd.plot_compare(table).figure.savefig("step_sizes.png", dpi=110)

    # Even the best step is biased, and enough draws show it. Is the bias small enough?
    print(az_nksd.check(fits[table.index[0]], max_rhat=1.05, min_ess=100, tolerance=0.25))
