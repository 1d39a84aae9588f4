"""The loop inside an experiment of CausalPy. Its pins need an environment of their own."""

import arviz as az
import pytest

import arviz_nksd as az_nksd
from tests.cure.scripts import LIMITS
from tests.libraries.agreement import assert_same_layout, assert_same_loo, assert_same_means

cp = pytest.importorskip("causalpy")
pytestmark = pytest.mark.slow
# Before version 1, an experiment samples when it is made.
SAMPLES_IN_FIT = not cp.__version__.startswith("0.")


def experiment(draws):
    options = {"draws": draws, "chains": 4, "cores": 1, "progressbar": False, "random_seed": 0}
    made = cp.DifferenceInDifferences(
        cp.load_data("did"),
        formula="y ~ 1 + group*post_treatment",
        time_variable_name="t",
        group_variable_name="group",
        model=cp.pymc_models.LinearRegression(
            sample_kwargs=options | {"idata_kwargs": {"log_likelihood": True}}
        ),
    )
    return made.fit() if SAMPLES_IN_FIT else made


def impact(fitted):
    return (fitted.result if SAMPLES_IN_FIT else fitted).causal_impact


def test_a_difference_in_differences(tmp_path):
    with az_nksd.until_accepted(**LIMITS) as runs:
        looped = experiment(draws=100)  # So few draws fail the first round, and make the loop act.
    plain = experiment(draws=1000)
    assert (runs[0].report.verdict, len(runs), len(runs[0].rounds) > 1) == ("pass", 1, True)
    assert_same_layout(looped.idata, plain.idata)
    assert_same_means(impact(looped), impact(plain))

    looped.idata.to_netcdf(str(tmp_path / "trace.nc"))
    reopened = az.from_netcdf(tmp_path / "trace.nc")
    for group in ("posterior_predictive", "log_likelihood"):
        assert_same_means(reopened[group]["y_hat"], plain.idata[group]["y_hat"])
    assert_same_loo(reopened, plain.idata)
