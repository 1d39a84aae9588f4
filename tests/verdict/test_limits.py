"""The rules for the user's limits, and the decisions that rest on findings."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.values import (
    POOLED,
    Evidence,
    Extreme,
    Nesting,
    Regions,
    Tolerance,
    Variables,
    Weights,
)
from arviz_nksd.verdict.chains import accepted_chains
from arviz_nksd.verdict.findings import USUAL_LIMITS, Limits, verdict_of
from arviz_nksd.verdict.judge import (
    for_estimates,
    input_notes,
    judge,
)
from tests.verdict.made import (
    BOUNDS,
    CHAINS,
    FROZEN,
    MISMATCH,
    ROWS,
    TOO_SHORT,
    WRONG_MODE,
    WRONG_TAIL,
    A,
    B,
    C,
    D,
    evidence,
    finding,
    heavy,
    low_power,
    mode,
    modes,
    seen,
    stall,
    tail,
    told,
)

LOOSE = Limits(tolerance=Tolerance(1, 1))


def classical(**fields):
    return judge(Evidence(CHAINS, **fields), USUAL_LIMITS)


@pytest.mark.parametrize(
    ("name", "statistic", "cause", "limit", "beyond"),
    [("r_hat", "R-hat", "high R-hat", 1.01, 1.0101), ("ess", "ESS", "low ESS", 400, 399.9)],
)
def test_r_hat_and_ess(name, statistic, cause, limit, beyond):
    assert classical(**{name: Extreme(limit, "x")}) == []
    facts = {"statistic": statistic, "parameter": "x", "value": beyond, "limit": limit}
    failure = finding("fail", cause, facts | {"chains": 4}, criterion=name)
    assert classical(**{name: Extreme(beyond, "x")}) == [failure]
    assert judge(Evidence(CHAINS, **{name: Extreme(beyond, "x")})) == []

    doubt = finding("inconclusive", "not computable", facts | {"value": math.nan}, criterion=name)
    assert classical(**{name: Extreme(math.nan, "x")}) == [doubt]
    doubt = replace(doubt, facts=doubt.facts | {"parameter": "y"})
    assert classical(**{name: Extreme(beyond, "x", unknown="y")}) == [failure, doubt]


def test_the_criteria_add_up():
    made = evidence({A: MISMATCH}, r_hat=Extreme(2, "x"), ess=Extreme(9, "x"), divergences=1)
    criteria = [f.criterion for f in judge(made, USUAL_LIMITS)]
    assert criteria == ["stein", "r_hat", "ess", "divergences"]


def test_divergences():
    facts = {"count": 1, "limit": 0, "unvisited": None}
    assert classical(divergences=1) == [
        finding("fail", "divergences", facts, criterion="divergences")
    ]
    assert classical(divergences=0, regions=Regions()) == []
    assert judge(Evidence(CHAINS, divergences=1)) == []
    unknown = classical(divergences=seen("divergences not recorded"))
    assert unknown == [finding("pass", "divergences not recorded", criterion="divergences")]


def test_divergences_that_are_allowed_still_say_what_lies_near():
    limits, regions = Limits(max_divergences=3), Regions(tails=(tail(0.1, rank=0.9),))
    assert judge(Evidence(CHAINS, divergences=3), limits) == []
    for count, said in ((3, ("pass", "mass near divergences")), (4, ("fail", "divergences"))):
        [found] = judge(Evidence(CHAINS, divergences=count, regions=regions), limits)
        assert (found.verdict, found.cause.name, found.facts["unvisited"]["near"]) == (*said, True)


@pytest.mark.parametrize(
    ("tolerance", "met"), [((0.2, 0.1), True), ((0.19, 0.1), False), ((0.2, 0.09), False)]
)
def test_a_tolerance_excuses_what_is_within_it(tolerance, met):
    rows = {A: MISMATCH, POOLED: replace(MISMATCH, fired=MISMATCH.fired | WRONG_TAIL.fired)}
    made = evidence(rows, test=heavy(0.55), regions=Regions(tails=(tail(0.1),)), bounds=BOUNDS)
    *findings, outcome = judge(made, Limits(tolerance=Tolerance(*tolerance)))
    assert [replace(f, excused=False) for f in findings] == judge(made)
    assert {f.excused for f in findings if f.verdict == "fail"} == {met}
    facts = {
        "mean": {"bound": 0.2, "parameter": "mu", "tolerance": tolerance[0]},
        "sd": {"bound": 0.1, "parameter": "tau", "tolerance": tolerance[1]},
    }
    said = ("pass", "within tolerance") if met else ("fail", "tolerance not met")
    assert outcome == finding(*said, facts)


@pytest.mark.parametrize(
    "fields",
    [
        {"stalls": {B: stall(30)}},
        {"faults": {D: seen("on a bound")}},
        {"rows": {A: MISMATCH, B: WRONG_MODE}, "regions": modes(mode("a", 0.5, 0.5))},
        {"bounds": None},
        {"rows": {}},
    ],
    ids=["stall", "broken chain", "mode", "no bounds", "nothing fails"],
)
def test_a_tolerance_is_not_applied(fields):
    made = evidence(**{"rows": {A: MISMATCH}, "bounds": BOUNDS} | fields)
    assert judge(made, LOOSE) == judge(made)


def test_errors_that_cannot_be_bounded_are_not_excused():
    doubt, facts = seen("not normal"), {"parameter": "x"}
    for why in (
        seen("tolerance cannot apply", facts),
        seen("tolerance not applied", facts | {"doubt": [doubt]}),
    ):
        findings = judge(evidence({A: MISMATCH}, bounds=why), LOOSE)
        assert [f.verdict for f in findings if f.stands] == ["fail", "fail"]
        assert findings[-1] == why


def test_an_excused_row_gets_the_doubts_of_a_passing_one():
    row = replace(MISMATCH, low_power=low_power(5, {}))
    findings = judge(evidence({A: row}, bounds=BOUNDS), LOOSE)
    assert told(findings, A) == [("inconclusive", "low power"), ("fail", "mismatch")]
    assert verdict_of(findings) == "inconclusive"


@pytest.mark.parametrize(
    ("causes", "kept", "warned"),
    [
        ({}, list(CHAINS), False),
        ({POOLED: "mismatch"}, [], False),
        ({D: "mismatch", POOLED: "mismatch"}, [A, B, C], True),
        ({C: "mismatch", D: "stalled"}, [A, B], True),
        ({B: "mismatch", C: "mismatch", D: "mismatch"}, [], False),
        ({B: "mismatch", C: "mismatch", D: "minor mode"}, [], False),
        ({B: "mismatch", C: "minor mode", D: "minor mode"}, [A], True),
        ({C: "minor mode", D: "minor mode"}, [A, B], False),
        (dict.fromkeys(CHAINS, "minor mode"), [], False),
    ],
)
def test_half_of_the_chains_that_have_a_vote_must_be_kept(causes, kept, warned):
    findings = [finding("pass", "low power", row=A)]
    findings += [finding("fail", cause, row=row) for row, cause in causes.items()]
    notes = [seen("chains dropped")] * warned
    assert accepted_chains(evidence(), findings, lambda _: True) == (kept, notes)


def test_the_chains_that_are_kept_must_pass_without_the_others():
    asked, findings = [], [finding("fail", "mismatch", row=D)]
    assert accepted_chains(evidence(), findings, asked.append) == ([], [])
    assert asked == [[A, B, C]]


def estimated(made):
    return [(f.verdict, f.cause.name, f.row) for f in for_estimates(judge(made, USUAL_LIMITS))]


def test_short_chains_do_not_keep_the_pooled_draws_from_a_gain():
    made = evidence(dict.fromkeys(CHAINS, TOO_SHORT), r_hat=Extreme(math.nan, "x"))
    assert estimated(made) == [("pass", "not computable", None)]
    assert estimated(evidence(dict.fromkeys(ROWS, TOO_SHORT))) == [
        ("inconclusive", "no gain", None),
        ("inconclusive", "too few effective draws", POOLED),
    ]


@pytest.mark.parametrize(
    ("fields", "row", "causes"),
    [
        ({"rows": {B: MISMATCH, POOLED: MISMATCH}}, POOLED, ["mismatch", "not tested"]),
        (
            {"rows": {B: MISMATCH, C: MISMATCH, POOLED: TOO_SHORT}},
            B,
            ["mismatch", "not tested", "not tested"],
        ),
        ({"divergences": 1}, POOLED, ["not tested", "divergences"]),
    ],
)
def test_estimates_name_the_row_that_fared_worst(fields, row, causes):
    made = evidence(variables=Variables(1, not_tested={"k": "why"}), **fields)
    first, *rest = for_estimates(judge(made, USUAL_LIMITS))
    assert first == finding("fail", "no gain", {"verdict": "fail", "row": row})
    assert [f.cause.name for f in rest] == causes


def test_chains_that_a_result_leaves_out():
    assert input_notes(evidence()) == []
    note = finding("pass", "chains left out", {"chains": [FROZEN]})
    assert input_notes(evidence(faults={D: FROZEN})) == [note]


@pytest.mark.parametrize(
    ("value", "by_chance", "verdict"),
    [(1.03, 1.03, "pass"), (1.031, 1.03, "fail"), (1.01, 1.001, "pass"), (1.011, 1.001, "fail")],
)
def test_nested_r_hat_must_exceed_both_the_limit_and_chance(value, by_chance, verdict):
    worst = Extreme(value, "x", nesting=Nesting(8, 4, True, by_chance))
    findings = judge(Evidence(("a",), r_hat=worst), Limits(max_rhat=1.01))
    assert verdict_of(findings) == verdict
    assert (findings[-1].cause.name, findings[-1].facts["superchains"]) == ("nested R-hat", 8)
    assert {f.criterion for f in findings} == {"r_hat"}
    assert [f.facts["nested"] for f in findings[:-1]] == [True] * (verdict == "fail")


@pytest.mark.parametrize(
    ("size", "limit", "verdict"),
    [(400, 400, "pass"), (399, 400, "inconclusive"), (1, None, "pass")],
)
def test_weights_that_are_worth_few_draws_fail_nothing(size, limit, verdict):
    weighted = Evidence(("a",), weights=Weights(size, 0.2, 100, 1000))
    assert verdict_of(judge(weighted, Limits(min_ess=limit))) == verdict


def test_a_short_chain_passes_with_a_pool_whose_mismatch_is_excused():
    made = evidence({A: replace(TOO_SHORT, can_lean=True), POOLED: MISMATCH}, bounds=BOUNDS)
    assert told(judge(made), A) == [("inconclusive", "short chain")]
    assert told(judge(made, LOOSE), A) == [("pass", "short chain")]
