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


WAVE_GROUPS, WAVE_REPEATS = 500, 3
SECOND_WAVE = 0.618
"""With this height, the two frequencies have like shares of the posterior."""


def _two_waves() -> tuple[Array, Array]:
    """Give times and values, shaped (repeat, group), with waves at the frequencies 1.3 and 1.8."""
    rng = np.random.default_rng(5)
    t = rng.uniform(-5, 5, (WAVE_REPEATS, WAVE_GROUPS))
    waves = 0.5 * np.sin(2 * np.pi * 1.3 * t) + SECOND_WAVE * np.sin(2 * np.pi * 1.8 * t)
    return t, rng.normal(rng.normal(0, 0.7, WAVE_GROUPS) + waves)


def wave_among_groups() -> pm.Model:
    """Fit one wave, and a non-centred effect for each group, to data that hold two waves."""
    t, y = _two_waves()
    with pm.Model() as model:
        wave = pm.HalfNormal("height") * pm.math.sin(2 * np.pi * pm.Uniform("frequency", 1, 2) * t)
        effects = pm.HalfNormal("spread") * pm.Normal("offsets", shape=WAVE_GROUPS)
        pm.Normal("y", wave + effects, pm.HalfNormal("noise"), observed=y)
    return model


def mass_of_the_slower_wave() -> float:
    """Give the mass of that model below a frequency of 1.55, with the effects summed out."""
    t, y = _two_waves()
    frequencies = np.linspace(1, 2, 1001)
    height, spread, noise = np.meshgrid(
        np.linspace(0.2, 0.9, 36), np.linspace(0.4, 1, 31), np.linspace(0.9, 1.25, 36), sparse=True
    )
    of_means = noise**2 + WAVE_REPEATS * spread**2
    constant = -WAVE_GROUPS * ((WAVE_REPEATS - 1) * np.log(noise) + np.log(of_means) / 2)
    log_prior = -(height**2 + spread**2 + noise**2) / 2
    log_masses = []
    for frequency in frequencies:
        residuals = y - height[..., None, None] * np.sin(2 * np.pi * frequency * t)
        between = WAVE_REPEATS * (residuals.mean(axis=-2) ** 2).sum(axis=-1)
        within = (residuals**2).sum(axis=(-2, -1)) - between
        misfit = within / noise**2 + between / of_means
        log_masses.append(special.logsumexp(log_prior + constant - misfit / 2))
    return float(special.softmax(log_masses)[frequencies < 1.55].sum())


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
