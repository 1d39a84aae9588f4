"""Rare labels, fixed sums, stuck indicators and dependence."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import arviz_nksd as az_nksd
from benchmarks.models import discrete
from benchmarks.study import generators
from tests.helpers import (
    STRICT,
    assert_rate_at_least,
    assert_rates_at_most,
    assert_same_numbers,
    tree,
    verdicts,
)

pytestmark = pytest.mark.ci_on_newer

SHAPE = (4, 1000)


def pooled(*inputs):
    return az_nksd.summary(*inputs).loc["pooled"]


@pytest.mark.study
def test_exact_draws_fail_at_the_nominal_rate():
    doubts = {}
    alarms = {}
    for name in ("rare_labels", "separated_classes", "fixed_sum", "linked_coins"):
        model = getattr(discrete, name)()
        draw = getattr(discrete, f"{name}_draws")
        tables = [az_nksd.summary(draw(rng, SHAPE), model) for rng in generators(name, 42)]
        doubts[name] = [(table["verdict"] != "pass").any() for table in tables]
        alarms[name] = [table["p_value"][:-1] <= 0.05 for table in tables]
    assert_rates_at_most(doubts, 0.01, catches=0.07, catches_alone=0.16)
    assert_rates_at_most(alarms, 0.05, catches_alone=0.15)


@pytest.mark.parametrize(
    ("name", "fault", "words"),
    [
        pytest.param("rare_labels", {"chance": 0.02}, "z", marks=pytest.mark.slow),
        pytest.param(
            "fixed_sum", {"shares": (0.25, 0.3, 0.45)}, "worst is k", marks=pytest.mark.slow
        ),
        ("coins", {"copied": 1}, "depend on c["),
        ("coins", {"led": 1}, "the draws of c[1] depend on m"),
        pytest.param("linked_coins", {"unlinked": True}, "mismatch", marks=pytest.mark.slow),
    ],
)
def test_wrong_draws_fail_and_are_named(name, fault, words, rng):
    model = getattr(discrete, name)()
    draw = getattr(discrete, f"{name}_draws")
    trace = draw(rng, SHAPE, **fault)
    row = pooled(trace, model)
    assert row["verdict"] == "fail"
    assert words in row["reason"]
    stored = az_nksd.add_scores(trace, model, search=0)
    assert_same_numbers(az_nksd.summary(stored), az_nksd.summary(trace, model))


def test_labels_that_never_flip_fail_only_if_a_flip_was_likely(rng):
    trace = tree(z=np.zeros((*SHAPE, 5), dtype=int), m=rng.normal(size=SHAPE))
    for chance, verdict in ((1e-4, "pass"), (0.1, "fail")):
        model = az_nksd.Density(
            lambda p, q=chance: stats.bernoulli.logpmf(p["z"], q).sum(axis=1) - p["m"] ** 2 / 2,
            lambda p: {"m": -p["m"]},
            vectorized=True,
        )
        assert verdicts(trace, model)[-1] == verdict


def rows_of_counts(p):
    """Two rows of counts, with sums of 12 and 20."""
    return stats.multinomial.logpmf(p["k"], [12, 20], discrete.SHARES).sum(axis=1)


def table_of_counts(p):
    """Only the total of the whole table is fixed."""
    return stats.multinomial.logpmf(p["k"].reshape(-1, 6), 32, np.tile(discrete.SHARES, 2) / 2)


@pytest.mark.parametrize("log_density", [rows_of_counts, table_of_counts])
def test_sums_that_are_fixed_along_an_axis_or_in_all(log_density, rng):
    model = az_nksd.Density(log_density, vectorized=True)

    def draw(shares):
        if log_density is rows_of_counts:
            return tree(k=rng.multinomial([12, 20], shares, (*SHAPE, 2)))
        return tree(k=rng.multinomial(32, np.tile(shares, 2) / 2, SHAPE).reshape(*SHAPE, 2, 3))

    table = az_nksd.summary(draw(discrete.SHARES), model, alpha=STRICT)
    assert set(zip(table["verdict"], table["reason"], strict=True)) == {("pass", "")}
    assert verdicts(draw([0.27, 0.3, 0.43]), model)[-1] == "fail"


def test_frozen_counts_with_a_fixed_sum_fail(rng):
    trace = tree(k=np.full((*SHAPE, 3), 10), m=rng.normal(size=SHAPE))
    row = pooled(trace, discrete.fixed_sum())
    assert (row["verdict"], row["reason"][:20]) == ("fail", "mismatch: worst is k")


@pytest.mark.parametrize(("chance", "verdict"), [(0.3, "fail"), (0.001, "pass")])
def test_the_hunt_changes_an_indicator_that_no_step_can(chance, verdict, rng):
    with pm.Model() as model:
        pm.Normal("m", 20 * pm.Bernoulli("k", chance))
    trace = tree(k=np.zeros(SHAPE, dtype=int), m=rng.normal(size=SHAPE))
    assert "not tested: k (it never changes" in pooled(trace, model)["reason"]
    assert az_nksd.check(trace, model, alpha=STRICT).verdict == verdict
    [other] = az_nksd.regions(trace, model).query("share == 0").itertuples()
    assert "m near 20" in other.where
    assert abs(other.mass - chance) < 4 * other.mass_se < chance / 2


@pytest.mark.study
def test_a_discrete_variable_leaves_the_hunt_on():
    def log_density(p):
        modes = special.logsumexp(stats.norm.logpdf(p["m"][:, None], [-6, 6]), axis=1)
        return modes + stats.poisson.logpmf(p["k"], 3)

    model = az_nksd.Density(
        log_density, lambda p: {"m": 6 * np.tanh(6 * p["m"]) - p["m"]}, vectorized=True
    )
    covered = []
    for rng in generators("beside", 30):
        trace = tree(k=rng.poisson(3, SHAPE), m=rng.normal(-6, size=SHAPE))
        [mode] = az_nksd.regions(trace, model, search=12, random_seed=rng).itertuples()
        covered.append(mode.note.startswith("symmetry"))
    assert_rate_at_least(covered, 0.99)
