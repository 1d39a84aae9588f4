"""pymc-marketing's models, checked and in the loop. Its pins need an environment of their own."""

from copy import copy
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.pymc_model.builders import attributes_of
from arviz_nksd.adapters.traces.marketing import MarketingModel
from arviz_nksd.adapters.traces.run import Run, read_run
from arviz_nksd.api.check import ASSESSMENTS
from arviz_nksd.causes.changes import Centre, NonCentre, Reparametrize, StartInMode
from arviz_nksd.reporting.code_lines import how
from arviz_nksd.reporting.sampler_calls import sampler_call
from tests.advice.test_names import change
from tests.cure.scripts import LIMITS
from tests.helpers import STRICT
from tests.libraries.agreement import assert_same_layout, assert_same_loo, assert_same_means

pytest.importorskip("pymc_marketing")

import pymc_extras
from pymc_extras.linearmodel import LinearModel
from pymc_extras.prior import Prior
from pymc_marketing.clv import BetaGeoModel
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation
from pymc_marketing.special_priors import LogNormalPrior

pytestmark = pytest.mark.slow
OPTIONS = {"chains": 4, "cores": 1, "progressbar": False, "random_seed": 0}
BRIEF = {"draws": 100, **OPTIONS}
"""So few draws fail the first round, and make the loop act."""
SPREAD = Prior("HalfNormal", sigma=0.1)
BY_CHANNEL = Prior("HalfNormal", sigma=xr.DataArray([0.3], dims="channel"), dims="channel")
REWRITING = Reparametrize(subjects=(), variables=())


def weekly_sales(rng):
    """Six regions differ so little that their centred intercepts form a funnel."""
    dates = pd.date_range("2024-01-01", periods=16, freq="W-MON")
    index = pd.MultiIndex.from_product([dates, list("abcdef")], names=["date", "region"])
    frame = index.to_frame(index=False).assign(tv=rng.gamma(2, 1, len(index)))
    sales = 5 + 3 * np.tanh(frame["tv"] / 3) + rng.normal(0, 0.3, len(index))
    return frame, sales.rename("y")


def mix_model(model_config=None):
    positive = Prior("Gamma", alpha=4, beta=4, dims="channel")
    carried = Prior("Beta", alpha=1, beta=3, dims="channel")
    mean = Prior("Normal", mu=0.5, sigma=0.5)
    usual = {
        "intercept": Prior("Normal", mu=mean, sigma=SPREAD, dims="region"),
        "likelihood": Prior("Normal", sigma=Prior("HalfNormal"), dims=("date", "region")),
    }
    return MMM(
        date_column="date",
        channel_columns=["tv"],
        dims=("region",),
        adstock=GeometricAdstock(l_max=2, priors={"alpha": carried}),
        saturation=LogisticSaturation(priors={"lam": positive, "beta": positive.deepcopy()}),
        model_config=usual | (model_config or {}),
        sampler_config=dict(OPTIONS),
    )


def run_of(model):
    return Run("PyMC", "nutpie", marketing=MarketingModel.described_by(attributes_of(model)))


def run_lines(code, model, sales, **others):
    """Run printed code as its user would, and give the names that it leaves."""
    names = {"model": model, "X": sales[0], "y": sales[1], "model_config": {}, **others}
    exec(code, names)
    return names


@pytest.fixture(scope="module")
def sales():
    return weekly_sales(np.random.default_rng(0))


@pytest.fixture(scope="module")
def plain(sales):
    """It is fitted by a printed call."""
    model = mix_model()
    run_lines(sampler_call(run_of(model), {"target_accept": 0.95}), model, sales)
    return model


def test_the_printed_call_takes_effect(plain):
    run = read_run(Request().open(plain.idata), "PyMC")
    assert (run.target_accept, run.marketing) == (0.95, run_of(plain).marketing)


def test_the_printed_start_in_a_mode_reaches_the_sampler(plain, sales):
    starts = ({"y_sigma": 2.0}, {"y_sigma": 0.1})
    code = how(StartInMode(subjects=(), variables=(), starts=starts), run_of(plain))
    with mock.patch("pymc.sample", side_effect=EOFError) as sample, pytest.raises(EOFError):
        run_lines(code, plain, sales)
    assert sample.call_args.kwargs["initvals"] == [*starts, *starts]


def test_the_advice_is_a_prior_that_takes_effect(plain, sales):
    with mock.patch("arviz_nksd.api.advise.DEFAULT_SEARCH", 0):
        advice, other = (az_nksd.advise(plain.idata, model) for model in (plain, plain.model))
    assert advice.equals(other)
    assert "defines" not in str(advice)
    code = advice.set_index("change").loc["non-centre", "how"]
    assert 'model_config["intercept"] = Prior("Normal", mu=Prior("Normal", mu=0.5, ' in code
    new = mix_model(run_lines(code, plain, sales)["model_config"])
    new.build_model(*sales)
    assert new.model["intercept_contribution_offset"] in new.model.free_RVs


def hierarchy(distribution="Normal", **options):
    return Prior(distribution, **{"sigma": SPREAD, "dims": ("region", "channel"), **options})


@pytest.mark.parametrize(
    ("key", "prior", "before", "after"),
    [
        ("saturation_beta", hierarchy("LogNormal", mu=Prior("Normal")), "", "_raw_offset"),
        (
            "saturation_beta",
            hierarchy(mu=1, centered=False, transform="exp"),
            "_raw_offset",
            "_raw",
        ),
        ("saturation_beta", hierarchy(mu=hierarchy("StudentT", nu=9)), "_mu", "_mu_offset"),
        (
            "saturation_lam",
            LogNormalPrior(mean=1, std=SPREAD, dims="region"),
            "_log",
            "_log_offset",
        ),
        ("adstock_alpha", hierarchy(sigma=BY_CHANNEL, transform="sigmoid"), "_raw", "_raw_offset"),
    ],
)
def test_a_printed_prior_has_the_other_form_and_the_same_draws(key, prior, before, after, sales):
    old = mix_model({key: prior})
    kind = Centre if before.endswith("offset") else NonCentre
    code = how(change(kind, [key + before, *"abcd"]), run_of(old))
    new = mix_model(run_lines(code, old, sales)["model_config"])
    draws = []
    for model, suffix in ((old, before), (new, after)):
        model.build_model(*sales)
        assert model.model[key + suffix] in model.model.free_RVs
        values = pm.draw(model.model[key], 500, random_seed=len(draws), mode="FAST_COMPILE")
        draws.append(np.reshape(values, (500, -1))[:, 0])
    assert stats.ks_2samp(*draws).pvalue > STRICT


def test_the_prior_of_a_zero_sum_effect_keeps_its_core_dims(sales):
    prior = Prior("ZeroSumNormal", sigma=SPREAD, dims="region", core_dims="region")
    old = mix_model({"intercept": prior})
    code = how(change(NonCentre, ["intercept_contribution", *"abcd"]), run_of(old))
    new = mix_model(run_lines(code, old, sales)["model_config"])
    new.build_model(*sales)
    assert "intercept_contribution_offset_zerosum__" in [v.name for v in new.model.value_vars]


@pytest.mark.parametrize("name", ["saturation_beta", "of_an_added_effect"])
def test_a_form_that_no_prior_has_is_left_to_the_loop(name):
    run = run_of(mix_model({"saturation_beta": hierarchy("HalfNormal")}))
    assert how(change(NonCentre, [name, *"abcd"]), run) == how(REWRITING, run)


def test_data_that_were_set_for_a_prediction(plain, sales, on_numpy):
    request = Request(coords={"chain": [0], "draw": range(10)})
    before = request.load(plain.idata, plain)
    later = sales[0][:30].assign(date=lambda d: d["date"] + pd.Timedelta(weeks=20))
    changed = copy(plain)
    changed.model = plain.model.copy()
    data = changed._posterior_predictive_data_transformation(X=later)
    changed._set_xarray_data(data, model=changed.model)
    after = request.load(plain.idata, changed)
    for variable in after.variables:
        scores = (each.part(each.whole.scores, variable) for each in (before, after))
        np.testing.assert_allclose(*scores, rtol=1e-6, atol=1e-6)
    assert len(changed.model.coords["date"]) == 5


def test_what_is_missing_is_named(plain):
    unbuilt = mix_model()
    for call, said in [
        (lambda: az_nksd.check(unbuilt.idata, unbuilt), "has not been fitted"),
        (lambda: az_nksd.reparametrize(plain.idata, unbuilt), r"MMM has not built.*\.model"),
        (lambda: az_nksd.check(plain), r"check\(model.idata, model\)"),
        (lambda: az_nksd.sample_until_accepted(unbuilt), r"argument: 'X'.*X=X, y=y.*\.model"),
        (lambda: az_nksd.sample_until_accepted(unbuilt, method="map"), "does not call pm.sample"),
    ]:
        with pytest.raises(az_nksd.NKSDError, match=said):
            call()


def test_a_marketing_mix_model_with_centred_effects_for_regions(plain, sales, tmp_path):
    """The loop is run by the lines that are printed for a rewriting."""
    frame, looped = sales[0], mix_model()
    with az_nksd.until_accepted() as runs:  # This lists the run of the printed block.
        quick = SimpleNamespace(until_accepted=partial(az_nksd.until_accepted, **LIMITS))
        run_lines(how(REWRITING, run_of(looped)), looped, sales, az_nksd=quick)
    [run] = runs
    assert ASSESSMENTS[run.report].evidence.run.marketing == run_of(looped).marketing
    assert run.report.passed, run
    cured = az_nksd.reparametrize(run.idata, looped)
    assert "intercept_contribution_informed__" in [value.name for value in cured.value_vars]
    assert_same_layout(looped.idata, plain.idata)

    looped.save(str(tmp_path / "mmm.nc"))
    looped = MMM.load(str(tmp_path / "mmm.nc"))
    predicted = []
    plain = copy(plain)  # The other tests share it.
    plain.idata = plain.idata.copy()
    for mmm in (looped, plain):
        pm.compute_log_likelihood(mmm.idata, model=mmm.model, progressbar=False)
        options = {"combined": False, "extend_idata": False, "progressbar": False, "random_seed": 0}
        predicted.append(mmm.sample_posterior_predictive(frame, **options)["y"])
    assert_same_means(*predicted)
    assert_same_means(looped.idata.log_likelihood["y"], plain.idata.log_likelihood["y"])
    assert_same_loo(looped.idata, plain.idata)


def customers(rng, count=300):
    """Each buys at a gamma rate, and may leave after any purchase."""
    rows = []
    for rate, leaving in zip(rng.gamma(1.5, 0.2, count), rng.beta(1, 3, count), strict=True):
        times = rng.exponential(1 / rate, rng.geometric(leaving)).cumsum()
        times = times[times < 40]
        rows.append((len(times), times.max(initial=0), 40.0))
    return pd.DataFrame(rows, columns=["frequency", "recency", "T"]).reset_index(
        names="customer_id"
    )


def test_a_lifetime_value_model(rng, tmp_path):
    data, looped = customers(rng), BetaGeoModel()
    run = az_nksd.sample_until_accepted(looped, data=data, **LIMITS, **BRIEF)
    assert (run.report.verdict, run.idata is looped.idata, len(run.rounds) > 1) == ("pass", 1, 1)
    plain = BetaGeoModel(sampler_config=dict(OPTIONS))
    plain.build_model(data)
    exec(sampler_call(run_of(plain), {"draws": 900}), {"model": plain})
    assert plain.idata.posterior.sizes["draw"] == 900
    assert az_nksd.check(plain.idata, plain, **LIMITS).passed
    assert_same_layout(looped.idata, plain.idata)

    looped.save(str(tmp_path / "clv.nc"))
    looped = BetaGeoModel.load(str(tmp_path / "clv.nc"))
    assert_same_means(*(model.expected_purchases(future_t=10) for model in (looped, plain)))
    for model in (looped, plain):
        pm.compute_log_likelihood(model.idata, model=model.model, progressbar=False)
    assert_same_means(*(m.idata.log_likelihood["recency_frequency"] for m in (looped, plain)))
    assert_same_loo(looped.idata, plain.idata)


def test_a_map_fit_is_no_sample(rng, on_numpy):
    model = BetaGeoModel()
    model.fit(data=customers(rng, 20), method="map", progressbar=False, maxeval=3)
    with model.model:
        of_extras = pymc_extras.find_MAP("powell", progressbar=False, maxiter=1)
    for idata in (model.idata, of_extras):
        with pytest.raises(az_nksd.NKSDError, match="MAP fit.*no sample"):
            az_nksd.check(idata, model)


def test_a_model_builder_whose_predictions_overwrite_its_data_and_their_record(rng, on_numpy):
    frame = pd.DataFrame({"input": rng.normal(size=20)})
    model = LinearModel()
    options = {"draws": 20, "tune": 20, "chains": 1, "nuts_sampler": "pymc", "progressbar": False}
    model.fit(frame, frame["input"] + rng.normal(size=20), random_seed=0, **options)
    before = Request().load(model.idata, model)
    model.predict(frame + 5, progressbar=False)
    after = Request().load(model.idata, model)
    np.testing.assert_allclose(after.whole.scores, before.whole.scores)
    np.testing.assert_allclose(model.model["x"].get_value(), frame["input"] + 5)
