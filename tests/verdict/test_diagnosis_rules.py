"""Which finding explains the others, whose it is, and whether a change cures it."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Reparametrize
from arviz_nksd.causes.faults import LongerWarmUp, ProperPrior, Smooth
from arviz_nksd.values import POOLED, Extreme
from arviz_nksd.verdict.diagnosis import diagnose, with_the_plan
from arviz_nksd.verdict.findings import USUAL_LIMITS, unwrapped
from tests.verdict.made import DENSE, FORM, NUTS, A, B, C, D, evidence, examined, finding


def failing(*causes):
    return [finding("fail", cause) for cause in causes]


def said(findings, made=None):
    return diagnose(made or evidence(), findings, USUAL_LIMITS)


def mismatch(row, mean_error, parameter="x", **facts):
    facts = {"fault": "parameter", "parameter": parameter, "mean_error": mean_error, **facts}
    return finding("fail", "mismatch", facts, row, variables=(parameter,))


def stalled(row, count=100, verdict="fail"):
    return finding(verdict, "stalled", {"count": count}, row)


MODES = ["missed mode", "minor mode", "wrong mode weights", "too few mode switches"]


@pytest.mark.parametrize(
    ("run", "order"),
    [
        (NUTS, ["frozen", *MODES, "unvisited tail", "divergences", "stalled", "mismatch"]),
        (Run(), ["non-finite draws", "frozen", "minor mode", "mismatch", "unvisited tail"]),
    ],
)
def test_the_finding_that_explains_the_others(run, order):
    order = [*order, "jump", "high R-hat", "low ESS", "heavy tails", "not computable"]
    for first, cause in enumerate(order):
        assert said(failing(*reversed(order[first:])), evidence(run=run)).cause == cause


def test_what_does_not_stand_has_no_diagnosis():
    assert said([finding("pass", "symmetry"), finding("fail", "mismatch", excused=True)]) is None


@pytest.mark.parametrize(
    ("rows", "verdict", "cause"),
    [
        ((A, POOLED), "fail", "stalled"),
        ((A, B, POOLED), "fail", "mismatch"),
        ((A, POOLED), "inconclusive", "mismatch"),
    ],
)
def test_a_certain_stall_explains_the_mismatch_of_its_own_rows(rows, verdict, cause):
    stalls = [stalled(row, verdict=verdict) for row in (A, POOLED)]
    assert said([*stalls, *(mismatch(row, 0.5) for row in rows)]).cause == cause


@pytest.mark.parametrize(
    ("change", "run", "causes", "cured"),
    [
        (FORM, NUTS, ["divergences", "mismatch", "low ESS"], {"divergences", "low ESS"}),
        (FORM, NUTS, ["missed mode", "low ESS"], set()),
        (FORM, NUTS, ["divergences", "too few mode switches"], {"divergences"}),
        (FORM, NUTS, ["mismatch", "too few mode switches"], set()),
        (FORM, NUTS, ["too few mode switches", "jump"], set()),
        (FORM, Run(), ["too few mode switches", "stalled"], set()),
        (FORM, Run(), ["low ESS"], set()),
        (DENSE, NUTS, ["divergences", "low ESS"], set()),
        (DENSE, NUTS, ["low ESS"], {"low ESS"}),
    ],
)
def test_a_change_leads_only_if_it_bears_on_the_likeliest_cause(change, run, causes, cured):
    findings, second = failing(*reversed(causes)), DENSE if change is FORM else FORM
    found = said(findings, examined(change, second, run=run))
    assert found.finding == findings[-1]
    assert {f.cause.name for f in findings if found.is_cured(f)} == cured
    expected = ((change, second), change.cause, change.variables) if cured else ((), causes[0], ())
    assert (found.changes, found.cause, found.variables) == expected


def test_more_draws_cure_a_short_run_of_any_sampler_and_nothing_else():
    made = examined(ess=Extreme(100, "x[0]", variables=("x",)))
    found = said(failing("low ESS"), made)
    assert (found.cause, found.variables) == ("too short", ("x",))
    assert said(failing("low ESS", "mismatch"), made).changes == ()
    assert said(failing("divergences", "too few mode switches"), made).cause == MODES[-1]


@pytest.mark.parametrize(
    ("errors", "chains"),
    [
        ({A: 0.75, POOLED: 0.5}, ()),
        ({A: 0.8, B: 0.7, C: -2, POOLED: 0.5}, (C, A)),
        ({A: 0.8, D: math.nan, POOLED: 0.5}, (D, A)),
        ({A: 0.1, B: 0.2}, (B, A)),
    ],
)
def test_a_chain_is_blamed_only_if_it_is_clearly_worse_than_the_pool(errors, chains):
    found = said([mismatch(row, error, parameter=row) for row, error in errors.items()])
    worst = (*chains, POOLED)[0]
    assert (found.chains, found.finding.row, found.variables) == (chains, worst, (worst,))


def test_an_sd_counts_as_much_as_a_mean_and_only_figures_set_a_chain_apart():
    assert said([mismatch(A, 0, sd_ratio=2), mismatch(POOLED, 0.1)]).chains == (A,)
    assert said([mismatch(A, 9, fault="shape"), mismatch(POOLED, 0.1)]).chains == ()
    no_figures = finding("fail", "mismatch", row=POOLED)
    assert said([mismatch(A, 0.01), no_figures]).chains == (A,)


def test_the_longest_stall_leads_and_no_chain_is_blamed_for_r_hat():
    found = said([stalled(A, 100), stalled(B, 200), stalled(POOLED, 200)])
    assert (found.chains, found.of_rows) == ((B, A), ((stalled(B, 200), [B, A, POOLED]),))
    assert said(failing("high R-hat")).chains == said(failing("high R-hat")).of_rows == ()


def test_findings_that_say_the_same_are_told_once():
    pooled, apart = mismatch(POOLED, 0.5), mismatch(C, 2, "y")
    others = [mismatch(A, 0.6, "z"), mismatch(B, 0.4), apart, mismatch(D, 1, "y"), pooled]
    assert said(others).of_rows == ((pooled, [POOLED, A, B]), (apart, [C, D]))
    modes = [finding("fail", "minor mode", {"mode": n}, row) for row, n in ((A, 1), (B, 2), (C, 1))]
    assert [rows for _, rows in said([*modes, stalled(D)]).of_rows] == [[A, C], [B], [D]]
    assert len(said([stalled(A), finding("fail", "frozen", row=B)]).of_rows) == 2


def test_beside_a_broken_chain_the_findings_of_the_others_stand_for_the_pooled_row():
    wrapper = finding("fail", "broken chains", {"rest": failing("mismatch")}, row=POOLED)
    assert unwrapped([stalled(A), wrapper]) == [stalled(A), finding("fail", "mismatch", row=POOLED)]
    assert unwrapped([finding("fail", "broken chains", {"rest": None}, row=POOLED)]) == []


def test_strays_speak_for_themselves_and_are_grouped_by_their_way():
    def stray(chain, way, row):
        return finding("fail", "stray chain", {"chain": chain, "way": way}, row)

    ways = {A: "scale", B: "location", C: "scale"}
    found = said([stray(chain, way, row) for chain, way in ways.items() for row in (chain, POOLED)])
    assert found.chains == (A, B, C)
    assert [set(rows) for _, rows in found.of_rows] == [{A, C, POOLED}, {B, POOLED}]


JUMP = Smooth(subjects=("when",), variables=("when",))
IMPROPER = ProperPrior(subjects=("b",), variables=("b",), way="grows", is_flat=True)


@pytest.mark.parametrize(
    ("change", "run", "causes", "expected"),
    [
        (JUMP, NUTS, ["frozen", "minor mode", "mismatch", "low ESS"], "jump"),
        (JUMP, NUTS, ["mismatch"], "mismatch"),
        (JUMP, Run(), ["low ESS"], "low ESS"),
        (IMPROPER, Run(), ["mismatch", "high R-hat"], "improper posterior"),
        (FORM, NUTS, ["minor mode", "low ESS"], "minor mode"),
        (FORM, replace(NUTS, step_sizes={A: 0.5, B: 0.01}), ["minor mode", "low ESS"], "funnel"),
        (FORM, replace(NUTS, step_sizes={A: 0.5, B: 0.1}), ["minor mode", "low ESS"], "minor mode"),
    ],
)
def test_a_fault_explains_what_would_otherwise_come_first(change, run, causes, expected):
    assert said(failing(*causes), examined(change, run=run)).cause == expected


@pytest.mark.parametrize(("divergences", "expected"), [(250, "frozen"), (251, "funnel")])
def test_a_funnel_explains_a_frozen_chain_that_keeps_diverging(divergences, expected):
    made = examined(FORM, run=NUTS, divergences=divergences)
    assert said(failing("frozen", "divergences"), made).cause == expected


def test_a_funnel_whose_neck_the_others_miss_explains_a_frozen_chain():
    made = examined(FORM, run=NUTS, divergences=40)
    assert said(failing("frozen", "unvisited tail", "divergences"), made).cause == "funnel"


@pytest.mark.parametrize(("parameter", "expected"), [("tau", "funnel"), ("theta", "mismatch")])
def test_a_form_explains_a_mismatch_only_in_a_variable_that_it_slows(parameter, expected):
    made = examined(FORM, run=NUTS, ess=Extreme(90, "tau", failing={"tau": 90}))
    assert said([mismatch(A, 1, parameter), *failing("low ESS")], made).cause == expected


@pytest.mark.parametrize(("slow", "expected"), [("tau", "funnel"), ("other", "mismatch")])
def test_a_form_that_slows_the_chains_explains_many_small_errors(slow, expected):
    made = examined(FORM, run=NUTS, ess=Extreme(90, slow, failing={slow: 90}))
    diffuse = finding("fail", "mismatch", {"fault": "many small errors"}, A)
    assert said([diffuse, *failing("low ESS")], made).cause == expected


@pytest.mark.parametrize(
    ("cause", "gain", "named"),
    [
        ("divergences", 30, "wrong form"),
        ("divergences", 2, "divergences"),
        ("divergences", float("nan"), "divergences"),
        ("unvisited tail", 30, "unvisited tail"),
    ],
)
def test_the_form_is_blamed_for_a_bare_symptom_only_if_another_would_gain_much(cause, gain, named):
    rewriting = Reparametrize(subjects=("u",), variables=("u",), gain=gain)
    made = examined(run=NUTS, divergences=9, rewriting=rewriting)
    diagnosis = diagnose(made, [finding("fail", cause)], USUAL_LIMITS)
    assert with_the_plan(diagnosis, made).cause == named


@pytest.mark.parametrize(
    ("modes", "named"),
    [
        (finding("fail", "minor mode"), "minor mode"),
        (finding("inconclusive", "modes not weighed"), "failed warm-up"),
    ],
)
def test_only_modes_that_were_weighed_outrank_a_failed_warm_up(modes, named):
    made = examined(LongerWarmUp(subjects=(), variables=(), ratios={}, tune=2000), run=NUTS)
    assert diagnose(made, [modes, *failing("high R-hat")], USUAL_LIMITS).cause == named
