"""The loop cures what a sampler can, stops at what it cannot, and loses no finished round."""

import signal
from dataclasses import replace
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.api import sampling
from arviz_nksd.api.assessment import assess
from arviz_nksd.cure.missed_tails import necks_removed
from arviz_nksd.cure.rewriting import plan_rewriting
from arviz_nksd.evidence.gather import Needs
from benchmarks.models.real_models import FUNNELS
from tests.cure.scripts import QUICK, after_ctrl_c, draws, normal_model
from tests.diagnosis import fits
from tests.helpers import prior_trace, tree


def loop(model=None, **options):
    model = normal_model() if model is None else model
    return az_nksd.sample_until_accepted(model, **{"draws": 300, **QUICK, **options})


def test_a_healthy_model_is_sampled_once_with_the_users_options(scripted, rng):
    calls, model = scripted(trace := draws(rng)), normal_model()
    with model:
        run = az_nksd.sample_until_accepted(draws=300, tune=7, max_rhat=1.05, **QUICK)
    assert (bool(run), run.idata, run.model) == (True, trace, model)
    assert [(call["draws"], call["tune"], call["random_seed"]) for call in calls] == [(300, 7, 0)]
    assert run.rounds["verdict"].tolist() == ["pass"]
    assert trace["posterior"].attrs == {}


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
    calls, run = scripted(trace), loop(model, draws=150)
    assert (len(calls), bool(run), run.report.diagnosis["cause"]) == (1, False, cause)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_mode_that_one_round_found_is_not_lost_in_the_next(scripted, rng):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [0.0, 20.0], 1.0)
    calls = scripted(draws(rng, shift=np.array([[0], [0], [0], [20]]), divergences=9), draws(rng))
    assert not loop(model)
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.parametrize(("lowest", "is_confirmed"), [(-0.5, False), (-2, False), (-np.inf, True)])
def test_a_tail_that_one_round_missed_must_get_its_share(
    lowest, is_confirmed, scripted, rng, monkeypatch
):
    def funnel(lowest, divergences):
        log_sd = stats.truncnorm(lowest, np.inf).rvs((4, 300), rng)
        x = np.exp(log_sd)[..., None] * rng.normal(size=(4, 300, 4))
        return fits.of_nuts(tree(log_sd=log_sd, x=x), divergences)

    with pm.Model() as model:  # No rewriting can see into a potential.
        effects = pm.Normal.dist(0, pm.math.exp(pm.Normal("log_sd")))
        pm.Potential("prior", pm.logp(effects, pm.Flat("x", shape=4)))
    calls, real = scripted(funnel(-0.5, 9), funnel(lowest, 0)), sampling.assess

    def lucky(*arguments):
        """The second round's own test finds nothing."""
        found = real(*arguments)
        return found if len(calls) < 2 else replace(found, findings=[], diagnosis=None)

    monkeypatch.setattr(sampling, "assess", lucky)
    run = loop(model, max_rounds=2)
    second = "pass" if is_confirmed else "inconclusive"
    assert (run.rounds["verdict"].tolist(), run.report.verdict) == (["fail", second], second)
    assert is_confirmed or "An earlier round missed a tail of log_sd" in run.report.reasons[0]


def test_a_worse_round_is_undone_and_ctrl_c_loses_none(scripted, rng, capsys):
    first = draws(rng, rho=0.8, divergences=3)
    calls = scripted(first, draws(rng, divergences=90), KeyboardInterrupt())
    with pytest.warns(UserWarning, match="Round 3 was stopped by KeyboardInterrupt"):
        run = loop(progressbar=True)
    assert run.idata is first
    assert run.rounds["kept"].tolist() == [True, False]
    assert [call.get("target_accept") for call in calls] == [None, 0.99, None]
    assert calls[2]["draws"] > 300
    assert "Round 2: For the cause 'divergences': took smaller steps." in capsys.readouterr().err


def padded(trace):
    """nutpie gives the chains that Ctrl-C cut short their full length."""
    log_density = np.zeros((4, 300))
    log_density[3, 200:] = np.nan
    return fits.of_nuts(trace, logp=log_density)


STOPPED = {
    "fewer draws": lambda rng: draws(rng, length=250),
    "one chain": lambda rng: draws(rng).isel(chain=[0]),
    "padded": lambda rng: padded(draws(rng)),
    "seemingly whole": lambda rng: after_ctrl_c(draws(rng)),
}


@pytest.mark.parametrize("way", STOPPED)
def test_a_first_round_that_was_stopped_is_returned_and_never_passes(way, scripted, rng):
    calls, handler = scripted(STOPPED[way](rng)), signal.getsignal(signal.SIGINT)
    with pytest.warns(UserWarning, match="not checked, since the sampler was interrupted"):
        run = loop()
    assert (len(calls), run.report.verdict, run.report.accepted_chains) == (1, "inconclusive", [])
    assert "x" in run.idata["posterior"]
    assert run.rounds["cause"].tolist() == ["not checked"]
    assert "INCONCLUSIVE" in repr(run)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("way", ["fewer draws", "no draws"])
def test_a_later_round_that_was_stopped_ends_the_loop(way, scripted, rng):
    stopped = STOPPED[way](rng) if way in STOPPED else after_ctrl_c(ValueError("No samples."))
    calls = scripted(first := draws(rng, rho=0.8, divergences=3), stopped, draws(rng))
    with pytest.warns(UserWarning, match="KeyboardInterrupt"):
        assert loop().idata is first
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("step", "error", "said"),
    [
        ("assess", KeyboardInterrupt(), "the check was interrupted"),
        ("assess", MemoryError("No room."), "the check raised MemoryError .*No room"),
        ("report_of", KeyboardInterrupt(), "the check was interrupted"),
        ("report_of", MemoryError("No room."), "the check raised MemoryError"),
    ],
)
def test_a_first_check_that_does_not_end_loses_no_draws(
    step, error, said, scripted, rng, monkeypatch
):
    def stop(*_):
        raise error

    scripted(trace := draws(rng))
    monkeypatch.setattr(sampling, step, stop)
    with pytest.warns(UserWarning, match=said), az_nksd.until_accepted(search=0) as runs:
        assert pm.sample(300, model=normal_model(), progressbar=False) is trace
    assert runs[0].report.verdict == "inconclusive"


def test_when_one_remedy_raises_the_next_is_tried(scripted, rng):
    first = draws(rng, rho=0.8, divergences=3)
    calls = scripted(first, RuntimeError("No start."), draws(rng, length=1500))
    run = loop()
    assert run.rounds["verdict"].tolist() == ["fail", "pass"]
    assert "target_accept" not in calls[2]
    assert 'could not take smaller steps, since that raised RuntimeError ("No start.")' in str(run)


def test_a_run_whose_check_raises_counts_as_a_round(scripted, rng):
    first = draws(rng, rho=0.8, divergences=3)
    first_only = mock.Mock(wraps=sampling.assess, side_effect=[mock.DEFAULT, MemoryError()])
    calls = scripted(first, draws(rng), draws(rng))
    with (
        mock.patch.object(sampling, "assess", first_only),
        pytest.warns(UserWarning, match="Memory"),
    ):
        assert loop(max_rounds=2).idata is first
    assert len(calls) == 2


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_rewriting_clears_only_the_necks_of_its_own_effects(interpreted, rng):
    with pm.Model() as model:
        pm.Normal("u", 0, pm.LogNormal("sd_u"), shape=3)
        pm.Gumbel("v", 0, pm.LogNormal("sd_v"), shape=3)
    found = assess(prior_trace(model, 100), model, Request(), Needs(None, scored=True))
    plan = plan_rewriting(found.scored, found.evidence, found.request.streams)
    assert necks_removed(found.scored, found.evidence, plan) == {"sd_u"}


def test_a_trace_backend_is_not_written_to_twice(scripted, rng):
    calls = scripted(draws(rng, divergences=3))
    with pytest.warns(UserWarning, match="trace= holds only one run"):
        assert not loop(trace=object())
    assert len(calls) == 1


def test_a_generator_seeds_the_first_round_and_the_later_ones(scripted, rng):
    def seeds(seed):
        calls = scripted(draws(rng, divergences=3), draws(rng))
        generator = np.random.default_rng(seed)
        loop(random_seed=generator, max_rounds=2)
        assert calls[0]["random_seed"] is generator
        assert generator.random() == np.random.default_rng(seed).random()
        return calls[1]["random_seed"]

    assert seeds(1) == seeds(1) != seeds(2)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"model": az_nksd.Density(np.sum)}, "needs a PyMC or Bambi model"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"alpha": None}, "alpha cannot be None"),
        ({"alpha": 2}, "alpha"),
        ({"search": -1}, "search"),
        ({"min_ess": -1}, "min_ess"),
        ({"return_inferencedata": False}, "return_inferencedata=False"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sampled(arguments, said, scripted):
    calls = scripted()
    with pytest.raises(az_nksd.NKSDError, match=said):
        loop(**arguments)
    assert not calls


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("nuts_sampler", ["pymc", "nutpie"])
def test_the_centred_eight_schools_end_in_a_pass(nuts_sampler):
    pytest.importorskip(nuts_sampler)
    model = FUNNELS["eight schools"](True)
    options = {"nuts_sampler": nuts_sampler, "tune": 400, "chains": 2, "cores": 1}
    starts = {model["theta"]: np.arange(8.0)} if nuts_sampler == "pymc" else None
    run = loop(model, draws=1000, initvals=starts, var_names=["tau"], **options)
    assert run.rounds["cause"][1] == "funnel"
    assert "Reparametrised theta" in run.rounds["change"][2]
    assert run.report.passed
    assert list(run.idata["posterior"].data_vars) == ["tau"]


@pytest.mark.slow
def test_ctrl_c_in_one_chain_on_one_core_stops_the_others_too():
    seen = []

    def press_ctrl_c(trace, draw):
        seen.append(draw.chain)
        if len(seen) == 150:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="interrupted"):
        run = loop(draws=80, tune=20, chains=4, cores=1, callback=press_ctrl_c)
    assert (len(seen), len(run.rounds), run.report.verdict) == (150, 1, "inconclusive")
    assert run.idata["posterior"].sizes["draw"] == 80
