"""The kinds of model in PyMC's gallery, on simulated data.

None of these models was used to tune the tests by moves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

rng = np.random.default_rng(20)
X = rng.normal(size=(120, 3))
LINE = 1 + X @ [0.8, -0.5, 0.0]
NOISE = rng.normal(size=120)
GROUP = np.arange(120) % 12
EFFECT = rng.normal(size=(12, 2))
COUNTS = rng.negative_binomial(4, 4 / (4 + np.exp(LINE)))
TIME = np.linspace(0, 10, 120)
GALLERY: dict[str, Callable[[], None]] = {}


def model(define: Callable[[], None]) -> None:
    """Add a model to the gallery, under the name of its function."""
    GALLERY[define.__name__.strip("_").replace("_", " ")] = define


def _line() -> Any:
    return pm.Normal("intercept", 0, 5) + X @ pm.Normal("beta", 0, 2, shape=3)


def _noise() -> Any:
    return pm.HalfNormal("sigma", 2)


@model
def _linear_regression() -> None:
    pm.Normal("y", _line(), _noise(), observed=LINE + NOISE)


@model
def _robust_regression() -> None:
    nu = pm.Gamma("nu", 2, 0.1)
    pm.StudentT("y", nu=nu, mu=_line(), sigma=_noise(), observed=LINE + NOISE * np.exp(X[:, 2] / 2))


@model
def _logistic_regression() -> None:
    pm.Bernoulli("y", logit_p=_line(), observed=LINE + 1.7 * NOISE > 0)


@model
def _negative_binomial_regression() -> None:
    pm.NegativeBinomial(
        "y", mu=pt.exp(_line()), alpha=pm.Exponential("alpha", 0.2), observed=COUNTS
    )


@model
def _zero_inflated_poisson() -> None:
    pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), pt.exp(_line()), observed=COUNTS * (NOISE < 0.5)
    )


@model
def _ordinal_regression() -> None:
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [0.0, 1.0, 2.0], 2, transform=ordered)
    eta = X @ pm.Normal("beta", shape=3)
    pm.OrderedLogistic(
        "y", eta, cuts, compute_p=False, observed=np.digitize(LINE + NOISE, [0, 1, 2])
    )


@model
def _censored_regression() -> None:
    pm.Censored(
        "y", pm.Normal.dist(_line(), _noise()), None, 2, observed=np.minimum(LINE + NOISE, 2)
    )


@model
def _quantile_regression() -> None:
    pm.AsymmetricLaplace("y", q=0.8, mu=_line(), b=_noise(), observed=LINE + NOISE)


@model
def _weibull_survival() -> None:
    pm.Weibull("y", pm.Gamma("shape", 2, 1), pt.exp(_line()), observed=np.exp(LINE + NOISE / 2))


@model
def _bayesian_lasso() -> None:
    beta = pm.Laplace("beta", 0, pm.HalfNormal("scale"), shape=3)
    pm.Normal("y", pm.Normal("intercept", 0, 5) + X @ beta, _noise(), observed=LINE + NOISE)


@model
def _imputed_predictor() -> None:
    x = pm.Normal("x", observed=np.where(GROUP == 0, np.nan, X[:, 0]))
    pm.Normal("y", pm.Normal("intercept") + pm.Normal("slope") * x, _noise(), observed=LINE + NOISE)


@model
def _varying_intercepts() -> None:
    offsets = pm.HalfNormal("sd") * pm.Normal("z", shape=12)
    pm.Normal("y", _line() + offsets[GROUP], _noise(), observed=LINE + EFFECT[GROUP, 0] / 3 + NOISE)


@model
def _correlated_slopes() -> None:
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    terms = (pm.Normal("z", shape=(12, 2)) @ chol.T)[GROUP]
    y = EFFECT[GROUP, 0] + EFFECT[GROUP, 1] * X[:, 0] + NOISE
    pm.Normal("y", terms[:, 0] + terms[:, 1] * X[:, 0], _noise(), observed=y)


@model
def _zero_sum_effects() -> None:
    effects = pm.ZeroSumNormal("effects", pm.HalfNormal("sd", 2), shape=12)
    pm.Normal("y", pm.Normal("mean") + effects[GROUP], _noise(), observed=EFFECT[GROUP, 0] + NOISE)


@model
def _dirichlet_multinomial() -> None:
    counts = COUNTS.reshape(30, 4) + 1
    shares = pm.Dirichlet("shares", np.ones(4)) * pm.LogNormal("concentration", 1, 1)
    pm.DirichletMultinomial("y", counts.sum(axis=1), shares, observed=counts)


@model
def _ordered_mixture() -> None:
    mu = pm.Normal("mu", [-1.0, 1.0], 5, transform=pm.distributions.transforms.ordered)
    y = NOISE + np.where(GROUP < 4, -3, 3)
    pm.NormalMixture("y", pm.Dirichlet("w", [2.0, 2.0]), mu, _noise(), observed=y)


@model
def _autoregression() -> None:
    y = np.convolve(NOISE, 0.7 ** np.arange(20))[:120]
    pm.AR("y", pm.Normal("rho", shape=2), _noise(), init_dist=pm.Normal.dist(0, 5), observed=y)


@model
def _local_level() -> None:
    level = pm.Normal("start") + pm.HalfNormal("step") * pt.cumsum(pm.Normal("z", shape=40))
    pm.Normal("y", pt.repeat(level, 3), _noise(), observed=np.sin(TIME) + NOISE / 2)


@model
def _gaussian_process() -> None:
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 3))
    y = np.sin(TIME) + NOISE / 3
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", TIME[::4, None], y[::4], _noise())


@model
def _item_response() -> None:
    odds = pm.Normal("ability", shape=(12, 1)) - pm.Normal("difficulty", 0, 2, shape=10)
    pm.Bernoulli("y", logit_p=odds, observed=EFFECT[:, :1] + 1.7 * NOISE.reshape(12, 10) > 0)
