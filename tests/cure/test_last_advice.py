"""The loop follows its own advice on starts and bounds, and does not repeat what has failed."""

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5
from arviz_nksd.causes.changes import MoreDraws, RewriteFunnel
from arviz_nksd.causes.faults import LongerWarmUp
from arviz_nksd.cure import remedies
from arviz_nksd.cure.last_advice import beyond_the_rounds
from arviz_nksd.cure.remedies import Remedy
from arviz_nksd.reporting.report import opening
from tests.cure.scripts import QUICK, QUIET, draws, normal_model
from tests.cure.test_remedies import OFFER, RUN, diagnosed
from tests.verdict.made import DENSE, FORM

FUNNEL = RewriteFunnel(subjects=("u",), variables=("u", "tau"), scales=("tau",))
WARM_UP = LongerWarmUp(subjects=(), variables=(), ratios={}, tune=2000)


def longer(count):
    return MoreDraws(subjects=("b",), variables=("b",), draws=count)


def with_settings(**settings):
    return Remedy("", "", settings)


@pytest.mark.parametrize(
    ("cause", "changes", "remedy", "words"),
    [
        ("divergences", [], remedies.SMALLER_STEPS, "Take smaller steps"),
        ("divergences", [FORM], remedies.SMALLER_STEPS, "also sample with"),
        ("divergences", [FORM], remedies.REPARAMETRIZE, "reparametrize"),
        ("divergences", [FUNNEL], remedies.REPARAMETRIZE, "reparametrize"),
        ("low ESS", [DENSE], remedies.DENSE_MASS, "mass matrix"),
        ("low ESS", [WARM_UP], with_settings(tune=2000), "Warm up"),
        ("low ESS", [longer(3000)], with_settings(draws=3000), "3,000 draws"),
        ("low ESS", [], with_settings(draws=3000), "Sample for longer"),
        ("frozen", [], with_settings(tune=2000), "Sample again"),
        ("on a bound", [], remedies.KEEP_UNCONSTRAINED, "unconstrained"),
    ],
)
def test_what_a_round_tried_is_not_advised(cause, changes, remedy, words):
    evidence, _, diagnosis = diagnosed([cause], *changes, run=RUN, **OFFER)
    likeliest, step = opening(evidence, diagnosis)
    assert words in step
    last_evidence, last_diagnosis = beyond_the_rounds(evidence, diagnosis, [remedy])
    last_likeliest, last_step = opening(last_evidence, last_diagnosis)
    assert (last_diagnosis.cause, last_likeliest) == (diagnosis.cause, likeliest)
    assert words not in last_step


def test_more_draws_than_any_round_took_are_new_advice():
    evidence, _, diagnosis = diagnosed(["low ESS"], longer(9000), run=RUN)
    assert (
        "9,000" in opening(*beyond_the_rounds(evidence, diagnosis, [with_settings(draws=3000)]))[1]
    )


def test_smaller_steps_that_were_undone_are_not_the_next_step(scripted, rng):
    scripted(draws(rng, divergences=3), draws(rng, divergences=90))
    run = az_nksd.sample_until_accepted(normal_model(), draws=300, max_rhat=1.05, **QUICK)
    assert run.rounds["kept"].tolist() == [True, False]
    assert run.report.next_step.startswith("Smaller steps did not help")
    assert "target_accept" not in f"{run.report} {run.report.reasons}"


@pytest.mark.slow
def test_every_chain_is_started_in_a_mode_that_holds_nearly_all_the_mass():
    pytest.importorskip("nutpie")
    with pm.Model() as model:
        pm.NormalMixture("x", [0.001, 0.999], [0.0, 30.0], [1.0, 0.05], initval=0)
    options = {"nuts_sampler": "nutpie", "chains": 2, "cores": 1, "draws": 1500, "alpha": 1e-3}
    run = az_nksd.sample_until_accepted(model, **options, **QUIET)
    assert run.rounds["cause"].tolist() == ["missed mode", None]
    np.testing.assert_allclose(run.idata.posterior["x"].mean("draw"), 30, atol=0.01)
    assert run.report.summary.attrs["hunted"]


def with_values_that_underflow(sampler):
    pytest.importorskip(sampler)
    with pm.Model() as model:
        pm.Gamma("x", 0.004, 1)
    options = {"nuts_sampler": sampler, "chains": 2, "cores": 1, "max_rounds": 2}
    return az_nksd.sample_until_accepted(model, **options, **QUICK)


@pytest.mark.slow
@pytest.mark.skipif(is_pymc_5(), reason="PyMC 5 gives such values no density, so none is drawn")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_draws_on_a_bound_are_sampled_again_with_their_unconstrained_values(sampler):
    run = with_values_that_underflow(sampler)
    assert "kept the unconstrained values" in run.rounds["change"][2]
    assert "on a bound" not in [found["cause"] for found in run.report.causes]


@pytest.mark.slow
@pytest.mark.skipif(not is_pymc_5(), reason="PyMC 6 keeps the density of such values")
def test_a_value_that_underflows_to_no_density_is_a_bound_of_rounding():
    run = with_values_that_underflow("pymc")
    assert run.rounds["cause"].tolist() == ["hard bound"]
    assert "only rounding makes" in run.report.likeliest_cause
