"""The loop inside Bambi's `fit` gives the trace that Bambi's own methods expect."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from tests.cure.scripts import LIMITS
from tests.helpers import ROOT, STRICT, tree
from tests.libraries.agreement import assert_same_layout, assert_same_loo, assert_same_means

bmb = pytest.importorskip("bambi")
pytest.importorskip("nutpie")
OPTIONS = {"inference_method": "nutpie", "chains": 4, "cores": 1, "progressbar": False}


@pytest.fixture(scope="module")
def homes():
    """The floor is moved far from zero, where a wrong intercept shows."""
    return pd.read_csv(ROOT / "examples/data/radon.csv").assign(floor=lambda d: d.floor + 10)


@pytest.mark.slow
def test_a_mixed_model_of_real_data_is_cured_and_bambi_goes_on(homes, tmp_path):
    homes = homes.groupby("county").head(2)  # Two homes say little of a county: a funnel.
    model = bmb.Model("log_radon ~ floor + (1|county)", homes, noncentered=False)
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped = model.fit(random_seed=0, **OPTIONS)
    [run] = runs
    assert run.report.passed
    assert "Reparametrised" in " ".join(run.rounds["change"])
    reference = bmb.Model("log_radon ~ floor + (1|county)", homes)
    plain = reference.fit(random_seed=0, target_accept=0.95, **OPTIONS)
    assert_same_layout(looped, plain)
    assert az_nksd.plot_diagnosis(run.report).axes

    looped.to_netcdf(tmp_path / "trace.nc")
    looped = az.from_netcdf(str(tmp_path / "trace.nc"))
    fresh = bmb.Model("log_radon ~ floor + (1|county)", homes, noncentered=False)
    assert az_nksd.check(looped, fresh, **LIMITS).passed
    new = homes.iloc[::20].assign(floor=10.5)
    predicted = [
        each.predict(trace, data=new, inplace=False).posterior["mu"]
        for each, trace in ((model, looped), (reference, plain))
    ]
    assert_same_means(*predicted)
    for each, trace in ((model, looped), (reference, plain)):
        each.predict(trace)
        each.compute_log_likelihood(trace)
    mean = float(looped.posterior["mu"].mean())
    assert mean == pytest.approx(homes["log_radon"].mean(), abs=0.01)
    assert_same_means(looped.log_likelihood["log_radon"], plain.log_likelihood["log_radon"])
    assert_same_loo(looped, plain)


@pytest.mark.slow
def test_one_round_gives_the_very_trace_of_fit(homes):
    model = bmb.Model("log_radon ~ floor", homes[:100])
    options = OPTIONS | {"random_seed": 0, "draws": 500, "include_response_params": True}
    model.fit(**options)  # A gradient that was just compiled may round unlike a cached one.
    run = az_nksd.sample_until_accepted(model, max_rounds=1, **LIMITS, **options)
    plain = model.fit(**options)
    assert_same_layout(run.idata, plain)
    for name in ("Intercept", "mu"):
        np.testing.assert_allclose(run.idata.posterior[name], plain.posterior[name])
    assert az_nksd.check(run.idata, run.model, **LIMITS).verdict == run.report.verdict


@pytest.mark.slow
def test_the_advice_of_the_loop_is_in_bambis_terms(homes):
    model = bmb.Model("log_radon ~ floor", homes[:100])
    options = {"nuts_sampler": "nutpie", "chains": 2, "draws": 100, "progressbar": False}
    run = az_nksd.sample_until_accepted(model, max_rounds=1, random_seed=0, **LIMITS, **options)
    assert 'idata = model.fit(inference_method="nutpie", ' in run.report.next_step


def test_an_approximation_is_refused(homes):
    with pytest.raises(az_nksd.NKSDError, match="'vi' does not call pm.sample"):
        az_nksd.sample_until_accepted(bmb.Model("log_radon ~ 1", homes), inference_method="vi")


def test_a_bambi_that_keeps_the_centred_intercept(homes, rng, interpreted):
    """After 0.21, Bambi's backend has no parts, and the intercept is a Deterministic."""
    with pm.Model() as built:
        slope = pm.Normal("floor")
        pm.Deterministic("Intercept", pm.Normal("Intercept_centered") - 10 * slope)
    model = bmb.Model("log_radon ~ floor", homes)
    model.built, model.backend = True, SimpleNamespace(model=built)
    centred, slopes = rng.normal(size=(2, 4, 300))
    trace = tree(Intercept_centered=centred, floor=slopes, Intercept=centred - 10 * slopes)
    trace["posterior"].attrs["modeling_interface"] = "bambi"
    assert az_nksd.summary(trace, model, alpha=STRICT).attrs["verdict"] == "pass"
