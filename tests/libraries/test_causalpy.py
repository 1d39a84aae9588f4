"""CausalPy's experiments, checked and in the loop. Its pins need an environment of their own."""

import arviz as az
import numpy as np
import pytest

import arviz_nksd as az_nksd
from tests.cure.scripts import LIMITS
from tests.libraries.agreement import assert_same_layout, assert_same_loo, assert_same_means

cp = pytest.importorskip("causalpy")
pytestmark = pytest.mark.slow
# Before version 1, an experiment samples when it is made.
SAMPLES_IN_FIT = not cp.__version__.startswith("0.")


def unfitted(draws, model=None):
    options = {"draws": draws, "chains": 4, "cores": 1, "progressbar": False, "random_seed": 0}
    options["idata_kwargs"] = {"log_likelihood": True}
    return cp.DifferenceInDifferences(
        cp.load_data("did"),
        formula="y ~ 1 + group*post_treatment",
        time_variable_name="t",
        group_variable_name="group",
        model=model or cp.pymc_models.LinearRegression(sample_kwargs=options),
    )


def experiment(draws):
    return unfitted(draws).fit() if SAMPLES_IN_FIT else unfitted(draws)


@pytest.fixture(scope="module")
def plain():
    return experiment(draws=1000)


def impact(fitted):
    return (fitted.result if SAMPLES_IN_FIT else fitted).causal_impact


def test_a_difference_in_differences(plain, tmp_path):
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped = experiment(draws=100)  # So few draws fail the first round, and make the loop act.
    assert (runs[0].report.verdict, len(runs), len(runs[0].rounds) > 1) == ("pass", 1, True)
    assert_same_layout(looped.idata, plain.idata)
    assert_same_means(impact(looped), impact(plain))

    looped.idata.to_netcdf(str(tmp_path / "trace.nc"))
    reopened = az.from_netcdf(tmp_path / "trace.nc")
    for group in ("posterior_predictive", "log_likelihood"):
        assert_same_means(reopened[group]["y_hat"], plain.idata[group]["y_hat"])
    assert_same_loo(reopened, plain.idata)


def test_an_experiment_is_checked_with_the_data_that_it_was_fitted_to(plain):
    plain.model.predict(plain.idata.constant_data["X"][:3])
    for model in (plain, plain.model):
        report = az_nksd.check(plain.idata, model, **LIMITS)
        assert report.passed, report
        assert "set_data" not in str(report)
    np.testing.assert_array_equal(plain.model["y"].get_value(), np.zeros((3, 1)))
    better = az_nksd.reparametrize(plain.idata, plain)
    np.testing.assert_array_equal(better["y"].get_value(), plain.idata.observed_data["y_hat"])


def test_what_cannot_be_checked_or_sampled_is_told_why(plain):
    from sklearn.linear_model import LinearRegression

    with pytest.raises(az_nksd.NKSDError, match=r"check\(model.idata, model\)"):
        az_nksd.check(plain)
    with pytest.raises(az_nksd.NKSDError, match="has not built its PyMC model"):
        az_nksd.check(plain.idata, cp.pymc_models.LinearRegression())
    with pytest.raises(az_nksd.NKSDError, match="not a PyMC model"):
        az_nksd.check(plain.idata, unfitted(0, LinearRegression()))
    with pytest.raises(az_nksd.NKSDError, match="overwrites them.*until_accepted"):
        az_nksd.sample_until_accepted(plain.model)


@pytest.mark.skipif(not SAMPLES_IN_FIT, reason="This CausalPy samples when an experiment is made.")
def test_the_loop_calls_the_fit_of_an_experiment():
    made = unfitted(draws=100)
    run = az_nksd.sample_until_accepted(made, max_rounds=1, tune=100, progressbar=False, **LIMITS)
    assert run.idata is made.idata
    assert impact(made).sizes["draw"] == 100
