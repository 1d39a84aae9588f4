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
    spend = rng.gamma(2, 1, (80, 2))
    dates = pd.date_range("2024-01-01", periods=80, freq="W-MON")
    frame = pd.DataFrame({"date": dates, "tv": spend[:, 0], "radio": spend[:, 1]})
    sales = 5 + np.tanh(spend / 3) @ [3.0, 2.0] + rng.normal(0, 0.2, 80)
    return frame, pd.Series(sales, name="y")


def test_a_marketing_mix_model(rng, tmp_path):
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    def make():
        parts = {"adstock": GeometricAdstock(l_max=2), "saturation": LogisticSaturation()}
        return MMM(date_column="date", channel_columns=["tv", "radio"], **parts)

    frame, sales = weekly_sales(rng)
    looped, plain = make(), make()
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped.fit(frame, sales, **BRIEF)
    plain.fit(frame, sales, target_accept=0.95, **OPTIONS)
    assert (runs[0].report.verdict, len(runs), len(runs[0].rounds) > 1) == ("pass", 1, True)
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
