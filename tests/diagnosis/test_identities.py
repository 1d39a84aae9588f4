"""Rotations, added variances, exact fits and walls, from made-up draws, and their look-alikes."""

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.explain.numerics.sums_of_scales import find_sums, with_effect_summed_out
from benchmarks.models.targets import autoregressive, density_of_x
from tests.diagnosis import fits
from tests.helpers import tree

SHAPE = (4, 300)
LOADINGS = np.array([[1.0, 0], [0.8, 0.3], [0, 1], [-0.4, 0.7]])


def check(trace, model=None):
    return az_nksd.check(trace, model, search=0, alpha=1e-3)


def factors(rng, pull=0.0, turn=2.0):
    """The density sees the products of the rows, and with a `pull` also one loading itself."""
    target = LOADINGS @ LOADINGS.T

    def misfit(x):
        return x @ x.transpose(0, 2, 1) - target

    def score(x):
        return -400 * misfit(x) @ x - pull * x * [[0, 1], [0, 0], [0, 0], [0, 0]]

    def log_density(x):
        return -100 * (misfit(x) ** 2).sum(axis=(1, 2)) - pull * x[:, 0, 1] ** 2 / 2

    angle = turn * autoregressive(rng, (*SHAPE, 1), 0.99)[..., 0]
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    x = rng.normal(LOADINGS, 0.03, (*SHAPE, 4, 2)) @ rotation.transpose(2, 3, 0, 1)
    return fits.of_nuts(tree(x=x)), density_of_x(log_density, score)


def test_a_rotation_is_not_identified_and_never_a_mode_or_a_short_run(rng):
    trace, model = factors(rng)
    report = az_nksd.check(trace, model, search=8)
    assert report.diagnosis == {"cause": "not identified", "variables": ["x"]}
    assert "only up to a rotation" in report.likeliest_cause
    assert (
        "only up to a rotation" in check(az_nksd.add_scores(trace, model, search=0)).likeliest_cause
    )


@pytest.mark.parametrize("options", [{"pull": 30}, {"turn": 0.05}])
def test_a_rotation_that_something_holds_in_place_is_not_blamed(options, rng):
    assert "rotation" not in check(*factors(rng, **options)).likeliest_cause


@pytest.mark.parametrize(("power", "weight"), [(2, 1), (2, 0.25), (1, 3), (-1, 1), (3, 1)])
def test_a_sum_of_scales_is_read_with_its_power_and_weight(power, weight, rng):
    x = rng.normal(size=(200, 3))
    terms = np.exp(power * x[:, :2]) * [1, weight]
    slope = np.cos(terms.sum(axis=1) + x[:, 2])[:, None]
    gradient = np.hstack([power * terms * slope, slope])
    found = list(find_sums(x, gradient, np.arange(3)))
    assert found == ([] if power == 3 else [(0, 1, power, pytest.approx(weight))])


@pytest.mark.parametrize("repeats", [1, 2])
def test_an_effect_is_summed_out_exactly_and_adds_only_if_each_has_one_observation(repeats, rng):
    y = rng.normal(size=(10, repeats))

    def gradient(points):
        tau, sd = np.exp(points[:, :1]), np.exp(points[:, 1:2])
        u = points[:, 2:]
        gaps = y - u[:, :, None]
        of_tau = (u**2 / tau**2 - 1).sum(axis=1)
        of_sd = (gaps**2 / sd[:, :, None] ** 2 - 1).sum(axis=(1, 2))
        return np.column_stack([of_tau, of_sd, gaps.sum(axis=2) / sd**2 - u / tau**2])

    points = rng.normal(size=(32, 12))
    summed = with_effect_summed_out(gradient, points, np.arange(2, 12))
    tau_squared, sd_squared = np.exp(2 * points[:, :2]).T
    variance = tau_squared + sd_squared / repeats
    exact = tau_squared * ((y.mean(axis=1) ** 2).sum() / variance**2 - 10 / variance)
    np.testing.assert_allclose(summed[:, 0], exact, rtol=1e-8, atol=1e-9)
    assert len(list(find_sums(points, summed, np.arange(2)))) == (repeats == 1)


def mean_and_log_sd(rng, y, log_sd):
    """Slow draws of a normal's mean and log sd, about the place to which the data lead."""

    def squares(x):
        return ((y - x[:, :1]) ** 2).sum(axis=1) * np.exp(-2 * x[:, 1])

    def score(x):
        of_mean = (y - x[:, :1]).sum(axis=1) * np.exp(-2 * x[:, 1])
        return np.column_stack([of_mean, squares(x) - len(y)])

    noise = autoregressive(rng, (*SHAPE, 2), 0.98)
    x = [y.mean(), log_sd] + noise * [np.exp(log_sd) / len(y) ** 0.5, 0.15]
    model = density_of_x(lambda x: -len(y) * x[:, 1] - squares(x) / 2, score)
    return fits.of_nuts(tree(x=x), 20), model


@pytest.mark.parametrize("log_sd", [-31, -18])
def test_a_scale_that_runs_to_zero_is_an_improper_posterior(log_sd, rng):
    report = check(*mean_and_log_sd(rng, np.full(20, 0.7), log_sd))
    assert report.diagnosis == {"cause": "improper posterior", "variables": ["x"]}
    assert "fits some data exactly" in report.likeliest_cause


@pytest.mark.parametrize("mean", [3e-9, 5.0])
def test_a_scale_that_is_only_small_is_not(mean, rng):
    y = rng.normal(mean, 1e-9, 20)
    report = check(*mean_and_log_sd(rng, y, np.log(y.std())))
    assert report.diagnosis["cause"] != "improper posterior"


def gamma_behind(rng, beyond):
    """A density that has all but vanished at its bound, so that the Stein identity holds."""

    def log_density(x):
        inside = np.maximum(x[:, 0], 1e-300)
        return np.where(x[:, 0] > 0, 2 * np.log(inside) - inside, beyond)

    def score(x):
        return np.where(x > 0, 2 / x - 1, 0)

    return fits.of_nuts(tree(x=rng.gamma(3, size=(*SHAPE, 1))), 80), density_of_x(
        log_density, score
    )


@pytest.mark.parametrize(
    ("beyond", "words"), [(-np.inf, "a density of zero"), (-1e10, "drops to a floor")]
)
def test_divergences_at_a_bound_that_the_density_vanishes_before(beyond, words, rng):
    report = check(*gamma_behind(rng, beyond))
    assert report.diagnosis == {"cause": "hard bound", "variables": ["x"]}
    assert words in report.likeliest_cause
    assert "rounding" not in report.likeliest_cause


def test_a_steep_smooth_slope_is_no_bound(rng):
    model = density_of_x(lambda x: (x - np.exp(x))[:, 0], lambda x: 1 - np.exp(x))
    trace = fits.of_nuts(tree(x=np.log(rng.exponential(size=(*SHAPE, 1)))), 80)
    assert check(trace, model).diagnosis["cause"] == "divergences"


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_only_an_invalid_parameter_is_told_to_use_a_link(interpreted, rng):
    assert "Use a link" in check(*fits.negative_rate(rng)).next_step
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfFlat("top"), observed=np.linspace(0.1, 1, 11))
    report = check(fits.of_nuts(tree(top=1 + rng.pareto(10, fits.SHAPE)), 200), model)
    assert report.next_step.startswith("Bound top by the most extreme values of y.")
    assert "link" not in report.next_step
