"""The autocorrelation, tail and p-value helpers, against values that are known."""

import numpy as np
import pytest
from scipy import stats

from arviz_nksd.core.bootstrap.wild import exceedance, neg_log_p
from arviz_nksd.core.draws.autocorrelation import autocorrelation_times, long_run_variances
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.rough import medians
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.tails import pareto_k_alone
from benchmarks.models.targets import autoregressive


@pytest.mark.parametrize("cell", [1, 8])
@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.5, 0.9])
def test_autocorrelation_time_of_an_autoregression(rho, cell, rng):
    x = autoregressive(rng, (1, 16_000, 100), rho)[0]
    sums = x.reshape(-1, cell, 100).sum(axis=1)
    times = autocorrelation_times(sums, np.full(len(sums), cell), x.var(axis=0))
    np.testing.assert_allclose(times.mean(), (1 + rho) / (1 - rho), rtol=0.06)


def test_long_run_variance_against_geyers_definition(rng):
    x = autoregressive(rng, (1, 60, 70), 0.7)[0]
    expected = []
    for series in (x - x.mean(axis=0)).T:
        lags = np.correlate(series, series, "full")[59:] / 60
        pairs = np.maximum(np.minimum.accumulate(lags[::2] + lags[1::2]), 0)
        expected.append(2 * pairs.sum() - lags[0])
    np.testing.assert_allclose(long_run_variances(x, np.ones(60, int)), expected)


def test_a_constant_has_time_one_and_unequal_cells_add_no_variance():
    sizes = np.array([3, 4, 3, 4, 5])
    sums = 7.0 * sizes[:, None]
    np.testing.assert_allclose(long_run_variances(sums, sizes), 0, atol=1e-20)
    assert autocorrelation_times(sums, sizes, np.zeros(1)) == 1


@pytest.mark.parametrize("shape", [0.5, 0.8, 1.2])
def test_pareto_k_of_pareto_scores(shape, rng):
    found = []
    for _ in range(20):
        scores = rng.normal(size=(4, 1000, 2))
        scores[..., 1] = np.sign(scores[..., 1]) * rng.random((4, 1000)) ** -shape
        sample = Sample(scores, scores, np.zeros((4, 1000), int))
        found.append(pareto_k_alone(sample, measure_moments(sample), np.zeros((1, 2))))
    light, heavy = np.transpose(found)
    assert not light.any()
    # The tail has 126 draws, and the estimate is lowered by its standard error.
    np.testing.assert_allclose(np.median(heavy), shape * (1 - 126**-0.5), rtol=0.07)


def test_exceedance_counts_ties_and_never_reaches_zero():
    values = np.array([np.nan, 1.0, 2.0, 3.0, 4.0])
    observed = np.array([0.0, 2.0, 2.0 + 1e-9, 2.5, 9.0])
    np.testing.assert_allclose(exceedance(observed, values), [1, 0.8, 0.8, 0.6, 0.2])


def test_neg_log_p_keeps_order_and_ties_and_is_exponential(rng):
    values = np.round(rng.lognormal(size=20_000), 3)
    evidence = neg_log_p(values)
    np.testing.assert_array_equal(stats.rankdata(evidence), stats.rankdata(values))
    levels = np.array([0.5, 0.1, 0.03])
    np.testing.assert_allclose(np.quantile(evidence, 1 - levels), -np.log(levels), rtol=0.01)


def test_neg_log_p_tells_a_far_value_from_the_largest_replicate(rng):
    replicates = rng.normal(size=1999)
    near, far = (neg_log_p(np.append(replicates.max() + gap, replicates))[0] for gap in (0.01, 10))
    assert far > near + 5


@pytest.mark.parametrize("rows", [1, 6, 7])
def test_medians_by_sorting_are_numpys(rng, rows):
    values = rng.normal(size=(rows, 4))
    values[0, :3] = np.nan, np.inf, -np.inf
    np.testing.assert_array_equal(medians(values), np.median(values, axis=0))
