import numpy as np
import pytest

from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates.control_sums import SteinFeatures
from arviz_nksd.core.estimates.control_variates import MAX_MCSE_INFLATION, posterior_estimates
from benchmarks.models.targets import TARGETS, autoregressive, correct_draws, ill_conditioned
from benchmarks.study import generators
from tests.helpers import assert_rate_at_least

pytestmark = pytest.mark.ci_on_newer


def estimates(x, scores, quantities):
    status = np.zeros(x.shape[:2], dtype=int)
    return posterior_estimates(Sample(np.dstack([x, quantities]), scores, status))[0]


def plain(quantities):
    return estimates(quantities[:, :, :0], quantities[:, :, :0], quantities)


@pytest.mark.parametrize("name", ["banana", "log-gamma", "Student-t"])
def test_every_feature_has_mean_zero_about_any_centre(name, rng):
    target = TARGETS[name](3)
    x = target.from_normal(rng.normal(size=(100_000, 3)))
    features = SteinFeatures(3, len(x))(x - [1, -2, 0.5], target.score(x))
    assert features.shape[1] == 12
    assert (abs(features.mean(axis=0)) < 4.5 * features.std(axis=0) / len(x) ** 0.5).all()


def test_a_normal_posterior_is_fitted_exactly(rng):
    target = ill_conditioned(4)
    root = target.from_normal(np.eye(4))
    x = target.from_normal(rng.normal(size=(2, 500, 4)))
    found = estimates(x + 1e3, target.score(x), x + 1e3)
    sd = np.linalg.norm(root, axis=0)
    assert (abs(found.mean - 1e3) < 4 * found.mcse_mean).all()
    assert (abs(found.sd - sd) < 4 * found.mcse_sd).all()
    assert (found.gain > 1e4).all()
    x = rng.normal(size=(2, 500, 4))
    np.testing.assert_allclose(estimates(x, -x, x @ root).sd, sd, rtol=1e-8)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "sampler", "shape", "mean", "least_gain"),
    [
        ("log-gamma", "AR(0.5)", (4, 500, 3), -np.euler_gamma, 20),
        ("log-gamma", "AR(0.97)", (2, 1000, 12), -np.euler_gamma, 1),
        ("log-gamma", "independent", (1, 100, 45), -np.euler_gamma, 0.8),
        ("log-gamma", "independent", (1, 30, 60), -np.euler_gamma, 0.99),
        ("Student-t", "AR(0.5)", (4, 250, 5), 0, 1.5),
        ("Laplace", "AR(-0.8)", (4, 250, 5), 0, 0.8),
    ],
)
def test_errors_cover_and_are_no_larger_than_the_plain_ones(name, sampler, shape, mean, least_gain):
    target = TARGETS[name](shape[2])
    errors = []
    covered = []
    for rng in generators((name, sampler, shape), 100):
        x = correct_draws(rng, shape, target, sampler)
        found = estimates(x, target.score(x), x[:, :, :3])
        errors.append([x[:, :, :3].mean(axis=(0, 1)) - mean, found.mean - mean])
        covered.append(abs(found.mean[0] - mean) < 2 * found.mcse_mean[0])
    before, after = np.square(errors).mean(axis=(0, 2))
    assert before / after > least_gain
    assert_rate_at_least(covered, 0.93)


@pytest.mark.study
def test_stated_errors_and_gain_match_the_spread_over_runs():
    target = TARGETS["log-gamma"](2)
    found = []
    means = []
    for rng in generators("spread", 200):
        x = correct_draws(rng, (4, 500, 2), target, "AR(0.5)")
        found.append(estimates(x, target.score(x), x))
        means.append(x.mean(axis=(0, 1)))
    mean, sd, mcse_mean, mcse_sd, gain = np.swapaxes(found, 0, 1)
    errors = np.array([mean + np.euler_gamma, sd - np.pi / 6**0.5])
    ratios = (errors**2).mean(axis=(1, 2)) / np.square([mcse_mean, mcse_sd]).mean(axis=(1, 2))
    # The squares of this target are skewed, so the sd's error is widened in full.
    np.testing.assert_allclose(np.sqrt(ratios) * [1, MAX_MCSE_INFLATION], 1, atol=0.2)
    assert np.median(gain) == pytest.approx(np.var(means) / np.var(mean), rel=0.4)


@pytest.mark.study
def test_the_sd_of_heavy_tails_is_covered():
    """Metropolis seldom reaches the tails of a Student-t, and the plain error covers about 70%."""
    target = TARGETS["Student-t"](3)
    covered = []
    for rng in generators("heavy", 60):
        x = correct_draws(rng, (4, 1000, 3), target, "Metropolis")
        found = estimates(x, target.score(x), x)
        covered += (abs(found.sd - 2**0.5) < 2 * found.mcse_sd).tolist()
    assert_rate_at_least(covered, 0.88)


def test_chains_that_disagree_count_as_few_draws(rng):
    x = rng.normal(size=(4, 1000, 1))
    offsets = np.array([-1, 1, -1, 1])
    found = estimates(x, -x, x + offsets[:, None, None])
    assert found.mcse_mean == pytest.approx(offsets.std() / 2, rel=0.1)


def test_plain_errors_follow_the_autocorrelation(rng):
    found = plain(autoregressive(rng, (4, 2000, 100), 0.9))
    assert found.mcse_mean.mean() == pytest.approx((19 / 8000) ** 0.5, rel=0.1)
    assert (found.gain == 1).all()


def test_constant_and_non_finite_quantities_leave_the_others_alone(rng):
    x = rng.normal(size=(2, 300, 1))
    quantities = np.dstack([np.full_like(x, 0.1), x, x, np.exp(x)])
    quantities[0, 5, 1] = np.nan
    quantities[1, 7, 2] = np.inf
    found = np.array(estimates(x, -x, quantities)).T
    assert found[0].tolist() == [0.1, 0, 0, 0, 1]
    assert np.isnan(found[1:3]).all()
    np.testing.assert_allclose(found[3], np.ravel(estimates(x, -x, np.exp(x))))


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_units_do_not_matter(unit, rng):
    x = rng.normal(size=(2, 300, 2))
    expected = np.array(estimates(x, -x, np.exp(x))) * [[unit], [unit], [unit], [unit], [1]]
    np.testing.assert_allclose(estimates(x * 1e9, -x / 1e9, np.exp(x) * unit), expected, rtol=1e-5)


def test_a_rare_event_never_gets_a_negative_probability():
    for rng in generators("rare", 50):
        x = rng.normal(size=(1, 200, 3))
        found = estimates(x, -x, x > 2.3)
        assert (found.mean >= 0).all()
        assert np.isfinite(found).all()


@pytest.mark.study
def test_the_sd_of_an_even_chance_is_covered():
    draws = (rng.normal(size=(1, 200, 1)) for rng in generators("even", 100))
    found = [estimates(x, -x, x > 0) for x in draws]
    assert_rate_at_least([abs(f.sd.item() - 0.5) < 2 * f.mcse_sd.item() for f in found], 0.95)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 3, 1), (700, 1, 1), (300, 3, 1)])
def test_any_number_of_chains_and_draws(shape, rng):
    x = rng.normal(size=shape)
    found = plain(x)
    assert found.mean == pytest.approx(x.mean())
    if x.size == 1:
        assert np.isnan([found.sd, found.mcse_mean]).all()
    else:
        assert found.sd == pytest.approx(x.std(ddof=1))
        assert found.mcse_mean == pytest.approx(x.std(ddof=1) / x.size**0.5, rel=0.2)
