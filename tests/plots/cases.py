"""Traces with one fault each, and models for them that need no compiling."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import arviz_nksd as az_nksd
from arviz_nksd.api.check import ASSESSMENTS
from arviz_nksd.api.pictures import pictures
from benchmarks.models.targets import autoregressive
from tests.helpers import normal_trace, tree

SHAPE = (4, 1000)


def mixture(weights, means):
    def terms(point):
        return np.log(weights) - (point["mu"][:, None] - means) ** 2 / 2

    return az_nksd.Density(
        lambda point: special.logsumexp(terms(point), axis=1),
        lambda point: {"mu": special.softmax(terms(point), axis=1) @ means - point["mu"]},
        vectorized=True,
    )


def good(rng):
    return normal_trace(rng.normal(size=(*SHAPE, 5))), None


def good_with_a_model(rng):
    x = rng.normal(size=SHAPE) + rng.choice([-5, 5], size=SHAPE)
    return tree(mu=x), mixture([0.5, 0.5], [-5, 5])


def shifted_chain(rng):
    x = rng.normal(size=(*SHAPE, 5))
    x[2, :, 3] += 0.8
    return normal_trace(x), None


def narrow_and_skewed(rng):
    """The posterior is that of the log of a Gamma(2)."""
    model = az_nksd.Density(
        lambda p: 2 * p["a"] - np.exp(p["a"]), lambda p: {"a": 2 - np.exp(p["a"])}, vectorized=True
    )
    return tree(a=rng.normal(0.7, 0.4, SHAPE)), model


def correlation(rng):
    x, covariance = rng.normal(size=(*SHAPE, 4)), np.eye(4)
    covariance[1, 3] = covariance[3, 1] = 0.7
    return az_nksd.from_arrays(x, -x @ np.linalg.inv(covariance)), None


def wrong_tails(rng):
    return normal_trace(rng.laplace(scale=0.5**0.5, size=(*SHAPE, 1))), None


def stalled(rng):
    x = rng.normal(size=(*SHAPE, 3))
    x[1, 600:850] = x[1, 600]
    return normal_trace(x), None


def missed_mode(rng):
    return tree(mu=rng.normal(-5, 1, SHAPE)), mixture([0.3, 0.7], [-5, 5])


def minor_mode(rng):
    x = rng.normal(size=SHAPE) + np.array([5, 5, 5, -5])[:, None]
    return tree(mu=x), mixture([1e-6, 1 - 1e-6], [-5, 5])


def unvisited_tail(rng, side=-1):
    """Neal's funnel, without the sixth of it that lies beyond v = 3 * side."""

    def log_density(p):
        depth = side * p["v"]
        return -(depth**2) / 18 + 2 * depth - (p["x"] ** 2).sum(axis=1) * np.exp(depth) / 2

    def gradient(p):
        precision = np.exp(side * p["v"])
        of_v = -p["v"] / 9 + side * (2 - (p["x"] ** 2).sum(axis=1) * precision / 2)
        return {"v": of_v, "x": -p["x"] * precision[:, None]}

    v = stats.truncnorm.rvs(-1, np.inf, scale=3, size=SHAPE, random_state=rng)
    trace = tree(v=-side * v, x=rng.normal(size=(*SHAPE, 4)) * np.exp(v / 2)[..., None])
    trace["sample_stats"] = tree(diverging=v < -2.98)["posterior"].to_dataset()
    return trace, az_nksd.Density(log_density, gradient, vectorized=True)


def funnel(rng):
    """Exact draws of a funnel, with their scores."""
    v, z = rng.normal(size=SHAPE), rng.normal(size=(*SHAPE, 8))
    sd = np.exp(v)[..., None]
    scores = {"v": (z**2 - 1).sum(axis=2) - v, "x": -z / sd}
    return az_nksd.from_arrays({"v": v, "x": sd * z}, scores)


def slow_ridge(rng):
    """Right draws of a correlated normal, as slow as those of NUTS would be."""
    root = np.linalg.cholesky([[1, 0.995, 0], [0.995, 1, 0], [0, 0, 1]])
    z = autoregressive(rng, (*SHAPE, 3), 0.9)
    trace = az_nksd.from_arrays(z @ root.T, -z @ np.linalg.inv(root))
    trace["sample_stats"] = tree(diverging=np.zeros(SHAPE, bool))["posterior"].to_dataset()
    return trace, None


def wrong_counts(rng):
    model = az_nksd.Density(lambda p: stats.poisson.logpmf(p["k"], 4), vectorized=True)
    return tree(k=rng.poisson(5, SHAPE)), model


def no_gradient(rng):
    model = az_nksd.Density(lambda p: -(p["a"] ** 2) / 2, vectorized=True)
    return tree(a=rng.normal(0.5, 1, SHAPE)), model


def broken_chain(rng):
    x = rng.normal(size=(3, 300, 2))
    x[1, 50:60, 1] = np.nan
    return normal_trace(x), None


def all_broken(rng):
    return normal_trace(np.ones((2, 100, 2))), None


def too_short(rng):
    return normal_trace(rng.normal(size=(2, 3, 2))), None


def many_chains(rng):
    x = rng.normal(size=(32, 200, 2))
    x[[3, 9, 12, 20, 25, 30]] += 1
    return az_nksd.from_arrays({r"$\bad{$": x}, {r"$\bad{$": -x}), None


def from_bambi(rng, center_predictors=True):
    """Made-up draws of a Bambi model, whose intercept has an alias."""
    bambi = pytest.importorskip("bambi")
    frame = pd.DataFrame({"x": rng.normal(10, 1, 20), "y": rng.normal(size=20)})
    model = bambi.Model("y ~ x", frame, center_predictors=center_predictors)
    model.set_alias({"Intercept": "level"})
    level, slope, sigma = rng.uniform(1, 2, size=(3, 2, 30))
    trace = tree(level=level, x=slope, sigma=sigma)
    trace["posterior"].attrs["modeling_interface"] = "bambi"
    return trace, model


def pictured(trace, model, **options):
    """What `plot_diagnosis` would draw."""
    report = az_nksd.check(trace, model, **options)
    return pictures(ASSESSMENTS[report])
