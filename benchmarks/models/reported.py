"""Simulated models with the faults that users report most, and sound ones that resemble them.

They join the gallery of `troubled`, and the rules of the diagnosis were tuned on them too.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.models.troubled import case, observe

LOWEST_LOG_DENSITY = -66.1
"""The floor that a library for models of reaction times gives each observation."""


@case("hard bound")
def extreme_values(cured: bool) -> None:
    """Fit a generalised extreme-value distribution, whose upper end moves with its parameters."""
    y = ((-np.log(np.random.default_rng(70).uniform(size=40))) ** 0.3 - 1) / -0.3
    location, scale = pm.Normal("location", 0, 2), pm.HalfNormal("scale", 2)
    if cured:
        lowest = pt.maximum(-scale / pt.maximum(y.max() - location, 1e-6), -2)
        highest = pt.minimum(scale / pt.maximum(location - y.min(), 1e-6), 2)
        shape = pm.TruncatedNormal("shape", 0.01, 0.3, lower=lowest, upper=highest)
    else:
        shape = pm.Normal("shape", 0.01, 0.3)

    def log_density(value: Any, location: Any, scale: Any, shape: Any) -> Any:
        inside = 1 + shape * (value - location) / scale
        log_t = -pt.log(pt.maximum(inside, 1e-300)) / shape
        return pt.switch(inside > 0, (1 + shape) * log_t - pt.exp(log_t) - pt.log(scale), -np.inf)

    pm.CustomDist("y", location, scale, shape, logp=log_density, observed=y)


def _shift(times: np.ndarray, cured: bool) -> Any:
    if cured:
        return pm.TruncatedNormal("shift", 0, 0.3, lower=0, upper=times.min())
    return pm.HalfNormal("shift", 0.3, initval=0.05)


@case("hard bound")
def shifted_times(cured: bool) -> None:
    """Let log-normal reaction times begin at a shift, which must stay below them all."""
    times = 0.3 + np.random.default_rng(1).lognormal(-1, 0.8, 60)

    def log_density(value: Any, shift: Any, mu: Any, sd: Any) -> Any:
        return pm.logp(pm.LogNormal.dist(mu, sd), value - shift)

    parameters = _shift(times, cured), pm.Normal("mu"), pm.HalfNormal("sd")
    pm.CustomDist("times", *parameters, logp=log_density, observed=times)


@case("hard bound")
def times_behind_a_floor(cured: bool) -> None:
    """Shift Wald times in the same way, with a floor on the log density of each."""
    times = 0.3 + np.random.default_rng(2).wald(0.5, 0.6, 80)

    def log_density(value: Any, shift: Any, mu: Any, lam: Any) -> Any:
        t = pt.maximum(value - shift, 1e-12)
        of_wald = pt.log(lam / t**3) / 2 - lam * (t - mu) ** 2 / (2 * mu**2 * t)
        return pt.maximum(of_wald, LOWEST_LOG_DENSITY)

    parameters = _shift(times, cured), pm.HalfNormal("mu"), pm.HalfNormal("lam", 2)
    pm.CustomDist("times", *parameters, logp=log_density, observed=times)


@case("hard bound")
def rounded_probit(cured: bool) -> None:
    """Give a probit regression one outlier, at which the normal cdf rounds to 1."""
    rng = np.random.default_rng(31)
    x = np.append(6.5, rng.normal(size=300))
    y = np.append(False, 2.5 * x[1:] + rng.normal(size=300) > 0)
    line = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 3) * x
    if cured:
        pm.Potential("y", pm.logcdf(pm.Normal.dist(), np.where(y, 1, -1) * line).sum())
    else:
        pm.Bernoulli("y", (1 + pt.erf(line / 2**0.5)) / 2, observed=y)


@case("improper posterior")
def exact_line(cured: bool) -> None:
    """Fit a line to data that lie exactly on one."""
    x = np.random.default_rng(21).normal(size=25)
    sd = pm.HalfCauchy("sd", 2) + (0.01 if cured else 0)
    pm.Normal("y", pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x, sd, observed=0.4 - 2.1 * x)


@case("improper posterior")
def constant_group(cured: bool) -> None:
    """Give each of three groups its own sd, though one group repeats a single value."""
    group = np.repeat([0, 1, 2], 6)
    y = np.where(group == 1, 5, np.random.default_rng(7).normal(3, 1, 18))
    sd = pm.HalfNormal("sd", 2, shape=3) + (0.3 if cured else 0)
    pm.Normal("y", pm.Normal("mu", 0, 10, shape=3)[group], sd[group], observed=y)


@case("not identified")
def rotating_factors(cured: bool) -> None:
    """Explain eight items by the scores of two factors."""
    rng = np.random.default_rng(4)
    truth = np.hstack([1.5 * np.eye(2), rng.normal(size=(2, 6))])
    y = rng.normal(size=(40, 2)) @ truth + rng.normal(0, 0.7, (40, 8))
    if cured:
        lead = pm.LogNormal("lead", 0, 0.5, shape=2)
        first_two = pt.stack([[lead[0], pm.Normal("shared", 0, 2)], [0, lead[1]]])
        loadings = pt.concatenate([first_two, pm.Normal("rest", 0, 2, shape=(2, 6))], axis=1)
    else:
        loadings = pm.Normal("loadings", 0, 2, shape=(2, 8))
    observe(pm.Normal("scores", shape=(40, 2)) @ loadings, y)


@case("not identified")
def two_noises(cured: bool) -> None:
    """Add the variances of two sources of noise."""
    second = 0 if cured else pm.HalfNormal("second", 3)
    sd = pt.sqrt(pm.HalfNormal("first", 3) ** 2 + second**2)
    pm.Normal("y", pm.Normal("mu", 0, 5), sd, observed=np.random.default_rng(5).normal(1, 2, 200))


@case("not identified")
def effect_for_each_row(cured: bool) -> None:
    """Give each observation an effect of its own, beside the noise."""
    effects = 0 if cured else pm.HalfNormal("tau", 3) * pm.Normal("z", shape=60)
    observe(pm.Normal("mu", 0, 5) + effects, np.random.default_rng(6).normal(1, 2, 60), 3)


@case("wrong form")
def precise_process(cured: bool) -> None:
    """Fit an approximate Gaussian process to data that have hardly any noise."""
    x = np.linspace(0, 1, 50)
    y = 0.4 * np.sin(6 * x) + 0.2 * np.cos(14 * x) + np.random.default_rng(3).normal(0, 0.02, 50)
    kernel = pm.Gamma("height", 3, 8) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 3, 12))
    if cured:
        process = pm.gp.Marginal(cov_func=kernel)
        process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma", 0.2))
    else:
        observe(pm.gp.HSGP(m=[16], c=2.0, cov_func=kernel).prior("f", x[:, None]), y, 0.2)


@case()
def tiny_units() -> None:
    """Measure lengths of a few nanometres in metres."""
    observe(pm.Normal("mu"), np.random.default_rng(8).normal(3e-9, 1e-9, 30))


@case()
def effect_for_each_pair() -> None:
    """Give each pair of observations an effect, which the data can then tell from the noise."""
    rng = np.random.default_rng(9)
    pair = np.repeat(np.arange(60), 2)
    effects = pm.HalfNormal("tau", 3) * pm.Normal("z", shape=60)
    observe(pm.Normal("mu", 0, 5) + effects[pair], rng.normal(rng.normal(size=60)[pair]), 3)
