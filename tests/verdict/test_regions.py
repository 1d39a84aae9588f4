"""The rules for modes and tails."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.core.record import Raised
from arviz_nksd.values import POOLED, Regions, RowTest, Variables
from arviz_nksd.verdict.judge import judge
from arviz_nksd.verdict.regions import mass_doubts, near_divergences, unseen_mass
from tests.verdict.made import (
    MISMATCH,
    WRONG_MODE,
    WRONG_TAIL,
    A,
    B,
    D,
    evidence,
    finding,
    mode,
    modes,
    only,
    seen,
    tail,
    told,
)


def test_wrong_weights_name_the_mode_with_too_many_draws():
    full = mode("b", (0.2, 0.125, 0.5), {A: 0.4}, switches=70)
    findings = judge(
        evidence({A: WRONG_MODE}, regions=modes(mode("a", 0.8, 0.6, switches=70), full))
    )
    facts = {"mode": 1, "where": "b", "share": 0.4, "mass": 0.2, "mass_se": 0.0625}
    facts |= {"mass_at_most": 0.5, "switches": 70, "tested": True, "found_by": []}
    assert findings == [finding("fail", "wrong mode weights", facts, row=A)]


@pytest.mark.parametrize(
    ("share", "at_most", "cause"),
    [
        (0.96, 0.009, "minor mode"),
        (0.95, 0.009, "wrong mode weights"),
        (1, 0.01, "wrong mode weights"),
    ],
)
def test_a_minor_mode_has_nearly_all_of_a_row_and_no_mass(share, at_most, cause):
    regions = modes(mode("a", 0.99, 0.04), mode("b", (0, 0, at_most), {D: share}))
    found = only(judge(evidence({D: WRONG_MODE}, regions=regions)), cause, D)
    assert (found.verdict, found.facts["where"]) == ("fail", "b")


def test_modes_with_one_name_are_still_two():
    regions = modes(mode("a", 0.5, 0.1), mode("a", 0.5, 0.9))
    found = only(judge(evidence({A: WRONG_MODE}, regions=regions)), "wrong mode weights", A)
    assert found.facts["mode"] == 1


def test_the_heaviest_missed_mode_fails_the_pooled_draws_once():
    regions = modes(
        mode("a", 0.3, 1, expected=1), mode("b", 0.1, 0), mode("c", 0.5, 0), mode("d", 0.1, 0)
    )
    findings = judge(evidence({A: WRONG_MODE, POOLED: WRONG_MODE}, regions=regions))
    assert told(findings, POOLED) == [("fail", "missed mode")]
    assert only(findings, "missed mode", POOLED).facts["where"] == "c"
    assert told(findings, A) == [("fail", "wrong mode weights")]


@pytest.mark.parametrize(("least", "noted"), [(0.01, True), (0.009, False)])
@pytest.mark.parametrize("tested", [True, False])
def test_a_missed_mode_that_fails_nothing_is_noted(least, noted, tested):
    regions = modes(mode("a", 0.9, 1, expected=1), mode("b", (0.1, least, 0.2), 0, tested=tested))
    findings = judge(evidence(regions=regions))
    assert [(f.verdict, f.cause.name, f.row) for f in findings] == [
        ("pass", "missed mode", POOLED)
    ] * noted
    assert [f.facts["where"] for f in findings] == ["b"] * noted
    without_a_test = replace(evidence(regions=regions), stein=None)
    assert len(unseen_mass(without_a_test)) == noted


def test_a_stored_hunt_is_noted_beside_wrong_weights():
    regions = modes(mode("a", 0.2, 0.9), mode("b", 0.2, 0.1), mode("c", 0.6, 0, tested=False))
    findings = judge(evidence({POOLED: WRONG_MODE}, regions=regions))
    assert told(findings, POOLED) == [("fail", "wrong mode weights"), ("pass", "missed mode")]


@pytest.mark.parametrize(
    ("expected", "share", "switches", "cause"),
    [
        ((0.3, 0.1, 0.41), 0.3, 0, "modes not weighed"),
        ((0.2, 0, 0.3), 0.3, 0, None),
        ((0.5, 0.4, 0.6), 0.5, 0, None),
        ((0.3, 0.1, 0.41), 0.3, 1, None),
        ((0.3, 0.2, 0.34), 0.5, 5, "too few mode switches"),
        ((0, 0, 0), 0.15, 5, None),
        ((0.8, 0.8, 0.8), 0.5, 5, None),
    ],
)
def test_doubts_about_a_share(expected, share, switches, cause):
    doubted = mode("b", 0.3, {A: share}, expected=expected, switches=switches)
    findings = judge(evidence(regions=modes(mode("a", 0.7, 0.7), doubted)))
    said = [(f.verdict, f.cause.name, f.row, f.facts["where"], f.facts["share"]) for f in findings]
    assert said == ([("inconclusive", cause, A, "b", share)] if cause else [])


@pytest.mark.parametrize(
    ("mass", "share", "noted"), [(0.001, 0.001, True), ((0.01, 0, 1), 0, True), (0.009, 0, False)]
)
def test_a_symmetry_is_noted_if_it_has_draws_or_mass(mass, share, noted):
    findings = judge(evidence(regions=modes(mode("a", 0.99, 0.99), mode("b c", mass, share))))
    assert findings == [finding("pass", "symmetry", {"places": ["b", "c"]}, POOLED)] * noted


@pytest.mark.parametrize(("mass", "matters"), [(0.5, True), (0.01, True), (0.009, False)])
def test_the_first_tail_is_named_with_the_heaviest_other_that_matters(mass, matters):
    regions = Regions(tails=(tail(0.125), tail(0.005, "small"), tail(mass, "other")))
    facts = {"parameter": "tau", "side": "below", "value": 0.5, "mass": 0.125, "mass_se": 0.25}
    facts["elements"] = 1
    if matters:
        facts["next_tail"] = {**facts, "parameter": "other", "mass": mass}
    findings = judge(evidence({POOLED: WRONG_TAIL}, regions=regions))
    assert findings == [finding("fail", "unvisited tail", facts, POOLED)]


@pytest.mark.parametrize(
    ("tails", "parameter", "near"),
    [
        ((tail(0.009, rank=0.9),), None, False),
        ((tail(0.005), tail(0.005, "other")), "tau", False),
        ((tail(0.01, rank=0.59), tail(0.1, "other")), "tau", False),
        ((tail(0.2), tail(0.1, "other", rank=0.6)), "other", True),
    ],
)
def test_the_tail_near_the_divergences(tails, parameter, near):
    found = near_divergences(evidence(regions=Regions(tails=tails)))
    assert (found.pop("tail") or {}).get("parameter") == parameter
    assert found == {"near": near, "looked": True, "selected": False, "partial": [], "necks": 0}


def test_a_search_near_the_divergences_that_was_not_whole():
    assert near_divergences(evidence()) is None
    assert near_divergences(evidence(regions=seen("no moves")))["looked"] is False
    gaps = (
        seen("not searched", {"what": "tails", "why": "this"}),
        seen("not searched", {"what": "dependence", "why": "another"}),
        seen("no hunt", {"why": "that"}),
    )
    found = near_divergences(
        evidence(regions=Regions(gaps=gaps), variables=Variables(1, unselected=2))
    )
    assert (found["partial"], found["selected"]) == (["this"], True)


def test_what_the_moves_left_out_is_noted():
    gaps = tuple(map(seen, ("not searched", "no hunt", "smaller hunt")))
    findings = judge(
        evidence(regions=Regions(gaps=gaps, left_out=(B,)), raised=Raised(3, "KeyError"))
    )
    assert findings == [
        finding("pass", "not moved", {"chains": [B]}, B),
        finding("pass", "density raised", {"points": 3, "first": "KeyError"}, POOLED),
        finding("pass", "not searched", row=POOLED),
        finding("pass", "not moved", {"chains": [B]}, POOLED),
        finding("pass", "no hunt"),
        finding("pass", "smaller hunt"),
    ]
    assert judge(evidence(regions=seen("no moves"))) == [finding("pass", "no moves")]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({}, None),
        ({POOLED: WRONG_MODE}, None),
        ({POOLED: RowTest(p_value=0.0)}, None),
        ({POOLED: replace(WRONG_TAIL, p_value=math.nan)}, None),
        ({A: MISMATCH}, "masses of wrong draws"),
        ({POOLED: RowTest()}, "masses of untested draws"),
    ],
)
def test_masses_need_draws_that_fit(rows, cause):
    assert mass_doubts(evidence(rows)) == ([finding("pass", cause)] if cause else [])


def test_a_frozen_chain_is_named_beside_several_modes():
    regions = modes(*(mode(name, 0.5, 0.5)._replace(share=0.5) for name in "ab"))
    frozen = RowTest(strays=(seen("frozen", {"chain": A}),))
    assert told(judge(evidence({A: frozen}, regions=regions)), A) == [("fail", "frozen")]
