"""A round does what its row says, whatever options the user gave. The draws must show it."""

import json

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.pymc_model.sampler import PyMCSampler
from arviz_nksd.adapters.models.pymc_model.steps import has_dense_potential
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5, settings_in, with_settings
from tests.advice.test_options import LONGER, QUIET, cut_off, how, pasted, run_of, statistic
from tests.cure.scripts import QUICK, draws, normal_model

SHORT = {"draws": 100, "tune": 500, **QUIET}


def ridge(with_coin=False):
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"), 0.02)
        if with_coin:
            pm.Bernoulli("coin", 0.5)
    return model


def again(model, sampler, settings, **options):
    """Give a later round's trace, and what the loop then knows of its settings."""
    call = PyMCSampler(pm.sample, {"model": model, **SHORT, **options})
    idata = call.sample_again(model, Run("PyMC", sampler), settings, seed=0)
    return idata, run_of(call.to_check(idata))


def assert_dense_and_careful(idata, run):
    assert statistic(idata, "n_steps").mean() < 20  # A diagonal matrix takes about 100.
    assert statistic(idata, "acceptance_rate", "mean_tree_accept").mean() > 0.96
    assert (run.allows_for_correlations, run.target_accept) == (True, 0.99)


BOTH = {"mass": "dense", "target_accept": 0.99}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"], indirect=True)
def test_a_later_round_overrides_the_users_own_spelling(sampler):
    old_spelling = "nuts" if is_pymc_5() else "nuts_sampler_kwargs"
    given = {old_spelling: {"target_accept": 0.7}}
    assert_dense_and_careful(*again(ridge(), sampler, BOTH, **given))
    assert given == {old_spelling: {"target_accept": 0.7}}


STEPS = {
    "none": lambda model: None,
    "NUTS and another": lambda model: [
        pm.NUTS(max_treedepth=7),
        pm.BinaryGibbsMetropolis([model["coin"]]),
    ],
    "only another": lambda model: pm.Metropolis([model["coin"]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("steps", STEPS)
def test_a_later_round_beside_a_discrete_variable(steps):
    with ridge(with_coin=True) as model:
        step = STEPS[steps](model)
    idata, run = again(model, "pymc", BOTH, step=step)
    assert_dense_and_careful(idata, run)
    assert run.max_depth == (7 if steps == "NUTS and another" else None)
    assert 0.2 < idata.posterior["coin"].mean() < 0.8


@pytest.mark.slow
def test_a_later_round_after_a_nuts_of_the_users():
    with ridge() as model:
        step = pm.NUTS(target_accept=0.99)
    assert_dense_and_careful(*again(model, "pymc", {"mass": "dense"}, step=step))


@pytest.mark.slow
def test_the_printed_line_beside_a_discrete_variable():
    model = ridge(with_coin=True)
    first = pm.sample(300, tune=500, model=model, random_seed=0, **QUIET | {"chains": 2})
    report = az_nksd.check(first, model, search=0)
    assert report.diagnosis["cause"] == "ridge"
    cured = pasted(report.next_step.partition("\n")[2], pm.sample, model=model)
    assert statistic(cured, "n_steps").mean() < statistic(first, "n_steps").mean() / 5


def test_an_init_that_pymc_ignores_is_not_taken_for_a_dense_mass_matrix():
    given = {"init": "jitter+adapt_full"}
    assert [has_dense_potential(ridge(coin), given) for coin in (False, True)] == [True, False]


def test_steps_that_cannot_be_made_again_are_named(scripted, rng):
    with normal_model() as model:
        step = pm.HamiltonianMC()
    calls = scripted(draws(rng, divergences=3))
    with pytest.warns(UserWarning, match="No round was accepted"):
        run = az_nksd.sample_until_accepted(model, draws=300, step=step, **QUICK)
    assert len(calls) == 1
    assert "could not take smaller steps, since the HamiltonianMC" in " ".join(run.report.notes)


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro", "blackjax"])
def test_the_table_reads_back_what_it_writes(sampler):
    run = Run("PyMC", sampler)
    settings = {"sampler": sampler, "tune": 0, "max_depth": 12, **BOTH}
    assert settings_in(with_settings({"cores": 1}, run, settings), run) == settings


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie"], indirect=True)
def test_the_printed_call_keeps_mclmc_and_its_step(sampler):
    pytest.importorskip("pymc", minversion="6")
    model, options = normal_model(), {"sampler": "mclmc", "step_size": 0.25}
    with model:
        pm.Normal("y")
    first = pm.sample(50, model=model, nuts=options, random_seed=0, **QUIET)
    second = pasted(how(LONGER, run_of(first)), pm.sample, model=model)
    record = json.loads(second.sample_stats.attrs["inference_library_settings"])
    used = record["sampler"], *(record["settings"][name] for name in ("step_size", "num_tune"))
    assert used == ("mclmc", 0.25, 400)


def test_the_printed_call_keeps_a_flow(rng):
    nutpie = pytest.importorskip("nutpie", minversion="0.16.11")
    settings = nutpie._lib.PyNutsSettings.Flow(0).as_dict()  # Fitting a flow takes minutes.
    trace = draws(rng)
    trace["posterior"].attrs.update(inference_library="nutpie", tuning_steps=1500)
    trace["sample_stats"].attrs["inference_library_settings"] = json.dumps(settings)
    called = pasted(how(LONGER, run_of(trace)), dict)
    assert (called["nuts"], called["tune"]) == ({"adaptation": "flow"}, 1500)


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_the_weights_of_mclmc_remove_its_bias():
    nutpie = pytest.importorskip("nutpie", minversion="0.16.11")
    with pm.Model() as model:
        pm.Normal("x", shape=4)
    options = {"chains": 16, "draws": 10_000, "cores": 1, "progress_bar": False, "seed": 0}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), sampler="mclmc", **options)
    weighting = Request().to_judge(trace).weighting
    squares = (trace.posterior["x"].to_numpy() ** 2).mean(axis=2)

    def errors_off(weights):
        of_chains = np.average(squares, axis=1, weights=weights)
        return abs(of_chains.mean() - 1) / (of_chains.std(ddof=1) / 4)

    assert errors_off(weighting.weights) < 4 < errors_off(np.ones(squares.shape))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["numpyro"], indirect=True)
@pytest.mark.parametrize(("width", "depth"), [(0.002, 5), (0.05, 10)])
def test_the_trajectories_that_numpyro_cuts_off_inside_pymc(sampler, width, depth):
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"), width)
    options = with_settings(SHORT, Run("PyMC", sampler), {"sampler": sampler, "max_depth": depth})
    idata = pm.sample(model=model, random_seed=0, **options)
    full = (statistic(idata, "n_steps") == 2**depth - 1).sum()
    assert (cut_off(idata), full > 0) == (full, depth < 10)
