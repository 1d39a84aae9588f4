"""Test NumPyro's draws. The same steps serve BlackJAX, or any sampler with a gradient."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

import arviz_nksd as az_nksd

DATA = np.random.default_rng(1).normal(3, 2, size=40)


def model() -> None:
    """Estimate a mean and a standard deviation."""
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    numpyro.sample("y", dist.Normal(mu, sigma), obs=DATA)


if __name__ == "__main__":
    run = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "chain_method": "vectorized"}
    mcmc = MCMC(NUTS(model), progress_bar=False, **run)
    mcmc.run(jax.random.PRNGKey(1))

    # The test needs unconstrained draws, and a density that includes the Jacobian.
    samples = mcmc.get_samples(group_by_chain=True)
    draws = {"mu": samples["mu"], "sigma": np.log(samples["sigma"])}
    score = jax.grad(lambda draw: -potential_energy(model, (), {}, draw))

    print(az_nksd.summary(az_nksd.from_arrays(draws, jax.vmap(jax.vmap(score))(draws))))
