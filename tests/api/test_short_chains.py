import arviz as az
import numpy as np
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.cli import main
from benchmarks.study import generators
from tests.helpers import (
    STRICT,
    assert_rate_at_least,
    assert_rates_at_most,
    normal_trace,
)

NORMAL = az_nksd.Density(lambda x: -(x**2).sum(-1) / 2, lambda x: -x, vectorized=True)
SHAPES = [(512, 1), (136, 8), (24, 50)]


def chains(rng, count, length, memory=0.0, rho=0.8):
    """Correct chains, but for the `memory` of one of eight starts that are too dispersed."""
    x = rng.normal(size=(count, length, 3))
    starts = np.resize(3 * rng.normal(size=(8, 3)).repeat(count // 8, axis=0), (count, 3))
    x[:, 0] = memory * starts + (1 - memory**2) ** 0.5 * x[:, 0]
    for draw in range(1, length):
        x[:, draw] = rho * x[:, draw - 1] + (1 - rho**2) ** 0.5 * x[:, draw]
    return x


def test_the_pooled_row_speaks_for_short_chains(rng, tmp_path):
    trace = normal_trace(chains(rng, 1000, 10))
    table = az_nksd.summary(trace, alpha=STRICT)
    assert table.attrs["verdict"] == table.loc["pooled", "verdict"] == "pass"
    assert len(table) == 1001
    assert table.loc["chain[999]", "reason"].startswith("short chain")
    assert len(str(table).splitlines()) < 12
    assert table._repr_html_().count("<tr") == 3
    report = az_nksd.check(trace, alpha=STRICT)
    assert report.accepted_chains == list(range(1000))
    assert len(str(report).splitlines()) < 14
    trace.to_netcdf(tmp_path / "trace.nc")
    for command in (["summary"], ["check", "--superchains=10"]):
        assert main([*command, str(tmp_path / "trace.nc"), f"--alpha={STRICT}"]) == 0


@pytest.mark.study
@pytest.mark.ci_on_older
def test_false_alarms():
    alarms, high = {}, {}
    for shape in SHAPES:
        traces = (normal_trace(chains(rng, *shape)) for rng in generators(shape, 145))
        reports = [az_nksd.check(trace, superchains=8, min_ess=None) for trace in traces]
        alarms[shape] = [report.summary.loc["pooled", "p_value"] <= 0.05 for report in reports]
        high[shape] = [report.criteria["r_hat"]["verdict"] != "pass" for report in reports]
    assert_rates_at_most(alarms, 0.05, catches_alone=0.16)
    assert_rates_at_most(high, 0.005, catches=0.03, catches_alone=0.06)


@pytest.mark.study
@pytest.mark.ci_on_older
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_chains_that_remember_their_start_fail(shape):
    draws = (chains(rng, *shape, memory=0.8, rho=0.95) for rng in generators(shape, 60))
    reports = (az_nksd.check(normal_trace(x), superchains=8, min_ess=None) for x in draws)
    assert_rate_at_least([report.verdict == "fail" for report in reports], 0.9)


@pytest.mark.parametrize("length", [4, 9, 300])
def test_nested_r_hat_is_arviz_s(rng, length):
    if not hasattr(az, "rhat_nested"):
        pytest.skip("ArviZ 0.x has no nested R-hat")
    x, labels = chains(rng, 32, length, memory=0.5)[..., :1], np.arange(32) // 4
    expected = az.rhat_nested(normal_trace(x), superchain_ids=labels)["x"].item()
    order = rng.permutation(32)
    options = {"superchains": [f"start {label}" for label in labels[order]], "alpha": None}
    assert az_nksd.check(x[order], **options).criteria["r_hat"]["value"] == pytest.approx(expected)


def test_nested_r_hat_of_single_draws():
    x = np.array([1.0, 2, 3, 4]).repeat(4) + np.arange(16) / 100
    z = (stats.norm.ppf((np.arange(1, 17) - 3 / 8) / 16.25)).reshape(4, 4)
    expected = np.sqrt(1 + z.mean(axis=1).var(ddof=1) / z.var(axis=1, ddof=1).mean())
    report = az_nksd.check({"x": x[:, None]}, alpha=None, superchains=4, min_ess=None)
    assert report.criteria["r_hat"]["value"] == pytest.approx(expected)
    assert "Nested R-hat" in report.reasons[0]
    assert report.next_step == "Warm up for longer."


@pytest.mark.parametrize(
    ("superchains", "message"),
    [
        (1, "at least 2"),
        (5, "divide the 32 chains"),
        (32, "with 1 to 1 chains"),
        ([0, 1], "got 2 labels"),
        ([0] * 30 + [1] * 2, "with 2 to 30 chains"),
        (True, "got True"),
    ],
)
def test_bad_superchains(rng, superchains, message):
    with pytest.raises(NKSDError, match=message):
        az_nksd.check(chains(rng, 32, 5), alpha=None, superchains=superchains)


def test_a_broken_chain_and_a_faulty_draw_are_named(rng):
    x = chains(rng, 64, 5)
    x[[7, 50], 3, 1] = np.nan
    assert "2 of 10 draws in chain[7], chain[50]" in az_nksd.check(x, NORMAL).reasons[0]
    x[[7, 50], 3, 1] = 0, 9
    with pytest.raises(NKSDError, match="At chain 50, draw 3, log_density gave"):
        az_nksd.summary(x, az_nksd.Density(lambda x: -x @ x / 2 if x[1] < 8 else np.nan))


def test_the_other_functions(rng):
    x = chains(rng, 512, 2) + np.array([0, 0.5, 0])
    stored = az_nksd.add_scores(x, NORMAL, search=0)
    assert az_nksd.summary(stored).equals(az_nksd.summary(x, NORMAL))
    assert az_nksd.parameters(stored.isel(chain=slice(400))).index[0] == "x[1]"
    assert az_nksd.regions(stored, search=0)["chains"][0] == list(range(512))
    last = az_nksd.trajectory(stored).sel(row="pooled", t=1024)
    assert last["ksd"] > last["upper"]
    assert az_nksd.thin(stored, size=3)["posterior"]["source_chain"].max() < 512
    assert "worst is x[1]" in az_nksd.plot_diagnosis(stored).get_suptitle()
    lazy = stored.chunk({"chain": 128})
    np.testing.assert_allclose(az_nksd.summary(lazy)["ksd"], az_nksd.summary(stored)["ksd"])
