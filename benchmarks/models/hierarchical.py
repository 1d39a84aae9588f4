"""Hierarchical models, on the public data in ``examples/data/`` or on simulated data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

DATA = Path(__file__).parents[2] / "examples" / "data"
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def radon() -> pm.Model:
    """Give each county an intercept, in the centred form."""
    homes = pd.read_csv(DATA / "radon.csv")
    county, names = pd.factorize(homes["county"])
    with pm.Model(coords={"county": list(names)}) as model:
        mean, sd = pm.Normal("mu_a", 0, 10), pm.Exponential("sigma_a", 1)
        alpha = pm.Normal("alpha", mean, sd, dims="county")
        level = alpha[county] + pm.Normal("beta", 0, 10) * homes["floor"].to_numpy()
        pm.Normal("log_radon", level, pm.Exponential("sd_y", 1), observed=homes["log_radon"])
    return model


def radon_slopes() -> pm.Model:
    """Give each county an intercept and a slope, in the non-centred form."""
    homes = pd.read_csv(DATA / "radon.csv")
    county, names = pd.factorize(homes["county"])
    with pm.Model(coords={"county": list(names), "term": ["intercept", "floor"]}) as model:
        mean, sd = pm.Normal("mean", 0, 5, dims="term"), pm.Exponential("sd", 1, dims="term")
        terms = mean + sd * pm.Normal("z", dims=("county", "term"))
        level = terms[county, 0] + terms[county, 1] * homes["floor"].to_numpy()
        pm.Normal("log_radon", level, pm.Exponential("sd_y", 1), observed=homes["log_radon"])
    return model


def batting() -> pm.Model:
    """Pool the players' rates partially, with one more player who has no hit in four."""
    players = pd.read_csv(DATA / "batting.csv")
    at_bats, hits = np.append(players["at_bats"], 4), np.append(players["hits"], 0)
    with pm.Model() as model:
        phi = pm.Uniform("phi", 0, 1)
        kappa = pm.Deterministic("kappa", pm.math.exp(pm.Exponential("kappa_log", 1.5)))
        theta = pm.Beta("theta", phi * kappa, (1 - phi) * kappa, shape=len(hits))
        pm.Binomial("hits", at_bats, theta, observed=hits)
    return model


def two_groups() -> pm.Model:
    """Compare two groups under Student's t."""
    people = pd.read_csv(DATA / "two_groups.csv")
    group, iq = people["group"].to_numpy(), people["iq"].to_numpy(dtype=float)
    with pm.Model() as model:
        mean = pm.Normal("mean", iq.mean(), 2 * iq.std(), shape=2)
        scale = pm.Uniform("scale", 0.1, 10, shape=2)
        nu = pm.Deterministic("nu", 1 + pm.Exponential("nu_minus_one", 1 / 29))
        pm.StudentT("iq", nu=nu, mu=mean[group], sigma=scale[group], observed=iq)
    return model


def schools(effects: np.ndarray, errors: np.ndarray, centred: bool) -> pm.Model:
    """Pool noisy measurements of several groups' effects."""
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=len(effects))
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=len(effects)))
        pm.Normal("y", theta, errors, observed=effects)
    return model


def with_a_crowd(model: pm.Model, count: int = 1000) -> pm.Model:
    """Add a hierarchy of many well-measured effects to a model, independent of the rest."""
    measured = np.random.default_rng(count).normal(0, np.hypot(1, 0.3), count)
    with model:
        effects = pm.Normal("effects", pm.Normal("level"), pm.HalfNormal("spread", 2), shape=count)
        pm.Normal("measured", effects, 0.3, observed=measured)
    return model


def with_a_faint_crowd(model: pm.Model, count: int = 1000) -> pm.Model:
    """Add many non-centred effects, each measured twice with much noise of an unknown size."""
    rng = np.random.default_rng(count)
    measured = rng.normal(rng.normal(0, 0.7, count), 1, (2, count))
    with model:
        effects = pm.HalfNormal("spread", 2) * pm.Normal("offsets", shape=count)
        pm.Normal(
            "measured", pm.Normal("level") + effects, pm.HalfNormal("noise"), observed=measured
        )
    return model


def funnel() -> pm.Model:
    """Give Neal's funnel, in ten dimensions."""
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    return model


def clinics() -> pm.Model:
    """Fit a logistic regression with a non-centred intercept for each of 30 simulated clinics."""
    rng = np.random.default_rng(30)
    clinic, x = rng.integers(30, size=400), rng.normal(1, 1, (400, 3))
    cured = rng.logistic(rng.normal(0, 0.8, 30)[clinic] + x @ [0.5, -1, 0.2]) > 0
    with pm.Model() as model:
        offsets = pm.HalfNormal("sd", 1) * pm.Normal("z", shape=30)
        odds = pm.Normal("intercept", 0, 2) + offsets[clinic] + x @ pm.Normal("beta", shape=3)
        pm.Bernoulli("cured", logit_p=odds, observed=cured)
    return model


def volatility() -> pm.Model:
    """Let the log volatility of 1,200 simulated returns follow a random walk."""
    rng = np.random.default_rng(1200)
    returns = np.exp(-4.5 + np.cumsum(rng.normal(0, 0.08, 1200))) * rng.standard_t(10, 1200)
    with pm.Model() as model:
        step = pm.Exponential("step_size", 10)
        path = pm.GaussianRandomWalk(
            "path", sigma=step, init_dist=pm.Normal.dist(0, 10), shape=1200
        )
        nu = pm.Exponential("nu", 0.1)
        pm.StudentT("returns", nu=nu, sigma=pm.math.exp(path), observed=returns)
    return model


MODELS: dict[str, Callable[[], pm.Model]] = {
    "radon": radon,
    "batting": batting,
    "two groups": two_groups,
    "radon slopes": radon_slopes,
    "eight schools": partial(schools, SCHOOL_EFFECTS, SCHOOL_ERRORS, centred=False),
    "clinics": clinics,
    "volatility": volatility,
}
