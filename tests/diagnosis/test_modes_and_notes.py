"""Which chain is blamed among modes, and what else a report says or leaves unsaid."""

import re

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.causes.cause import word
from arviz_nksd.causes.mixing import high_r_hat
from benchmarks.models.targets import autoregressive, density_of_x
from tests.diagnosis import fits
from tests.helpers import normal_trace, tree
from tests.plots import cases

NORMAL = density_of_x(lambda x: -(x**2).sum(axis=1) / 2, lambda x: -x)


def one_chain_in_the_best_mode(rng):
    mu = rng.normal(size=(4, 500)) + np.array([-5, 5, -5, -5])[:, None]
    return mu, cases.mixture([1e-6, 1 - 1e-6], [-5, 5])


@pytest.mark.parametrize("is_frozen", [False, True])
def test_the_chain_in_the_best_mode_is_never_the_one_blamed(is_frozen, rng):
    mu, model = one_chain_in_the_best_mode(rng)
    if is_frozen:
        mu[1] = 5
    report = az_nksd.check(fits.with_steps(tree(mu=mu), 0.005), model)
    assert report.diagnosis["cause"] == ("missed mode" if is_frozen else "minor mode")
    assert report.next_step.startswith("Start every chain in the main mode (mu near ")
    assert "warm-up" not in str(report)


def test_modes_outrank_a_warm_up_that_failed_in_another_chain(rng):
    mu, model = one_chain_in_the_best_mode(rng)
    report = az_nksd.check(fits.with_steps(tree(mu=mu[[1, 0, 2, 3]]), 0.005), model)
    assert report.diagnosis["cause"] == "minor mode"


def test_modes_that_both_matter_are_not_given_one_start(rng):
    mu, _ = one_chain_in_the_best_mode(rng)
    report = az_nksd.check(tree(mu=mu), cases.mixture([0.1, 0.9], [-5, 5]))
    assert report.diagnosis["cause"] == "wrong mode weights"
    assert "every chain" not in report.next_step


def test_nuts_is_not_told_to_replace_its_sampler(rng):
    x = rng.normal(0.3, 1, (4, 500, 2))
    assert "replace the sampler" in az_nksd.check(normal_trace(x)).next_step
    report = az_nksd.check(fits.of_nuts(normal_trace(x)))
    assert report.diagnosis["cause"] == "mismatch"
    assert "replace" not in f"{report} {report.reasons}"


def test_a_huge_r_hat_is_printed_in_two_digits(rng):
    huge = 5859336547884878.0  # Frozen chains give this, if rounding leaves them some variance.
    report = az_nksd.check(tree(x=np.arange(4.0)[:, None] + rng.normal(size=200)), alpha=None)
    report.criteria["r_hat"]["value"] = huge
    assert re.search(r"r_hat +fail +5\.9e\+15 \(limit", str(report))
    finding = high_r_hat("R-hat", "x", huge, 1.01, chains=4, others={"y": huge})
    assert re.findall(r"\S*\d{2}e?\S*", word(finding)) == ["5.9e+15", "1.01:", "(5.9e+15)."]


def test_the_symptoms_of_a_known_cause_are_left_to_programs(rng):
    trace = fits.sum_of_two(rng)
    fits.of_nuts(trace, energy=autoregressive(rng, (4, 1000, 1), 0.95)[..., 0])
    report = az_nksd.check(trace)
    assert report.diagnosis["cause"] == "not identified"
    assert "low E-BFMI" in [found["cause"] for found in report.causes]
    assert "E-BFMI" not in str(report)


def facts_by_cause(report):
    return {found["cause"]: found["facts"] for found in report.causes}


def test_draws_that_only_diverge_get_bounds_that_fit_their_number_and_still_fail(rng):
    report = az_nksd.check(
        fits.of_nuts(tree(x=rng.normal(size=(4, 1000, 2))), 3), NORMAL, alpha=1e-3
    )
    assert report.verdict == "fail"
    bounds = facts_by_cause(report)["errors bounded"]
    z = 2.5  # Of eight one-sided errors at 5%.
    assert bounds["mean"] == pytest.approx(z / 4000**0.5 + 4 * 3 / 4000, rel=0.3)
    assert bounds["sd"] == pytest.approx(z / 8000**0.5 + 8 * 3 / 4000, rel=0.3)
    assert bounds["mass"] == pytest.approx((np.log(80) + 3) / 4000, rel=0.3)
    assert "Only the divergences fail. Every mean is within" in report.notes[-1]


def test_there_is_no_bound_for_unexplained_divergences_or_without_the_means(rng):
    x = rng.normal(size=(4, 1000, 2))
    for trace, model, options, why in [
        (fits.of_nuts(tree(x=x), 200), NORMAL, {"alpha": 1e-3}, "no neck"),
        (fits.of_nuts(normal_trace(x), 3), None, {"alpha": 1e-3}, "no model"),
        (fits.of_nuts(tree(x=x), 3), None, {"alpha": None}, "no model"),
        (fits.of_nuts(tree(x=x), 3), NORMAL, {"alpha": 1e-3, "min_ess": None}, "not tested"),
    ]:
        facts = facts_by_cause(az_nksd.check(trace, model, **options))
        assert facts["errors not bounded"] == {"why": why}


def test_nothing_is_said_of_bounds_if_more_than_the_divergences_fail(rng):
    report = az_nksd.check(fits.of_nuts(tree(x=rng.normal(0.3, 1, (4, 500, 2))), 3), NORMAL)
    assert not {"errors bounded", "errors not bounded"} & set(facts_by_cause(report))
