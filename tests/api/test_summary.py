import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import arviz_nksd as az_nksd
from benchmarks.models.targets import autoregressive
from tests.helpers import STRICT, normal_trace, verdicts


@pytest.fixture
def x(rng):
    return rng.normal(size=(4, 500, 3))


def test_the_table(x):
    x[1, :, 2] += 0.5
    table = az_nksd.summary(normal_trace(x))
    assert isinstance(table, pd.DataFrame)
    assert table.index.tolist() == [*(f"chain[{i}]" for i in range(4)), "pooled"]
    assert table["verdict"].tolist() == ["pass", "fail", "pass", "pass", "fail"]
    assert (table["p_adjusted"] >= table["p_value"]).all()
    assert (table["verdict"] == "fail").equals(table["p_adjusted"] <= 0.01)
    assert table.loc["chain[1]", "ksd"] > table.loc["chain[1]", "ksd_threshold"]
    assert (
        f"worst is x[2] (mean off by {x[1, :, 2].mean():+.2f} sd" in table.loc["chain[1]", "reason"]
    )
    assert table.equals(az_nksd.summary(normal_trace(x)))
    assert not table.equals(az_nksd.summary(normal_trace(x), random_seed=1))
    assert pickle.loads(pickle.dumps(table)).equals(table)


def test_ksd_is_the_papers_estimator(x):
    table = az_nksd.summary(normal_trace(x), landmarks=50)
    expected = az_nksd.ksd_squared(x, -x, landmarks=50, precondition="adaptive")
    np.testing.assert_allclose(table.loc["pooled", "ksd"] ** 2, expected, rtol=1e-8)


def test_reasons_print_whole_and_stay_text(x):
    trace = az_nksd.from_arrays({"<b>$a$": x + 1}, {"<b>$a$": -x - 1})
    table = az_nksd.summary(trace)
    assert table.loc["pooled", "reason"] in " ".join(repr(table).split())
    assert max(map(len, repr(table).splitlines())) <= 100
    for result in (
        table,
        table[["reason"]],
        table.T,
        az_nksd.parameters(trace),
        az_nksd.check(trace),
    ):
        page = result._repr_html_()
        assert "&lt;b&gt;" in page
        assert "<b>" not in page
        assert "$a$" not in page


@pytest.mark.parametrize(
    "shape",
    [(1, 1, 1), (1, 2, 3), (2, 3, 1), (128, 2, 5), (1, 30, 200), (4, 100, 1000), (600, 1, 2)],
)
def test_odd_shapes_never_crash_warn_or_fail(shape, rng):
    trace = normal_trace(rng.normal(size=shape))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = az_nksd.summary(trace, alpha=STRICT)
        assert len(az_nksd.parameters(trace)) == shape[2]
        assert az_nksd.check(trace, min_ess=None, max_rhat=None, alpha=STRICT).verdict != "fail"
    doubtful = table[table["verdict"] != "pass"]
    assert doubtful["reason"].str.startswith(("too few effective draws", "short chain")).all()
    assert doubtful[["p_value", "p_adjusted"]].isna().all(axis=None)


def test_many_short_chains_are_judged_together(rng):
    assert verdicts(normal_trace(rng.normal(0.5, 1, (128, 2, 5))))[-2:] == ["inconclusive", "fail"]


def test_one_wrong_chain_of_many_is_found(rng):
    x = rng.normal(size=(32, 200, 5))
    x[20, :, 1] += 1
    table = az_nksd.summary(normal_trace(x))
    assert table.index[:-1][table["verdict"][:-1] == "fail"].tolist() == ["chain[20]"]


def test_a_slow_chain_does_not_silence_the_others(x, rng):
    x[2] = autoregressive(rng, (1, 500, 3), 0.995)[0]
    assert verdicts(normal_trace(x))[:4] == ["pass", "pass", "inconclusive", "pass"]


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-7])
@pytest.mark.parametrize("value", [0.0, 1.3])
@pytest.mark.parametrize("where", [np.s_[1], np.s_[1, :, 2], np.s_[:, :, 2]])
def test_frozen_chains_and_parameters(x, rng, where, value, noise):
    x[where] = value + noise * rng.normal(size=x[where].shape)
    table = az_nksd.summary(normal_trace(x), alpha=STRICT)
    others = "fail" if where == np.s_[:, :, 2] else "pass"
    assert table["verdict"].tolist() == [others, "fail", others, others, "fail"]
    assert table.loc["chain[1]", "reason"].startswith("frozen")
    assert "x[2]" in table.loc["chain[1]", "reason"]


@pytest.mark.parametrize(
    ("part", "value", "heading"),
    [
        (0, np.nan, "non-finite draws"),
        (0, np.inf, "non-finite draws"),
        (1, np.nan, "non-finite scores"),
    ],
)
def test_non_finite_values(x, part, value, heading):
    arrays = [x, -x]
    arrays[part][3, -123:, 1] = value
    table = az_nksd.summary(az_nksd.from_arrays(*arrays), alpha=STRICT)
    assert table["verdict"].tolist() == ["pass"] * 3 + ["fail"] * 2
    assert table.loc["chain[3]", "reason"].startswith(f"{heading}: 123 of 500")
    assert "chain[3]" in table.loc["pooled", "reason"]
    assert np.isnan(table.loc["chain[3]", "p_value"])


def test_nothing_but_nan(x):
    assert verdicts(normal_trace(x * np.nan)) == ["fail"] * 5


@pytest.mark.parametrize("scale", [1e3, 1e12, 1e200])
def test_a_diverged_chain_does_not_frame_the_others(x, scale):
    x[0] *= scale
    assert verdicts(normal_trace(x)) == ["fail", "pass", "pass", "pass", "fail"]


def test_copies_are_not_evidence(x, rng):
    table = az_nksd.summary(normal_trace(x[[0, 1, 0, 0]]), alpha=STRICT)
    assert table["verdict"].tolist() == ["pass", "pass", "inconclusive", "inconclusive", "pass"]
    assert table.loc["chain[2]", "reason"].startswith("copied chain")
    for index in (rng.integers(500, size=500), np.tile(np.arange(500), 2)):
        reasons = az_nksd.summary(normal_trace(x[:, index]))["reason"]
        assert reasons.str.startswith("repeated draws").all()


def test_mirrored_or_rounded_draws_are_no_copies(rng):
    x = rng.normal(size=(2, 1000, 2))
    for draws in (np.concatenate([x, -x]), x.round(3)):
        assert not az_nksd.summary(normal_trace(draws))["reason"].str.contains("cop").any()


def test_heavy_tailed_scores_are_named(rng):
    x = rng.gamma([1.1, 30], size=(4, 1000, 2))
    table = az_nksd.summary(az_nksd.from_arrays(x, np.array([0.1, 29]) / x - 1))
    assert set(table["verdict"]) == {"inconclusive"}
    assert table["reason"].str.match(r"heavy tails: the scores of x\[0\] have Pareto k").all()


def test_heavy_tails_do_not_excuse_wrong_draws(rng):
    assert verdicts(normal_trace(rng.standard_cauchy((4, 1000, 2))), alpha=0.01)[-1] == "fail"
