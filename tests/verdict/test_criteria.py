"""The rules for weights, and the verdict of each criterion of a check."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.causes.cause import word
from arviz_nksd.values import POOLED, Evidence, Extreme, Nesting, RowTest, Weights
from arviz_nksd.verdict.findings import USUAL_LIMITS, Limits
from arviz_nksd.verdict.judge import criteria, judge
from arviz_nksd.verdict.weights import error_doubts, too_uneven
from tests.verdict.made import CHAINS, MISMATCH, ROWS, A, evidence, finding, low_power, seen, stall

EVEN = Weights(effective_size=900, pareto_k=0.2, used=500, total=1000, largest=0.002)


def judged(made, limits=USUAL_LIMITS):
    found = criteria(made, judge(made, limits), limits)
    assert all(list(one) == ["verdict", "value", "threshold"] for one in found.values())
    return {name: tuple(one.values()) for name, one in found.items()}


@pytest.mark.parametrize(
    ("fields", "heavy"),
    [
        ({"used": 100}, None),
        ({"used": 99}, False),
        ({"used": 99, "nested_runs": 1}, False),
        ({"pareto_k": 0.71, "largest": 0.0101}, True),
        ({"pareto_k": 0.71, "largest": 0.01}, None),
        ({"pareto_k": 0.7, "largest": 0.5}, None),
        ({"pareto_k": math.nan, "largest": 0.5}, None),
    ],
)
def test_uneven_weights(fields, heavy):
    weights = EVEN._replace(**fields)
    facts = dict(zip(("effective_size", "pareto_k", "used", "total"), weights, strict=False))
    facts |= {"heavy": heavy, "nested": "nested_runs" in fields, "needed": 100}
    expected = None if heavy is None else finding("inconclusive", "uneven weights", facts)
    assert too_uneven(weights) == expected


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"nested_runs": 1}, (True, False)),
        ({"nested_runs": 2}, None),
        ({"pareto_k": 0.9}, None),
        ({"total": 10_000, "pareto_k": 0.51}, (False, True)),
        ({"total": 10_000, "pareto_k": 0.5, "largest": 1 / 400}, None),
        ({"total": 10_000, "largest": 1 / 399}, (False, False)),
    ],
)
def test_the_errors_of_weighted_estimates_may_be_rough(fields, why):
    weights = EVEN._replace(**fields)
    facts = dict(zip(("one_run", "heavy"), why or (), strict=False))
    facts |= {"pareto_k": weights.pareto_k, "largest": weights.largest}
    facts |= {"widening": math.sqrt(900 / 500)}
    assert error_doubts(weights) == [seen("rough errors", facts)] * bool(why)


def test_the_weights_are_set_against_the_limit_on_ess():
    _, low = judge(evidence({A: MISMATCH}, weights=EVEN), Limits(min_ess=901))
    assert low == finding("inconclusive", "low ESS of weights", {"value": 900, "limit": 901})


def test_each_criterion_has_its_own_verdict():
    made = evidence({A: MISMATCH}, r_hat=Extreme(1.0, "x"), ess=Extreme(9, "x"), divergences=0)
    assert judged(made) == {
        "stein": ("fail", 0.002, 0.01),
        "r_hat": ("pass", 1.0, 1.01),
        "ess": ("fail", 9, 400),
        "divergences": ("pass", 0, 0),
    }
    assert set(judged(Evidence(CHAINS), Limits()).values()) == {("off", None, None)}
    assert judged(replace(made, divergences=3))["divergences"] == ("fail", 3, 0)


def test_a_figure_is_shown_only_if_it_is_known():
    made = evidence(dict.fromkeys(ROWS, RowTest()), r_hat=Extreme(1.0, "x", unknown="y"))
    found = judged(replace(made, divergences=seen("divergences not recorded")))
    assert found["stein"] == ("pass", None, 0.01)
    assert found["r_hat"] == ("inconclusive", None, 1.01)
    assert found["divergences"] == ("skipped", None, 0)
    stalled = evidence({A: RowTest(), POOLED: RowTest()}, stalls={A: stall(9)})
    assert judged(stalled)["stein"] == ("inconclusive", 0.9, 0.01)


def test_another_variable_is_listed_with_a_limit_of_its_own():
    failing = {"failing": {"x": 1.2, "y": 1.0302}, "failing_limits": {"x": 1.01, "y": 1.03}}
    made = Evidence(CHAINS, r_hat=Extreme(1.2, "x", variables=("x",), **failing))
    [finding] = judge(made, Limits(max_rhat=1.01))
    assert word(finding).endswith("R-hat also fails for y (1.0302, limit 1.03).")


def test_nested_r_hat_shows_the_limit_that_was_applied():
    made = Evidence(CHAINS, r_hat=Extreme(1.02, "x", nesting=Nesting(8, 4, True, 1.03)))
    assert judged(made)["r_hat"] == ("pass", 1.02, 1.03)
    assert judged(made, Limits())["r_hat"][::2] == ("off", None)


def test_the_criteria_of_weights():
    found = judged(evidence(weights=EVEN._replace(effective_size=399)))
    assert (found["r_hat"], found["ess"]) == (("skipped", None, 1.01), ("inconclusive", 399, 400))
    assert found["pareto_k"] == ("pass", 0.2, 0.7)
    heavy = EVEN._replace(pareto_k=0.9, largest=0.5)
    assert judged(evidence(weights=heavy))["pareto_k"] == ("inconclusive", 0.9, 0.7)
    assert judged(Evidence(CHAINS, weights=EVEN))["pareto_k"] == ("off", 0.2, 0.7)


@pytest.mark.parametrize(
    ("ess", "size", "expected"),
    [
        (400, 500, ("pass", 400)),
        (600, 399, ("inconclusive", 399)),
        (200, 500, ("inconclusive", 200)),
        (199, 500, ("fail", 199)),
    ],
)
def test_weighted_chains_fail_on_ess_only_if_they_would_without_their_weights(ess, size, expected):
    made = evidence(ess=Extreme(ess, "x"), weights=EVEN._replace(effective_size=size))
    assert judged(made)["ess"] == (*expected, 400)
    assert [f.facts["value"] for f in judge(made, USUAL_LIMITS)] == [expected[1]] * (
        expected[1] < 400
    )


@pytest.mark.parametrize(
    ("runs", "disagree", "verdict"),
    [(2, True, "inconclusive"), (2, False, "pass"), (0, True, "pass")],
)
def test_runs_of_nested_sampling_that_disagree_do_not_pass(runs, disagree, verdict):
    pooled = RowTest(low_power=low_power(99, {"chains_disagree": disagree}))
    made = evidence({POOLED: pooled}, weights=EVEN._replace(nested_runs=runs))
    assert judged(made)["stein"][0] == verdict
