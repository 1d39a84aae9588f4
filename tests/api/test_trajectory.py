from collections import defaultdict

import numpy as np
import pytest

import arviz_nksd as az_nksd
from benchmarks.models.targets import autoregressive
from tests.helpers import (
    assert_rate_at_least,
    assert_rates_at_most,
    normal_trace,
)

pytestmark = pytest.mark.ci_on_older


def slope(curve):
    late = curve.sel(t=slice(200, None))
    return np.polyfit(np.log(late["t"]), np.log(late), 1)[0]


def test_a_correct_chain_falls_and_a_biased_one_flattens(rng):
    x = autoregressive(rng, (2, 4000, 10), 0.5)
    x[1] += 0.3
    result = az_nksd.trajectory(normal_trace(x))
    good, bad = result.sel(row="chain[0]"), result.sel(row="chain[1]")
    assert slope(good["ksd"]) < -0.3 < -0.1 < slope(bad["ksd"])
    np.testing.assert_allclose([slope(good["upper"]), slope(bad["upper"])], -0.5, atol=0.05)
    assert bad["ksd"][-1] > 3 * bad["upper"][-1]
    assert not bad["settled"]


def test_the_ends_agree_with_summary(rng):
    trace = normal_trace(rng.normal(size=(3, 777, 4)))
    ksd = az_nksd.summary(trace)["ksd"]
    forward, backward = az_nksd.trajectory(trace), az_nksd.trajectory(trace, reverse=True)
    np.testing.assert_allclose(forward["ksd"].sel(t=777), ksd, rtol=1e-6)
    np.testing.assert_allclose(backward["ksd"].sel(t=0), ksd, rtol=1e-6)
    assert forward["n_draws"].sel(t=777).to_numpy().tolist() == [777, 777, 777, 3 * 777]


@pytest.mark.study
def test_correct_chains_stay_in_the_band_and_need_no_discard(rng):
    above, discards = defaultdict(list), defaultdict(list)
    for dim, rho in [(1, 0.0), (10, 0.8), (60, 0.5)]:
        for _ in range(72):
            result = az_nksd.trajectory(normal_trace(autoregressive(rng, (4, 1000, dim), rho)))
            chains = result.drop_sel(row="pooled")
            above[dim, rho].append((chains["ksd"] > chains["upper"]).isel(t=-1))
            discards[dim, rho].append(chains["discard"] > 0)
            assert (result["upper"] < 30 * result["ksd"].median("row")).mean() > 0.9
    assert_rates_at_most(above, 0.01, catches_alone=0.06)
    assert_rates_at_most(discards, 0.01, catches_alone=0.06)


@pytest.mark.study
@pytest.mark.parametrize(("dim", "rho"), [(1, 0.9), (10, 0.5), (10, 0.9)])
def test_the_suggestion_removes_a_start_20_sd_away(dim, rho, rng):
    removed = []
    for _ in range(80):
        x = autoregressive(rng, (4, 2000, dim), rho)
        x[0, :, 0] += 20 * rho ** np.arange(2000)
        result = az_nksd.trajectory(normal_trace(x), reverse=True)
        discard = result.attrs["suggested_discard"]
        removed.append(20 * rho**discard < 1 and discard < 500 and discard in result["t"])
    assert_rate_at_least(removed, 0.9)


def test_broken_and_short_chains(rng, tmp_path):
    x = rng.normal(size=(3, 400, 2))
    x[1, 300:] = np.nan
    result = az_nksd.trajectory(normal_trace(x))
    assert result["ksd"].isnull().all("t").to_numpy().tolist() == [False, True, False, False]
    assert result["reason"].sel(row="chain[1]").item().startswith("non-finite draws")
    result.to_netcdf(tmp_path / "trajectory.nc")
    assert az_nksd.trajectory(normal_trace(x[:1, :5]))["upper"].isnull().all()
    with pytest.raises(az_nksd.NKSDError, match="at least 4 draws"):
        az_nksd.trajectory(normal_trace(x[:, :2]))
    with pytest.raises(az_nksd.NKSDError, match="discard_tuned_samples"):
        az_nksd.trajectory(normal_trace(x), warmup=True)
