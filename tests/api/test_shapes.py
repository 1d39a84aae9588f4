"""Exact draws pass in any shape, and a broken chain among many is named."""

import tracemalloc

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.core.bootstrap.dependence import chain_correlation
from arviz_nksd.core.bootstrap.wild import plan_test
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.sample import Sample
from benchmarks.calibration import shapes
from benchmarks.models.odd_chains import BROKEN, shared_seed, with_a_broken_chain
from benchmarks.models.targets import autoregressive, metropolis
from benchmarks.study import generators
from tests.helpers import STRICT, assert_rate_at_least, assert_rates_at_most, normal_trace

pytestmark = pytest.mark.ci_on_older

NORMAL = shapes.NORMAL


def causes_of(report):
    return {found["cause"] for found in report.causes if found["verdict"] != "pass"}


def sample_of(x):
    return Sample(x, -x, np.zeros(x.shape[:2], dtype=np.int8))


@pytest.mark.parametrize("shape", [(15, 100), (32, 51), (64, 100)], ids=str)
def test_the_pool_speaks_for_chains_that_are_merely_short(rng, shape):
    trace = normal_trace(autoregressive(rng, (*shape, 2), 0.5))
    report = az_nksd.check(trace, alpha=STRICT, min_ess=None)
    assert report.accepted_chains == list(range(shape[0]))
    assert report.summary.attrs["verdict"] == "pass"
    assert report.summary["reason"].str.startswith("short chain").any()
    assert az_nksd.estimate(trace).attrs["verdict"] == "pass"


def test_chains_that_thinning_leaves_short_pass(rng):
    x, options = shapes.proposed(rng.normal(size=(128, 128, 3)), weighted=True)
    assert shapes.checked(x, NORMAL, with_model=True, alpha=STRICT, **options)


def test_a_pool_with_few_effective_draws_speaks_for_no_chain(rng):
    report = az_nksd.check(normal_trace(autoregressive(rng, (8, 300, 2), 0.97)), alpha=STRICT)
    assert "too few effective draws" in causes_of(report)


def test_a_bias_that_all_short_chains_share_fails(rng):
    report = az_nksd.check(normal_trace(autoregressive(rng, (32, 60, 2), 0.5) + 0.4))
    assert (report.diagnosis["cause"], report.accepted_chains) == ("mismatch", [])


@pytest.mark.parametrize("fault", BROKEN)
@pytest.mark.parametrize("shape", [(32, 50), (20, 60)], ids=str)
def test_a_broken_chain_is_named(rng, shape, fault):
    x = with_a_broken_chain(rng, rng.normal(size=(*shape, 2)), fault, chain=7)
    report = az_nksd.check(normal_trace(x), alpha=STRICT)
    assert report.criteria["stein"]["verdict"] != "pass"
    assert any("chain[7]" in reason for reason in report.reasons)
    assert 7 not in report.accepted_chains


@pytest.mark.parametrize("fault", ["frozen", "5 sd away"])
@pytest.mark.parametrize(("shape", "weighted"), [((1024, 5), False), ((32, 50), True)], ids=str)
def test_several_broken_chains_are_named_by_their_labels(rng, shape, weighted, fault):
    x, options = shapes.proposed(rng.normal(size=(*shape, 3)), weighted)
    for chain in (7, 20):
        x = with_a_broken_chain(rng, x, fault, chain)
    report = shapes.checked(x, NORMAL, coords={"chain": slice(4, None)}, **options)
    assert "chain[7], chain[20]" in report.reasons[0]
    assert report.verdict == "fail"


def test_the_chains_beside_a_stray_are_accepted(rng):
    x = with_a_broken_chain(rng, autoregressive(rng, (40, 80, 2), 0.5), "5 sd away", chain=7)
    x[3] = np.nan
    report = az_nksd.check(normal_trace(x), alpha=STRICT)
    assert report.summary.loc["chain[7]", "reason"].startswith("stray chain: chain[7] lay apart")
    assert set(range(40)) - set(report.accepted_chains) == {3, 7}


@pytest.mark.parametrize("chains", [4, 12])
def test_a_slow_drift_in_one_long_chain_is_no_pass(rng, chains):
    x = rng.normal(size=(chains, 1000, 2))
    x[2] = 0.6 * x[2] + 0.8 * np.sqrt(2) * np.sin(np.arange(1000) * np.pi / 250)[:, None]
    table = az_nksd.summary(normal_trace(x), alpha=STRICT)
    assert table.loc["chain[2]", "reason"].startswith("too few effective draws")
    assert table.attrs["verdict"] == "inconclusive"


def test_a_chain_that_may_have_rejected_every_step_is_not_frozen(rng):
    x = rng.normal(size=(24, 60, 2))
    for draw in range(1, 60):
        x[:, draw] = np.where(rng.random((24, 1)) < 0.95, x[:, draw - 1], x[:, draw])
    x[7] = x[7, 0]
    assert not causes_of(az_nksd.check(normal_trace(x))) & {"frozen", "stray chain"}
    x = with_a_broken_chain(rng, metropolis(rng, (24, 60, 3), NORMAL, False), "frozen", chain=7)
    assert "frozen" in causes_of(az_nksd.check(normal_trace(x)))


@pytest.mark.parametrize(("chains", "cause"), [(8, "stalled"), (64, "stray chain")])
def test_a_mild_stall_among_many_chains_is_judged_by_the_others(rng, chains, cause):
    x = rng.normal(size=(chains, 128, 1)).repeat(2, axis=1)  # Every other step is rejected.
    x[7, 100:150] = x[7, 100]
    assert cause in causes_of(az_nksd.check(normal_trace(x)))


@pytest.mark.parametrize("shape", [(32, 50), (16, 100)], ids=str)
def test_a_narrow_chain_is_named_by_all_its_weighted_draws(rng, shape):
    x, options = shapes.proposed(rng.normal(size=(*shape, 3)), weighted=True)
    x[7] /= 10
    report = shapes.checked(x, NORMAL, alpha=STRICT, **options)
    assert any("chain[7]" in reason for reason in report.reasons)


def test_the_limit_on_r_hat_allows_for_chance_but_not_for_chains_apart(rng):
    def r_hat(x, **options):
        return az_nksd.check({"x": x}, alpha=None, **options).criteria["r_hat"]

    x = autoregressive(rng, (100, 201, 2), 0.7)
    assert 1.01 < r_hat(x)["value"] < r_hat(x)["threshold"] < 1.06
    assert r_hat(x, max_rhat=1.005)["threshold"] == 1.005
    x[::2, :, 1] += 0.8
    assert r_hat(x)["verdict"] == "fail"
    assert r_hat(autoregressive(rng, (4, 400, 2), 0.9))["threshold"] == 1.01


def test_cells_of_two_sizes_do_not_make_many_chains_dependent(rng):
    assert chain_correlation(measure_moments(sample_of(rng.normal(size=(512, 250, 2))))) is None
    assert chain_correlation(measure_moments(sample_of(shared_seed(rng, (32, 250, 2), 0.5)))).all()


def test_very_many_chains_are_one_block_each(rng):
    plan = plan_test(1000, np.ones(1024), alpha=0.01, replicates=99, rng=rng)
    assert plan.signs.shape == (100, 1024)
    assert plan.testable.tolist() == [False] * 1024 + [True]


@pytest.mark.slow
def test_ten_times_the_chains_take_under_fifteen_times_the_memory(rng):
    peaks = []
    for chains in (4, 4, 40):  # The first call compiles.
        trace = normal_trace(rng.normal(size=(chains, 1000, 10)))
        tracemalloc.start()
        az_nksd.summary(trace)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 15 * peaks[1]


@pytest.mark.study
def test_exact_draws_pass_in_any_shape():
    doubts = {
        (shape, setting): [
            not shapes.exact_run(rng, shape, *setting) for rng in generators((setting, shape), 60)
        ]
        for shape in [(15, 100), (32, 51)]
        for setting in shapes.EXACT
    }
    assert_rates_at_most(doubts, 0.015, catches=0.055, catches_alone=0.16)


@pytest.mark.study
def test_chains_that_reject_are_not_blamed():
    blamed = {
        case: [shapes.blames_a_chain(rng, (32, 50), *case) for rng in generators(case, 90)]
        for case in shapes.REJECTING
    }
    assert_rates_at_most(blamed, 0.01, catches=0.05, catches_alone=0.11)


@pytest.mark.study
@pytest.mark.parametrize("fault", ["frozen", "stall", "5 sd away", "5 times as wide"])
def test_a_broken_short_chain_is_found(fault):
    assert_rate_at_least(
        [shapes.is_named(rng, (32, 50), fault) for rng in generators(fault, 60)], 0.95
    )
