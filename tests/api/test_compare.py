import numpy as np
import pytest

import arviz_nksd as az_nksd
from benchmarks.models.targets import unadjusted_langevin
from tests.helpers import assert_rate_at_most, normal_trace


def test_langevin_steps_too_small_are_slow_and_too_large_are_biased(rng):
    steps = (0.002, 0.02, 0.3, 2.0, 3.5)
    fits = {step: normal_trace(unadjusted_langevin(rng, (4, 1000, 10), step)) for step in steps}
    table = az_nksd.compare(fits)
    rank = table["rank"]
    assert rank[0.002] > rank[0.02] > rank[0.3] < rank[2.0] < rank[3.5]
    assert table.loc[2.0, "ksd_bias"] > 0.9 * table.loc[2.0, "ksd"]
    assert table["ksd"].is_monotonic_increasing


@pytest.mark.study
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("dim", [2, 50])
def test_length_alone_gives_no_advantage(dim, rng):
    ratios, apart = [], []
    for _ in range(165):
        fits = {n: normal_trace(rng.normal(size=(2, n, dim))) for n in (250, 2500)}
        table = az_nksd.compare(fits)
        ratios.append((table.loc[250, "ksd"] / table.loc[2500, "ksd"]) ** 2)
        apart.append(np.ptp(table["ksd"]) > 2 * np.hypot(*table["ksd_se"]))
    assert abs(np.mean(ratios) - 1) < 0.05 + 3 * np.std(ratios) / len(ratios) ** 0.5
    assert_rate_at_most(apart, 0.05)


def test_a_short_exact_fit_beats_a_long_biased_one_beside_wild_ones(rng):
    fits = {
        "diverged": np.full((1, 100, 5), np.inf),
        "wild": 1e6 * rng.normal(size=(1, 500, 5)),
        "biased": rng.normal(0.1, 1, (4, 3000, 5)),
        "exact": rng.normal(size=(1, 500, 5)),
    }
    table = az_nksd.compare({name: normal_trace(x) for name, x in fits.items()})
    assert table.index.tolist() == ["exact", "biased", "wild", "diverged"]
    assert table.attrs["n_draws"] == 500
    assert table.loc["diverged", "note"].startswith("non-finite draws")


def test_variables_are_matched_by_name(rng):
    a, b = rng.normal(0, [[[1]], [[100]]], size=(2, 1, 4000))
    draws, scores = {"a": a, "b": b}, {"a": -a, "b": -b / 1e4}
    fits = {
        "ab": az_nksd.from_arrays(draws, scores),
        "ba": az_nksd.from_arrays({"b": b, "a": a}, scores),
    }
    np.testing.assert_allclose(*az_nksd.compare(fits)["ksd"])
    with pytest.raises(az_nksd.NKSDError, match="different parameters"):
        az_nksd.compare({**fits, "other": normal_trace(a[..., None])})
    for bad in ({}, [fits["ab"]], fits["ab"]):
        with pytest.raises(az_nksd.NKSDError, match="dict of traces"):
            az_nksd.compare(bad)
