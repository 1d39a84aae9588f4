"""The loop inside pymc-marketing's `fit`. Its pins need an environment of their own."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from tests.cure.scripts import LIMITS
from tests.libraries.agreement import assert_same_layout, assert_same_loo, assert_same_means

pytest.importorskip("pymc_marketing")
pytestmark = pytest.mark.slow
OPTIONS = {"chains": 4, "cores": 1, "progressbar": False, "random_seed": 0}
BRIEF = {"draws": 100, **OPTIONS}
"""So few draws fail the first round, and make the loop act."""


def weekly_sales(rng):
    """Six regions differ so little that their centred intercepts form a funnel."""
    dates = pd.date_range("2024-01-01", periods=16, freq="W-MON")
    index = pd.MultiIndex.from_product([dates, list("abcdef")], names=["date", "region"])
    frame = index.to_frame(index=False).assign(tv=rng.gamma(2, 1, len(index)))
    sales = 5 + 3 * np.tanh(frame["tv"] / 3) + rng.normal(0, 0.3, len(index))
    return frame, sales.rename("y")


def test_a_marketing_mix_model_with_centred_effects_for_regions(rng, tmp_path):
    from pymc_extras.prior import Prior
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    def make():
        mean = Prior("Normal", mu=0.5, sigma=0.5)
        spread = Prior("HalfNormal", sigma=0.1)
        positive = Prior("Gamma", alpha=4, beta=4, dims="channel")
        carried = Prior("Beta", alpha=1, beta=3, dims="channel")
        return MMM(
            date_column="date",
            channel_columns=["tv"],
            dims=("region",),
            adstock=GeometricAdstock(l_max=2, priors={"alpha": carried}),
            saturation=LogisticSaturation(priors={"lam": positive, "beta": positive.deepcopy()}),
            model_config={
                "intercept": Prior("Normal", mu=mean, sigma=spread, dims="region"),
                "likelihood": Prior("Normal", sigma=Prior("HalfNormal"), dims=("date", "region")),
            },
        )

    frame, sales = weekly_sales(rng)
    looped, plain = make(), make()
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped.fit(frame, sales, **OPTIONS)
    plain.fit(frame, sales, target_accept=0.95, **OPTIONS)
    [run] = runs
    assert run.report.passed, run
    cured = az_nksd.reparametrize(run.idata, looped.model)
    assert "intercept_contribution_informed__" in [value.name for value in cured.value_vars]
    assert_same_layout(looped.idata, plain.idata)

    looped.save(str(tmp_path / "mmm.nc"))
    looped = MMM.load(str(tmp_path / "mmm.nc"))
    predicted = []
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
    from pymc_marketing.clv import BetaGeoModel

    data, looped, plain = customers(rng), BetaGeoModel(), BetaGeoModel()
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped.fit(data=data, **BRIEF)
    plain.fit(data=data, **OPTIONS)
    assert (runs[0].report.verdict, len(runs), len(runs[0].rounds) > 1) == ("pass", 1, True)
    assert_same_layout(looped.idata, plain.idata)

    looped.save(str(tmp_path / "clv.nc"))
    looped = BetaGeoModel.load(str(tmp_path / "clv.nc"))
    assert_same_means(*(model.expected_purchases(future_t=10) for model in (looped, plain)))
    for model in (looped, plain):
        pm.compute_log_likelihood(model.idata, model=model.model, progressbar=False)
    assert_same_means(*(m.idata.log_likelihood["recency_frequency"] for m in (looped, plain)))
    assert_same_loo(looped.idata, plain.idata)
