"""The loop cures what a sampler can, stops at what it cannot, and loses no finished round."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models.pymc_model.sampler import Sampler
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.api import sampling
from arviz_nksd.api.check import ASSESSMENTS, report_of
from benchmarks.models.real_models import FUNNELS
from benchmarks.models.targets import autoregressive
from tests.advice.test_options import sampler, statistic  # noqa: F401
from tests.diagnosis import fits
from tests.helpers import tree

QUICK = {"search": 0, "alpha": 1e-3, "progressbar": False, "random_seed": 0}


@pytest.fixture
def scripted(monkeypatch, interpreted):
    """Put a list of traces, or of exceptions, in the place of `pm.sample`, and record its calls."""

    def install(*results):
        calls, pending = [], list(results)

        def sample(**options):
            calls.append(options)
            if isinstance(result := pending.pop(0), BaseException):
                raise result
            return result

        monkeypatch.setattr(pm, "sample", sample)
        return calls

    return install


def normal_model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def draws(rng, rho=0.0, length=300, divergences=0, shift=0.0):
    return fits.of_nuts(
        tree(x=shift + autoregressive(rng, (4, length, 1), rho)[..., 0]), divergences
    )


def test_a_healthy_model_is_sampled_once_with_the_users_options(scripted, rng):
    calls, model = scripted(trace := draws(rng)), normal_model()
    with model:
        run = az_nksd.sample_until_accepted(draws=300, tune=7, max_rhat=1.05, **QUICK)
    assert (bool(run), run.idata, run.model) == (True, trace, model)
    assert [(call["draws"], call["tune"], call["random_seed"]) for call in calls] == [(300, 7, 0)]
    assert run.rounds["verdict"].tolist() == ["pass"]


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (fits.all_levels, "not identified"),
        (fits.separation, "improper posterior"),
        (fits.switch, "jump"),
        (lambda rng: (draws(rng, shift=0.5), normal_model()), "mismatch"),
    ],
)
def test_it_stops_at_what_sampling_again_could_only_hide(make, cause, scripted, rng):
    trace, model = make(rng)
    calls, run = scripted(trace), az_nksd.sample_until_accepted(model, draws=150, **QUICK)
    assert (len(calls), bool(run), run.report.diagnosis["cause"]) == (1, False, cause)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_mode_that_one_round_found_is_not_lost_in_the_next(scripted, rng):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [0.0, 20.0], 1.0)
    calls = scripted(draws(rng, shift=np.array([[0], [0], [0], [20]]), divergences=9), draws(rng))
    assert not az_nksd.sample_until_accepted(model, draws=300, **QUICK)
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.parametrize("lowest", [-0.5, -2, -np.inf])
def test_a_tail_that_one_round_missed_must_be_visited(lowest, scripted, rng, monkeypatch):
    def funnel(lowest, divergences):
        log_sd = stats.truncnorm(lowest, np.inf).rvs((4, 300), rng)
        x = np.exp(log_sd)[..., None] * rng.standard_t(30, (4, 300, 4))
        return fits.of_nuts(tree(log_sd=log_sd, x=x), divergences)

    with pm.Model() as model:
        pm.StudentT("x", 30, sigma=pm.math.exp(pm.Normal("log_sd")), shape=4)
    calls, real = scripted(funnel(-0.5, 9), funnel(lowest, 0)), sampling.check

    def lucky(*arguments, **options):
        """The second round's own test finds nothing."""
        found = ASSESSMENTS[report := real(*arguments, **options)]
        return report if len(calls) < 2 else report_of(replace(found, findings=[], diagnosis=None))

    monkeypatch.setattr(sampling, "check", lucky)
    run = az_nksd.sample_until_accepted(model, max_rounds=2, draws=300, **QUICK)
    assert run.rounds["cause"].tolist() == [
        "unvisited tail",
        "unvisited tail" if lowest > -9 else None,
    ]


def test_a_worse_round_is_undone_and_an_error_loses_none(scripted, rng, capsys):
    first = draws(rng, rho=0.8, divergences=3)
    calls = scripted(first, draws(rng, divergences=90), KeyboardInterrupt())
    with pytest.warns(UserWarning, match="Round 3 was stopped by KeyboardInterrupt"):
        run = az_nksd.sample_until_accepted(
            normal_model(), draws=300, **QUICK | {"progressbar": True}
        )
    assert run.idata is first
    assert run.rounds["kept"].tolist() == [True, False]
    assert [call.get("target_accept") for call in calls] == [None, 0.99, None]
    assert calls[2]["draws"] > 300
    assert "Round 2: For the cause 'divergences': took smaller steps." in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_round_that_ctrl_c_cut_short_is_not_judged(scripted, rng):
    scripted(first := draws(rng, divergences=3), draws(rng, length=250))
    with pytest.warns(UserWarning, match="KeyboardInterrupt"):
        assert az_nksd.sample_until_accepted(normal_model(), draws=300, **QUICK).idata is first


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"model": az_nksd.Density(np.sum)}, "needs a PyMC or Bambi model"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"alpha": None}, "alpha cannot be None"),
        ({"min_ess": -1}, "min_ess"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sampled(arguments, said):
    with pytest.raises(az_nksd.NKSDError, match=said):
        az_nksd.sample_until_accepted(**{"model": normal_model(), **arguments})


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("nuts_sampler", ["pymc", "nutpie"])
def test_the_centred_eight_schools_end_in_a_pass(nuts_sampler):
    pytest.importorskip(nuts_sampler)
    options = QUICK | {"nuts_sampler": nuts_sampler, "tune": 400, "chains": 2, "cores": 1}
    run = az_nksd.sample_until_accepted(FUNNELS["eight schools"](True), **options)
    assert run.rounds["cause"][1] == "funnel"
    assert "Reparametrised theta" in run.rounds["change"][2]
    assert run.report.passed


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [pytest.param("pymc", marks=pytest.mark.ci_on_newer), "nutpie"], indirect=True
)
def test_the_option_for_a_dense_mass_matrix(sampler):  # noqa: F811
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"), 0.02)
    own = {"nuts_sampler": sampler, "draws": 100, "tune": 500, "chains": 1, "progressbar": False}
    options = Sampler(model).with_options(own, Run("PyMC", sampler), {"mass": "dense"})
    assert statistic(pm.sample(model=model, random_seed=0, **options), "n_steps").mean() < 10
