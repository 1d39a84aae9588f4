"""Traces as libraries really leave them: shuffled, squeezed, renamed, weighted or swapped."""

import copy
import pickle

import arviz as az
import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.adapters.models.identity import stored_density
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import open_trace
from benchmarks.models.targets import autoregressive
from tests.helpers import STRICT, assert_same_numbers, normal_trace, tree

DIMS = ("chain", "draw")


@pytest.fixture
def x(rng):
    return rng.normal(size=(4, 300, 2))


def with_stats(trace, **stats):
    trace["sample_stats"] = xr.Dataset({name: (DIMS, values) for name, values in stats.items()})
    return trace


def test_arviz_accepts_from_arrays(x):
    trace = normal_trace(x)
    for same in (trace, trace.isel(draw=slice(None)), pickle.loads(pickle.dumps(trace))):
        np.testing.assert_allclose(az.summary(same)["mean"], x.mean(axis=(0, 1)), atol=0.006)
    assert az.extract(trace, var_names="x").sizes["sample"] == 1200
    assert len(az.summary(az_nksd.thin(trace, size=20))) == 2


def test_from_arrays_is_still_a_tree(x):
    trace = normal_trace(x)
    assert isinstance(trace, xr.DataTree)
    assert "/posterior" in trace.groups
    assert copy.deepcopy(trace["posterior"])["x"].equals(trace["posterior"].to_dataset()["x"])
    trace.posterior["y"] = 2 * trace.posterior["x"]
    trace["posterior"].attrs["note"] = "kept"
    trace.posterior.isel(chain=0)["z"] = 1
    assert set(trace.children["posterior"].data_vars) == {"x", "y"}
    assert trace.children["posterior"].attrs == {"note": "kept"}


def test_shuffled_draws_are_put_back_in_order(rng):
    trace = normal_trace(autoregressive(rng, (4, 500, 2), 0.9))
    expected, order = az_nksd.summary(trace), rng.permutation(500)
    assert_same_numbers(az_nksd.summary(trace.isel(draw=order)), expected)
    assert_same_numbers(az_nksd.summary(trace, coords={"draw": order}), expected)
    assert_same_numbers(az_nksd.summary(az_nksd.add_scores(trace.isel(draw=order))), expected)
    sizes = [az_nksd.check(t, alpha=None).criteria["ess"] for t in (trace, trace.isel(draw=order))]
    assert sizes[0] == sizes[1]


def test_joined_runs_keep_their_order(x):
    trace = tree(x=x).isel(draw=[1, 2, 0, 1])
    assert open_trace(trace, "posterior", None, {}).data["draw"].values.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize("name", ["sampler_0__diverging", "divergent__", "is_divergent"])
def test_divergences_under_other_names(x, name):
    flags = np.zeros((4, 300), dtype=bool)
    flags[1, :10] = True
    report = az_nksd.check(with_stats(tree(x=x), **{name: flags}), alpha=None)
    assert report.criteria["divergences"] == {"verdict": "fail", "value": 10, "threshold": 0}


def test_statistics_of_several_steps(x):
    first, second = np.zeros((2, 4, 300), dtype=bool)
    first[0, :3] = second[0, 2:5] = True
    stats = {"sampler_0__diverging": first, "sampler_10__diverging": second}
    stats |= {"sampler_10__model_logp": x[..., 1], "sampler_2__model_logp": x[..., 0]}
    trace = with_stats(tree(x=x), **stats)
    assert az_nksd.check(trace, alpha=None).criteria["divergences"]["value"] == 5
    assert (stored_density(open_trace(trace, "posterior", None, {})) == x[..., 1]).all()
    trace = with_stats(trace, **stats, sampler_11__scaling=x[..., 0])
    assert stored_density(open_trace(trace, "posterior", None, {})) is None


def test_what_only_looks_like_weights(x):
    trace = with_stats(normal_trace(1.5 * x), weights=np.full((4, 300), 0.25))
    trace["posterior/weight"] = xr.DataArray(np.exp(x[..., 0]), dims=DIMS)
    assert az_nksd.summary(trace).loc["pooled", "verdict"] == "fail"
    trace["posterior/weight"] = trace["posterior/weight"] / trace["posterior/weight"].sum()
    assert "chosen at random by 'weight'" in str(az_nksd.summary(trace))


def test_accepted_chains_select_those_chains_when_labels_repeat(rng):
    x = rng.normal(size=(4, 1000, 2))
    x[3] += 1
    trace = normal_trace(x).map_over_datasets(
        lambda data: data.assign_coords(chain=[0, 1, 0, 1]) if data else data
    )
    accepted = az_nksd.check(trace, alpha=STRICT).accepted_chains
    assert accepted == [0, 1, 2]
    assert az_nksd.check(trace, alpha=STRICT, coords={"chain": accepted})
    table = az_nksd.summary(trace, alpha=STRICT, coords={"chain": [2, 3]})
    assert table["verdict"].to_dict() == {"chain[2]": "pass", "chain[3]": "fail", "pooled": "fail"}


def test_swapped_axes_are_refused_before_any_score(rng):
    walkers = autoregressive(rng, (16, 3000, 3), 0.9).swapaxes(0, 1)
    with pytest.raises(NKSDError, match="3,000 chains of 16 draws.*swapped"):
        az_nksd.from_arrays(walkers, lambda draw: pytest.fail("A score was asked for."))
    with pytest.raises(NKSDError, match="swapped"):
        az_nksd.check(tree(x=walkers), alpha=None)


def test_many_short_chains_are_not_taken_for_swapped(rng):
    common_start = np.repeat(rng.normal(size=(8, 1, 2)), 32, axis=0)
    for x in (
        autoregressive(rng, (256, 10, 2), 0.9),
        common_start + rng.normal(0, 0.1, (256, 10, 2)),
    ):
        assert normal_trace(x)["posterior/x"].shape == x.shape


def test_tuple_labels_read_plainly():
    import pandas as pd

    index = pd.MultiIndex.from_product([["a", "b"], np.arange(2)])
    assert Layout(("k",), (index,)).label("x", 3) == "x[('b', 1)]"
