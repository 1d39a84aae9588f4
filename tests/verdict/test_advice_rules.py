"""What to change, and what the advice leaves unsaid."""

import math
from dataclasses import replace

import pytest

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import MoreDraws
from arviz_nksd.values import Extreme, Geometry, SamplerSigns
from arviz_nksd.verdict.advice import advice_notes, changes_to_make, lasting_troubles, sampler_notes
from arviz_nksd.verdict.findings import USUAL_LIMITS, Limits
from tests.verdict.made import (
    DENSE,
    FORM,
    FROZEN,
    NUTS,
    A,
    B,
    D,
    evidence,
    examined,
    finding,
    seen,
    stall,
)


def test_the_signs_of_the_sampler_are_notes():
    assert sampler_notes(evidence()) == []
    assert sampler_notes(evidence(signs=SamplerSigns(4000, 0, {A: 0.3}))) == []
    signs = SamplerSigns(4000, 1, {A: 0.29, B: 0.9, D: 0.1})
    depth = {"count": 1, "transitions": 4000, "library": "NumPyro", "higher": "max_tree_depth=12"}
    energy = {"chains": [A, D], "value": 0.1, "limit": 0.3}
    assert sampler_notes(evidence(signs=signs, run=Run("NumPyro"))) == [
        finding("pass", "largest tree depth", depth, criterion="sampler"),
        finding("pass", "low E-BFMI", energy, criterion="sampler"),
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
    found = examined(
        ess=Extreme(ess, "slow[0]", variables=("slow",)), r_hat=Extreme(r_hat, "apart")
    )
    expected = (
        (MoreDraws(subjects=("slow[0]",), variables=("slow",), draws=draws),) if draws else ()
    )
    assert changes_to_make(found, USUAL_LIMITS) == expected
    assert changes_to_make(found, Limits()) == ()


@pytest.mark.parametrize(
    ("r_hat", "ess_shortfall", "draws"), [(1.03, 1, []), (1.03, 1.2, [1800]), (1.052, 1.2, [7900])]
)
def test_no_draws_are_asked_for_an_r_hat_that_chance_explains(r_hat, ess_shortfall, draws):
    worst = Extreme(r_hat, "x", if_stationary=1.04, ess_shortfall=ess_shortfall)
    changes = changes_to_make(examined(r_hat=worst), USUAL_LIMITS)
    assert [change.draws for change in changes] == pytest.approx(draws, abs=100)


def test_without_ess_more_draws_name_the_parameter_of_r_hat():
    found = replace(examined(r_hat=Extreme(1.025, "apart")), length=2)
    [change] = changes_to_make(found, USUAL_LIMITS)
    assert (change.subjects, change.options) == (("apart",), {"draws": 8})


@pytest.mark.parametrize(
    ("trouble", "sign"),
    [
        ({"divergences": 1}, "divergences"),
        ({"r_hat": Extreme(1.11, "x")}, "chains that are far apart"),
        ({"r_hat": Extreme(math.nan, "x")}, "no R-hat or ESS"),
        ({"ess": Extreme(39, "x")}, "hardly any effective draws"),
        ({"has_stray": True}, "a chain that is unlike the others"),
        ({"stalls": {A: stall(9)}}, "a stalled chain"),
        ({"faults": {D: FROZEN}}, "a chain that cannot be used"),
    ],
)
def test_more_draws_cure_no_other_trouble(trouble, sign):
    short = {"ess": Extreme(100, "x"), "r_hat": Extreme(1.1, "x"), "divergences": 0}
    assert advice_notes(examined(**short)) == []
    assert changes_to_make(examined(**short | trouble), USUAL_LIMITS) == ()
    assert advice_notes(examined(**short | trouble)) == [seen("trouble remains", {"signs": [sign]})]


def test_a_change_of_geometry_comes_before_more_draws():
    short = examined(FORM, DENSE, ess=Extreme(100, "x"), run=NUTS)
    assert changes_to_make(short, USUAL_LIMITS) == (FORM, DENSE)
    assert advice_notes(replace(short, divergences=5)) == []
    assert advice_notes(replace(short, run=Run())) == [finding("pass", "not NUTS")]
    assert changes_to_make(replace(short, geometry=None), USUAL_LIMITS) == ()
    unseen = replace(short, geometry=Geometry((), (seen("geometry not examined"),), examined=False))
    assert changes_to_make(unseen, USUAL_LIMITS) == ()
    assert advice_notes(replace(unseen, divergences=5)) == [
        finding("pass", "geometry not examined")
    ]


def test_many_short_chains_are_not_told_to_draw_more():
    short = examined(ess=Extreme(100, "x"), kind=DrawKind.SHORT_CHAINS)
    assert changes_to_make(short, USUAL_LIMITS) == ()


def test_a_higher_tree_depth_is_higher_than_the_runs():
    run = Run("CmdStan", max_depth=12)
    [note] = sampler_notes(evidence(signs=SamplerSigns(4000, 1), run=run))
    assert note.facts["higher"] == "max_treedepth=14"


def test_the_noise_of_a_short_run_is_no_trouble():
    def signs(ess, r_hat, **fields):
        worst = {"ess": Extreme(ess, "x"), "r_hat": Extreme(r_hat, "x", by_chance=1.3)}
        return len(lasting_troubles(evidence(length=25, **worst, **fields)))

    assert [signs(5, 1.3), signs(4.9, 1.3), signs(5, 1.31)] == [0, 1, 1]
    assert signs(5, 1.3, short_chains=tuple("abcde")) == 1
