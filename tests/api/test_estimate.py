import json
import pickle

import arviz as az
import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dask.distributed import Client

import arviz_nksd as az_nksd
from arviz_nksd.cli import main
from arviz_nksd.core.estimates import control_sums
from benchmarks.models.quadrature import exact_moments
from tests.helpers import normal_trace, prior_trace, tree

COLUMNS = ["mean", "sd", "mcse_mean", "mcse_sd", "gain"]


def with_group(trace, name, **variables):
    """A copy with more variables, each shaped (chain, draw)."""
    trace = trace.copy(deep=True)
    group = trace[name].to_dataset() if name in trace else xr.Dataset()
    trace[name] = group.assign({key: (("chain", "draw"), x) for key, x in variables.items()})
    return trace


def causes(table):
    return [found["cause"] for found in table.attrs["causes"]]


def assert_near(table, label, mean, sd):
    row = table.loc[label]
    assert abs(row["mean"] - mean) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - sd) < 4 * row["mcse_sd"]


@pytest.fixture
def labelled(rng):
    draws = {"b": rng.normal(size=(2, 400, 2, 3)), "a": rng.normal(size=(2, 400))}
    trace = az_nksd.from_arrays(
        draws,
        {name: -x for name, x in draws.items()},
        coords={"side": ["left", "right"], "year": [2001, 2002, 2003]},
        dims={"b": ["side", "year"]},
    )
    return with_group(trace, "posterior", exp_a=np.exp(draws["a"]))


@pytest.fixture
def model(interpreted):
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        rate = pm.Gamma("rate", 5, 2, dims="side")
        pm.Deterministic("double", 2 * rate, dims="side")
    return model


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"var_names": "exp_a"},
        {"var_names": ["exp_a", "b"]},
        {"var_names": ["~b"]},
        {"var_names": "a", "filter_vars": "like"},
        {"coords": {"year": [2003, 2001]}},
    ],
    ids=str,
)
def test_rows_are_those_of_az_summary(labelled, options):
    table = az_nksd.estimate(labelled, **options)
    theirs = az.summary(labelled.posterior.to_dataset(), kind="stats", **options)
    assert table.index.tolist() == theirs.index.tolist()
    assert table.columns.tolist() == COLUMNS
    pd.testing.assert_frame_equal(table, az_nksd.estimate(labelled).loc[table.index])


def test_stored_scores_sharpen_a_deterministic(labelled):
    before = labelled.copy(deep=True)
    table = az_nksd.estimate(labelled)
    assert table.attrs["verdict"] == "pass"
    assert causes(table) == ["heavy residuals", "no moves", "divergences not recorded"]
    assert table.attrs["causes"][0]["facts"] == {"quantities": ["exp_a"]}
    assert_near(table, "exp_a", np.exp(0.5), np.sqrt(np.e * (np.e - 1)))
    assert table.loc["exp_a", "gain"] > 2
    xr.testing.assert_identical(labelled, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": "c"}, "does not match the variables: b, a, exp_a"),
        ({"var_names": 3}, "must be a name"),
        ({"var_names": [3]}, "must be a name"),
        ({"var_names": "(", "filter_vars": "regex"}, "does not match"),
        ({"var_names": "z", "filter_vars": "like"}, "nothing to estimate"),
        ({"filter_vars": "glob"}, "filter_vars must be"),
        ({"coords": {"month": [1]}}, "no variable has the dimension 'month'"),
        ({"coords": {"year": [1999]}}, "not among the labels"),
    ],
)
def test_refusals(labelled, options, message):
    with pytest.raises(az_nksd.NKSDError, match=message):
        az_nksd.estimate(labelled, **options)


def test_a_model_gives_its_own_scale_and_what_the_trace_lacks(model):
    table = az_nksd.estimate(prior_trace(model), model)
    assert table.index.tolist() == ["rate[0]", "rate[1]", "double[left]", "double[right]"]
    assert_near(table, "rate[0]", 2.5, 5**0.5 / 2)
    assert_near(table, "double[right]", 5, 5**0.5)
    assert (table["gain"] > 1000).all()


def test_what_is_derived_from_a_broken_draw_is_not_estimated(model):
    trace = prior_trace(model)
    trace.posterior["rate"][0, 0, 0] = -1
    table = az_nksd.estimate(trace, model)
    assert table.attrs["verdict"] == "fail"
    assert table["mean"].isna().tolist() == [False, False, True, True]


def test_a_discrete_variable_is_estimated_by_the_scores_of_the_others(interpreted):
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.3), 1)
    table = az_nksd.estimate(prior_trace(model), model)
    assert_near(table, "k", 0.3, 0.21**0.5)
    assert_near(table, "x", 0.3, 1.21**0.5)
    assert table.loc["x", "gain"] > 3


def test_no_feature_lies_along_a_hard_bound(interpreted, rng):
    """The score of x would put its mean at zero, with no error."""
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", shape=2)
        pm.Potential("bound", pm.math.switch(x > 0, 0, -np.inf))
    trace = tree(x=abs(rng.normal(size=(2, 500))), y=rng.normal(size=(2, 500, 2)))
    table = az_nksd.estimate(trace, model)
    assert_near(table, "x", (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5)
    assert (table.loc[["y[0]", "y[1]"], "gain"] > 1000).all()
    pd.testing.assert_frame_equal(az_nksd.estimate(az_nksd.add_scores(trace, model)), table)


def test_a_model_with_no_scores_gets_plain_estimates(interpreted):
    with pm.Model() as model:
        pm.Poisson("count", 4)
    table = az_nksd.estimate(prior_trace(model), model)
    assert_near(table, "count", 4, 2)
    assert (table.attrs["verdict"], table["gain"].item()) == ("pass", 1)


def test_more_parameters_than_can_be_fitted(rng, monkeypatch):
    monkeypatch.setattr(control_sums, "MOST_FEATURES", 20)
    x = rng.normal(size=(4, 1000, 25))
    table = az_nksd.estimate(normal_trace(x))
    np.testing.assert_allclose(table["mean"], x.mean(axis=(0, 1)))
    assert causes(table)[0] == "too many parameters"
    assert "25 parameters" in repr(table)


def shifted(x):
    x[:, :, 1] += 0.3
    return normal_trace(x)


def one_chain_shifted(x):
    x[0] += 0.5
    return normal_trace(x)


def diverged(x):
    diverging = np.zeros(x.shape[:2], dtype=bool)
    diverging[1, 3] = True
    return with_group(normal_trace(x), "sample_stats", diverging=diverging)


def copied(x):
    x[1] = x[0]
    return normal_trace(x)


def frozen(x):
    x[2] = x[2, 0]
    return normal_trace(x)


@pytest.mark.parametrize(
    ("spoil", "verdict", "cause"),
    [
        (shifted, "fail", "mismatch"),
        (one_chain_shifted, "fail", "mismatch"),
        (diverged, "fail", "divergences"),
        (frozen, "fail", "broken chains"),
        (copied, "inconclusive", "copied chain"),
        (lambda x: normal_trace(x[:1, :7]), "inconclusive", "too few effective draws"),
    ],
)
def test_doubtful_draws_get_no_gain_and_say_so(spoil, verdict, cause, rng):
    trace = spoil(rng.normal(size=(4, 500, 2)))
    with pytest.warns(UserWarning, match=f"^{verdict.upper()}: .*no gain") as caught:
        table = az_nksd.estimate(trace, coords={"x_dim_0": [0]})
    assert caught[-1].filename == __file__
    x = trace.posterior["x"].to_numpy()[:, :, 0]
    np.testing.assert_allclose(table[["mean", "sd", "gain"]], [[x.mean(), x.std(ddof=1), 1]])
    assert table["mcse_mean"].item() > 0.7 * x.std() / x.size**0.5
    assert table.attrs["verdict"] == verdict
    assert cause in causes(table)
    for shown in (table, table[["mean"]].head(), pickle.loads(pickle.dumps(table))):
        assert repr(shown).startswith(verdict.upper())
        assert verdict.upper() in shown._repr_html_()


def test_var_names_does_not_narrow_the_test_but_a_choice_of_chains_does(rng):
    draws = {"a": rng.normal(size=(3, 500)), "b": rng.normal(size=(3, 500))}
    draws["b"][0] += 1
    trace = az_nksd.from_arrays(draws, {name: -x for name, x in draws.items()})
    assert az_nksd.estimate(trace, var_names="a").attrs["verdict"] == "fail"
    assert (az_nksd.estimate(trace, coords={"chain": [1, 2]})["gain"] > 1000).all()


def test_many_short_chains_are_sharpened_unless_they_fail(rng):
    x = rng.normal(size=(100, 10, 2))
    assert (az_nksd.estimate(normal_trace(x))["gain"] > 1000).all()
    assert set(az_nksd.estimate(normal_trace(x + 0.5))["gain"]) == {1}


def test_what_r_hat_rejects_is_not_sharpened(rng):
    x = rng.normal(size=(4, 500, 2))
    apart = az_nksd.from_arrays(x + np.array([-20, -20, 20, 20])[:, None, None], -x)
    table = az_nksd.estimate(apart)
    assert (table.attrs["verdict"], set(table["gain"])) == ("fail", {1})
    assert "high R-hat" in causes(table)


@pytest.mark.parametrize(("limit", "verdict"), [(0, "fail"), (1, "pass"), (None, "pass")])
def test_max_divergences(limit, verdict, rng):
    table = az_nksd.estimate(diverged(rng.normal(size=(4, 500, 2))), max_divergences=limit)
    assert (table.attrs["verdict"], table["gain"].min() > 1) == (verdict, verdict == "pass")


def test_values_are_printed_down_to_their_errors(labelled):
    table = az_nksd.estimate(labelled).iloc[:4].copy()
    table.attrs["note"] = ""
    table[:] = [
        [25.79981, 5.9268, 0.00051, 0.0077, 271_234],
        [-61316.1, 9525, 23, 410, 1],
        [1.2345e-30, 4.56e20, 2e-32, 3e19, 2.54],
        [np.nan] * 5,
    ]
    assert [line.split()[-5:] for line in repr(table).splitlines()[1:]] == [
        ["25.7998", "5.927", "0.00051", "0.0077", "270,000"],
        ["-61320", "9500", "23", "410", "1"],
        ["1.23e-30", "4.6e+20", "2e-32", "3.0e+19", "2.5"],
        ["nan"] * 5,
    ]
    for changed in (table.T, table.describe(), table.iloc[:0], table.astype(str)):
        assert repr(changed)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_dask_gives_the_same_a_chunk_at_a_time(shift, rng, monkeypatch):
    x = rng.normal(shift, size=(3, 400, 3))
    trace = with_group(normal_trace(x), "posterior", y=np.exp(x[:, :, 0]))
    expected = az_nksd.estimate(trace)
    monkeypatch.setattr("arviz_nksd.evidence.estimates.QUANTITIES_PER_SWEEP", 3)
    monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    found = az_nksd.estimate(trace.chunk({"chain": 2, "draw": 170, "x_dim_0": 2}))
    pd.testing.assert_frame_equal(found, expected, atol=1e-9)


@pytest.mark.slow
def test_dask_workers_compute_what_the_trace_lacks(model):
    trace = prior_trace(model)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        found = az_nksd.estimate(trace.chunk({"chain": 1}), model)
    pd.testing.assert_frame_equal(found, az_nksd.estimate(trace, model), atol=1e-9)


@pytest.mark.parametrize(
    ("shift", "length", "code", "verdict"),
    [(0, 500, 0, "pass"), (0.3, 500, 1, "fail"), (0, 4, 3, "inconclusive")],
)
def test_the_command(shift, length, code, verdict, rng, tmp_path, capsys):
    path = str(tmp_path / "trace.nc")
    normal_trace(rng.normal(shift, size=(2, length, 2))).to_netcdf(path)
    assert main(["estimate", path]) == code
    assert capsys.readouterr().out.startswith(verdict.upper()) == bool(code)
    assert main(["estimate", path, "--json", "--dask", "--var-names", "x"]) == code
    data = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert data["verdict"] == verdict
    assert list(data["estimate"]["x[1]"]) == COLUMNS
    assert (data["estimate"]["x[1]"]["gain"] == 1) == bool(code)


def test_the_studys_quadrature_on_a_known_posterior(interpreted):
    with pm.Model() as model:
        pm.Normal("x", 3, pm.Gamma("scale", 5, 2))
    exact = exact_moments(prior_trace(model), model)
    np.testing.assert_allclose(exact, [[2.5, 5**0.5 / 2], [3, 7.5**0.5]], rtol=1e-5)
