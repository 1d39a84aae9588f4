import numpy as np
import pytest

import arviz_nksd as az_nksd
from benchmarks.models import targets
from tests.helpers import assert_rate_at_least, assert_rate_at_most, normal_trace

pytestmark = pytest.mark.ci_on_older

COVARIANCE = 0.2 * np.eye(4) + 0.8


def scored(x, target):
    return az_nksd.from_arrays(x, target.score(x))


def test_estimates_are_exact_for_a_normal_posterior(rng):
    sd = np.array([1e-3, 1, 5, 1e4])
    target = targets.correlated_gaussian(COVARIANCE * np.outer(sd, sd))
    x = sd * rng.normal([0, 0.4, 0, 0], [0.5, 0.5, 1.2, 0.5], size=(4, 500, 4))
    table = az_nksd.parameters(scored(x, target)).sort_index()
    np.testing.assert_allclose(table["mean_error"], x.mean(axis=(0, 1)) / sd, rtol=1e-6)
    np.testing.assert_allclose(table["sd_ratio"], x.std(axis=(0, 1)) / sd, rtol=1e-6)
    assert not table["rough"].any()


def test_a_selection_keeps_the_blame_where_it_belongs(rng):
    target = targets.correlated_gaussian(COVARIANCE)
    x = target.from_normal(rng.normal(size=(4, 500, 4))) + np.array([0.5, 0, 0, 0])
    part = az_nksd.parameters(scored(x, target), coords={"x_dim_0": [1, 2]}).sort_index()
    np.testing.assert_allclose(part["mean_error"], x.mean(axis=(0, 1))[1:3], rtol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_wrong_one_of_100_ranks_first(correlation, rng):
    target = targets.correlated_gaussian((1 - correlation) * np.eye(100) + correlation)
    first = []
    for wrong in rng.integers(100, size=60):
        x = target.from_normal(rng.normal(size=(4, 1000, 100))) + 0.3 * (np.arange(100) == wrong)
        first.append(az_nksd.parameters(scored(x, target)).index[0] == f"x[{wrong}]")
    assert_rate_at_least(first, 0.95)


@pytest.mark.study
def test_standard_errors_and_p_values_are_calibrated(rng):
    target, alarms, scores = targets.log_gamma(5), [], []
    for _ in range(165):
        x = targets.correct_draws(rng, (4, 1000, 5), target, "AR(0.5)")
        table = az_nksd.parameters(scored(x, target))
        alarms.append(table["p_adjusted"].min() <= 0.05)
        errors = table[["mean_error", "sd_ratio"]].to_numpy() - [0, 1]
        scores.append(errors / table[["mean_error_se", "sd_ratio_se"]].to_numpy())
    assert_rate_at_most(alarms, 0.05)
    np.testing.assert_allclose(np.std(scores, axis=(0, 1)), 1, atol=0.15)


def test_rough_estimates_say_so(rng):
    far = az_nksd.parameters(normal_trace(rng.normal([0, 8], 1, (2, 300, 2))))
    assert far["rough"].tolist() == [True, False]
    wide = az_nksd.parameters(normal_trace(rng.normal(size=(2, 200, 300))))
    assert wide["note"].str.contains("regressed alone").all()
    x = rng.normal(size=(2, 300, 2))
    upside_down = az_nksd.parameters(az_nksd.from_arrays(x, x * [-1, 1]))
    assert upside_down.index[0] == "x[1]"
    assert np.isnan(upside_down["sd_ratio"].iloc[0])


def test_an_error_outside_the_selection_makes_curved_scores_rough(rng):
    target = targets.log_gamma(2)
    x = target.from_normal(rng.normal(size=(4, 1000, 2)))
    for shift, rough in ((0.0, False), (-1.0, True)):
        trace = scored(x + np.array([shift, 0]), target)
        assert az_nksd.parameters(trace, coords={"x_dim_0": 1})["rough"].item() == rough


def test_broken_chains(rng):
    x = rng.normal(size=(2, 300, 2))
    x[1, :, 0] = 3
    assert az_nksd.parameters(normal_trace(x))["note"].str.contains(r"chain\[1\]").all()
    with pytest.raises(az_nksd.NKSDError, match=r"frozen.*x\[0\]"):
        az_nksd.parameters(normal_trace(x[1:]))
