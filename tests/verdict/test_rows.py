"""The rules for the rows of the Stein test."""

from dataclasses import replace

import pytest

from arviz_nksd import causes
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.values import POOLED, Errors, Regions, Variables
from arviz_nksd.verdict.findings import verdict_of
from arviz_nksd.verdict.judge import judge
from tests.verdict.made import (
    CHAINS,
    COPIED,
    FROZEN,
    MISMATCH,
    PASSING,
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
    only,
    seen,
    stall,
    tail,
    told,
)


def test_good_rows_have_no_findings():
    assert judge(evidence()) == []


@pytest.mark.parametrize(
    ("verdicts", "worst"),
    [
        ([], "pass"),
        (["pass", "inconclusive"], "inconclusive"),
        (["inconclusive", "fail", "pass"], "fail"),
    ],
)
def test_the_worst_verdict(verdicts, worst):
    assert verdict_of([finding(verdict, "stalled") for verdict in verdicts]) == worst
    assert verdict_of([finding(verdict, "stalled", excused=True) for verdict in verdicts]) == "pass"


@pytest.mark.parametrize(
    ("verdict", "names"),
    [
        ("fail", "non-finite draws, non-finite scores, outside the support, overflow, frozen"),
        ("inconclusive", "on a bound, copied chain, Stein-thinned, uneven weights, repeated draws"),
        ("inconclusive", "hard bound, jump, wrong gradient, no gradient, too few effective draws"),
        ("inconclusive", "too few effective draws for a band, rounded draws"),
        ("pass", "dependent chains, no moves, slow mixing"),
    ],
)
def test_the_usual_verdicts(verdict, names):
    assert {seen(name).verdict for name in names.split(", ")} == {verdict}


def test_an_overflowing_gradient_does_not_condemn_its_draw():
    found = causes.chains.overflowing_gradient(A, 1, 9, [])
    assert (found.verdict, found.cause.name) == ("inconclusive", "non-finite scores")


def test_a_mismatch_fails_its_row_and_carries_its_errors():
    findings = judge(evidence({B: MISMATCH}, errors=Errors({B: {"variables": ["x"]}})))
    facts = {"variables": ["x"], "statistics": {"marginal": "location"}}
    assert findings == [finding("fail", "mismatch", facts, row=B, variables=("x",))]


@pytest.mark.parametrize(
    ("fault", "pooled", "verdict"),
    [
        (FROZEN, PASSING, "fail"),
        (seen("on a bound"), PASSING, "inconclusive"),
        (COPIED, PASSING, "pass"),
        (COPIED, MISMATCH, "fail"),
    ],
)
def test_the_pooled_draws_are_no_better_than_a_broken_chain(fault, pooled, verdict):
    findings = judge(evidence({POOLED: pooled}, {D: fault}))
    assert (told(findings, A), told(findings, POOLED)) == ([], [(verdict, "broken chains")])
    assert only(findings, fault.cause.name, D) == replace(fault, row=D)
    facts = only(findings, "broken chains", POOLED).facts
    assert facts["chains"] == [fault]
    assert [f.cause.name for f in facts["rest"] if f.stands] == ["mismatch"] * bool(pooled.fired)


def test_no_chain_is_left():
    findings = judge(evidence(faults=dict.fromkeys(CHAINS, FROZEN)))
    assert only(findings, "broken chains", POOLED).facts["rest"] is None
    assert {f.verdict for f in findings} == {"fail"}


def test_an_invalid_test_neither_passes_nor_fails():
    findings = judge(evidence({A: MISMATCH}, test={"invalid": (seen("repeated draws"),)}))
    assert [told(findings, row) for row in ROWS] == [[("inconclusive", "repeated draws")]] * 5


@pytest.mark.parametrize(("excess", "verdict"), [(19.9, "inconclusive"), (20, "fail")])
def test_a_stall_counts_for_its_chain_and_the_pooled_draws(excess, verdict):
    findings = judge(evidence({B: TOO_SHORT, C: TOO_SHORT}, stalls={B: stall(excess)}))
    assert told(findings, B) == told(findings, POOLED) == [(verdict, "stalled")]
    assert told(findings, A) == []
    assert only(findings, "too few effective draws", C).facts == {"blocks": 2}


def test_the_worst_stall_speaks_for_the_pooled_draws():
    stalls = {A: stall(10, count=900), B: stall(30, count=100), C: stall(25, count=200)}
    assert only(judge(evidence(stalls=stalls)), "stalled", POOLED).facts == {"count": 200}


@pytest.mark.parametrize(("size", "verdict"), [(19.9, "inconclusive"), (20, "pass")])
def test_low_power_is_named_only_where_it_would_hide_behind_a_pass(size, verdict):
    low = low_power(size, {"parameters": ["x"]})
    rows = {A: replace(PASSING, low_power=low), B: replace(MISMATCH, low_power=low)}
    findings = judge(evidence(rows | {C: rows[A]}, test=heavy(0.55), stalls={C: stall(6)}))
    assert told(findings, A) == [(verdict, "low power"), ("pass", "heavy tails")]
    assert [f.facts for f in findings if f.cause.name == "low power"] == [{"parameters": ["x"]}]


@pytest.mark.parametrize(
    ("row", "pareto_k", "verdict"),
    [(PASSING, 0.6, "pass"), (PASSING, 0.61, "inconclusive"), (MISMATCH, 0.55, "fail")],
)
def test_heavy_tails(row, pareto_k, verdict):
    found = only(judge(evidence({A: row}, test=heavy(pareto_k))), "heavy tails", A)
    assert (found.verdict, found.facts) == (verdict, {"pareto_k": pareto_k, "outcome": verdict})


def test_a_row_with_too_few_blocks_can_still_fail_for_its_tail():
    short = replace(TOO_SHORT, fired=WRONG_TAIL.fired)
    findings = judge(
        evidence({POOLED: short}, test=heavy(0.7), regions=Regions(tails=(tail(0.1),)))
    )
    expected = [("fail", "unvisited tail"), ("inconclusive", "too few effective draws")]
    assert told(findings, POOLED) == expected


@pytest.mark.parametrize(("hamiltonian", "step"), [(True, 1), (False, -1)])
def test_a_tail_is_told_before_the_mismatch_only_for_hmc(hamiltonian, step):
    row = replace(MISMATCH, fired=MISMATCH.fired | WRONG_TAIL.fired | WRONG_MODE.fired)
    regions = modes(mode("a", 0.5, 0.9), mode("b", 0.5, 0.1), tails=(tail(0.1),))
    findings = judge(evidence({POOLED: row}, regions=regions, run=Run(is_hamiltonian=hamiltonian)))
    expected = ["wrong mode weights", *["unvisited tail", "mismatch"][::step]]
    assert told(findings, POOLED) == [("fail", cause) for cause in expected]


def test_dependence_is_noted_of_the_pooled_draws():
    findings = judge(evidence(test={"dependence": seen("dependent chains")}))
    assert findings == [finding("pass", "dependent chains", row=POOLED)]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (Variables(), [("inconclusive", "nothing to test")]),
        (Variables(by_steps=("k",)), []),
        (Variables(by_scores=1, defects=(seen("jump"),)), [("inconclusive", "jump")]),
    ],
)
def test_variables_that_nothing_could_test(variables, expected):
    assert told(judge(evidence(variables=variables)), A) == expected


def test_every_row_names_the_variables_that_were_not_tested():
    findings = judge(evidence(faults={D: FROZEN}, variables=Variables(1, not_tested={"k": "why"})))
    for row in ROWS:
        note = finding("pass", "not tested", {"variables": {"k": "why"}}, row)
        assert only(findings, "not tested", row) == note
