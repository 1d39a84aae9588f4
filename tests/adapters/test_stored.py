import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from tests.helpers import DATA, assert_same_numbers, normal_trace, prior_trace, python


@pytest.fixture
def model(interpreted):
    with pm.Model() as model:
        pm.Normal("z", shape=2)
        pm.Dirichlet("a", [2.0, 3, 4])
        pm.Bernoulli("k", 0.5)
    return model


@pytest.fixture(scope="module")
def first_stored():
    return []


@pytest.fixture
def stored(model, first_stored):
    """Scoring takes seconds, so each test gets a copy of the first result."""
    if not first_stored:
        first_stored.append(az_nksd.add_scores(prior_trace(model, draws=300), model))
    return first_stored[0].copy(deep=True)


@pytest.mark.parametrize("name", ["trace.nc", "trace.zarr"])
def test_round_trips(stored, model, name, tmp_path):
    path = tmp_path / name
    stored.to_netcdf(path) if name.endswith("nc") else stored.to_zarr(path)
    with xr.open_datatree(path) as again:
        assert_same_numbers(az_nksd.summary(again), az_nksd.summary(stored, model))
        assert az_nksd.parameters(again).index.equals(az_nksd.parameters(stored).index)
        az_nksd.thin(again, size=5).to_netcdf(tmp_path / "thinned.nc")
        az_nksd.add_scores(again.isel(draw=slice(9))).to_zarr(tmp_path / "again.zarr")


def test_round_trip_through_arviz(stored, tmp_path):
    stored.to_netcdf(tmp_path / "first.nc")
    az_nksd.add_scores(az.from_netcdf(tmp_path / "first.nc")).to_netcdf(tmp_path / "second.nc")
    again = az.from_netcdf(tmp_path / "second.nc").sel(draw=slice(50, None))
    assert_same_numbers(az_nksd.summary(again), az_nksd.summary(stored.sel(draw=slice(50, None))))


@pytest.mark.slow
def test_every_function_works_without_pymc():
    script = f"""
import sys, xarray as xr, arviz_nksd as nk
assert not {{"pymc", "pytensor", "matplotlib", "arviz", "dask"}} & set(sys.modules)
sys.modules["pymc"] = None
trace = xr.open_datatree({str(DATA / "scores_v1.nc")!r}).isel(draw=slice(10, None))
for name in "summary parameters trajectory check thin add_scores".split():
    getattr(nk, name)(trace)
for name in "trajectory test parameters".split():
    getattr(nk, "plot_" + name)(trace, var_names="mu")
nk.plot_compare({{"a": trace, "b": trace.isel(chain=[0])}})
"""
    result = python(
        "-c", script.replace('sys.modules["pymc"] = None', "") + "assert 'pymc' not in sys.modules"
    )
    assert result.returncode == 0, result.stderr


def test_format_version_1():
    """mu ~ Normal(dims="city"), sd ~ HalfNormal and k ~ Bernoulli; mu[b] was moved by 1."""
    with xr.open_datatree(DATA / "scores_v1.nc") as trace:
        again = az_nksd.add_scores(trace)
        posterior, scores = trace["posterior"], again["posterior_nksd_scores"]
        np.testing.assert_allclose(scores["mu"], -posterior["mu"])
        np.testing.assert_allclose(scores["sd_log__"], 1 - posterior["sd"] ** 2)
        reason = az_nksd.summary(trace).loc["pooled", "reason"]
        assert "Modes and unvisited tails were not tested" in " ".join(az_nksd.check(trace).notes)
    assert "worst is mu[b]" in reason
    assert "not tested: k (discrete)" in reason


@pytest.fixture(scope="module")
def version_2():
    with xr.open_datatree(DATA / "scores_v2.nc") as traces:
        return {name: trace.load().copy() for name, trace in traces.children.items()}


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("modes", "80% of the draws are in a mode (mu near -10) that holds about 20%"),
        ("modes", "about 60% of the posterior lies in a mode (mu near 10) that no chain found"),
        ("tail", "about 16% of the posterior lies below v = -2.99"),
        ("counts", "worst is k (its draws are too high"),
    ],
)
def test_format_version_2(version_2, name, said):
    trace = version_2[name]
    assert trace["posterior_nksd_scores"].attrs["format_version"] == 2
    for copy in (trace, az_nksd.add_scores(trace)):
        assert said in " ".join(az_nksd.check(copy).reasons)


def test_format_version_2_keeps_its_masses(version_2):
    masses = az_nksd.regions(version_2["modes"])["mass"]
    np.testing.assert_allclose(masses, [0.5988628, 0.2005686, 0.2005686], rtol=1e-6)


@pytest.mark.parametrize("name", ["z", "a", "k"])
def test_one_changed_value_is_noticed(stored, name):
    stored[f"posterior/{name}"][1, 17] += 1
    with pytest.raises(NKSDError, match=f"no longer belong.*'{name}'"):
        az_nksd.summary(stored)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.drop_vars("a"),
        lambda data: data.isel(z_dim_0=[0]),
        lambda data: data.roll(draw=1),
        lambda data: data.reindex(draw=np.arange(400)),
    ],
)
def test_another_posterior_is_noticed(stored, change):
    stored["posterior"] = change(stored["posterior"].to_dataset())
    with pytest.raises(NKSDError, match="no longer belong"):
        az_nksd.summary(stored)


def test_slicing_the_posterior_alone(stored):
    index = {"chain": [1], "draw": slice(10, None, 2)}
    expected = az_nksd.summary(stored.isel(index))
    stored["posterior"] = stored["posterior"].to_dataset().isel(index)
    assert_same_numbers(az_nksd.summary(stored), expected)


def test_damaged_or_newer_storage(stored):
    stored["posterior_nksd_scores"].attrs["format_version"] = 4
    with pytest.raises(NKSDError, match="format version 4"):
        az_nksd.summary(stored)
    del stored["posterior_nksd_scores"]
    with pytest.raises(NKSDError, match="missing or damaged"):
        az_nksd.summary(stored)


@pytest.mark.slow
def test_the_copy_shares_nothing_and_a_model_comes_first(stored, model):
    before = stored.copy(deep=True)
    copy = az_nksd.add_scores(stored, model)
    copy["posterior/z"][:] += 1
    assert stored.identical(before)
    assert az_nksd.summary(copy, model).loc["pooled", "verdict"] == "fail"


def joined(*runs, dim="chain"):
    groups = {name: [run[name].to_dataset() for run in runs] for name in runs[0].children}
    parts = {name: xr.concat(own, dim) for name, own in groups.items()}
    numbered = {
        name: data.assign_coords({dim: range(data.sizes[dim])}) for name, data in parts.items()
    }
    return xr.DataTree.from_dict(numbered)


def unmarked(stored):
    """As releases that wrote format 2 left it."""
    stored = stored.copy(deep=True)
    scores = stored["posterior_nksd_scores"]
    description = json.loads(scores.attrs["description"])
    del description["moves"]["run"], scores["nksd_run"]
    scores.attrs["description"] = json.dumps(description)
    return stored


@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_joined_runs_do_not_borrow_the_first_one_s_modes(rng, dim):
    def log_density(draw):
        return np.logaddexp(np.log(9) - (draw["x"] + 5) ** 2 / 2, -((draw["x"] - 5) ** 2) / 2)

    def gradient(draw):
        return {"x": 5 * np.tanh(5 * draw["x"] - np.log(3)) - draw["x"]}

    model = az_nksd.Density(log_density, gradient, vectorized=True)
    right, wrong = (
        az_nksd.add_scores({"x": rng.normal(np.where(rng.random((2, 500)) < share, -5, 5))}, model)
        for share in (0.9, 0.1)
    )
    for first in (right, unmarked(right)):
        for second in (wrong, unmarked(wrong)):
            both = joined(first, second, dim=dim)
            with pytest.raises(NKSDError, match="each given to add_scores and then joined"):
                az_nksd.summary(both)
        own = both.isel({dim: slice(both["posterior"].sizes[dim] // 2)})
        assert_same_numbers(az_nksd.summary(own), az_nksd.summary(right))
    assert az_nksd.check(az_nksd.add_scores(both, model)).verdict == "fail"


def test_scores_alone_can_be_joined(rng):
    x = rng.normal(size=(4, 200, 2))
    both = joined(normal_trace(x[:2]), normal_trace(x[2:]))
    assert_same_numbers(az_nksd.summary(both), az_nksd.summary(normal_trace(x)))
