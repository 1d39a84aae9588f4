"""Among many parameters, R-hat allows for chance, and the screen lets no fault through."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.layout import Variable
from arviz_nksd.core.draws.ranks import bulk_and_folded_scores
from arviz_nksd.core.draws.slowest import quick_mixing, rough_mixing
from benchmarks.calibration import many_parameters as study
from benchmarks.models.targets import autoregressive
from benchmarks.study import generators
from tests.helpers import assert_rate_at_least, assert_rate_at_most, tree

pytestmark = pytest.mark.ci_on_older

FORMS = {
    "normal": lambda z: z,
    "Cauchy": lambda z: stats.cauchy.ppf(special.ndtr(z)),
    "skewed": lambda z: np.exp(5 * z),
    "far from zero": lambda z: 1e9 + z,
    "single precision": lambda z: z.astype(np.float32),
    "counts": lambda z: np.round(z).astype(int),
    "rare flags": lambda z: z > 1.5,
    "half zeros": lambda z: z.clip(min=0),
    "repeats": lambda z: z[:, ::3].repeat(3, axis=1),
}


def shifted(z):
    z[0] += 1


def wider(z):
    z[0] *= 2.5


def long_in_a_tail(z):
    z[0, :60] = np.linspace(3, 4, 60)


def by_arviz(x):
    posterior = tree(x=x.astype(float))["posterior"].to_dataset()
    tail = az.ess(posterior, method="tail", prob=(0.05, 0.95))["x"].values
    return az.rhat(posterior)["x"].values, np.fmin(az.ess(posterior)["x"].values, tail)


def with_r_hat(rng, correlation, value):
    """Move one chain of a parameter until R-hat has just passed a value."""
    x = autoregressive(rng, (4, 1000, 1), correlation)
    x -= x.mean(axis=1, keepdims=True)
    while quick_mixing(x, 0.05).r_hat < value:
        x[0] += 0.004
    return x


def high_by_chance(rng, count):
    """Correct parameters with an ESS of at least 450, and an R-hat of 1.014 to 1.02."""
    x = autoregressive(rng, (4, 1000, 50 * count), 0.78)
    r_hat, ess = rough_mixing(x, 0.05)
    return x[:, :, (r_hat > 1.014) & (r_hat < 1.02) & (ess > 450)]


@pytest.mark.parametrize("form", FORMS)
def test_the_ranks_are_those_of_scipy(form, rng):
    x = FORMS[form](rng.normal(size=(3, 102))).astype(float)
    folded = abs(x - np.median(x, axis=1, keepdims=True))
    for scores, values in zip(bulk_and_folded_scores(x), (x, folded), strict=False):
        expected = special.ndtri((stats.rankdata(values, axis=1) - 3 / 8) / (102 + 1 / 4))
        np.testing.assert_allclose(scores, expected, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fault", [shifted, wider, long_in_a_tail])
def test_no_fault_slips_through_the_screen(form, fault, rng):
    z = autoregressive(rng, (4, 504, 150), 0.3)
    fault(z[:, :, 77])
    x = FORMS[form](z)
    [r_hat], [ess] = by_arviz(x[:, :, [77]])
    criteria = az_nksd.check(tree(x=x), alpha=None, max_rhat=1.001).criteria
    assert criteria["r_hat"]["value"] >= r_hat - 1e-12
    assert criteria["ess"]["value"] <= ess + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_worst_of_many_alike_is_that_of_arviz(form, rng):
    x = FORMS[form](autoregressive(rng, (4, 600, 300), 0.7))
    r_hat, ess = by_arviz(x)
    criteria = az_nksd.check(tree(x=x), alpha=None, max_rhat=1.001).criteria
    assert criteria["r_hat"]["value"] == pytest.approx(np.nanmax(r_hat))
    assert criteria["ess"]["value"] == pytest.approx(ess.min(), rel=0.01)


def test_the_limit_that_was_used_is_printed_and_explained(rng):
    x = high_by_chance(rng, 10)[:, :, :1]
    trace = tree(x=x, others=rng.normal(size=(4, 1000, 200)))
    report = az_nksd.check(trace, alpha=None)
    r_hat = report.criteria["r_hat"]
    assert report.passed
    assert 1.01 < r_hat["value"] < r_hat["threshold"]
    assert f"(limit {r_hat['threshold']})" in repr(report)
    assert f"R-hat is {r_hat['threshold']} for x[0], not 1.01" in report.notes[0]
    for options, limit in (({"max_rhat": 1.009}, 1.009), ({"min_ess": 1000}, 1.01)):
        strict = az_nksd.check(trace, alpha=None, **options).criteria["r_hat"]
        assert (strict["verdict"], strict["threshold"]) == ("fail", limit)


def test_a_fast_element_cannot_hide_behind_slow_ones(rng):
    slow = np.tile(high_by_chance(rng, 10)[:, :, :1], 80)
    x = np.dstack([slow, with_r_hat(rng, 0, 1.011)])
    report = az_nksd.check(tree(x=x), alpha=None, min_ess=100)
    assert report.criteria["r_hat"]["verdict"] == "fail"
    assert "for x[80], above 1.01:" in report.reasons[0]


def test_each_variable_is_listed_by_its_own_limit(rng):
    variables = {
        "far": with_r_hat(rng, 0, 1.2),
        "chance": np.tile(high_by_chance(rng, 10)[:, :, :1], 80),
        "fast": with_r_hat(rng, 0, 1.012),
    }
    report = az_nksd.check(tree(**variables), alpha=None)
    assert list(report.causes[0]["facts"]["others"]) == ["fast"]


def test_only_the_worst_elements_are_labelled(rng, monkeypatch):
    labelled = []
    monkeypatch.setattr(Variable, "own_label", lambda *call: labelled.append(call[2]) or "x")
    az_nksd.check(tree(x=rng.normal(size=(4, 400, 300))), alpha=None)
    assert len(labelled) == 2


@pytest.mark.study
def test_correct_chains_that_meet_the_limit_on_ess_pass():
    runs = [study.correct_run(rng, 30, study.CORRECT["ESS 850"]) for rng in generators("30", 180)]
    ess_fails, r_hat_fails, is_above = np.array(runs).T
    assert_rate_at_least(is_above, 0.3)
    assert_rate_at_most(r_hat_fails[~ess_fails], 0.01, catches=0.08)


@pytest.mark.study
def test_one_chain_half_an_sd_apart_fails():
    first, *runs = generators("apart", 32)
    others = first.normal(size=(4, 1000, 199))
    named = [study.apart_is_named(rng, others, study.CORRECT["ESS 1,300"]) for rng in runs]
    assert_rate_at_least(named, 0.97)


@pytest.mark.study
def test_slow_chains_earn_no_looser_limit():
    runs = [study.slow_run(rng, 10, study.SLOW["ESS 200"]) for rng in generators("slow", 30)]
    assert_rate_at_least([fails for _, fails in runs], 0.99)
