"""The assertions on rates pass a true claim, fail a false one, and refuse a study too small."""

import numpy as np
import pytest

from tests.helpers import (
    assert_rate_at_least,
    assert_rate_at_most,
    assert_rates_at_most,
    power,
    runs_needed,
)


def failures(assertion, studies, rate, **options):
    count = 0
    for events in studies:
        try:
            assertion(events, rate, **options)
        except AssertionError as error:
            count += "is above" in str(error)
    return count / len(studies)


@pytest.mark.parametrize(
    ("rate", "higher", "options"),
    [(0.01, 0.03, {}), (0.05, 0.15, {}), (0.2, 0.3, {}), (0.01, 0.1, {"catches": 0.1})],
)
def test_an_accepted_study_tells_the_claim_from_a_higher_rate(rate, higher, options, rng):
    uniform = rng.random((300, runs_needed(rate, higher)))
    assert failures(assert_rate_at_most, uniform < rate, rate, **options) < 0.015
    assert failures(assert_rate_at_most, uniform < higher, rate, **options) > 0.84


def test_an_accepted_study_tells_the_claim_from_a_lower_rate(rng):
    uniform = rng.random((300, runs_needed(0.05, 0.3)))
    assert failures(assert_rate_at_least, uniform < 0.95, 0.95) < 0.015
    assert failures(assert_rate_at_least, uniform < 0.7, 0.95) > 0.84


@pytest.mark.parametrize(
    ("runs", "rate", "catches"),
    [(0, 0.01, None), (100, 0.01, None), (100, 0.01, 0.05), (100, 0.05, None), (240, 0.2, None)],
)
def test_too_few_runs_are_refused_even_with_no_event(runs, rate, catches):
    with pytest.raises(AssertionError, match="too few runs"):
        assert_rate_at_most([False] * runs, rate, catches=catches)


def test_too_few_runs_are_refused_even_with_no_miss():
    with pytest.raises(AssertionError, match="too few runs"):
        assert_rate_at_least([True] * 10, 0.95)


def test_the_refusal_says_how_many_runs_are_enough():
    needed = runs_needed(0.01, 0.03)
    with pytest.raises(AssertionError, match=f"which takes {needed}"):
        assert_rate_at_most([False] * (needed - 1), 0.01)
    assert power(np.arange(needed, 5 * needed), 0.01, 0.03).min() >= 0.9


def test_the_limit_is_the_binomial_one():
    """At a rate of 1%, more than 5 of 100 has a chance of 0.0005, and more than 4 of 0.003."""
    assert_rate_at_most(np.arange(100) < 5, 0.01, catches=0.1)
    with pytest.raises(AssertionError, match="6 of 100"):
        assert_rate_at_most(np.arange(100) < 6, 0.01, catches=0.1)


def test_cases_are_judged_together_and_alone():
    def judge(*counts):
        cases = {f"case {i}": np.arange(100) < count for i, count in enumerate(counts)}
        assert_rates_at_most(cases, 0.01, catches_alone=0.1)

    judge(*[2] * 9)
    with pytest.raises(AssertionError, match="27 of 900"):
        judge(*[3] * 9)
    with pytest.raises(AssertionError, match=r"(?s)6 of 100.*case 8"):
        judge(*[0] * 8, 6)
    with pytest.raises(AssertionError, match="too few runs: 800"):
        judge(*[0] * 8)


def test_p_values_are_not_taken_for_events():
    with pytest.raises(AssertionError, match="true or false"):
        assert_rate_at_most(np.zeros(1000), 0.01)


def test_the_rate_to_catch_is_beyond_the_claim():
    with pytest.raises(AssertionError, match="beyond"):
        assert_rate_at_most([False] * 1000, 0.05, catches=0.01)
