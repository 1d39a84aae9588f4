"""Small models with a known fault, and made-up draws such as a struggling NUTS would give."""

import numpy as np
import pymc as pm

import arviz_nksd as az_nksd
from benchmarks.models.targets import autoregressive, density_of_x
from tests.helpers import tree

SHAPE = (4, 150)
GROUP = np.arange(24) % 4
YEAR = 2010.0 + np.arange(24) % 11


def of_nuts(trace, divergences=0, **stats):
    shape = tuple(trace["posterior"].sizes[dim] for dim in ("chain", "draw"))
    diverging = np.arange(np.prod(shape)).reshape(shape) < divergences
    stats = {name: np.broadcast_to(value, shape) for name, value in stats.items()}
    trace["sample_stats"] = tree(diverging=diverging, **stats)["posterior"].to_dataset()
    return trace


def with_steps(trace, second):
    return of_nuts(trace, step_size=np.array([[0.5], [second], [0.4], [0.6]]))


def regression(rng, design, prior_sd, rho=0.95):
    """Give data with noise of sd 0.1, and draws from the exact posterior of the coefficients."""
    y = design @ rng.normal(size=design.shape[1]) + rng.normal(0, 0.1, len(design))
    precision = design.T @ design / 0.01 + np.eye(design.shape[1]) / prior_sd**2
    noise = autoregressive(rng, (*SHAPE, design.shape[1]), rho)
    root = np.linalg.inv(np.linalg.cholesky(precision))
    return y, np.linalg.solve(precision, design.T @ y / 0.01) + noise @ root


def all_levels(rng, rho=0.95, prior_sd=10):
    y, x = regression(rng, np.column_stack([np.ones(24), np.eye(4)[GROUP]]), prior_sd, rho)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, prior_sd) + pm.Normal("soil", 0, prior_sd, shape=4)[GROUP]
        pm.Normal("y", mean, 0.1, observed=y)
    return of_nuts(tree(a=x[..., 0], soil=x[..., 1:])), model


def calendar_year(rng, year=YEAR):
    y, x = regression(rng, np.column_stack([np.ones(24), year]), 1000)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("a", 0, 1000) + pm.Normal("slope", 0, 1000) * year, 0.1, observed=y
        )
    return of_nuts(tree(a=x[..., 0], slope=x[..., 1])), model


def ratio(rng):
    y, x = regression(rng, np.tile([1.0, -1.0], (24, 1)), 2)
    with pm.Model() as model:
        pm.Normal("y", np.log(pm.LogNormal("a", 0, 2) / pm.LogNormal("b", 0, 2)), 0.1, observed=y)
    return of_nuts(tree(a=np.exp(x[..., 0]), b=np.exp(x[..., 1]))), model


def sum_of_two(rng, rho=0.95):
    """Scores alone, of two parameters whose sum is known a thousand times better than either."""
    basis, sds = np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([0.01, 10])
    z = autoregressive(rng, (4, 1000, 2), rho)
    return az_nksd.from_arrays((z * sds) @ basis, (-z / sds) @ basis)


MIXED = np.r_[np.linspace(-3.5, -2.5, 10), np.linspace(2.5, 3.5, 20)]


def mixture(rng):
    """The components lie so far apart that the posterior is a product of conjugate ones."""
    mu = rng.normal([-3, 3], 0.3 / np.sqrt([10, 20]), (2, 100, 2))
    w = rng.dirichlet([11, 21], (2, 100))
    mu[1], w[1] = mu[1, :, ::-1], w[1, :, ::-1]
    with pm.Model() as model:
        means = pm.Normal("mu", 0, 100, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, 0.3, observed=MIXED)
    return of_nuts(tree(mu=mu, w=w)), model


def signs(rng, of_chains=(1, -1, 1, -1), shift=0.0):
    """Two narrow modes that mirror each other. The first chain may be shifted within its own."""
    modes = np.array([[3, -2], [-3, 2]])
    x = rng.normal(modes[0], 0.2, (*SHAPE, 2)) * np.reshape(of_chains, (4, 1, 1))
    x[0] += shift

    def gap(x):
        return modes[(x @ modes[0] < 0).astype(int)] - x

    model = density_of_x(lambda x: -(gap(x) ** 2).sum(axis=1) / 0.08, lambda x: gap(x) / 0.04)
    return of_nuts(tree(x=x)), model


def separation(rng, prior=pm.Flat):
    x = np.linspace(-1, 1, 10)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a") + prior("b") * x, observed=x > 0)
    b = 1e4 * np.exp(autoregressive(rng, (*SHAPE, 1), 0.99)[..., 0])
    return of_nuts(tree(a=rng.normal(size=SHAPE), b=b)), model


def negative_rate(rng):
    with pm.Model() as model:
        pm.Normal("other")
        pm.Poisson("counts", pm.Normal("rate"), observed=np.zeros(3))
    rate = abs(rng.normal(0, 0.4, SHAPE))
    return of_nuts(tree(other=rng.normal(size=SHAPE), rate=rate), divergences=200), model


def switch(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.math.switch(pm.Normal("when") < 0.3, 0, 1), observed=[0.0])
    return of_nuts(tree(when=autoregressive(rng, (*SHAPE, 1), 0.95)[..., 0])), model


def failed_warm_up(rng):
    x = rng.normal(size=(*SHAPE, 2))
    x[1] = 1 + 0.01 * np.cumsum(x[1], axis=0)
    return with_steps(az_nksd.from_arrays(x, -x), 0.5 / 160), None
