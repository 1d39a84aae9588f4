"""Masses and errors on real NUTS runs, against values by quadrature or from long runs."""

import pymc as pm
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks.models import real_models
from tests.helpers import DATA, STRICT, tree

pytestmark = pytest.mark.ci_on_newer

SHAPE = (4, 1000)


def stored_run(name):
    with xr.open_datatree(DATA / f"{name}.nc") as trace:
        return trace.load()


@pytest.mark.slow
def test_the_necks_of_a_horseshoe_add_up():
    """In about 4% of the posterior some local scale is below its lowest draw."""
    stored = az_nksd.add_scores(stored_run("horseshoe"), real_models.horseshoe(True), search=0)
    assert "Unvisited mass was found" in az_nksd.check(stored, search=0).reasons[-1]
    tails = az_nksd.regions(stored, search=0).query("kind == 'tail'")
    assert tails["where"].str.contains("lam").any()
    assert 0.015 < tails["mass"].sum() < 0.06


@pytest.mark.slow
def test_a_chain_that_stalls_in_the_true_mode_shows_the_way():
    """By quadrature, 99.9% lies near f = 0.0833."""
    trace = stored_run("drivers")
    model = real_models.drivers()
    first = az_nksd.regions(trace, model, search=1).iloc[0]
    assert first["where"].startswith("f near 0.0833")
    assert first["mass"] > 0.998
    assert first["chains"] == [1]
    assert first["share"] == pytest.approx(
        float((abs(trace.posterior["f"] - 0.0833) < 0.002).mean()), 0.02
    )
    report = az_nksd.check(trace, model)
    assert report.accepted_chains == []
    assert "unvisited tail" not in [cause["cause"] for cause in report.causes]


@pytest.mark.slow
def test_a_small_missed_mode_goes_into_the_errors():
    """By quadrature, f has mean 0.08983 and sd 0.0210."""
    trace = stored_run("hares")
    model = real_models.hares()
    for inputs in ((az_nksd.add_scores(trace, model),), (trace, model)):
        table = az_nksd.estimate(*inputs)
        f = table.loc["f"]
        assert table.attrs["verdict"] == "pass"
        assert table.attrs["causes"][0]["cause"] == "errors take in missed mass"
        assert abs(f["mean"] - 0.08983) < 2 * f["mcse_mean"] < 0.005
        assert f["gain"] < 1.2
    assert abs(f["sd"] - 0.0210) < 2 * f["mcse_sd"]  # That takes the model, to place the mode.


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.InverseGamma("v", 0.001, 0.001),
        lambda: pm.Gamma("v", 1e-8, 1e-8),
        lambda: pm.LogNormal("v", 0, 1e5),
        lambda: pm.HalfStudentT("v", nu=0.001, sigma=1),
        lambda: pm.Pareto("v", 1e-4, 1e-9),
        lambda: pm.HalfFlat("v"),
    ],
    ids=["inverse gamma", "gamma", "log-normal", "Student-t", "Pareto", "flat"],
)
def test_no_prior_stops_the_hunt(prior, rng):
    with pm.Model() as model:
        sd = prior() ** 0.5
        pm.Potential("squares", -4000 * pm.math.log(sd) - 2000 / sd**2)
        pm.Normal("child", 0, sd)
    v = 2000 / rng.gamma(2000, size=(2, 200))
    trace = tree(v=v, child=rng.normal(0, v**0.5))
    report = az_nksd.check(trace, model, search=8, alpha=STRICT, max_rhat=None, min_ess=None)
    assert report.verdict == "pass"
    assert [cause["cause"] for cause in report.causes] == ["divergences not recorded"]
