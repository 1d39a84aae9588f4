"""What to change, and which finding explains the others."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.evidence.values import Change, Extreme, Geometry, Observation, SamplerSigns
from arviz_nksd.verdict.advice import advice_notes, changes_to_make, explain, sampler_notes
from arviz_nksd.verdict.findings import Explanation, Finding, Limits, unwrapped
from arviz_nksd.verdict.judge import USUAL_LIMITS
from tests.verdict.made import FROZEN, A, B, D, evidence, stall

FORM, DENSE = Change("non-centre", 20, "theta"), Change("dense mass", 5, "beta")


def examined(*changes, **fields):
    return evidence(geometry=Geometry(changes), length=1000, **fields)


def failing(*causes):
    return [Finding("fail", cause) for cause in causes]


def test_the_signs_of_the_sampler_are_notes():
    assert sampler_notes(evidence()) == []
    assert sampler_notes(evidence(signs=SamplerSigns(4000, 0, {A: 0.3}))) == []
    signs = SamplerSigns(4000, 1, {A: 0.29, B: 0.9, D: 0.1})
    depth = {"count": 1, "transitions": 4000, "library": "NumPyro"}
    energy = {"chains": [A, D], "value": 0.1, "limit": 0.3}
    assert sampler_notes(evidence(signs=signs, library="NumPyro")) == [
        Finding("pass", "largest tree depth", depth, criterion="sampler"),
        Finding("pass", "low E-BFMI", energy, criterion="sampler"),
    ]


@pytest.mark.parametrize(
    ("ess", "r_hat", "draws"),
    [
        (400, 1.0, None),
        (390, 1.0, 1600),
        (40, 1.0, 15_000),
        (200, 1.041, 6200),
        (900, 1.099, 15_000),
    ],
)
def test_more_draws_meet_the_worse_limit_with_a_margin(ess, r_hat, draws):
    found = examined(ess=Extreme(ess, "slow"), r_hat=Extreme(r_hat, "apart"))
    expected = (Change("more draws", 1, "slow", facts={"draws": draws}),) if draws else ()
    assert changes_to_make(found, USUAL_LIMITS) == expected
    assert changes_to_make(found, Limits()) == ()


def test_without_ess_more_draws_name_the_parameter_of_r_hat():
    found = replace(examined(r_hat=Extreme(1.025, "apart")), length=2)
    [change] = changes_to_make(found, USUAL_LIMITS)
    assert (change.variable, change.facts) == ("apart", {"draws": 8})


@pytest.mark.parametrize(
    "trouble",
    [
        {"divergences": 1},
        {"r_hat": Extreme(1.11, "x")},
        {"r_hat": Extreme(math.nan, "x")},
        {"ess": Extreme(39, "x")},
        {"stalls": {A: stall(9)}},
        {"faults": {D: FROZEN}},
    ],
)
def test_more_draws_cure_no_other_trouble(trouble):
    short = {"ess": Extreme(100, "x"), "r_hat": Extreme(1.1, "x"), "divergences": 0}
    assert advice_notes(examined(**short)) == []
    assert changes_to_make(examined(**short | trouble), USUAL_LIMITS) == ()
    assert advice_notes(examined(**short | trouble)) == [Finding("pass", "trouble remains")]


def test_a_change_of_geometry_comes_before_more_draws():
    short = examined(FORM, DENSE, ess=Extreme(100, "x"), hamiltonian=True)
    assert changes_to_make(short, USUAL_LIMITS) == (FORM, DENSE)
    assert advice_notes(replace(short, divergences=5)) == []
    assert advice_notes(replace(short, hamiltonian=False)) == [Finding("pass", "not NUTS")]
    assert changes_to_make(replace(short, geometry=None), USUAL_LIMITS) == ()
    unseen = replace(short, geometry=Geometry((), (Observation("why"),), examined=False))
    assert changes_to_make(unseen, USUAL_LIMITS) == ()
    assert advice_notes(replace(unseen, divergences=5)) == [Finding("pass", "why")]


@pytest.mark.parametrize(
    ("hamiltonian", "order"),
    [
        (True, ["frozen", "missed mode", "divergences", "stalled", "mismatch"]),
        (False, ["frozen", "minor mode", "mismatch", "unvisited tail", "stalled"]),
    ],
)
def test_the_finding_that_explains_the_others(hamiltonian, order):
    order, found = (
        [*order, "jump", "high R-hat", "low ESS", "not computable"],
        evidence(hamiltonian=hamiltonian),
    )
    for first, cause in enumerate(order):
        findings = failing(*reversed(order[first:]))
        assert explain(found, findings, USUAL_LIMITS) == Explanation(Finding("fail", cause))
    excused = Finding("fail", "mismatch", excused=True)
    assert explain(found, [Finding("pass", "symmetry"), excused], USUAL_LIMITS) is None


@pytest.mark.parametrize(
    ("change", "hamiltonian", "causes", "cured"),
    [
        (FORM, True, ["divergences", "mismatch", "low ESS"], {"divergences", "low ESS"}),
        (FORM, True, ["missed mode", "low ESS"], set()),
        (FORM, True, ["divergences", "too few mode switches"], {"divergences"}),
        (FORM, False, ["too few mode switches", "stalled"], set()),
        (FORM, False, ["low ESS"], set()),
        (DENSE, True, ["divergences", "low ESS"], set()),
        (DENSE, True, ["low ESS"], {"low ESS"}),
    ],
)
def test_a_change_leads_only_if_it_bears_on_the_likeliest_cause(change, hamiltonian, causes, cured):
    found = examined(change, FORM, hamiltonian=hamiltonian)
    said = explain(found, failing(*causes), USUAL_LIMITS)
    changes = (change, FORM) if cured else ()
    assert said == Explanation(Finding("fail", causes[0]), changes, frozenset(cured))


def test_more_draws_cure_a_short_run_of_any_sampler_and_no_mismatch():
    found = examined(ess=Extreme(100, "x"))
    assert explain(found, failing("low ESS"), USUAL_LIMITS).cured == {"low ESS"}
    assert explain(found, failing("low ESS", "mismatch"), USUAL_LIMITS).changes == ()


def test_beside_a_broken_chain_the_findings_of_the_others_stand_for_the_pooled_row():
    rest = [Finding("fail", "mismatch")]
    wrapper = Finding("fail", "broken chains", {"rest": rest}, row="pooled")
    assert unwrapped([wrapper]) == [Finding("fail", "mismatch", row="pooled")]
    assert unwrapped([Finding("fail", "broken chains", {"rest": None}, row="pooled")]) == []
