import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.cli import main
from benchmarks.models.targets import ideal_nested_sampling
from benchmarks.study import generators
from tests.helpers import STRICT, assert_rate_at_least, assert_rate_at_most, normal_trace

DIMS = ("chain", "draw")
NORMAL = az_nksd.Density(lambda x: -(x**2).sum(-1) / 2, lambda x: -x, vectorized=True)


def importance(rng, shape=(2, 2000), width=1.4):
    z = rng.normal(size=(*shape, 3))
    x = 0.3 + width * z
    return x, (z**2 - x**2).sum(-1) / 2


def holding(x, **stats):
    trace = normal_trace(x)
    trace["sample_stats"] = xr.Dataset({name: (DIMS, own) for name, own in stats.items()})
    return trace


def verdict(trace, model=None, **options):
    return az_nksd.summary(trace, model, **{"alpha": STRICT, **options}).attrs["verdict"]


@pytest.mark.parametrize("name", ["weights", "log_weight", "importance_weights", "logwt"])
def test_weights_in_the_trace_are_used(rng, name):
    x, logs = importance(rng)
    trace = holding(x, **{name: logs if "log" in name else np.exp(logs)})
    expected = az_nksd.summary(normal_trace(x), log_weights=logs)
    for table in (az_nksd.summary(trace), az_nksd.summary(trace, log_weights=name)):
        assert table.equals(expected)
        assert f"of 4,000 draws, chosen at random by {name!r}" in str(table)
    assert [verdict(trace, log_weights=w) for w in (None, False, 0.7 * logs)] == [
        "pass",
        "fail",
        "fail",
    ]


def test_zero_weights_a_scale_for_each_chain_and_coords(rng):
    x, logs = importance(rng)
    expected = az_nksd.summary(x, NORMAL, log_weights=logs)
    assert az_nksd.summary(x, NORMAL, log_weights=logs + np.array([[900], [-900]])).equals(expected)
    x[:, ::5], logs[:, ::5] = np.nan, -np.inf
    assert verdict(x, NORMAL, log_weights=logs) == "pass"
    assert az_nksd.estimate(x, NORMAL, log_weights=logs).notna().all(axis=None)
    labelled = xr.DataArray(logs, dims=DIMS).T
    some = az_nksd.summary(x, NORMAL, log_weights=labelled, coords={"chain": [1]})
    assert some.equals(az_nksd.summary(x, NORMAL, log_weights=logs, coords={"chain": [1]}))
    assert some.index[0] == "chain[1]"


def test_particles_that_come_as_chains_share_their_weights(rng):
    x, logs = importance(rng, (4000, 1))
    assert [verdict(x, NORMAL, log_weights=w) for w in (logs, 0.5 * logs)] == ["pass", "fail"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: np.where(w == w[1, 7], np.nan, w), "NaN or infinite.*chain 1, draw 7"),
        (lambda w: np.where(w == w[0, 3], np.inf, w), "NaN or infinite"),
        (lambda w: w - [[0], [np.inf]], "all zero, in a chain"),
        (lambda w: w.T, r"shape \(2, 2000\).*got .* shape \(2000, 2\)"),
        (lambda w: np.exp(w) / np.exp(w).sum(), "plain weights, not their logs"),
        (lambda w: np.float32(np.exp(w) / np.exp(w).sum(1)[:, None]), "plain weights, not their"),
        (lambda w: True, "a name, False, or numbers.*got True"),
        (lambda w: "missing", "names no variable"),
        (lambda w: "x", "one value for each draw"),
    ],
)
def test_bad_weights(rng, change, message):
    x, logs = importance(rng)
    with pytest.raises(NKSDError, match=message):
        az_nksd.summary(normal_trace(x), log_weights=change(logs))


def test_check_reports_what_the_weights_are_worth(rng):
    x, logs = importance(rng, (1, 4000))
    criteria = az_nksd.check(x, NORMAL, log_weights=logs, alpha=STRICT).criteria
    assert criteria["r_hat"]["verdict"] == "pass"
    assert criteria["ess"]["value"] == pytest.approx(
        np.exp(logs).sum() ** 2 / np.exp(2 * logs).sum(), rel=0.2
    )
    assert criteria["pareto_k"]["value"] < 0
    report = az_nksd.check(x, NORMAL, log_weights=logs, alpha=STRICT, min_ess=3000)
    assert (report.verdict, report.causes[0]["cause"]) == ("inconclusive", "low ESS of weights")


def test_weights_that_leave_too_little_say_what_would_do(rng):
    pareto = az_nksd.check(
        rng.normal(size=(4000, 2)), NORMAL, log_weights=rng.exponential(size=4000)
    )
    assert pareto.verdict == pareto.criteria["pareto_k"]["verdict"] == "inconclusive"
    assert pareto.criteria["pareto_k"]["value"] == pytest.approx(1, abs=0.3)
    assert "use a wider proposal" in pareto.reasons[0]
    x, logs = importance(rng, (1, 200))
    assert "times the draws" in az_nksd.check(x, NORMAL, log_weights=logs).reasons[0]


def test_every_function_says_what_it_did_with_them(rng, tmp_path, capsys):
    x, logs = importance(rng)
    trace, said = holding(x, log_weight=logs), "of 4,000 draws, chosen at random"
    for function in (az_nksd.parameters, az_nksd.advise, az_nksd.estimate, az_nksd.check):
        assert said in " ".join(str(function(trace)).split())
    assert said in az_nksd.regions(x, NORMAL, log_weights=logs)["note"][0]
    assert said in az_nksd.compare({"weighted": trace})["note"].iloc[0]
    for plot in (az_nksd.plot_test, az_nksd.plot_parameters, az_nksd.plot_trajectory):
        assert said in plot(trace).get_xlabel()
    with pytest.warns(UserWarning, match="thin cannot use the trace's weights"):
        thinned = az_nksd.thin(trace)
    assert az_nksd.summary(thinned)["reason"].str.startswith("Stein-thinned").all()
    with pytest.raises(NKSDError, match="thin cannot use weights"):
        az_nksd.thin(trace, log_weights=logs)

    model = az_nksd.Density(lambda d: NORMAL.log_density(d["x"]), lambda d: {"x": -d["x"]})
    with pytest.warns(UserWarning, match="modes and tails cannot use the trace's weights"):
        az_nksd.add_scores(trace, model, search=0).to_netcdf(tmp_path / "trace.nc")
    command = ["check", str(tmp_path / "trace.nc"), f"--alpha={STRICT}"]
    assert (main(command), main([*command, "--log-weights=off"])) == (0, 1)
    assert "Modes and unvisited tails were not tested" in capsys.readouterr().out


@pytest.mark.study
@pytest.mark.ci_on_older
@pytest.mark.parametrize("sampler", ["importance", "nested"])
def test_false_alarms_power_and_coverage(sampler):
    alarms, caught, covered = [], [], []
    for run, rng in enumerate(generators(sampler, 165)):
        x, logs = importance(rng) if sampler == "importance" else ideal_nested_sampling(rng, 3)
        trace = normal_trace(x)
        trace["posterior/bump"] = np.exp(-(trace["posterior"]["x"] ** 2).sum("x_dim_0"))
        pooled = az_nksd.summary(trace, log_weights=logs, random_seed=run).loc["pooled"]
        alarms.append(pooled["p_value"] <= 0.05)
        if run >= 60:  # Power and coverage need fewer runs than the level does.
            continue
        caught.append(verdict(trace, log_weights=0.7 * logs, alpha=0.01) == "fail")
        bump = az_nksd.estimate(trace, log_weights=logs, var_names="bump").iloc[0]
        covered.append(abs(bump["mean"] - 3**-1.5) < 2 * bump["mcse_mean"])
    assert_rate_at_most(alarms, 0.05)
    assert_rate_at_least(caught, 0.9)
    assert_rate_at_least(covered, 0.95)


def test_errors_are_called_rough_if_one_draw_has_much_of_the_weight(rng):
    for count, is_rough in ((5000, True), (50_000, False)):
        x, logs = importance(rng, (1, count), width=3)
        said = " ".join(str(az_nksd.estimate(normal_trace(x), log_weights=logs)).split())
        assert ("of the weight, and larger ones may be unseen" in said) == is_rough


def test_the_errors_of_a_nested_run_allow_for_points_that_depend_on_each_other():
    """Each 10 points share a direction, as do those of short walks from one start."""
    errors = []
    for rng in generators("dependent points", 3):
        x, logs = ideal_nested_sampling(rng, 10, live=1000)
        radii = np.linalg.norm(x, axis=1, keepdims=True)
        trace = normal_trace(x[None])
        shared = np.repeat(x / radii, 10, axis=0)[: len(x)]
        trace["posterior/y"] = xr.DataArray((shared * radii)[None], dims=(*DIMS, "y_dim"))
        table = az_nksd.estimate(trace, log_weights=logs, var_names="y", random_seed=rng)
        assert "The errors are rough" in table.attrs["note"]
        errors.append(table["mean"] / table["mcse_mean"])
    assert 0.2 < np.sqrt(np.mean(np.square(errors))) < 1


@pytest.mark.parametrize(("dim", "worth"), [(3, 5), (12, 24)])
def test_nested_sampling_is_worth_less_in_more_dimensions(rng, dim, worth):
    x, logs = ideal_nested_sampling(rng, dim)
    report = az_nksd.check(normal_trace(x), log_weights=logs)
    [facts] = [cause["facts"] for cause in report.causes if cause["cause"] == "weighted draws"]
    assert facts["used"] == np.ceil(facts["effective_draws"] / worth)


def test_an_estimate_is_never_less_precise_than_the_weighted_mean(rng):
    x, logs = importance(rng, (1, 4000))
    trace, weights = normal_trace(x), np.exp(logs) / np.exp(logs).sum()
    trace["posterior/noise"] = xr.DataArray(noise := rng.normal(size=logs.shape), dims=DIMS)
    table = az_nksd.estimate(trace, log_weights=logs)
    assert table.loc["noise", ["mean", "gain"]].tolist() == pytest.approx(
        [(weights * noise).sum(), 1]
    )
    assert table.loc["x[0]", "gain"] > 100
