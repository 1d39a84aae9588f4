"""What `check`, `compare` and printed tables say, whatever ArviZ's version and settings."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.core.draws.sample import Status
from benchmarks.models.targets import autoregressive
from tests.helpers import normal_trace, tree


@pytest.fixture
def x(rng):
    return rng.normal(size=(4, 300, 3))


@pytest.mark.parametrize("shape", [(4, 1000), (3, 9), (5, 37)])
def test_r_hat_and_ess_are_those_of_arviz(shape, rng):
    volatility = np.exp(autoregressive(rng, (*shape, 40), 0.98))
    trace = tree(x=volatility * rng.normal(size=volatility.shape))
    posterior = trace["posterior"].to_dataset()
    sizes = az.ess(posterior), az.ess(posterior, method="tail", prob=(0.05, 0.95))
    criteria = az_nksd.check(trace, alpha=None).criteria
    assert criteria["r_hat"]["value"] == pytest.approx(float(az.rhat(posterior)["x"].max()))
    assert criteria["ess"]["value"] == pytest.approx(min(float(size["x"].min()) for size in sizes))


@pytest.mark.parametrize("shape", [(1, 8), (1, 301), (4, 200)])
@pytest.mark.parametrize("form", [np.exp, np.round])
def test_the_slowest_of_many_elements_is_found_wherever_it_is(shape, form, rng):
    x = form(autoregressive(rng, (*shape, 120), 0.5))
    criteria = az_nksd.check(tree(x=x[..., :100], y=x[..., 100:]), alpha=None).criteria
    parts = [az_nksd.check(tree(x=part), alpha=None).criteria for part in np.split(x, 10, axis=2)]
    assert criteria["r_hat"]["value"] == max(part["r_hat"]["value"] for part in parts)
    assert criteria["ess"]["value"] == pytest.approx(
        min(p["ess"]["value"] for p in parts), rel=0.01
    )


def test_arvizs_settings_for_dimensions_change_nothing(x):
    expected = az_nksd.check(normal_trace(x), var_names="x")
    settings = {"data.sample_dims": ["sample"], "data.index_origin": 1}
    with az.rc_context({key: value for key, value in settings.items() if key in az.rcParams}):
        assert az_nksd.check(normal_trace(x), var_names="x").criteria == expected.criteria


def test_a_nan_is_blamed_on_its_element_and_hides_no_failure(x):
    apart = x[..., 0] + np.arange(4)[:, None]
    x[1, 5, 2] = np.nan
    report = az_nksd.check(tree(apart=apart, x=x), alpha=None)
    assert report.criteria["r_hat"]["verdict"] == "fail"
    assert "for apart" in report.reasons[0]
    assert "cannot be computed for x[2]" in report.reasons[1]
    assert az_nksd.check(tree(x=x), alpha=None, max_rhat=1.1).verdict == "inconclusive"


def test_misspelt_coords_without_the_stein_test(x):
    with pytest.raises(az_nksd.NKSDError, match="'chains'.*chain, draw"):
        az_nksd.check(tree(x=x), alpha=None, coords={"chains": [0]})


def test_figures_close_to_their_limits_read_true(x):
    criteria = az_nksd.check(tree(x=x), alpha=None).criteria
    rhat, ess = criteria["r_hat"]["value"], criteria["ess"]["value"]
    limits = {"max_rhat": np.floor(rhat * 1e5) / 1e5, "min_ess": np.ceil(ess * 100) / 100}
    report = az_nksd.check(tree(x=x), alpha=None, **limits)
    shown = [float(reason.split()[2]) for reason in report.reasons]
    assert shown[0] > limits["max_rhat"]
    assert shown[1] < limits["min_ess"]
    close = {"r_hat": {"verdict": "fail", "value": 1.0102, "threshold": 1.01}}
    assert "1.0102 (limit 1.01)" in repr(replace(report, criteria=close))


def test_one_chain(x):
    drifting = x[:1] + np.linspace(0, 3, 300)[:, None]
    assert "halves of the chain" in az_nksd.check(tree(x=drifting), alpha=None).reasons[0]
    for draws in (x[:1], drifting, x[:1] * np.nan):
        table = az_nksd.summary(normal_trace(draws))
        assert table.index.tolist() == ["chain[0]", "pooled"]
        assert repr(table).count(f" {table['verdict'].iloc[0]}") == 1
    assert "1 independent block," in az_nksd.summary(normal_trace(x[:1, :3]))["reason"].iloc[0]


def test_draws_on_a_bound_are_told_together_with_the_remedy(x):
    trace = normal_trace(x)
    for chain in range(4):
        trace["posterior_nksd_scores/nksd_status"][chain, : chain + 1] = Status.ON_BOUND
    table = az_nksd.summary(trace)
    assert table["reason"].str.count("10 of 1200 draws.*?include_transformed").tolist() == [1] * 5
    assert table["reason"][:4].nunique() == 1


def test_compare_says_which_fits_are_not_what_a_sampler_drew(x, rng):
    fits = {
        "plain": normal_trace(x),
        "thinned": az_nksd.thin(normal_trace(x), size=100),
        "resampled": normal_trace(x[:, rng.integers(300, size=300)]),
    }
    table = az_nksd.compare(fits)
    assert table.attrs["causes"] == {"thinned": "Stein-thinned", "resampled": "repeated draws"}
    assert "rank" in table.loc["thinned", "note"]


def test_compare_leaves_out_only_a_copied_chain(x):
    biased = normal_trace(x + 0.5)
    table = az_nksd.compare({"biased": biased, "exact": normal_trace(x[[0, 1, 2, 0]])})
    expected = az_nksd.compare({"biased": biased, "exact": normal_trace(x[:3])})
    assert table.index.tolist() == ["exact", "biased"]
    np.testing.assert_allclose(table["ksd"], expected["ksd"])
    assert table.attrs["causes"] == {"exact": "copied chain"}
