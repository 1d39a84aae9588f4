"""Test NumPyro's draws."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import arviz_nksd as az_nksd

DATA = np.random.default_rng(1).normal(3, 2, size=40)


def model(y: np.ndarray) -> None:
    """Estimate a mean and a standard deviation."""
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


if __name__ == "__main__":
    run = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "chain_method": "vectorized"}
    mcmc = MCMC(NUTS(model), progress_bar=False, **run)
    mcmc.run(jax.random.key(1), DATA)

    print(az_nksd.summary(az.from_numpyro(mcmc), az_nksd.NumPyroModel(model, DATA)))
