"""Models with several modes or discrete variables, and samplers that go wrong on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from benchmarks.models.targets import Array, Rng


class Trap(NamedTuple):
    """A model, a start from which NUTS stays in one mode, and the cause that should be found."""

    build: Callable[[], pm.Model]
    start: dict[str, Any]
    cause: str


def sinusoid() -> pm.Model:
    """Fit a wave of unknown frequency to 40 noisy points. The true frequency is 1.3."""
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 10, 40))
    y = np.sin(2 * np.pi * 1.3 * t + 0.4) + rng.normal(0, 0.15, 40)
    with pm.Model() as model:
        angle = 2 * np.pi * pm.Uniform("frequency", 0.1, 3) * (t - 5)
        wave = pm.Normal("a") * pm.math.sin(angle) + pm.Normal("b") * pm.math.cos(angle)
        pm.Normal("y", wave, 0.15, observed=y)
    return model


def cauchy_location() -> pm.Model:
    """Fit a Cauchy location to two clusters of data, of which the lower is the larger."""
    rng = np.random.default_rng(2)
    with pm.Model() as model:
        y = np.append(rng.normal(-5, 0.3, 11), rng.normal(5, 0.3, 10))
        pm.Cauchy("y", pm.Normal("mu", 0, 10), 0.5, observed=y)
    return model


def three_clusters() -> pm.Model:
    """Fit three normals to three clusters."""
    rng = np.random.default_rng(3)
    y = np.concatenate([rng.normal(-8, 1, 50), rng.normal(4, 1, 30), rng.normal(9, 1, 40)])
    with pm.Model() as model:
        weights = pm.Dirichlet("w", [8.0, 8.0, 8.0])
        pm.NormalMixture("y", weights, pm.Normal("mu", 0, 10, shape=3), 1, observed=y)
    return model


def one_factor() -> pm.Model:
    """Fit loadings whose sign the data cannot tell."""
    rng = np.random.default_rng(4)
    y = rng.normal(size=(100, 1)) * [1.5, -1, 0.8, 2] + rng.normal(size=(100, 4))
    with pm.Model() as model:
        loadings = pm.Normal("loadings", 0, 2, shape=4)
        pm.MvNormal("y", np.zeros(4), loadings[:, None] * loadings + np.eye(4), observed=y)
    return model


TRAPS = {
    "sinusoid, at a wrong frequency": Trap(sinusoid, {"frequency": 1.78, "b": 0.42}, "missed mode"),
    "Cauchy location, at the smaller cluster": Trap(cauchy_location, {"mu": 5.0}, "missed mode"),
    "mixture, in a poor optimum": Trap(three_clusters, {"mu": [-8.3, -7.7, 7]}, "missed mode"),
    "mixture, in one labelling": Trap(three_clusters, {"mu": [-8.0, 4, 9]}, "symmetry"),
    "factor model, with one sign": Trap(one_factor, {"loadings": [1.5, -1, 1, 2]}, "symmetry"),
}


def as_trace(**variables: Array) -> xr.DataTree:
    """Wrap arrays shaped (chain, draw) or (chain, draw, element)."""
    data = {
        name: (("chain", "draw", f"{name}_dim_0")[: x.ndim], x) for name, x in variables.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(data)})


COUNTS = np.random.default_rng(5).poisson(np.where(np.arange(100) < 40, 3.0, 1.2))


def change_point() -> pm.Model:
    """Let a Poisson rate change in an unknown year."""
    with pm.Model() as model:
        year = pm.DiscreteUniform("year", 0, len(COUNTS))
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        rate = pm.math.switch(np.arange(len(COUNTS)) < year, early, late)
        pm.Poisson("counts", rate, observed=COUNTS)
    return model


def change_point_draws(rng: Rng, shape: tuple[int, int], offset: int = 0) -> xr.DataTree:
    """Draw exactly, but for an `offset` in the year. The rates are right given the year."""
    years, before = np.arange(len(COUNTS) + 1), np.append(0, np.cumsum(COUNTS))
    shapes = 1 + np.array([before, before[-1] - before])
    rates = 1.0 + np.array([years, len(COUNTS) - years])
    chances = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0))
    year = np.minimum(rng.choice(years, shape, p=chances) + offset, len(COUNTS))
    early, late = rng.gamma(shapes[:, year], 1 / rates[:, year])
    return as_trace(year=year, early=early, late=late)


LATENT_WEIGHTS = np.array([0.5, 0.3, 0.2])
LATENT_PRIOR = np.array([-2.0, 0.0, 2.0])
LATENT_DATA = np.random.default_rng(6).normal(np.repeat(LATENT_PRIOR, [15, 9, 6]))


def latent_classes() -> pm.Model:
    """Give each of 30 points a class of its own, with known weights."""
    with pm.Model() as model:
        mu = pm.Normal("mu", LATENT_PRIOR, 0.5)
        z = pm.Categorical("z", LATENT_WEIGHTS, shape=len(LATENT_DATA))
        pm.Normal("y", mu[z], 1, observed=LATENT_DATA)
    return model


def gibbs_draws(rng: Rng, shape: tuple[int, int], forget_weights: bool = False) -> xr.DataTree:
    """Run a Gibbs sampler, whose conditional for the classes may forget their weights."""
    chains, length = shape
    mu, draws = np.tile(LATENT_PRIOR, (chains, 1)), []
    for _ in range(50 + length):
        logs = -((LATENT_DATA[:, None] - mu[:, None]) ** 2) / 2
        logs += 0 if forget_weights else np.log(LATENT_WEIGHTS)
        z = (logs + rng.gumbel(size=logs.shape)).argmax(axis=2)
        members = z[:, :, None] == np.arange(3)
        precision = 4 + members.sum(axis=1)
        mu = rng.normal((4 * LATENT_PRIOR + LATENT_DATA @ members) / precision, precision**-0.5)
        draws.append((mu, z))
    mus, classes = (np.stack(values, axis=1) for values in zip(*draws[50:], strict=True))
    return as_trace(mu=mus, z=classes)


RATES, CHANCES = np.array([0.5, 2, 5, 10, 40]), np.array([0.5, 0.1, 0.01, 0.001, 0.9995])


def counts_and_coins() -> pm.Model:
    """Make a model with no continuous variable, in which some values are very rare."""
    with pm.Model() as model:
        pm.Poisson("counts", RATES)
        pm.Bernoulli("coins", CHANCES)
    return model


def counts_and_coins_draws(rng: Rng, shape: tuple[int, int], factor: float = 1.0) -> xr.DataTree:
    """Draw exactly, but for a `factor` in the mean of the fourth count."""
    counts = rng.poisson(RATES * [1, 1, 1, factor, 1], (*shape, 5))
    return as_trace(counts=counts, coins=rng.binomial(1, CHANCES, (*shape, 5)))
