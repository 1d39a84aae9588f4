"""Small models with discrete variables, and draws of them that are exact unless asked otherwise."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from benchmarks.models.multimodal import as_trace
from benchmarks.models.targets import Rng

Shape = tuple[int, int]
RARE = 1e-4


def rare_labels() -> pm.Model:
    """Make twenty labels that are almost certain."""
    with pm.Model() as model:
        pm.Bernoulli("z", RARE, shape=20), pm.Normal("m")
    return model


def rare_labels_draws(rng: Rng, shape: Shape, chance: float = RARE) -> xr.DataTree:
    """Flip each label with this `chance`."""
    return as_trace(z=rng.binomial(1, chance, (*shape, 20)), m=rng.normal(size=shape))


APART = np.random.default_rng(7).normal(np.repeat([-2.5, 2.5], 20))


def separated_classes() -> pm.Model:
    """Give each of 40 points, in two clusters that lie 5 sd apart, a class of its own."""
    with pm.Model() as model:
        mu = pm.Normal("mu", [-2.5, 2.5], 1)
        pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=len(APART))], 1, observed=APART)
    return model


def separated_classes_draws(rng: Rng, shape: Shape) -> xr.DataTree:
    """Run a Gibbs sampler."""
    mu, draws = np.tile([-2.5, 2.5], (shape[0], 1)), []
    for _ in range(20 + shape[1]):
        logs = -((APART[:, None] - mu[:, None]) ** 2) / 2
        z = (logs + rng.gumbel(size=logs.shape)).argmax(axis=2)
        members = z[:, :, None] == np.arange(2)
        precision = 1 + members.sum(axis=1)
        mu = rng.normal(([-2.5, 2.5] + APART @ members) / precision, precision**-0.5)
        draws.append((mu, z))
    mus, classes = (np.stack(values, axis=1) for values in zip(*draws[20:], strict=True))
    return as_trace(mu=mus, z=classes)


SHARES = (0.2, 0.3, 0.5)


def fixed_sum() -> pm.Model:
    """Share 30 out among three counts."""
    with pm.Model() as model:
        pm.Multinomial("k", 30, list(SHARES)), pm.Normal("m")
    return model


def fixed_sum_draws(rng: Rng, shape: Shape, shares: tuple[float, ...] = SHARES) -> xr.DataTree:
    """Draw the counts with these `shares`."""
    return as_trace(k=rng.multinomial(30, shares, shape), m=rng.normal(size=shape))


def coins() -> pm.Model:
    """Toss three fair coins, beside a normal variable. All are independent."""
    with pm.Model() as model:
        pm.Bernoulli("c", 0.5, shape=3), pm.Normal("m")
    return model


def coins_draws(rng: Rng, shape: Shape, copied: float = 0, led: float = 0) -> xr.DataTree:
    """In a share of the draws the second coin has `copied` the first, or was `led` by m's sign."""
    c, m = rng.binomial(1, 0.5, (*shape, 3)), rng.normal(size=shape)
    c[..., 1] = np.where(rng.random(shape) < copied, c[..., 0], c[..., 1])
    c[..., 1] = np.where(rng.random(shape) < led, m > 0, c[..., 1])
    return as_trace(c=c, m=m)


def linked_coins() -> pm.Model:
    """Let one coin depend on a normal variable, and a second on the first."""
    with pm.Model() as model:
        first = pm.Bernoulli("first", logit_p=2 * pm.Normal("m"))
        pm.Bernoulli("second", 0.15 + 0.7 * first)
    return model


def linked_coins_draws(rng: Rng, shape: Shape, unlinked: bool = False) -> xr.DataTree:
    """If `unlinked`, the second coin keeps its own distribution and ignores the first."""
    m = rng.normal(size=shape)
    first = rng.binomial(1, special.expit(2 * m))
    second = rng.binomial(1, np.where(unlinked, 0.5, 0.15 + 0.7 * first))
    return as_trace(m=m, first=first, second=second)
