"""Weights, short chains, superchains, a NaN and stored scores hide no fault, alone or together."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from benchmarks.models.targets import autoregressive, ideal_nested_sampling
from benchmarks.study import generators
from tests.helpers import STRICT, assert_rate_at_most, normal_trace, tree

NORMAL = az_nksd.Density(lambda x: -(x**2).sum(-1) / 2, lambda x: -x, vectorized=True)
QUICK = {"alpha": STRICT, "search": 0}


def standing(report):
    return {cause["cause"] for cause in report.causes if cause["verdict"] != "pass"}


def reweighted(x, width):
    """Widen exact draws, and give the weights that undo that."""
    return width * x, (1 - width**2) * (x**2).sum(-1) / 2


def remembering(rng, starts=16, each=32, length=5):
    """Right as a whole, but each superchain is still near its start."""
    start = rng.normal(size=(starts, 1, 1, 2))
    start = (start - start.mean(0)) / start.std(0)
    x = 0.4 * start + 0.84**0.5 * rng.normal(size=(starts, each, length, 2))
    return x.reshape(-1, length, 2)


def stalled(rng):
    x = rng.normal(size=(4, 1000, 2))
    x[1, 200:320] = 0.5
    return x


FAULTS = {
    "low ESS": (lambda rng: autoregressive(rng, (4, 1000, 2), 0.9), {}),
    "high R-hat": (lambda rng: rng.normal([[[0]], [[0]], [[0]], [[3]]], size=(4, 1000, 1)), {}),
    "high R-hat, nested": (remembering, {"superchains": 16}),
    "stalled": (stalled, {}),
    "copied chain": (lambda rng: rng.normal(size=(3, 1000, 2))[[0, 1, 2, 0]], {}),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("form", ["noise", "trend"])
def test_a_verdict_is_continuous_as_weights_tend_to_be_equal(fault, form, rng):
    make, options = FAULTS[fault]
    x = make(rng)
    trend = np.broadcast_to(np.linspace(0, 0.07, x.shape[1]), x.shape[:2])
    logs = rng.normal(0, 0.02, x.shape[:2]) if form == "noise" else trend
    plain, weighted = (
        az_nksd.check(normal_trace(x), log_weights=weights, **options, **QUICK)
        for weights in (None, logs)
    )
    assert "pareto_k" in weighted.criteria
    assert weighted.verdict == plain.verdict != "pass"
    assert fault.partition(",")[0] in standing(weighted) & standing(plain)
    for name, closeness in (("r_hat", 0.01), ("ess", 0.15)):
        expected = pytest.approx(plain.criteria[name]["value"], rel=closeness)
        assert weighted.criteria[name]["value"] == expected


def test_a_stall_is_found_and_drawn_at_its_own_draws_under_any_weights(rng):
    x = stalled(rng)
    stacked = np.broadcast_to(np.array([0, 0.05, -0.05, 0.02])[:, None], x.shape[:2])
    assert "chain[1]" in az_nksd.check(normal_trace(x), log_weights=stacked, **QUICK).reasons[0]
    x, logs = reweighted(x, 1.3)
    figure = az_nksd.plot_diagnosis(normal_trace(x), log_weights=logs, **QUICK)
    assert "chain[1] stood still from draw 200 to 319 (120 of 1000)" in figure.get_suptitle()
    assert figure.axes[1].lines[-1].get_xydata().tolist() == [[200, 0.65], [319, 0.65]]


def test_reweighted_chains_are_judged_without_the_stein_test_and_by_estimate(rng):
    x, logs = reweighted(autoregressive(rng, (4, 1000, 2), 0.97), 1.2)
    assert "low ESS" in standing(az_nksd.check(x, log_weights=logs, alpha=None))
    with pytest.warns(UserWarning, match="R-hat is"):
        az_nksd.estimate(normal_trace(x), log_weights=logs)


def test_chains_from_different_proposals_agree_once_they_are_weighted(rng):
    z = rng.normal(size=(4, 2000, 2))
    x = np.array([-0.6, 0, 0.3, 0.6])[:, None, None] + 1.3 * z
    logs = (z**2 - x**2).sum(-1) / 2
    assert "high R-hat" in standing(az_nksd.check(x, alpha=None))
    assert az_nksd.check(x, NORMAL, log_weights=logs, **QUICK).passed


@pytest.mark.parametrize("form", ["step sizes", "falling", "rising", "of a slow chain"])
def test_smooth_weights_do_not_excuse_chains_that_have_not_mixed(form, rng):
    x, t = rng.normal([[[8]], [[8]], [[8]], [[-8]]], size=(4, 2000, 1)), np.arange(2000.0)
    scores = 8 * np.sign(x) - x
    logs = np.broadcast_to(
        {"falling": -t / 1000, "rising": t / 500}.get(form, -np.log1p(t)), (4, 2000)
    )
    if form == "of a slow chain":
        x = 2 * autoregressive(rng, (4, 20_000, 1), 0.9996)
        scores, logs = -x, -3 * x[..., 0] ** 2 / 8
    report = az_nksd.check(az_nksd.from_arrays(x, scores), log_weights=logs, **QUICK)
    assert standing(report) & {"high R-hat", "stray chain"}


def test_a_chain_is_tested_alone_among_any_number_of_long_ones(rng):
    x = rng.normal(size=(150, 400, 2))
    assert az_nksd.check(normal_trace(x), **QUICK).passed
    x[77, :, 1] = x[77, :, 0]
    report = az_nksd.check(normal_trace(x), search=0)
    assert (report.verdict, report.diagnosis["cause"]) == ("fail", "mismatch")
    assert report.summary.index[report.summary["verdict"] == "fail"][0] == "chain[77]"
    assert "chain[77]" in az_nksd.plot_diagnosis(report).get_suptitle()


@pytest.mark.study
@pytest.mark.ci_on_older
def test_chains_that_are_tested_in_batches_share_one_level():
    alarms = []
    for rng in generators("batches", 30):
        table = az_nksd.summary(normal_trace(rng.normal(size=(180, 201, 1))), alpha=0.1)
        assert table["p_value"].notna().mean() > 0.5
        alarms.append(table.attrs["verdict"] == "fail")
    assert_rate_at_most(alarms, 0.1, catches=0.5)


def test_more_draws_are_not_advised_for_a_stray_chain(rng):
    x = rng.normal(size=(64, 100, 2))
    x[3, :, 1] += 4
    table = az_nksd.advise(normal_trace(x))
    assert table.empty
    assert "a chain that is unlike the others" in str(table)


def test_a_chain_that_is_stuck_at_an_unlikely_count_is_named(rng):
    model = az_nksd.Density(
        lambda p: stats.poisson.logpmf(p["n"], 3) - p["a"] ** 2 / 2,
        lambda p: {"a": -p["a"]},
        vectorized=True,
    )
    draws = {"a": rng.normal(size=(256, 20)), "n": rng.poisson(3, (256, 20))}
    assert az_nksd.check(draws, model, **QUICK).passed
    draws["n"][2] = 40
    report = az_nksd.check(draws, model, **QUICK)
    assert report.diagnosis == {"cause": "stray chain", "variables": ["n"]}
    assert "chain[2] lay apart" in report.reasons[0]


def test_a_nan_is_blamed_on_its_own_chain(rng):
    x = rng.normal(size=(256, 20, 1))
    x[3, 2] = np.nan
    title = az_nksd.plot_diagnosis(normal_trace(x)).get_suptitle()
    assert title.startswith("Fail (non-finite draws): 1 of 20 draws in chain[3]")


def test_nested_sampling_is_no_markov_chain(rng):
    x, logs = ideal_nested_sampling(rng, 2)
    report = az_nksd.check(normal_trace(x), log_weights=logs, **QUICK)
    assert (report.verdict, report.criteria["r_hat"]["verdict"]) == ("pass", "skipped")


@pytest.mark.study
@pytest.mark.ci_on_older
def test_the_ess_of_reweighted_chains_does_not_overstate_their_precision():
    covered = []
    for rng in generators("reweighted chains", 200):
        x, logs = reweighted(autoregressive(rng, (4, 500, 1), 0.8), 1.5)
        size = az_nksd.check(x, log_weights=logs, alpha=None).criteria["ess"]["value"]
        mean = np.average(x[..., 0], weights=np.exp(logs))
        covered.append(abs(mean) * size**0.5 < 1.96)
    assert_rate_at_most(np.logical_not(covered), 0.05)


@pytest.mark.parametrize("fault", ["non-finite draws", "outside the support", "non-finite scores"])
@pytest.mark.parametrize("shape", [(4000,), (4, 1000), (200, 20)])
def test_a_broken_draw_that_thinning_would_drop_is_found(fault, shape, rng):
    x, logs = reweighted(rng.normal(size=(*shape, 2)), 1.5)
    lightest = np.unravel_index(logs.argmin(), shape)
    logs.flat[logs.argsort(axis=None)[1:40]] = -np.inf
    x[np.isinf(logs)] = np.nan
    x[lightest] = np.nan if fault == "non-finite draws" else 99
    bounded = az_nksd.Density(
        lambda x: np.where(x[:, 0] < 99, NORMAL.log_density(x), -np.inf),
        NORMAL.gradient,
        vectorized=True,
    )
    inputs = x, bounded
    if fault == "non-finite scores":
        inputs = (az_nksd.from_arrays(x, np.where(x == 99, np.inf, -x)),)
    report = az_nksd.check(*inputs, log_weights=logs, **QUICK)
    assert (report.verdict, report.diagnosis["cause"]) == ("fail", fault)
    assert f"1 of {shape[-1]} " in report.reasons[0]
    assert f"chain[{lightest[0] if len(shape) > 1 else 0}]" in report.reasons[0]
    with pytest.warns(UserWarning, match="FAIL"):
        table = az_nksd.estimate(*inputs, log_weights=logs, search=0)
    assert table[["mean", "mcse_sd"]].isna().all(axis=None) == (fault == "non-finite draws")


@settings(max_examples=40)
@given(
    shape=st.sampled_from([(4, 600), (16, 150), (64, 40), (480, 5)]),
    width=st.sampled_from([1, 1.01, 1.25]),
    superchains=st.sampled_from([None, 2]),
    fault=st.sampled_from([None, "NaN", "shift"]),
    stored=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_the_features_together(shape, width, superchains, fault, stored, seed):
    rng = np.random.default_rng(seed)
    x, logs = reweighted(rng.normal(size=(*shape, 2)), width)
    chain, draw = (int(rng.integers(size)) for size in shape)
    if fault == "NaN":
        x[chain, draw, 1] = np.nan
    elif fault == "shift":
        x[..., 1] += 0.5
    inputs = (normal_trace(x),) if stored else (x, NORMAL)
    options = {**QUICK, "superchains": superchains, "log_weights": logs}
    report = az_nksd.check(*inputs, **options)
    if fault is None:
        assert report.passed, report
    else:
        expected = {"NaN": "non-finite draws", "shift": "mismatch"}[fault]
        assert (report.verdict, report.diagnosis["cause"]) == ("fail", expected), report
    if fault == "NaN":
        assert f"chain[{chain}]" in str(report)
        assert chain not in report.accepted_chains


@pytest.mark.parametrize("weighted", [False, True])
def test_no_figure_depends_on_the_settings_of_arviz(weighted, rng):
    x = rng.normal(size=(4, 1000, 1))
    x[:, 300:325] = 2.2 + abs(rng.normal(0, 0.3, (4, 25, 1)))
    trace = normal_trace(x)
    energy = autoregressive(rng, (4, 1000, 1), 0.95)[..., 0]
    trace["sample_stats"] = tree(energy=energy)["posterior"].to_dataset()
    options = {"log_weights": rng.normal(0, 0.3, energy.shape) if weighted else None}
    expected = az_nksd.check(trace, **options).to_dict()
    assert "low E-BFMI" in str(expected)
    others = {
        "stats.ci_prob": 0.5,
        "stats.ci_kind": "hdi",
        "stats.round_to": 1,
        "stats.point_estimate": "median",
        "data.sample_dims": ("sample",),
        "data.index_origin": 1,
    }
    with az.rc_context({key: value for key, value in others.items() if key in az.rcParams}):
        assert az_nksd.check(trace, **options).to_dict() == expected
    if not weighted:
        tail = az.ess(trace["posterior"].to_dataset(), method="tail", prob=(0.05, 0.95))
        assert expected["criteria"]["ess"]["value"] == pytest.approx(tail["x"].item())


@pytest.mark.parametrize("shape", [(2, 50, 2000), (4, 25, 300), (1, 120, 300)])
def test_exact_draws_that_are_few_are_told_only_to_draw_more(shape, rng):
    table = az_nksd.advise(normal_trace(rng.normal(size=shape)))
    assert table["change"].tolist() == ["more draws"]
    assert "trouble remains" not in [note["cause"] for note in table.attrs["causes"]]


def test_short_chains_that_are_far_apart_are_still_named_so(rng):
    x = rng.normal(size=(2, 50, 200))
    x[0, :, 7] += 5
    assert "The run has chains that are far apart" in str(az_nksd.advise(normal_trace(x)))


@pytest.mark.parametrize(
    ("superchains", "got"),
    [
        (np.arange(32).reshape(4, 8) // 8, r"an array of shape \(4, 8\)"),
        ([[0] * 20, [1] * 12], "lists of different lengths"),
        ([[0]] * 31 + [[1, 1]], "lists of different lengths"),
        ([0, 1], "2 labels"),
        ("two", "'two'"),
    ],
)
def test_superchains_that_are_no_flat_list(superchains, got, rng):
    with pytest.raises(NKSDError, match=f"a label for each of the 32 chains.*got {got}"):
        az_nksd.check(normal_trace(rng.normal(size=(32, 5, 1))), superchains=superchains)


def test_plain_weights_under_the_name_of_logs_are_refused_in_any_selection(rng):
    trace, weights = normal_trace(rng.normal(size=(2, 200, 1))), rng.dirichlet(np.ones(400))
    with pytest.raises(NKSDError, match="plain weights"):
        az_nksd.check(trace, log_weights=weights.reshape(2, 200), coords={"chain": [0]})
    trace["sample_stats"] = tree(log_weight=weights.reshape(2, 200))["posterior"].to_dataset()
    with pytest.raises(NKSDError, match=r"'log_weight' are not negative and add up to 1"):
        az_nksd.check(trace)
