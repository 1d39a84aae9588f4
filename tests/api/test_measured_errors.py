"""With a model, errors are measured by exact chains; without one, doubtful figures are marked."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.core.mcmc import short_chains
from tests.helpers import normal_trace, tree

pytestmark = pytest.mark.ci_on_older

SHAPE = (1, 4000)
STEIN_ALONE = {"max_rhat": None, "min_ess": None}
GROUPS, CONCENTRATION = 6, 6.0
LOG_SD_MEAN = special.digamma(CONCENTRATION) - np.log(CONCENTRATION)
LOG_SD_SD = special.polygamma(1, CONCENTRATION) ** 0.5


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"group": list("abcdef")}) as model:
        sd = pm.Gamma("sd", CONCENTRATION, CONCENTRATION)
        pm.Normal("effect", 0, sd, dims="group")
        pm.Deterministic("variance", sd**2)
        pm.Deterministic("one", sd / sd)
    return model


@pytest.fixture
def fit(rng):
    """The best mean-field fit, found from its stationarity conditions. The mean score is zero."""
    variance = 1 / (CONCENTRATION + 2 * GROUPS)
    mean = -variance / 2
    effect_sd = np.exp(mean - variance)
    log_sd = rng.normal(mean, variance**0.5, SHAPE)
    return tree(sd=np.exp(log_sd), effect=rng.normal(0, effect_sd, (*SHAPE, GROUPS)))


def true_figures(fit):
    log_sd, effect = np.log(fit["posterior/sd"].to_numpy()), fit["posterior/effect"].to_numpy()
    effect_sd = (1 + 1 / CONCENTRATION) ** 0.5
    means = [*effect.mean(axis=(0, 1)) / effect_sd, (log_sd.mean() - LOG_SD_MEAN) / LOG_SD_SD]
    return np.column_stack(
        [means, [*effect.std(axis=(0, 1)) / effect_sd, log_sd.std() / LOG_SD_SD]]
    )


@pytest.mark.slow
def test_exact_chains_find_what_the_regression_misses(fit, model):
    table = az_nksd.parameters(fit, model)
    assert table.index[0] == "sd_log__"
    assert not table["rough"].any()
    found = table.sort_index()
    gaps = abs(found[["mean_error", "sd_ratio"]] - true_figures(fit)).to_numpy()
    assert gaps.max() < 0.15
    assert (gaps < 4 * found[["mean_error_se", "sd_ratio_se"]].to_numpy()).all()
    assert "worst is log(sd) (" in az_nksd.summary(fit, model).loc["pooled", "reason"]


def test_with_scores_alone_the_figures_are_marked_everywhere(fit, model):
    stored = az_nksd.add_scores(fit, model)
    assert az_nksd.parameters(stored)["rough"].all()
    assert az_nksd.parameters(stored, var_names="effect")["rough"].all()
    assert "rough: without the model" in az_nksd.summary(stored).loc["pooled", "reason"]
    for var_names in (None, "effect"):
        report = az_nksd.check(stored, tolerance=2, var_names=var_names, **STEIN_ALONE)
        assert not report.tolerance_used
    with pytest.raises(az_nksd.NKSDError, match="needs the model"):
        az_nksd.parameters(stored, constrained=True)


def test_the_mark_spreads_to_what_depends_on_a_rough_parameter(rng):
    x = rng.normal(size=(*SHAPE, 3))
    scores = np.dstack([1 - np.exp(x[..., 0]), -x[..., 1], -x[..., 2]])
    scores[..., 0] += 0.5 * (x[..., 1] - 0.5 * x[..., 0])
    scores[..., 1] += 0.5 * x[..., 0]
    table = az_nksd.parameters(az_nksd.from_arrays(x, scores)).sort_index()
    assert table["rough"].tolist() == [True, True, False]


def test_tolerance_stands_behind_its_bound(fit, model):
    true_sd_error = abs(true_figures(fit)[:, 1] - 1).max()
    assert not az_nksd.check(fit, model, tolerance=(1, 0.95 * true_sd_error), **STEIN_ALONE)
    report = az_nksd.check(fit, model, tolerance=2 * true_sd_error, **STEIN_ALONE)
    [facts] = [cause["facts"] for cause in report.causes if cause["cause"] == "within tolerance"]
    assert report.passed
    assert facts["sd"]["bound"] > true_sd_error
    assert "limit 0.01" not in repr(report)


def test_when_the_budget_ends_the_figures_are_lower_bounds(fit, model, monkeypatch):
    monkeypatch.setattr(short_chains, "BUDGET", 100)
    monkeypatch.setattr(short_chains, "LEAST_MOVES", 8)
    table = az_nksd.parameters(fit, model).sort_index()
    assert table["lower_bound"].all()
    assert table["note"].str.contains("a lower bound").all()
    assert (abs(table["sd_ratio"] - 1) < abs(true_figures(fit)[:, 1] - 1) + 0.05).all()
    assert "only as a lower bound" in az_nksd.summary(fit, model).loc["pooled", "reason"]
    assert not az_nksd.check(fit, model, tolerance=5, **STEIN_ALONE)
    assert "lower bound" in az_nksd.plot_parameters(table).get_xlabel()


def test_constrained_rows_are_those_of_arviz(fit, model):
    table = az_nksd.parameters(fit, model, constrained=True)
    assert set(table.index) == {"sd", "variance", "one", *(f"effect[{i}]" for i in range(GROUPS))}
    sd = fit["posterior/sd"].to_numpy()
    expected = np.array([sd.mean() - 1, sd.std()]) * CONCENTRATION**0.5
    np.testing.assert_allclose(
        table.loc["sd", ["mean_error", "sd_ratio"]].astype(float), expected, atol=0.15
    )
    assert table.loc["one", ["mean_error", "sd_ratio", "p_adjusted"]].tolist() == [0, 1, 1]
    chosen = {"var_names": ["variance", "effect"], "coords": {"effect_dim_0": [1]}}
    part = az_nksd.parameters(fit, model, constrained=True, **chosen)
    assert set(part.index) == {"variance", "effect[1]"}


@pytest.mark.usefixtures("interpreted")
def test_no_chains_run_for_a_pass_or_a_normal_posterior(rng, monkeypatch):
    with pm.Model() as normal:
        pm.Normal("x", shape=2)
    with pm.Model() as skewed:
        pm.Gamma("x", 5, 1)
    monkeypatch.setattr(short_chains.ShortChains, "run", None)
    assert az_nksd.check(tree(x=rng.gamma(5, size=SHAPE)), skewed, alpha=1e-3, tolerance=0.1)
    x = rng.normal([0, 6], 0.5, (*SHAPE, 2))
    table = az_nksd.parameters(tree(x=x), normal)
    np.testing.assert_allclose(table["mean_error"], x.mean(axis=(0, 1))[::-1])
    assert not table["rough"].any()


def test_a_long_table_leads_with_its_variables_and_says_if_all_is_noise(rng):
    x = rng.normal(size=(4, 500, 30))
    x = (x - x.mean(axis=(0, 1))) / x.std(axis=(0, 1))
    quiet = az_nksd.parameters(normal_trace(x))
    assert repr(quiet).startswith("No error is significant")
    assert "no error is significant" in az_nksd.plot_parameters(quiet).get_xlabel()
    draws = {"a": x[..., :25], "b": x[..., 25:] + 0.5}
    table = az_nksd.parameters(az_nksd.from_arrays(draws, {k: -v for k, v in draws.items()}))
    assert repr(table).splitlines()[:2] == [
        "b: 5 of 5 significant; mean off by +0.50 sd, sd ratio 1.00",
        "a: 0 of 25 significant; mean off by +0.00 sd, sd ratio 1.00",
    ]
