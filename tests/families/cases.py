"""The same posteriors in every family, with exact draws of them.

conjugate: mu ~ Normal(0, 1), y ~ Normal(mu, 1); rate ~ Gamma(2, 1), count ~ Poisson(rate).
mixture: the same rate, and x from two normals of equal weight at -4 and 4.
"""

from pathlib import Path

import numpy as np
import pytest

import arviz_nksd as az_nksd

Y = np.array([1.0, -2.0, 3.0])
COUNT = 3
SIZE = (2, 500)
PROGRAM = Path(__file__).with_name("cases.stan")


def conjugate_draws(rng, size=SIZE):
    return {"mu": rng.normal(Y / 2, 0.5**0.5, (*size, 3)), "rate": rng.gamma(2 + COUNT, 0.5, size)}


def mixture_draws(rng, weight):
    centres = np.where(rng.random((*SIZE, 1)) < weight, -4, 4)
    return {"x": centres + rng.normal(size=(*SIZE, 2)), "rate": rng.gamma(2 + COUNT, 0.5, SIZE)}


def log_density(draw, y=Y, xp=np):
    """On the log of the rate, for one draw or for many."""
    value = (2 + COUNT) * draw["log_rate"] - 2 * xp.exp(draw["log_rate"])
    if "mu" in draw:
        return value - ((draw["mu"] ** 2 + (y - draw["mu"]) ** 2) / 2).sum(-1)
    return value + xp.logaddexp(*(-((draw["x"] - c) ** 2).sum(-1) / 2 for c in (-4, 4)))


def gradient(draw, y=Y):
    rate = {"log_rate": 2 + COUNT - 2 * np.exp(draw["log_rate"])}
    if "mu" in draw:
        return {"mu": y - 2 * draw["mu"], **rate}
    return {"x": 4 * np.tanh(4 * draw["x"].sum(-1, keepdims=True)) - draw["x"], **rate}


def on_log_scale(draws):
    rest = {name: values for name, values in draws.items() if name != "rate"}
    return {**rest, "log_rate": np.log(draws["rate"])}


def pymc_model(case, y=Y):
    import pymc as pm

    with pm.Model() as model:
        if case == "conjugate":
            pm.Normal("y", pm.Normal("mu", shape=3), observed=y)
        else:
            x = pm.Flat("x", shape=2)
            pm.Potential("modes", pm.math.logaddexp(*(-((x - c) ** 2).sum() / 2 for c in (-4, 4))))
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("count", rate, observed=COUNT)
    return model


def numpyro_model(case, y=Y):
    numpyro = pytest.importorskip("numpyro")
    import jax.numpy as jnp
    import numpyro.distributions as dist

    def model(y, *, count):
        if case == "conjugate":
            with numpyro.plate("group", 3):
                numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)
        else:
            x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
            numpyro.factor("modes", jnp.logaddexp(*(-((x - c) ** 2).sum() / 2 for c in (-4, 4))))
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("count", dist.Poisson(rate), obs=count)

    return az_nksd.NumPyroModel(model, y, count=COUNT)


def stan_model(case, y=Y, count=COUNT):
    stan = pytest.importorskip("stan")
    cases = ("conjugate", "mixture", "shapes", "rejecting", "sphere")
    data = {name: int(name == case) for name in cases}
    return stan.build(PROGRAM.read_text(), {**data, "y": y, "count": count}, random_seed=1)


def jax_density(case, y=Y):
    jnp = pytest.importorskip("jax.numpy")
    return az_nksd.Density(lambda draw: log_density(draw, y, jnp), "jax")


def plain_density(case, y=Y):
    return az_nksd.Density(lambda draw: log_density(draw, y), lambda draw: gradient(draw, y))


def vectorized_density(case, y=Y):
    plain = plain_density(case, y)
    return az_nksd.Density(plain.log_density, plain.gradient, vectorized=True)


def density_without_gradient(case, y=Y):
    return az_nksd.Density(lambda draw: log_density(draw, y), vectorized=True)
