"""Fit one regression with NUTS and with ADVI. R-hat passes both; the Stein test tells them apart.

Saves the trajectory plot as trajectory.png, or under the name given as an argument.
"""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

import arviz_nksd as az_nksd

# Stopping distance (ft) against speed (mph) of 50 cars: Ezekiel (1930), Methods of Correlation
# Analysis; the `cars` data of R.
# fmt: off
SPEED = np.array([
    4, 4, 7, 7, 8, 9, 10, 10, 10, 11, 11, 12, 12, 12, 12, 13, 13, 13, 13, 14, 14, 14, 14, 15, 15,
    15, 16, 16, 17, 17, 17, 18, 18, 18, 18, 19, 19, 19, 20, 20, 20, 20, 20, 22, 23, 24, 24, 24, 24,
    25,
])
DISTANCE = np.array([
    2, 10, 4, 22, 16, 10, 18, 26, 34, 17, 28, 14, 20, 24, 28, 26, 34, 34, 46, 26, 36, 60, 80, 20,
    26, 54, 32, 40, 32, 40, 50, 42, 56, 76, 84, 36, 46, 68, 32, 48, 52, 56, 64, 66, 54, 70, 92, 93,
    120, 85,
])
# fmt: on


def build_model() -> pm.Model:
    """Build a regression whose intercept and slope are strongly correlated."""
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 5)
        sigma = pm.HalfNormal("sigma", 2)
        pm.Normal("root_distance", intercept + slope * SPEED / 10, sigma, observed=DISTANCE**0.5)
    return model


def four_chains(fit: pm.Approximation) -> xr.DataTree:
    """Draw four chains from a variational fit, so that R-hat has something to compare."""
    chains = [fit.sample(1000, random_seed=seed).posterior for seed in range(4)]
    posterior = xr.concat([xr.Dataset(dict(chain.data_vars)) for chain in chains], "chain")
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(chain=range(4))})


if __name__ == "__main__":
    with build_model() as model:
        fits = {
            "NUTS": pm.sample(chains=4, random_seed=1, progressbar=False),
            "ADVI": four_chains(pm.fit(50_000, random_seed=1, progressbar=False)),
        }

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
    for ax, (name, idata) in zip(axes, fits.items(), strict=True):
        r_hat = az.rhat(xr.Dataset(dict(idata.posterior.data_vars)))
        worst = max(float(value) for value in r_hat.data_vars.values())
        print(f"\n{name}: largest R-hat {worst:.3f}\n{az_nksd.summary(idata, model)}")
        az_nksd.plot_trajectory(idata, model, ax=ax)
        ax.set_title(f"{name} (R-hat {worst:.3f})")
    print(f"\nWhat is wrong with ADVI:\n{az_nksd.parameters(fits['ADVI'], model)}")

    path = sys.argv[1] if len(sys.argv) > 1 else "trajectory.png"
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")
