"""Funnels whose effects are not normal, with the exact mass of a region in each one's neck.

The masses come from quadrature: the effects are summed out, and the two top-level variables are
integrated on a grid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import integrate, special, stats

from benchmarks.models.hierarchical import SCHOOL_EFFECTS, SCHOOL_ERRORS

EFFECT_NODES = 400
"""A Student-t effect is summed out over this many of its quantiles."""


class KnownNeck(NamedTuple):
    """A model, and a region of one variable that lies in its neck."""

    model: Callable[[], pm.Model]
    variable: str
    edge: float
    side: int
    """This is -1 if the region lies below the edge, and 1 if it lies above."""
    log_marginal: Callable[[np.ndarray], np.ndarray]
    """The unnormalised log density of the log of the variable, at some values of that log."""

    def mass(self) -> float:
        """Give the posterior mass of the region."""
        logs = np.log(self.edge) + np.linspace(-12, 12, 481)
        log_density = self.log_marginal(logs)
        density = np.exp(log_density - log_density.max())
        below = integrate.simpson(density[:241]) / integrate.simpson(density)
        return float(below if self.side < 0 else 1 - below)

    def is_inside(self, trace: Any) -> np.ndarray:
        """Tell which draws lie in the region."""
        return self.side * (trace.posterior[self.variable].to_numpy() - self.edge) > 0


def _student_effects(
    y: np.ndarray, errors: np.ndarray, nu: float, mean_sd: float, scale: float, edge: float
) -> KnownNeck:
    """Give a meta-analysis with Student-t effects, whose scale has a half-normal prior."""

    def model() -> pm.Model:
        with pm.Model() as built:
            mu = pm.Normal("mu", 0, mean_sd)
            tau = pm.HalfNormal("tau", scale)
            theta = pm.StudentT("theta", nu=nu, mu=mu, sigma=tau, shape=len(y))
            pm.Normal("y", theta, errors, observed=y)
        return built

    def log_marginal(logs: np.ndarray) -> np.ndarray:
        means = mean_sd * np.linspace(-5, 5, 161)
        quantiles = stats.t.ppf((np.arange(EFFECT_NODES) + 0.5) / EFFECT_NODES, nu)
        result = []
        for tau in np.exp(logs):
            gaps = y[:, None, None] - means[:, None] - tau * quantiles
            of_studies = np.exp(-((gaps / errors[:, None, None]) ** 2) / 2).mean(axis=2)
            of_means = np.log(of_studies + 1e-300).sum(axis=0) - (means / mean_sd) ** 2 / 2
            result.append(special.logsumexp(of_means) - (tau / scale) ** 2 / 2 + np.log(tau))
        return np.array(result)

    return KnownNeck(model, "tau", edge, -1, log_marginal)


def _meta_analysis() -> KnownNeck:
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.2, 0.5, 12)
    y = rng.normal(0.3 + 0.08 * rng.standard_t(4, 12), errors)
    return _student_effects(y, errors, nu=4, mean_sd=1, scale=0.5, edge=0.02)


def _gamma_rates() -> KnownNeck:
    rng = np.random.default_rng(11)
    weeks = rng.uniform(0.5, 2, 80)
    y = rng.poisson(rng.gamma(3, 0.3, 80) * weeks)

    def model() -> pm.Model:
        with pm.Model() as built:
            shape = pm.HalfCauchy("shape", 2)
            rate = pm.HalfCauchy("rate", 2)
            pm.Poisson("y", pm.Gamma("lam", shape, rate, shape=80) * weeks, observed=y)
        return built

    def log_marginal(logs: np.ndarray) -> np.ndarray:
        means = np.exp(np.linspace(-1.5, 1.5, 121))
        result = []
        for shape in np.exp(logs):
            rates = shape / means
            chances = rates[:, None] / (rates[:, None] + weeks)
            of_rates = stats.nbinom.logpmf(y, shape, chances).sum(axis=1)
            of_rates += np.log(rates) - np.log1p((rates / 2) ** 2)
            result.append(special.logsumexp(of_rates) + np.log(shape) - np.log1p((shape / 2) ** 2))
        return np.array(result)

    return KnownNeck(model, "shape", 10.0, 1, log_marginal)


def _conversion_rates() -> KnownNeck:
    rng = np.random.default_rng(2)
    visits = rng.integers(20, 80, 15)
    sales = rng.binomial(visits, rng.beta(15, 60, 15))

    def model() -> pm.Model:
        with pm.Model() as built:
            mean = pm.Beta("mean", 1, 1)
            size = pm.LogNormal("size", 4, 2)
            rates = pm.Beta("rate", mean * size, (1 - mean) * size, shape=15)
            pm.Binomial("sales", visits, rates, observed=sales)
        return built

    def log_marginal(logs: np.ndarray) -> np.ndarray:
        means = np.linspace(0.005, 0.995, 199)[:, None]
        result = []
        for size in np.exp(logs):
            of_shops = stats.betabinom.logpmf(sales, visits, means * size, (1 - means) * size)
            result.append(special.logsumexp(of_shops.sum(axis=1)))
        return np.array(result) - ((logs - 4) / 2) ** 2 / 2

    return KnownNeck(model, "size", 500.0, 1, log_marginal)


def _bare_funnel() -> KnownNeck:
    def model() -> pm.Model:
        with pm.Model() as built:
            pm.StudentT("x", 10, sigma=pm.LogNormal("sd"), shape=4)
        return built

    edge = float(np.exp(stats.norm.ppf(0.05)))
    return KnownNeck(model, "sd", edge, -1, stats.norm.logpdf)


_schools = partial(_student_effects, np.asarray(SCHOOL_EFFECTS, float), mean_sd=5, edge=1)
KNOWN_NECKS = {
    "Student-t schools": _schools(np.asarray(SCHOOL_ERRORS, float), nu=10, scale=5),
    "Student-t schools, precise": _schools(0.55 * np.asarray(SCHOOL_ERRORS), nu=7, scale=10),
    "gamma rates": _gamma_rates(),
    "a funnel with no data": _bare_funnel(),
    "Student-t meta-analysis": _meta_analysis(),
    "beta conversion rates": _conversion_rates(),
}
