"""The rules for chains that lean on the pooled draws, and for those unlike the others."""

from dataclasses import replace

import pytest

from arviz_nksd.values import POOLED, Extreme, Nesting
from arviz_nksd.verdict.findings import verdict_of
from arviz_nksd.verdict.judge import judge
from tests.verdict.made import (
    MISMATCH,
    PASSING,
    TOO_SHORT,
    A,
    B,
    evidence,
    low_power,
    mode,
    modes,
    seen,
    stall,
    told,
)

LEANING = replace(TOO_SHORT, can_lean=True)


def with_a_stray(way="location", row=LEANING, **fields):
    strays = (seen("stray chain", {"chain": B, "way": way}),)
    rows = {A: LEANING, B: replace(row, strays=strays), POOLED: replace(PASSING, strays=strays)}
    return judge(evidence(rows, **fields))


@pytest.mark.parametrize("row", [LEANING, replace(PASSING, low_power=low_power(5), can_lean=True)])
def test_a_short_chain_passes_with_the_pool(row):
    findings = judge(evidence({A: row}))
    assert (told(findings, A), verdict_of(findings)) == ([("pass", "short chain")], "pass")
    assert verdict_of(judge(evidence({A: replace(row, can_lean=False)}))) == "inconclusive"


@pytest.mark.parametrize("pooled", [MISMATCH, TOO_SHORT])
def test_a_short_chain_does_not_pass_without_it(pooled):
    findings = judge(evidence({A: LEANING, POOLED: pooled}))
    assert told(findings, A) == [("inconclusive", "short chain")]


def test_a_chain_that_has_a_verdict_does_not_lean():
    assert told(judge(evidence({A: replace(PASSING, can_lean=True)})), A) == []
    findings = judge(evidence({A: LEANING}, stalls={A: stall(30)}))
    assert told(findings, A) == [("fail", "stalled")]


def test_a_stray_fails_itself_and_the_pool_but_no_other_chain():
    findings = with_a_stray()
    assert told(findings, B) == told(findings, POOLED) == [("fail", "stray chain")]
    assert told(findings, A) == [("pass", "short chain")]


def test_a_better_account_takes_the_place_of_a_stray():
    assert told(with_a_stray(row=MISMATCH), B) == [("fail", "mismatch")]
    assert told(with_a_stray(stalls={B: stall(30)}), POOLED) == [("fail", "stalled")]


@pytest.mark.parametrize(
    ("way", "share", "is_told"),
    [("location", 0.25, False), ("location", 0.0, True), ("stall", 0.25, True)],
)
def test_a_chain_in_another_mode_is_no_stray(way, share, is_told):
    shares = {"x=0": 1 - share, "x=9": share}
    found = modes(*(mode(at, 0.5, part)._replace(share=part) for at, part in shares.items()))
    assert (("fail", "stray chain") in told(with_a_stray(way, regions=found), B)) == is_told


def test_the_limit_on_r_hat():
    plain = Extreme(1.02, "x", if_stationary=1.03)
    assert [plain.limit(asked) for asked in (1.005, 1.01, 1.05)] == [1.005, 1.03, 1.05]
    assert plain._replace(ess_shortfall=1.1).limit(1.01) == 1.01
    assert Extreme(1.02, "x", nesting=Nesting(8, 4, True, 1.04)).limit(1.005) == 1.04
