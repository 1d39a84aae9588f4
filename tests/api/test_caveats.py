"""Stalls, slow parameters, dependent chains and wide fits: no silent pass, and no false fail."""

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.bootstrap.dependence import chain_correlation
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.stalls import find_stalls
from arviz_nksd.core.statistics.covariance import sketched_sums
from benchmarks.models.odd_chains import ensemble, one_slow, paired, shared_seed, stalled
from benchmarks.models.targets import TARGETS, autoregressive, correct_draws
from tests.helpers import (
    STRICT,
    assert_rate_at_least,
    assert_rate_at_most,
    assert_rates_at_most,
    assert_same_numbers,
    normal_trace,
)

pytestmark = pytest.mark.ci_on_older

QUICK = {"landmarks": 30, "n_bootstrap": 199, "alpha": 0.05}


def sample(x, scores=None):
    return Sample(x, -x if scores is None else scores, np.zeros(x.shape[:2], np.int8))


def facts(table, row, cause):
    [found] = [c["facts"] for c in table.attrs["causes"] if (c["row"], c["cause"]) == (row, cause)]
    return found


@pytest.mark.parametrize("count", [100, 200, 500])
def test_a_stall_is_named_with_its_place(rng, count):
    x = stalled(rng, count)
    table = az_nksd.summary(normal_trace(x), alpha=STRICT, landmarks=30)
    assert table["verdict"].tolist() == ["fail", "pass", "pass", "pass", "fail"]
    for row in ("chain[0]", "pooled"):
        reason = table.loc[row, "reason"]
        assert reason.startswith(f"stalled: chain[0] stood still from draw {1000 - count} to 999")
        assert "draw more" not in reason
    for name, value in facts(table, "pooled", "stalled")["place"].items():
        assert value == x[0, -1, int(name[2])]


@pytest.mark.parametrize("jitter", [0, 1e-8])
def test_one_parameter_stalls_midway(rng, jitter):
    x = rng.normal(size=(2, 1000, 3))
    x[1, 300:420, 2] = 0.5 + jitter * rng.normal(size=120)
    trace = normal_trace(x).isel(draw=slice(100, None))
    table = az_nksd.summary(trace, **QUICK)
    assert "x[2] in chain[1] stood still from draw 300 to 419" in table.loc["chain[1]", "reason"]
    assert facts(table, "chain[1]", "stalled")["parameters"] == ["x[2]"]


def test_a_stall_in_a_lazy_trace_beside_a_broken_chain(rng):
    pytest.importorskip("dask")
    x = stalled(rng, 100)[::-1, :, :2].copy()
    x[0, 0] = np.nan
    table = az_nksd.summary(normal_trace(x).chunk(draw=500), **QUICK)
    assert table.loc["chain[3]", "reason"].startswith("stalled: chain[3] stood still from draw 900")


@pytest.mark.study
def test_rejections_are_no_stall(rng):
    stalled_chains = {}
    for name, dim in [("Gaussian", 10), ("Laplace", 1), ("banana", 10)]:
        target, stalled_chains[name] = TARGETS[name](dim), []
        for _ in range(8):
            x = correct_draws(rng, (200, 1000, dim), target, "Metropolis")
            chains = sample(x, target.score(x))
            stalls = find_stalls(chains, measure_moments(chains))
            stalled_chains[name] += [chain in stalls for chain in range(200)]
    assert_rates_at_most(stalled_chains, 0.002, catches_alone=0.01)


def test_a_slow_parameter_is_named_in_every_pass(rng):
    named = []
    for _ in range(5):
        table = az_nksd.summary(normal_trace(one_slow(rng, 50)), **QUICK)
        named += (
            table["reason"][table["verdict"] == "pass"].str.match(r"low power: x\[0\] ").tolist()
        )
    assert len(named) > 5
    assert all(named)


def test_chains_that_disagree_do_not_pass_in_silence(rng):
    x = rng.normal(size=(4, 500, 2))
    shifted = x + np.array([-2, -2, 2, 2])[:, None, None] * [0, 1]
    table = az_nksd.summary(az_nksd.from_arrays(shifted, -x), alpha=STRICT, landmarks=30)
    found = facts(table, "pooled", "low power")
    assert (found["parameters"], found["chains_disagree"]) == (["x[1]"], True)
    assert found["effective_draws"] < 6


def test_a_hundred_effective_draws_pass_plainly(rng):
    table = az_nksd.summary(normal_trace(autoregressive(rng, (4, 1000, 100), 0.8)), alpha=STRICT)
    assert (set(table["verdict"]), set(table["reason"])) == ({"pass"}, {""})


@pytest.mark.study
def test_chains_that_share_a_seed_keep_the_level_and_have_power(rng):
    alarms, found = [], []
    for run in range(165):
        x = shared_seed(rng, (4, 300, 3), 0.99)
        table = az_nksd.summary(normal_trace(x), random_seed=run, **QUICK)
        assert facts(table, "pooled", "dependent chains")["correlation"] > 0.9
        alarms.append((table["verdict"] == "fail").any())
        found.append(az_nksd.summary(normal_trace(x + 0.5), **QUICK)["verdict"].iloc[-1] == "fail")
    assert_rate_at_most(alarms, 0.05)
    assert_rate_at_least(found, 0.95)
    assert az_nksd.parameters(normal_trace(x))["rough"].all()


@pytest.mark.study
def test_dependence_is_found_where_it_is_and_only_there(rng):
    def measured(x):
        return chain_correlation(measure_moments(sample(x)))

    x = rng.normal(size=(4, 1000, 100))
    x[:, :, 7:8] = shared_seed(rng, (4, 1000, 1), 0.9)
    assert measured(x).argmax() == 7
    assert measured(shared_seed(rng, (4, 1000, 3), 0.99, rho=0.95)) is not None
    burn_in = 20 * 0.95 ** np.arange(1000)[:, None]
    alarms = {}
    for rho in (-0.5, 0.9):
        runs = (measured(burn_in + autoregressive(rng, (4, 1000, 3), rho)) for _ in range(950))
        alarms[rho] = [run is not None for run in runs]
    assert_rates_at_most(alarms, 0.005, catches_alone=0.02)


def test_an_ensemble_sampler_passes(rng):
    x = ensemble(rng, (16, 2000, 3), TARGETS["Gaussian"](3))
    table = az_nksd.summary(normal_trace(x), alpha=STRICT, landmarks=30)
    assert "fail" not in set(table["verdict"])
    assert table.loc["pooled", "verdict"] == "pass"


def test_the_sketch_keeps_steins_identity(rng):
    x, s = paired(rng, (2, 50, 400), mean_field=False)
    moments = measure_moments(sample(x * 10.0 ** rng.uniform(-3, 3, 400), s))
    summer = sketched_sums(moments, Blocks(50, np.array([2, 2]), np.ones(2)))
    sketch = summer.to_coordinates
    units = np.eye(len(sketch.mean))
    draw_map, score_map = sketch(sketch.mean + units, units)
    np.testing.assert_allclose(draw_map.T @ score_map, np.eye(128))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 500, 1000), (32, 100, 200)])
def test_a_wide_mean_field_fit_fails_by_its_covariance(rng, shape):
    options = {"landmarks": 30, "alpha": STRICT if shape[0] == 4 else 0.01}
    table = az_nksd.summary(az_nksd.from_arrays(*paired(rng, shape, True)), **options)
    assert "covariance" in facts(table, "pooled", "mismatch")["statistics"]
    exact = az_nksd.summary(az_nksd.from_arrays(*paired(rng, shape, False)), **options)
    assert exact.loc["pooled", "verdict"] == "pass"


def test_the_sketch_does_not_depend_on_chunks(rng):
    pytest.importorskip("dask")
    trace = normal_trace(rng.normal(size=(4, 200, 400)))
    lazy = az_nksd.summary(trace.chunk(chain=1, draw=70), **QUICK)
    assert_same_numbers(lazy, az_nksd.summary(trace, **QUICK))
